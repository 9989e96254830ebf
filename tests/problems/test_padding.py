"""Small work that runs on its own is padded to a standard size, which must change nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MASS, STIFFNESS, assert_allclose, elastic, slow

import jaxfem as fem


def wave(x):
    return jnp.sin(jnp.pi * x[0]) * jnp.sin(jnp.pi * x[1])


@pytest.mark.parametrize("x64", [False, True])
def test_a_convergence_study_compiles_only_for_its_first_mesh(compilations, x64):
    def error(n):
        V = fem.FunctionSpace(fem.unit_square(n))
        u = fem.solve_poisson(V, f=lambda x: 2 * jnp.pi**2 * wave(x), dirichlet=0.0)
        assert u.values.shape == ((n + 1) ** 2,)
        return float(fem.errornorm(u, wave))

    with jax.enable_x64(x64):
        errors = [error(3)]
        compilations.clear()
        errors += map(error, (6, 12, 24, 48))
    assert not compilations
    assert_allclose(-np.diff(np.log2(errors))[2:], 2, atol=0.02)


def test_a_band_exchanges_rows_between_its_blocks():
    """Central differences for pure advection have no diagonal, and are exact for a line."""
    V, a = fem.FunctionSpace(fem.interval(301)), fem.dx(lambda u, v: u.grad[0] * v.value)
    u, info = fem.solve(a, fem.dx(lambda v: v.value), V, dirichlet={"left": 2.0}, full_output=True)
    assert info.method == "banded"
    assert_allclose(u.values, 2 + V.points[:, 0], rtol=1e-11)


def test_it_agrees_with_the_program_under_jit():
    mesh = fem.rectangle(14, 9, upper=(2e-3, 1e-3), cell="quad")
    V, moduli = fem.FunctionSpace(mesh, 1, (2,)), 2e11 * np.linspace(0.01, 1, mesh.num_cells)
    pull = fem.ds(lambda v, x: 1e9 * x[1] * v.value[0], on="right")
    rollers = {"left": (lambda x: 1e-6 * x[1], None), "bottom": (None, 0.0)}

    def solve(moduli):
        a = elastic(fem.per_cell(mesh, moduli))
        u, info = fem.solve(a, pull, V, dirichlet=rollers, full_output=True)
        return info, u.values, fem.assemble(pull, u)

    (padded, *found), (plain, *expected) = solve(moduli), jax.jit(solve)(moduli)
    assert (padded.method, plain.method) == ("banded", "dense")
    for x, y in zip(found, expected):
        assert_allclose(x, y, atol=1e-10 * np.abs(y).max())


@pytest.mark.parametrize("x64", [False, slow(True)])
def test_a_singular_band_is_refused_though_its_load_balances(x64):
    V = fem.FunctionSpace(fem.unit_square(30))
    a = STIFFNESS + fem.dx(lambda u, v: 3 * u.grad[0] * v.value)
    with jax.enable_x64(x64):
        with pytest.raises(fem.SolveError, match="singular"):
            fem.solve(a, fem.dx(lambda v: v.grad[1]), V)
        assert_allclose(fem.solve(a + MASS, fem.dx(lambda v: v.value), V).values, 1, rtol=1e-4)


def test_a_callback_sees_no_padding():
    seen = []

    def on_host(x):
        seen.append(x)
        return np.asarray(x)

    f = lambda x: jax.pure_callback(on_host, x[0], x[0], vmap_method="sequential")
    assert_allclose(fem.interpolate(f, fem.FunctionSpace(fem.interval(4))).values, np.arange(5) / 4)
    assert len(seen) == 5


def test_values_stay_on_the_device_that_they_were_put_on():
    V, device = fem.FunctionSpace(fem.interval(4)), jax.devices()[1]
    u = fem.solve_poisson(V, f=jax.device_put(8.0, device), dirichlet=0.0)
    assert u.values.devices() == {device}
    assert_allclose(u.values[2], 1)
