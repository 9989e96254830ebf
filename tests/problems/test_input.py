"""Nothing that a user gives is dropped or misread in silence."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import STIFFNESS, assert_allclose

import jaxfem as fem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
V = fem.FunctionSpace(fem.unit_square(4), 2)


def fixed_by(predicate):
    return np.asarray(fem.solve_poisson(V, f=1.0, dirichlet={predicate: 0.0}).values) == 0


@pytest.mark.parametrize(
    "predicate",
    [
        lambda x: x[1] == 0 or (x == [0.25, 0.75]).all(),
        lambda x: x[1] in (0, 0.5),
        lambda x: abs(x - 0.5).max() <= 0.25,
    ],
    ids=["point", "line", "island"],
)
def test_a_predicate_fixes_the_nodes_that_it_accepts(predicate):
    assert (fixed_by(predicate) == list(map(predicate, V.points))).all()


def test_a_region_at_the_boundary_fixes_its_facets_and_says_so():
    with pytest.warns(UserWarning, match="only its exterior facets"):
        fixed = fixed_by(lambda x: x[0] <= 0.5)
    x, y = V.points.T
    assert (fixed == (x == 0) | ((x <= 0.5) & (y % 1 == 0))).all()


def test_reactions_add_up_where_they_overlap():
    a, L = fem.poisson_forms(f=3.0)
    u = fem.solve(a, L, V, dirichlet={"left": 0.0, "right": 0.0})
    assert_allclose(fem.reaction(a, L, u, "left"), -1.5)
    u = fem.solve(a, L, V, dirichlet={"left": 0.0, "top": 1.0})
    assert_allclose(fem.reaction(a, L, u, ("left", "top")), -3)
    assert_allclose(fem.reaction(a, L, u, "left") + fem.reaction(a, L, u, "top"), -3)


def test_a_hanging_node_is_named():
    points = [[0, 0], [2, 0], [1, 1], [1, 0], [1, -1]]
    mesh = fem.Mesh(points, [[0, 1, 2], [0, 4, 3], [3, 4, 1]])
    with pytest.warns(UserWarning, match="point 3.* hangs"):
        fem.assemble(fem.dx(lambda: 1.0), mesh=mesh)


def test_a_discontinuous_space_takes_a_gradient_from_each_cell_itself():
    mesh = fem.unit_square(2)
    roof = fem.interpolate(lambda x: abs(x[0] - 0.5), fem.FunctionSpace(mesh))
    W = fem.FunctionSpace(mesh, 1, (), fem.DiscontinuousElement)
    slope = fem.interpolate(lambda x: roof.grad(x)[0], W)
    assert_allclose(slope.values, np.repeat(np.sign(mesh.centroids[:, 0] - 0.5), 3))


def test_a_moved_mesh_is_a_parameter_as_an_argument_and_not_inside_a_function():
    mesh = fem.interval(3).with_points(np.array([[0.0], [1.0], [2.0], [5.0]]))
    one = lambda mesh: fem.Function(fem.FunctionSpace(mesh), jnp.ones(4))
    u = one(mesh)
    stepped = optax.apply_updates(u, jax.grad(fem.integrate)(u))
    assert (stepped.space.mesh.points == mesh.points).all()
    assert_allclose(stepped.values, [1.5, 2, 3, 2.5])
    assert_allclose(fem.integrate(jax.tree.map(lambda x: 2 * x, u)), 10)
    assert_allclose(jax.grad(lambda m: fem.integrate(one(m)))(mesh).points[:, 0], [-1, 0, 0, 1])


def test_a_batch_of_functions_is_not_integrated_as_one():
    batch = jax.vmap(lambda c: fem.interpolate(c, V))(jnp.arange(3.0))
    assert_allclose(jax.vmap(fem.integrate)(batch), [0, 1, 2])
    with pytest.raises(ValueError, match="vmap"):
        fem.integrate(batch)


def test_a_traced_tensor_may_be_unsymmetric():
    W, alpha = fem.FunctionSpace(fem.unit_square(24)), jnp.array([[2.0, 1.0], [-1.0, 1.0]])
    sides = {"right": -2.0, "top": 1.0, "bottom": -1.0}  # The outflux of u = x.
    solve = lambda alpha: fem.solve_poisson(W, alpha, dirichlet={"left": 0.0}, outflux=sides)
    assert_allclose(jax.jit(solve)(alpha).values, W.points[:, 0], atol=1e-8)


def test_zero_stands_for_no_load():
    assert_allclose(fem.solve(STIFFNESS, 0, V, dirichlet=lambda x: x[1]).values, V.points[:, 1])


def test_elements_with_other_bases_do_not_share_tables():
    def scaled(factor):
        class Scaled(fem.LagrangeElement):
            def tabulate(self, points, grad=False):
                return factor * super().tabulate(points, grad)

        W = fem.FunctionSpace(V.mesh, family=Scaled)
        return fem.assemble(fem.dx(lambda v: v.value), W).sum()

    assert_allclose([scaled(4), scaled(5)], [4, 5])
