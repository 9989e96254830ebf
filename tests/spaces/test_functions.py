import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CELLS, assert_allclose, check_derivatives, curved, mixed, unit, with_nan_as
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfem as fem

# Orders of a cell's vertices that describe the same cell, mirror images included.
TURNS = {
    "interval": [[1, 0]],
    "triangle": [[1, 2, 0], [1, 0, 2]],
    "quad": [[1, 2, 3, 0], [0, 3, 2, 1]],
    "tetra": [[1, 2, 3, 0], [1, 0, 2, 3]],
    "hexahedron": [[1, 2, 3, 0, 5, 6, 7, 4], [0, 4, 5, 1, 3, 7, 6, 2], [4, 5, 6, 7, 0, 1, 2, 3]],
}


def shuffled(mesh, cell, seed):
    random = np.random.default_rng(seed)
    order = random.permutation(len(mesh.points))
    cells = np.argsort(order)[random.permutation(mesh.cells)]
    for turn in TURNS[cell] * 4:
        cells = np.where(random.random((len(cells), 1)) < 0.5, cells[:, turn], cells)
    return fem.Mesh(mesh.points[order], {"line" if cell == "interval" else cell: cells})


@pytest.mark.parametrize("cell", CELLS)
@settings(max_examples=5)
@given(seed=st.integers(0, 1000), degree=st.integers(2, 5))
def test_cells_agree_on_shared_nodes(cell, seed, degree):
    mesh = shuffled(unit(cell, 2), cell, seed)
    V = fem.FunctionSpace(mesh, degree)
    assert V.num_nodes == (2 * degree + 1) ** mesh.dim
    assert_allclose(V.points[V.cell_nodes], mesh.map(V.element.nodes), atol=1e-12)


@settings(max_examples=4)
@given(seed=st.integers(0, 1000))
def test_a_shuffled_mesh_has_the_same_solution(seed):
    def solution(mesh):
        return fem.solve_poisson(fem.FunctionSpace(mesh, 3), f=1.0, dirichlet=0.0)([0.3, 0.4, 0.6])

    mesh = fem.unit_cube(2)
    assert_allclose(solution(shuffled(mesh, "tetra", seed)), solution(mesh), rtol=1e-10)


def test_a4_nodes_that_are_the_mesh_points_keep_their_order():
    mesh = fem.Mesh([0, 0.2, 0.4, 0.7, 1], [[0, 1, 2], [2, 3, 4]])
    assert_allclose(mesh.jacobian([[0.5]]).ravel(), [0.4, 0.6])
    assert_allclose(fem.FunctionSpace(mesh, 2).points, mesh.points)


def test_a5_a6_bilinear_maps_are_inverted():
    corner = lambda third: fem.Function(
        fem.FunctionSpace(fem.Mesh([[0, 0], [1, 0], third, [0, 1]], [range(4)])), [0, 0, 1, 0]
    )
    x, y = np.array([0.3, 0.9, 1.4]), np.array([0.2, 0.5, 0.9])
    assert_allclose(corner([2, 1])(np.stack([x, y], 1)), x * y / (1 + y))
    assert_allclose(corner([2, 2])(np.stack([x, x], 1)), (1 + 2 * x - np.sqrt(1 + 4 * x)) / 2)


def test_a7_quarter_point_element():
    V = fem.FunctionSpace(fem.Mesh([0, 0.25, 1], [[0, 1, 2]]), 2)
    f, x = lambda x: 1 + 2 * x + 3 * np.sqrt(x), np.array([0, 1e-6, 0.1, 0.7, 1])
    assert_allclose(fem.Function(V, f(V.points[:, 0]))(x), f(x), rtol=1e-10)


@pytest.mark.parametrize(
    "mesh", [fem.unit_square(40), curved(mixed()), curved(unit("hexahedron", 2))]
)
def test_c14_points_are_always_found(mesh):
    V = fem.FunctionSpace(mesh, 2)
    position = fem.Function(fem.FunctionSpace(mesh, 2, (mesh.dim,)), V.points)
    on_facets = fem.FunctionSpace(mesh, 5).points[:3000]
    for x in mesh.points, on_facets:
        assert_allclose(position(x), x, atol=1e-11)
    values, gradients = jax.jit(lambda x: (position(x), position.grad(x)))(on_facets)
    assert_allclose(values, on_facets, atol=1e-11)
    assert_allclose(gradients - np.eye(mesh.dim)[None], 0, atol=1e-10)


