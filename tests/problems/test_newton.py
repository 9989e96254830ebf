"""Newton's method where plain steps fail, or only seem to succeed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STIFFNESS, assert_allclose
from scipy.optimize import brentq

import jaxfem as fem

LINE = fem.FunctionSpace(fem.interval(40))
ROLLERS = {"left": (0.0, None), "bottom": (None, 0.0)}


def hyperelastic(energy):
    stress = jax.grad(lambda gradient: energy(jnp.eye(len(gradient)) + gradient))
    return fem.dx(lambda u, v: jnp.sum(stress(u.grad) * v.grad))


def test_rubber_stretches_in_one_step_as_in_many():
    log_volume = lambda F: jnp.log(jnp.linalg.det(F))
    F = hyperelastic(lambda F: jnp.sum(F**2) / 2 + log_volume(F) * (5 * log_volume(F) - 1))
    rest = fem.interpolate(0.0, fem.FunctionSpace(fem.unit_square(6), 2, (2,)))
    pull = jax.jit(lambda u, by: fem.solve_nonlinear(F, u, dirichlet={"left": 0, "right": (by, 0)}))
    gently = rest
    for step in range(1, 17):
        gently = pull(gently, step / 4)
        if step % 2 == 0:
            assert_allclose(pull(rest, step / 4).values, gently.values, atol=1e-7)


@pytest.mark.parametrize(
    "stretches",
    [
        lambda F: jnp.sqrt(jnp.linalg.eigvalsh(F.T @ F)),
        lambda F: jnp.linalg.svd(F, compute_uv=False),
    ],
    ids=["eigvalsh", "svd"],
)
def test_an_energy_of_principal_stretches_starts_from_rest(stretches):
    F = hyperelastic(lambda F: jnp.sum(stretches(F) ** 4 / 4 - jnp.log(stretches(F))))
    rest = fem.interpolate(0.0, fem.FunctionSpace(fem.unit_square(2), shape=(2,)))

    def lengthening(stretch):
        load = fem.ds(lambda v: (stretch**3 - 1 / stretch) * v.value[0], on="right")
        return fem.solve_nonlinear(F - load, rest, dirichlet=ROLLERS).values[-1, 0]

    found = jax.jit(jax.vmap(jax.value_and_grad(lengthening)))(jnp.array([1.0, 1.6]))
    assert_allclose(found, [[0, 0.6], [1, 1]], atol=1e-8)


@pytest.mark.parametrize("x64", [False, True])
def test_the_p_laplacian_starts_from_zero(x64):
    def peak(p):
        F = fem.dx(lambda u, v: jnp.linalg.norm(u.grad) ** (p - 2) * u.grad @ v.grad - v.value)
        return fem.solve_nonlinear(F, fem.interpolate(0.0, LINE), dirichlet=0.0).values[20]

    p, middles = np.array([1.5, 3, 4, 6]), (np.arange(20) + 0.5) / 40
    with jax.enable_x64(x64):
        found = jax.jit(jax.vmap(peak))(p)
    assert_allclose(found, (middles[:, None] ** (1 / (p - 1))).sum(0) / 40, rtol=1e-4)


@pytest.mark.parametrize("x64", [False, True])
def test_a_stiff_contact_that_opens_is_not_taken_for_convergence(x64):
    """While it is closed, every correction is tiny. The solution is −1, far from the wall."""

    def settle(penalty):
        force = lambda y: penalty * jnp.maximum(y - 0.05, 0) + y + 1
        F = STIFFNESS + fem.dx(lambda u, v: force(u.value) * v.value)
        return fem.solve_nonlinear(F, fem.interpolate(0.1, LINE)).values[20]

    with jax.enable_x64(x64):
        found = np.asarray(jax.jit(jax.vmap(settle))(10.0 ** np.arange(3, 15)))
    assert_allclose(found[: 12 if x64 else 4], -1, rtol=1e-5)
    assert_allclose(found[np.isfinite(found)], -1, rtol=1e-5)


def test_a_problem_without_a_solution_says_how_far_it_got():
    """The residual u² + u + s has roots up to s = 1/4."""
    F = STIFFNESS + fem.dx(lambda u, v: (u.value**2 + u.value + 1) * v.value)
    with pytest.raises(fem.SolveError, match=r"up to 2[345]\.\d% .* limit load"):
        fem.solve_nonlinear(F, fem.interpolate(0.0, LINE), maxiter=200)


def test_a_time_step_converges_in_a_small_field_beside_a_huge_one():
    m = fem.dx(lambda u, v: u[0].value * v[0].value + u[1].value * v[1].value)
    F = fem.dx(lambda u, v: u[0].grad @ v[0].grad + 1e-8 * u[1].value ** 4 * v[1].value)
    start = fem.interpolate(1e18, LINE), fem.interpolate(2000.0, LINE)
    _, T = fem.solve_transient(m, F, start, [0.0, 1.0], scheme="backward_euler")
    assert_allclose(T[-1], brentq(lambda T: T + 1e-8 * T**4 - 2000, 0, 2000), rtol=1e-7)


@pytest.mark.parametrize("x64", [False, True])
def test_a_body_that_only_radiates_starts_from_absolute_zero(x64):
    with jax.enable_x64(x64):
        F = 50 * STIFFNESS + fem.dx(lambda u, v: (5.67e-8 * u.value**4 - 1361) * v.value)
        u = fem.solve_nonlinear(F, fem.interpolate(0.0, LINE))
    assert_allclose(u.values, (1361 / 5.67e-8) ** 0.25, rtol=1e-5)
