import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    CELLS,
    MASS,
    STIFFNESS,
    assert_allclose,
    check_derivatives,
    curved,
    mixed,
    unit,
)

import jaxfem as fem

source = lambda at, **options: fem.dp(lambda v: v.value, at=at, **options)


def test_d1_a_point_source_and_reciprocity():
    V = fem.FunctionSpace(fem.disk(5, degree=2), 2)
    solve = lambda at: fem.solve(STIFFNESS, source(at), V, dirichlet=0.0)
    a, b = np.array([0.31, -0.22]), np.array([-0.45, 0.4])
    assert_allclose(solve([0, 0])(b), -np.log(np.linalg.norm(b)) / (2 * np.pi), rtol=2e-3)
    assert_allclose(solve(a)(b), solve(b)(a), rtol=1e-10)


MESHES = {cell: lambda cell=cell: unit(cell, 2) for cell in CELLS}
MESHES |= {"mixed": mixed, "curved": lambda: curved(fem.unit_square(2, "quad"))}


@pytest.mark.parametrize("name", MESHES)
def test_a_sum_over_points_is_that_of_the_values_there(name):
    mesh = MESHES[name]()
    V, rng = fem.FunctionSpace(mesh, 2), np.random.default_rng(0)
    u, w = (fem.Function(V, rng.normal(size=V.num_nodes)) for _ in "uw")
    at, weights = rng.uniform(0.1, 0.9, (5, mesh.dim)), rng.normal(size=5)
    k = {lambda x: True: 2.0, lambda x: x[0] > 0.5: 3.0}
    integrand = lambda u, v, x, k: k * x[0] * (u.value + u.grad[0]) * v.value
    form = lambda at: fem.dp(integrand, at=at, weights=weights, k=k)
    factors = fem.interpolate(k, fem.per_cell(mesh, np.ones(mesh.num_cells)).space)(at)
    expected = np.sum(weights * factors * at[:, 0] * (u(at) + u.grad(at)[:, 0]) * w(at))
    by_matrix = lambda at: w.values @ (fem.assemble(form(at), V, V) @ u.values)
    assert_allclose([fem.assemble(form(at), u, w), jax.jit(by_matrix)(at)], expected, rtol=1e-10)


def test_a_spring_and_a_load_have_derivatives_in_their_positions():
    V = fem.FunctionSpace(fem.interval(4))

    def sag(p):
        spring = fem.dp(lambda u, v: u.value * v.value, at=p[:1], weights=p[2])
        return fem.solve(STIFFNESS + spring, source(p[1:2]), V, dirichlet={"left": 0.0})(1.0)

    value, _ = check_derivatives(sag, [0.3, 0.6, 2.0])
    # The bar's influence function, less what the spring takes back.
    own = 0.25 + 0.25 * 0.2**2
    assert_allclose(value, 0.6 - 0.3 * 2 * 0.3 / (1 + 2 * own), rtol=1e-10)


def test_points_of_a_group_move_with_the_mesh_and_positions_do_not():
    mesh = fem.unit_square(2).with_groups(points={"ends": [8, 2]})

    def moments(scale):
        moved, first = mesh.with_points(scale * mesh.points), lambda x: x[1] + 1
        forms = fem.dp(first, "ends", weights=[1, 10]), fem.dp(first, at=[0.3, 0.4])
        return jnp.stack([fem.assemble(form, mesh=moved) for form in forms])

    assert_allclose(
        jax.jit(lambda s: jax.jvp(moments, (s,), (1.0,)))(2.0), [[13, 1.4], [1, 0]], atol=1e-12
    )


def test_a_predicate_takes_vertices_and_a_line_takes_its_ends():
    count = lambda mesh, on: fem.assemble(fem.dp(lambda: 1.0, on), mesh=mesh)
    assert count(curved(fem.unit_square(2), amount=0), lambda x: x[0] > 0.99) == 3
    assert count(fem.interval(3), ("left", "right")) == 2


def test_a_point_mass_on_a_bar_in_float32(float32):
    V = fem.FunctionSpace(fem.interval(3, b=2.0))
    mass = 1e-9 * MASS + fem.dp(lambda u, v: 50 * u.value * v.value, "right")
    values, _ = fem.eigenpairs(2e7 * STIFFNESS, mass, V, 1, dirichlet={"left": 0.0})
    assert_allclose(values, 2e7 / 2 / 50, rtol=1e-4)


def test_new_positions_compile_nothing(compilations):
    V = fem.FunctionSpace(fem.unit_square(3))
    fem.assemble(source([0.1, 0.2]), V)
    compilations.clear()
    assert_allclose(np.sum(np.asarray(fem.assemble(source([0.9, 0.5]), V))), 1)
    assert not compilations


def test_a_point_outside_is_named_or_nan():
    V = fem.FunctionSpace(fem.unit_square(3))
    with pytest.raises(fem.MeshError, match=r"point 1, at \(1.5, 0.25\), lies outside"):
        fem.assemble(source([[0.5, 0.5], [1.5, 0.25]]), V)
    assert np.isnan(jax.jit(lambda x: fem.assemble(source(x), V).sum())(np.array([1.5, 0.25])))


def test_bad_points():
    V = fem.FunctionSpace(fem.unit_square(2))
    lone = fem.Mesh([[0, 0], [1, 0], [0, 1], [0.2, 0.2]], [[0, 1, 2]]).with_groups(points={1: [3]})
    for error, words, call in [
        (TypeError, "exactly one", lambda: fem.dp(lambda v: v.value)),
        (fem.MeshError, "positions as at=", lambda: fem.dp(lambda v: v.value, [0.5, 0.5])),
        (TypeError, "only ds and dS have", lambda: fem.dp(lambda n: n[0], at=[0, 0])),
        (
            ValueError,
            "each of the 1 point",
            lambda: fem.assemble(source([0, 0], weights=[1, 2]), V),
        ),
        (ValueError, r"at must have shape", lambda: fem.assemble(source([0, 0, 0]), V)),
        (
            fem.MeshError,
            "group of facets",
            lambda: fem.assemble(fem.dp(lambda v: v.value, "top"), V),
        ),
        (fem.MeshError, "no cell", lambda: fem.assemble(fem.dp(lambda: 1.0, 1), mesh=lone)),
    ]:
        with pytest.raises(error, match=words):
            call()
