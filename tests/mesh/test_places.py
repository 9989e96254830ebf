"""Supports, loads and places stay what they were given as."""

import equinox as eqx
import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest
from helpers import MASS, STIFFNESS, assert_allclose, scrambled, shaken, unit

import jaxfem as fem
from jaxfem.spaces import node_ids, nodes_on, numbering_of


def held(V, place):
    """The places of the nodes that `dirichlet` would fix."""
    return V.points[node_ids(numbering_of(V), nodes_on(V, place))]


def test_point_loads_keep_their_number_and_order_through_refinement_and_files(tmp_path):
    mesh = fem.unit_square(1).with_groups(points={"a": [3, 1], "b": [0]})
    fem.write(tmp_path / "fine.vtu", fine := mesh.refined().refined(cells=[0, 1, 2]))
    joined = fine.with_groups(points={"ab": ("a", "b")})
    for own, on in (
        (mesh, ("a", "b")),
        (joined, "ab"),
        (fem.read_mesh(tmp_path / "fine.vtu"), ("a", "b")),
    ):
        load = fem.dp(lambda x: x[0] + x[1], on, weights=[100, 10, 1])
        assert fem.assemble(load, mesh=own) == 210
    V = fem.FunctionSpace(joined, 2)
    assert len(held(V, "a")) == (V.points[:, 0] == 1).sum() == len(held(V, "ab")) - 1


@pytest.mark.parametrize("cell", ["tetra", "hexahedron"])
def test_a_curve_of_a_solid_is_held_all_along_and_nowhere_else(cell, tmp_path):
    cube = unit(cell, 1)
    at = lambda *x: np.flatnonzero((cube.points == x).all(1))[0]
    bend = np.array([[at(0, 0, 0), at(1, 0, 0)], [at(1, 0, 0), at(1, 1, 0)]])
    blocks, sets = [(cell, cube.cells), ("line", bend)], {"hinge": [[], [0, 1]]}
    mesh = fem.from_meshio(meshio.Mesh(cube.points, blocks, cell_sets=sets))
    fem.write(tmp_path / "cube.xdmf", mesh.refined())
    meshes = [mesh, mesh.refined(2), fem.read_mesh(tmp_path / "cube.xdmf")]
    for own in meshes + [mesh.refined(cells=[0, 1], times=2) for _ in range(cell == "tetra")]:
        V = fem.FunctionSpace(own, 3)
        x, y, z = V.points.round(9).T
        assert len(held(V, "hinge")) == ((z == 0) & ((y == 0) | (x == 1))).sum()
        assert fem.assemble(fem.dp(lambda: 1.0, "hinge"), mesh=own) == 3


def test_points_along_an_edge_of_a_solid_hold_that_edge():
    mesh = unit("tetra", 2).with_groups(points={"edge": lambda x: x[1] + x[2] == 0})
    assert len(held(fem.FunctionSpace(mesh.refined(), 2), "edge")) == 9
    assert len(held(fem.FunctionSpace(mesh.refined(), family=fem.NedelecElement), "edge")) == 4


def test_a_tuple_is_of_groups_and_a_list_is_of_indices():
    mesh = fem.interval(8).with_groups(cells={1: [4, 5], 2: [7]})
    groups = mesh.with_groups(cells={"a": (1, 2), "b": [1, 2], "c": (3, 4), "d": 1}).cell_groups
    assert [groups[name].tolist() for name in "abcd"] == [[4, 5, 7], [1, 2], [3, 4], [4, 5]]
    assert mesh.refined(cells=(1, 2)).num_cells == 11
    with pytest.raises(fem.MeshError, match="ambiguous"):
        mesh.with_groups(cells={"a": (1, 3)})


@pytest.mark.parametrize("family", [fem.RaviartThomasElement, fem.NedelecElement])
@pytest.mark.parametrize("cell", ["quad", "tetra"])
def test_a_predicate_and_a_group_hold_the_same_moments(cell, family):
    baffle = lambda x: x[0] == 0.5
    V = fem.FunctionSpace(unit(cell, 4).with_groups(facets={"baffle": baffle}), 2, family=family)
    assert len(held(V, lambda x: x[0] in (0, 0.5))) == len(held(V, ("left", "baffle")))


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetra", "hexahedron"])
def test_a_named_cut_has_one_normal_however_the_cells_are_numbered(cell):
    mesh = scrambled(unit(cell, 4))
    inner = mesh.with_groups(cells={"core": lambda x: abs(x - 0.5).max() < 0.25})
    flow = fem.dS(lambda n: n[0], on=lambda x: x[0] == 0.5)
    assert_allclose(fem.assemble(flow, mesh=mesh), 1)
    if cell == "hexahedron":  # A closed surface, which faces outward.
        sides = lambda x: abs(x - 0.5).max() == 0.25
        for on in sides, "core":
            assert_allclose(fem.assemble(fem.dS(lambda x, n: x @ n, on), mesh=inner), 3 / 8)


