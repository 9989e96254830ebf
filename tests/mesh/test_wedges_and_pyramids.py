import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    assert_allclose,
    check_derivatives,
    curved,
    hybrid,
    load_gmsh,
    measures,
)

import jaxfem as fem
from jaxfem.mesh import geometry_element, gmsh_nodes, topology_of
from jaxfem.reference import on_facets, quadrature

SOLIDS = ["wedge", "pyramid"]


def volumes(mesh):
    """Each cell's, signed, and on the host."""
    rules = {name: quadrature(geometry_element(name).cell, 6) for name in mesh.cells}
    return np.concatenate([np.linalg.det(mesh.jacobian(X, n)) @ w for n, (X, w) in rules.items()])


def areas(mesh, group):
    """Of flat facets."""
    x = mesh.points[mesh.facet_groups[group]]
    return np.linalg.norm(np.cross(x, np.roll(x, 1, axis=1)).sum(1), axis=1) / 2


@pytest.mark.parametrize("cell", SOLIDS)
def test_elements_hold_every_polynomial_of_their_degree(cell):
    X, slope = fem.quadrature(cell, 4).points, np.array([1, 2, 3]) / 6
    for p in 1, 2, 3, 7:
        element = fem.LagrangeElement(cell, p)
        count = (p + 1) * (p + 2) * ((p + 1) / 2 if cell == "wedge" else (2 * p + 3) / 6)
        assert_allclose(element.tabulate(element.nodes), np.eye(round(count)), atol=1e-12)
        values, at = (1 + element.nodes @ slope) ** p, np.concatenate([X, element.cell.vertices])
        assert_allclose(element.tabulate(at) @ values, (1 + at @ slope) ** p, rtol=1e-12)
        exact = p * (1 + at @ slope)[:, None] ** (p - 1) * slope
        assert_allclose(values @ element.tabulate(at, grad=True), exact, rtol=1e-10)
        assert np.abs(element.tabulate(X)).sum(1).max() < 15
    points, weights = fem.quadrature(cell, 10)
    P = fem.vandermonde_matrix(cell, 5, points)
    assert_allclose(P.T * weights @ P, np.eye(P.shape[1]), atol=1e-12)


def test_the_pyramid_has_bedrosians_basis_traced_too():
    element, X = fem.LagrangeElement("pyramid", 1), np.array([[0.1, 0.3, 0.4], [0, 0, 1.0]])
    (x, y, z), r = X[0], 0.1 * 0.3 / 0.6
    exact = [[1 - x - y - z + r, x - r, r, y - r, z], [0, 0, 0, 0, 1]]
    values, gradients = jax.jit(lambda X: (element.tabulate(X), element.tabulate(X, True)))(X)
    assert_allclose([values, element.tabulate(X)], [exact, exact], atol=1e-14)
    assert_allclose(gradients, element.tabulate(X, True), atol=1e-14)


@pytest.mark.parametrize("cell", SOLIDS)
def test_quadrature_is_exact(cell):
    f = math.factorial
    for degree in range(12):
        (x, y, z), weights = fem.quadrature(cell, degree).points.T, quadrature(cell, degree).weights
        i, j = degree // 3, degree - degree // 3
        assert (weights > 0).all()
        if cell == "wedge":
            found, exact = x**i * y**j * z**degree, f(i) * f(j) / f(degree + 2) / (degree + 1)
        else:
            found, exact = x**i * z**j, f(i + 2) * f(j) / f(degree + 3) / (i + 1)
        assert_allclose(weights @ found, exact, rtol=1e-12)