def test_c14_many_points():
    V, x = fem.FunctionSpace(fem.unit_square(100)), np.random.default_rng(0).random((100_000, 2))
    assert_allclose(fem.Function(V, V.points[:, 0])(x), x[:, 0], atol=1e-13)


def test_c15_outside_and_in_a_hole():
    grid = fem.unit_square(3, "quad")
    V = fem.FunctionSpace(fem.Mesh(grid.points, np.delete(grid.cells, 4, axis=0)))
    u = fem.Function(V, V.points[:, 0])
    x = np.array([[0.1, 0.1], [0.5, 0.5], [1.01, 0.2]])
    with pytest.raises(fem.MeshError, match=r"point 1.*\(0.5, 0.5\)"):
        u(x)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(u)))(x)
    assert_allclose(with_nan_as(9, values), [0.1, 9, 9])
    assert np.isnan(gradients[1:]).all()


def test_derivatives_of_evaluation_on_a_moving_curved_mesh():
    mesh = fem.disk(2, degree=2)
    values = np.sin(np.arange(len(mesh.points)))

    def value(p):
        V = fem.FunctionSpace(mesh.with_points(mesh.points * p[0]), 2)
        return fem.Function(V, values * p[3])(p[1:3])

    check_derivatives(value, [1.1, 0.85, 0.3, 2.0], h=1e-5)


def test_every_kind_of_coefficient():
    mesh = fem.unit_square(2).with_groups(cells={"right": lambda x: x[0] > 0.5})
    V, everywhere = fem.FunctionSpace(mesh), lambda x: True
    x = fem.interpolate(lambda x: x[0], V)
    assert_allclose(fem.interpolate({everywhere: 1.0, "right": x}, V).values, [1, 0.5, 1] * 3)
    assert_allclose(fem.interpolate(x.grad, fem.FunctionSpace(mesh, 1, (2,))).values[3], [1, 0])
    other = fem.FunctionSpace(fem.unit_square(3, "quad"), 2)
    assert_allclose(fem.interpolate(x, other).values, other.points[:, 0], atol=1e-14)
    assert_allclose(((2 * x - x / 2) + -x).values, x.values / 2)
    assert_allclose(fem.per_cell(mesh, np.arange(8))(mesh.centroids), np.arange(8))
    assert len(jax.tree.leaves(x)) == 1
    with pytest.raises(fem.MeshError, match="no value in cell 0"):
        fem.interpolate({"right": 1.0}, V)
    with pytest.raises(ValueError, match="per_cell"):
        fem.interpolate(jnp.ones(50), V)
    with pytest.raises(ValueError, match="shape"):
        fem.interpolate(jnp.ones(2), V)
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        fem.interpolate(lambda x: np.sin(x[0]), V)
    with pytest.raises(ValueError, match="one space"):
        x + fem.interpolate(x, other)


def test_periodic_places_must_match():
    with pytest.raises(fem.MeshError, match="translation"):
        fem.FunctionSpace(fem.unit_square(3), periodic={"left": "top"})
    with pytest.raises(TypeError, match="periodic must be a dict"):
        fem.FunctionSpace(fem.unit_square(3), periodic=[("left", "right")])


def test_a_subclass_of_function_is_a_pytree_too():
    class Temperature(fem.Function):
        pass

    V, values = fem.FunctionSpace(fem.interval(2)), np.arange(3.0)
    doubled = jax.tree.map(lambda x: 2 * x, Temperature(V, values))
    assert type(doubled) is Temperature and doubled == Temperature(V, 2 * values)
    spaceless = jax.tree.map(
        lambda x: None if x is doubled.space else x, doubled, is_leaf=lambda x: x is doubled.space
    )
    assert len(jax.tree.leaves(spaceless)) == 1
