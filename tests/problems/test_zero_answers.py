"""An answer of zero is judged against the round-off of the terms that cancel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MASS, assert_allclose, shaken, unit

import jaxfem as fem

PRECISIONS = pytest.mark.parametrize("x64", [True, False], ids=["64", "32"])
V = fem.FunctionSpace(shaken(unit("quad", 5), 0.05), 1, (2,))


def mooney(G, pressure=0.0):
    F = jnp.eye(2) + G
    J, C = jnp.linalg.det(F), F.T @ F
    return 3.7e5 * ((C.trace() + 1) * J ** (-2 / 3) - 3) + 1e7 * (J - 1) ** 2 - pressure * (J - 1)


def prestressed(u, v):
    G = u.grad - 1.3e-3 * jnp.eye(2)
    return 2e11 * jnp.sum((G + G.T + G.T @ G) * v.grad)


@pytest.mark.gpu
@PRECISIONS
def test_a_prestressed_body_stays_at_rest(x64):
    with jax.enable_x64(x64):
        u = fem.solve_nonlinear(fem.dx(prestressed), fem.interpolate(0.0, V), dirichlet=0.0)
    assert_allclose(u.values, 0, atol=1e-15 if x64 else 1e-7)


@PRECISIONS
def test_unloaded_rubber_stays_at_rest_or_returns_to_it(x64):
    with jax.enable_x64(x64):
        for stretch in 0.0, 0.1:
            guess = fem.interpolate(lambda x, s=stretch: s * x[0] * x, V)
            u = fem.minimize(fem.dx(lambda u: mooney(u.grad)), guess, dirichlet={"left": 0.0})
            assert_allclose(u.values, 0, atol=1e-12 if x64 else 1e-4)


def test_unloaded_incompressible_rubber_has_no_pressure():
    spaces = fem.FunctionSpace(V.mesh, 2, (2,)), fem.FunctionSpace(V.mesh)

    def work(u, v):
        at, along = ((w[0].grad, w[1].value) for w in (u, v))
        return jax.jvp(mooney, at, along)[1]

    start = tuple(fem.interpolate(0.0, W) for W in spaces)
    u, p = fem.solve_nonlinear(fem.dx(work), start, dirichlet=({"left": 0.0}, None))
    assert abs(u.values).max() < 1e-13 and abs(p.values).max() < 1e-6


@pytest.mark.parametrize("linear", [True, False])
def test_a_body_that_is_heated_between_walls_stays_at_rest_in_time(linear, float32):
    def work(u, v, t):
        G = u.grad - 1e-3 * t * jnp.eye(2)
        return 2e11 * jnp.sum((G + G.T + (0 if linear else G.T @ G)) * v.grad)

    rest, times = fem.interpolate(0.0, V), np.linspace(0, 1, 9)
    u = fem.solve_dynamics(7800 * MASS, fem.dx(work), rest, 0.0, times, dirichlet=0.0)
    assert_allclose(u, 0, atol=1e-7)


@PRECISIONS
@pytest.mark.parametrize("contrast", [1, 10])
def test_a_periodic_cell_under_a_given_stress(contrast, x64):
    """Without contrast nothing fluctuates, and in either case nothing shears."""
    mesh, sides = unit("quad", 12), {"left": "right", "bottom": "top"}
    layers = np.where(mesh.centroids[:, 0] < 0.5, contrast, 1)

    def cell(k):
        flow = lambda u, v, k: k * (u[0].grad + u[1].value) @ (v[0].grad + v[1].value)
        spaces = fem.FunctionSpace(mesh, periodic=sides), fem.ConstantSpace(mesh, (2,))
        a, L = fem.dx(flow, k=fem.per_cell(mesh, k * layers)), fem.dx(lambda v: 3e3 * v[1].value[0])
        return fem.solve(a, L, spaces, dirichlet=({lambda x: x @ x == 0: 0.0}, None))[1].values[0]

    with jax.enable_x64(x64):
        gradient, slope = jax.jit(lambda k: jax.jvp(cell, (k,), (k,)))(7e3)
    expected = np.array([3 / 7 * np.mean(1 / layers), 0])
    assert_allclose([gradient, -slope], [expected] * 2, atol=1e-10 if x64 else 2e-5)


def test_a_small_answer_in_float32_is_still_right_or_refused(float32):
    W = fem.FunctionSpace(fem.interval(4))

    @jax.jit
    def end(strain):
        F = fem.dx(lambda u, v: (jnp.log(1 + u.grad[0]) - strain) * v.grad[0])
        u, info = fem.solve_nonlinear(
            F, fem.interpolate(0.0, W), dirichlet={"left": 0.0}, full_output=True
        )
        return u(1.0), info.converged

    for strain in 1e-1, 1e-2, 1e-3, 1e-4, 1e-5:
        u, converged = end(strain)
        assert abs(u / np.expm1(strain) - 1) < 2e-3 if converged else strain < 1e-2


def test_a_failed_member_that_is_left_out_spares_the_gradient():
    W = fem.FunctionSpace(fem.interval(2))

    def middles(p, data):
        solve = lambda a, g: fem.solve_poisson(W, p * a, 8.0, dirichlet=g).values[1]
        return jax.vmap(solve)(*data)

    data = jnp.array([[1.0, -1, 1, 2], [0, 0, np.nan, 0]])
    kept = jax.jvp(jax.jit(jax.grad(lambda p: jnp.nansum(middles(p, data)))), (1.0,), (1.0,))
    assert_allclose(kept, [-1.5, 3])
    spoilt = jax.jit(jax.grad(lambda p: jnp.sum(middles(p, data))))(1.0)
    assert np.isnan(spoilt).all()


@pytest.mark.parametrize("x64", [True, False])
def test_so_it_does_through_what_is_computed_from_it(x64):
    """u = p² x on (0, p). The solve fails for a negative α, and the mesh for such a stretch."""
    mesh = fem.interval(2)

    def results(p, alpha, stretch):
        V = fem.FunctionSpace(mesh.with_points(p * stretch * mesh.points))
        u = fem.solve_poisson(V, alpha, dirichlet={"left": 0.0, "right": p**3})
        weighted = fem.assemble(fem.dx(lambda u: p * u.value**2), u)
        force = fem.reaction(*fem.poisson_forms(p), u, "right")
        seen = fem.errornorm(u, 0.0), fem.integrate(u), u(p / 4), fem.flux(u, p)(p / 4)[0]
        return jnp.stack([weighted, force, *seen])

    with jax.enable_x64(x64):
        members = jnp.array([1.0, -1, 1]), jnp.array([1.0, 1, -1])
        batch = lambda p: jax.vmap(results, (None, 0, 0))(p, *members)
        slopes = jax.jit(jax.jacrev(batch))(1.0)
    assert_allclose(slopes[0], [8 / 3, 3, 3.5 / 3**0.5, 2, 3 / 4, -3], rtol=1e-5)
    assert np.isnan(slopes[1:]).all()


def test_a_cotangent_of_zero_changes_no_higher_derivative():
    V = fem.FunctionSpace(fem.interval(2))
    square = lambda p: fem.integrate(fem.Function(V, jnp.full(3, p))) ** 2
    for outer in jax.grad, jax.jacfwd:
        assert_allclose(outer(jax.grad(square))(0.0), 2)


@pytest.mark.parametrize("kind", ["newton", "transient", "explicit"])
def test_so_it_does_in_other_problems(kind):
    rest, times = fem.interpolate(0.0, fem.FunctionSpace(fem.interval(2))), np.linspace(0, 3, 31)

    def middle(k, load):
        F = fem.dx(lambda u, v: k * u.grad @ v.grad - load * jnp.exp(u.value) * v.value)
        if kind == "newton":
            return fem.solve_nonlinear(F, rest, dirichlet=0.0, maxiter=8)(0.5)
        if kind == "transient":
            return fem.solve_transient(
                MASS, F, rest, times, dirichlet=0.0, scheme="crank_nicolson"
            )[-1, 1]
        options = {"dirichlet": 0.0, "scheme": "central_difference"}
        F = fem.dx(lambda u, v: k * load**2 * u.grad @ v.grad - v.value)
        return fem.solve_dynamics(MASS, F, rest, 0.0, times, **options)[-1, 1]

    both = lambda k: jax.vmap(middle, (None, 0))(k, jnp.array([1.0, 30.0]))
    values, slopes = jax.jit(lambda k: (both(k), jax.jacrev(both)(k)))(1.0)
    assert np.isnan([values[1], slopes[1]]).all()
    assert_allclose(slopes[0], (middle(1 + 1e-5, 1.0) - middle(1 - 1e-5, 1.0)) / 2e-5, rtol=1e-5)