@pytest.mark.parametrize("cell, family", [("wedge", "Prism"), ("pyramid", "Pyramid")])
def test_nodes_of_high_degree_are_in_gmshs_order(cell, family):
    gmsh = load_gmsh()
    gmsh.initialize()
    try:
        for option in "General.AbortOnError", "General.Terminal":  # It lacks a table for prisms.
            gmsh.option.setNumber(option, 0)
        for degree in range(1, 8):
            number = gmsh.model.mesh.getElementType(family, degree)
            x, y, z = gmsh.model.mesh.getElementProperties(number)[4].reshape(-1, 3).T
            X = (x, y, (z + 1) / 2) if cell == "wedge" else ((x + 1 - z) / 2, (y + 1 - z) / 2, z)
            assert_allclose(gmsh_nodes(fem.ReferenceCell(cell), degree).T, X, atol=1e-12)
    finally:
        gmsh.finalize()


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_neighbours_agree_on_every_facet(degree):
    V = fem.FunctionSpace(mesh := hybrid(shake=0.2), degree)
    values, seen = np.random.default_rng(0).normal(size=V.num_nodes), {}
    for name, element in V.element.items():
        cell = element.cell
        for side, facet in enumerate(cell.topology[2]):
            shape = fem.ReferenceCell("triangle" if len(facet) == 3 else "quad")
            symmetric = fem.LagrangeElement(shape, 7, nodes="equispaced").nodes
            X = on_facets(cell, shape, symmetric)[side]
            samples = values[V.cell_nodes[name]] @ element.tabulate(X).T
            for x, u in zip(mesh.map(X, name).reshape(-1, 3).round(8) + 0.0, samples.ravel()):
                seen.setdefault(x.tobytes(), []).append(u)
    assert max(map(np.ptp, seen.values())) < 1e-10
    assert sum(len(us) > 1 for us in seen.values()) > len(seen) / 2


@pytest.mark.parametrize("cell", SOLIDS)
def test_boxes(cell):
    mesh = fem.box(1, 2, 3, upper=(2, 3, 5), cell=cell)
    X, weights = fem.quadrature(cell, 1)
    assert_allclose(np.linalg.det(mesh.jacobian(X)) @ weights, 30 / mesh.num_cells)
    assert_allclose([areas(mesh, side).sum() for side in mesh.facet_groups], [15, 15, 10, 10, 6, 6])
    assert sum(map(len, mesh.facet_groups.values())) == len(topology_of(mesh).boundary.sides)


def test_types_follow_from_the_width():
    for name in "wedge", "wedge15", "wedge18", "pyramid", "pyramid13", "pyramid14", "wedge40":
        X = geometry_element(name).nodes
        assert list(fem.Mesh(X, [range(len(X))]).to_meshio().cells_dict) == [name]


def test_a_quad_that_meets_triangles_is_refused():
    points = [*fem.ReferenceCell("hexahedron").vertices, [0.5, 0.5, 2]]
    cells = {"hexahedron": [range(8)], "tetra": [[4, 5, 6, 8], [4, 6, 7, 8]]}
    with pytest.raises(fem.MeshError, match="quad of cell 0 meets triangles"):
        fem.Mesh(points, cells)


def test_groups_hold_facets_of_both_shapes():
    mesh = hybrid().with_groups(facets={"top": lambda x: x[2] == 1, "end": lambda x: x[0] == 1})
    top = mesh.facet_groups["top"]
    assert top.shape == (5, 4) and mesh.facet_groups["end"].shape == (8, 3)
    assert_allclose([areas(mesh, "top").sum(), areas(mesh, "end").sum()], 1)
    ragged = [list(dict.fromkeys(row[::-1])) for row in top.tolist()]
    again = mesh.with_groups(facets={"rolled": np.roll(top, 1, axis=1), "ragged": ragged})
    through_meshio = fem.from_meshio(mesh.to_meshio())
    for rows in (
        *map(again.facet_groups.get, ["rolled", "ragged"]),
        through_meshio.facet_groups["top"],
    ):
        assert (rows == top).all()


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_refinement_keeps_geometry_groups_and_orientation(degree):
    mesh = hybrid(shake=0.2)
    mesh = (curved(mesh, degree) if degree > 1 else mesh).with_groups(
        cells={"odd": np.arange(1, mesh.num_cells, 2)}, facets={"all": fem.BOUNDARY}
    )
    fine, before = mesh.refined(), volumes(mesh)
    after = volumes(fine)
    assert [len(c) for c in fine.cells.values()] == [16, 32, 120, 144]
    assert_allclose([after.sum(), abs(after).sum()], [before.sum(), abs(before).sum()], rtol=1e-4)
    assert_allclose(after[fine.cell_groups["odd"]].sum(), before[1::2].sum(), rtol=1e-4)
    topology = topology_of(fem.Mesh(fine.points, fine.cells))
    assert all(map(np.array_equal, topology.signs, topology_of(fine).signs))
    assert (topology.side_vertices(topology.boundary.sides) == fine.facet_groups["all"]).all()
    assert len(topology.boundary.sides) == 4 * len(mesh.facet_groups["all"])