def test_periodic_sides_are_no_boundary():
    V = fem.FunctionSpace(fem.unit_square(3), 2, periodic={"left": "right"})
    assert set(held(V, fem.BOUNDARY)[:, 1].round(9)) == {0, 1}
    assert_allclose(fem.solve_poisson(V, f=2.0, robin=(1.0, 0.0))([0, 0.5]), 1.25)
    assert len(held(V, lambda x: x[0] == 1 and abs(x[1] - 1 / 3) < 1e-9)) == 1
    torus = fem.FunctionSpace(V.mesh, periodic={"left": "right", "bottom": "top"})
    with pytest.raises(fem.MeshError, match="every side is periodic"):
        fem.solve_poisson(torus, dirichlet=0.0)


def test_periodic_sides_must_still_match_on_a_moved_mesh():
    mesh, sides = fem.unit_square(2, "quad"), {"bottom": "top"}
    r, angle = 1 + mesh.points[:, 0], mesh.points[:, 1]
    sector = np.column_stack([r * np.cos(angle), r * np.sin(angle)])
    flared = mesh.points * np.column_stack([1 + angle, 1 + 0 * r])

    def area(points, shape=()):
        V = fem.FunctionSpace(mesh.with_points(points), 1, shape, periodic=sides)
        return fem.assemble(fem.dx(lambda v: v.value.sum()), V).sum()

    assert_allclose(area(sector), 3 * np.sin(0.5))
    for points, shape in (sector, (2,)), (flared, ()):
        with pytest.raises(fem.MeshError, match="periodic"):
            area(points, shape)
    found = jax.jit(jax.vmap(lambda x: area(x, (2,))))(np.stack([3 * mesh.points, sector]))
    assert np.isclose(found[0], 18) and np.isnan(found[1])


def test_smooth_passes_through_a_periodic_seam():
    V = fem.FunctionSpace(fem.interval(9), 0, (), fem.DiscontinuousElement, {"left": "right"})
    values = fem.smooth(fem.Function(V, np.eye(9)[0]), 0.2).values
    assert_allclose(values[1:], values[:0:-1])


@pytest.mark.parametrize("shape", ["crack", "fold"])
def test_interpolate_reads_the_right_cell_where_two_touch(shape):
    if shape == "crack":
        points = [[0, 0], [1, 0], [0, 1], [1, 0], [0, -1]]
        mesh, family = fem.Mesh(points, [[0, 1, 2], [0, 4, 3]]), fem.LagrangeElement
    else:
        points = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
        mesh, family = fem.Mesh(points, [[0, 1, 2], [1, 0, 3]]), fem.RaviartThomasElement
    V = fem.FunctionSpace(mesh, family=family)
    u = fem.Function(V, np.arange(V.num_nodes) ** 2.0)
    carried = fem.interpolate(u, fem.FunctionSpace(mesh.refined(2), family=family))
    assert_allclose(fem.assemble(MASS, carried, carried), fem.assemble(MASS, u, u))


def test_the_gradient_in_a_mesh_that_was_never_moved_has_no_points():
    mesh = shaken(fem.unit_square(2), 0.1)
    area = lambda mesh: fem.assemble(fem.dx(lambda: 1.0), mesh=mesh)
    gradient = jax.grad(area)
    for way in gradient, jax.jit(gradient), jax.jit(lambda mesh: gradient(mesh).points):
        with pytest.raises(fem.MeshError, match="with_points"):
            _ = way(mesh).points
    updated = lambda mesh: eqx.apply_updates(mesh, gradient(mesh))
    u = fem.interpolate(1.0, fem.FunctionSpace(mesh))
    others = [
        jax.grad(lambda u: fem.assemble(STIFFNESS, u, u))(u).space.mesh,
        jax.jit(jax.grad(lambda u: fem.assemble(STIFFNESS, u, u)))(u).space.mesh,
        updated(mesh),
        jax.jit(updated)(mesh),
        eqx.apply_updates(mesh, jax.jit(gradient)(mesh)),
        jax.jit(lambda mesh: mesh)(mesh),
        jax.lax.scan(lambda mesh, _: (mesh, None), mesh, length=2)[0],
        jax.vmap(lambda mesh, _: mesh, (None, 0), None)(mesh, jnp.ones(2)),
    ]
    assert all(other.points is mesh.points for other in others) and not jax.tree.leaves(mesh)


def test_a_new_predicate_compiles_nothing(compilations):
    V, places = fem.FunctionSpace(fem.interval(3)), [lambda x: x[0] == 0, lambda x: x[0] == 0]
    for place in places:
        compilations.clear()
        fem.solve_poisson(V, f=1.0, dirichlet={("right", place): 0.0})
    assert compilations == []