def test_refinement_does_not_degrade_pyramids():
    cell = fem.ReferenceCell("pyramid")
    sizes = volumes(fem.Mesh(cell.vertices, [range(5)]).refined(3))
    assert_allclose(np.unique((sizes * 8**3).round(9)), [1 / 6, 1 / 3])


@pytest.mark.parametrize("traced", [False, True])
def test_points_are_found_in_curved_cells_up_to_the_apex(traced):
    mesh = curved(hybrid(shake=0.2))
    u = fem.Function(V := fem.FunctionSpace(mesh, 2), V.points @ np.array([1.0, 2, 3]))
    X = np.array([[0.2, 0.3, 0.4], [0, 0, 1], [1e-7, 3e-7, 1 - 1e-6], [0, 0.5, 0.5]])
    x = np.concatenate([mesh.map(X, name).reshape(-1, 3) for name in mesh.cells])
    assert_allclose(jax.jit(lambda x: u(x))(x) if traced else u(x), x @ [1, 2, 3], rtol=1e-10)


def test_measures_and_normals_obey_gauss():
    mesh = curved(hybrid(shake=0.2))
    flux = fem.assemble(fem.ds(lambda x, n: x @ n), mesh=mesh)
    assert_allclose(flux, 3 * np.abs(volumes(mesh)).sum(), rtol=1e-12)
    assert_allclose(measures(hybrid(shake=0.2)), [1, 6], rtol=1e-12)


@pytest.mark.parametrize("degree", [1, 3])
def test_patch_test_with_fluxes_on_both_shapes(degree):
    mesh, slope = hybrid(shake=0.2), np.array([0.3, -0.2, 0.5])
    exact = lambda x: (1 + x @ slope) ** degree
    normal = lambda x: 1.0 * (x > 1 - 1e-9) - (x < 1e-9)
    u = fem.solve_poisson(
        fem.FunctionSpace(mesh, degree),
        f=lambda x: -jnp.trace(jax.hessian(exact)(x)),
        dirichlet={lambda x: x[2] < 1e-9: exact},
        outflux={fem.BOUNDARY: lambda x: -jax.grad(exact)(x) @ normal(x)},
    )
    assert_allclose(u.values, exact(u.space.points), rtol=1e-9 if degree == 1 else 1e-5)


@pytest.mark.parametrize("degree", [1, 2])
def test_convergence_rates(degree):
    exact = lambda x: jnp.exp(x[0]) * jnp.sin(0.6 * x[1] + 0.8 * x[2])
    spaces = [fem.FunctionSpace(hybrid(shake=0.1).refined(k), degree) for k in (1, 2)]
    errors = [fem.errornorm(fem.solve_poisson(V, dirichlet=exact), exact) for V in spaces]
    assert abs(np.log2(errors[0] / errors[1]) - degree - 1) < 0.15


def test_shape_derivatives():
    whole = hybrid()  # Each type of cell is compiled on its own, so the others are left out.
    mesh = fem.Mesh(whole.points, {cell: whole.cells[cell] for cell in SOLIDS})

    def loss(s):
        moved = mesh.with_points(mesh.points + s[0] * np.sin(2 * mesh.points[:, ::-1]))
        V = fem.FunctionSpace(moved)
        u = fem.solve_poisson(V, f=1.0, alpha=s[1], dirichlet={lambda x: x[0] < 1e-9: 0.0})
        return jnp.sum(u.values**2)

    check_derivatives(loss, [0.05, 2.0])


def test_jumps_across_facets_of_both_shapes_in_float32(float32):
    mesh = hybrid()
    jump = fem.per_cell(mesh, 1.0 * (mesh.centroids[:, 2] > 0.5))
    assert_allclose(fem.total_variation(jump, smoothing=0), 1, rtol=1e-5)
    smooth = fem.interpolate(
        lambda x: x[0] + 2 * x[1], fem.FunctionSpace(mesh, 1, family=fem.DiscontinuousElement)
    )
    assert_allclose(fem.total_variation(smooth, smoothing=0), 5**0.5, rtol=1e-5)
