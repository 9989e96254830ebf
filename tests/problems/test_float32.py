"""Ordinary problems keep three digits in float32, in value and gradient. Others ask for x64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MASS, STIFFNESS, assert_allclose, elastic

import jaxfem as fem

pytestmark = pytest.mark.usefixtures("float32")


def with_slope(f, x):
    return jax.jit(jax.value_and_grad(f))(x)


def sag(E, slenderness, cells, **options):
    mesh = fem.rectangle(*cells, upper=(0.1 * slenderness, 0.1))
    V, load = fem.FunctionSpace(mesh, 2, (2,)), fem.ds(lambda v: 1e5 * v.value[1], on="right")
    u = fem.solve(elastic(E, nu=0.0), load, V, dirichlet={"left": 0.0}, **options)
    return u([0.1 * slenderness, 0.05])[1]


def timoshenko(E, slenderness):
    return 1e4 / E * (4 * slenderness**3 + 2.4 * slenderness)


@pytest.mark.parametrize(
    ("slenderness", "cells", "solver"),
    [
        (15, (60, 4), None),
        (20, (60, 2), fem.CG()),
        (20, (60, 2), fem.Direct()),
        (20, (20, 1), None),
        pytest.param(30, (300, 10), None, marks=pytest.mark.optimised),
    ],
)
def test_a_cantilever(slenderness, cells, solver):
    found = with_slope(lambda log: sag(7e10 * jnp.exp(log), slenderness, cells, solver=solver), 0.0)
    assert_allclose(found, timoshenko(7e10, slenderness) * np.array([1, -1]), rtol=1e-3)


def test_a_slender_solid_under_a_rough_load_takes_few_iterations():
    """On its rounded matrix CG would stall. A point load does not show that, as a weight does."""
    V = fem.FunctionSpace(fem.box(200, 4, 4, upper=(5, 0.1, 0.1), cell="hexahedron"), 1, (3,))
    load = fem.dp(lambda v: 1e3 * v.value[1], at=[[5.0, 0.05, 0.05]])
    options = {"dirichlet": {"left": 0.0}, "solver": fem.CG(), "full_output": True}
    u, info = fem.solve(elastic(2e11, nu=0.0), load, V, **options)
    assert_allclose(u([5, 0, 0])[1], 4e3 * 5**3 / (2e11 * 0.1**4), rtol=0.04)
    assert info.iterations < 100


def test_a_steel_strip_that_is_beyond_float32_factors():
    V = fem.FunctionSpace(fem.rectangle(40, 2, upper=(2.0, 0.01)), 2, (2,))
    weight = fem.dx(lambda v: 7.7e4 * v.value[1])
    u = fem.solve(elastic(2.1e11, nu=0.0), weight, V, dirichlet={"left": 0.0})
    assert_allclose(u.values[:, 1].max(), 1.5 * 7.7e4 * 2**4 / (2.1e11 * 0.01**2), rtol=1e-3)


def test_a_cantilever_too_slender_for_float32_asks_for_x64():
    with pytest.raises(fem.SolveError, match="jax_enable_x64"):
        sag(7e10, 3000, (20, 1))


@pytest.mark.parametrize("n", [12, pytest.param(224, marks=pytest.mark.optimised)])
def test_a_copper_block_in_air(n):
    """It is nearly uniform, and loses through its surface all that it makes."""
    V = fem.FunctionSpace(fem.rectangle(n, n, upper=(0.02, 0.02)))
    rise = lambda h: fem.solve_poisson(V, 400.0, 2e3, robin=(h, 293.0)).values.min() - 293
    assert_allclose(with_slope(rise, 10.0), [1, -0.1], rtol=1e-3)


def test_a_fin_that_only_the_air_holds():
    V = fem.FunctionSpace(fem.rectangle(100, 8, upper=(0.1, 0.002)))
    u = fem.solve_poisson(V, 400.0, robin={("top", "bottom"): (10.0, 0.0)}, outflux={"left": -1e4})
    assert_allclose(u.values, 5 * np.cosh(5 * (0.1 - V.points[:, 0])) / np.sinh(0.5), rtol=1e-3)


@pytest.mark.parametrize("drift", [pytest.param(0, marks=pytest.mark.optimised), 3])
def test_a_null_space_on_a_fine_mesh_is_factorised(drift):
    """cos(πx) has no flux. With a drift, the transposed matrix has another null space."""
    V = fem.FunctionSpace(fem.unit_square(320))
    a = STIFFNESS + fem.dx(lambda u, v: drift * u.grad[0] * v.value) if drift else STIFFNESS
    f = lambda x: np.pi**2 * jnp.cos(np.pi * x[0]) - drift * np.pi * jnp.sin(np.pi * x[0])
    L, one = fem.dx(lambda v, f: f * v.value, f=f), fem.interpolate(1.0, V)
    edge = lambda c: fem.solve(a, c * L, V, nullspace=[one], solver=fem.Direct())([0, 0.5])
    assert_allclose(with_slope(edge, 2.0), [2, 1], rtol=1e-3)


def test_a_small_change_on_a_large_boundary_value():
    V = fem.FunctionSpace(fem.unit_square(64))
    u = fem.solve_poisson(V, f=1.0, dirichlet=1000.0)
    assert_allclose(u.values.max() - 1000, 0.073671, rtol=2e-3)


def test_an_inclusion_floats_half_way_or_asks_for_x64():
    mesh = fem.unit_square(24)
    V, core = fem.FunctionSpace(mesh), abs(mesh.centroids - 0.5).max(1) < 0.125

    def centre(contrast):
        alpha = fem.per_cell(mesh, np.where(core, contrast, 1))
        return fem.solve_poisson(V, alpha, dirichlet={"left": -1.0, "right": 3.0})([0.5, 0.5])

    assert_allclose([centre(1e5), centre(1e6)], 1, rtol=1e-3)
    with pytest.raises(fem.SolveError, match="jax_enable_x64"):
        centre(1e16)


def test_a_small_mesh_far_from_the_origin():
    grid = fem.unit_square(8)
    V = fem.FunctionSpace(fem.Mesh(grid.points / 3 + [4e5, 5e6], grid.cells))
    u = fem.solve_poisson(V, f=72.0, dirichlet={lambda x: abs(x[0] - 4e5 - 1 / 6) > 0.16: 0.0})
    assert_allclose(u.values, 4 * grid.points[:, 0] * (1 - grid.points[:, 0]), atol=1e-5)


@pytest.mark.parametrize(("scheme", "power"), [("bdf2", 1), ("crank_nicolson", 2)])
def test_changes_under_the_last_digit_add_up(scheme, power):
    """Each step warms the bar by a third of the spacing of float32 at 293."""
    V, times = fem.FunctionSpace(fem.interval(8)), np.arange(3001.0)
    F = fem.dx(
        lambda u, v: 1e-3 * (u.value / 293) ** (power - 1) * u.grad @ v.grad - 1e-5 * v.value
    )
    history = fem.solve_transient(MASS, F, fem.interpolate(293.0, V), times, scheme=scheme)
    assert_allclose(history[:, 3] - 293, 1e-5 * times, atol=1e-4)


def test_one_mesh_serves_both_precisions_in_turn():
    V = fem.FunctionSpace(fem.rectangle(15, 15, upper=(0.7, 0.3)), 2)
    programs = []  # While they live, JAX remembers the types of the arrays that they hold.
    for x64, tolerance in (False, 1e-4), (True, 1e-9), (False, 1e-4):
        probe = lambda f: fem.solve_poisson(V, f=f, dirichlet={("left", "right"): 0})([f / 9, 0.1])
        with jax.enable_x64(x64):
            programs.append(jax.jit(probe))
            assert_allclose(programs[-1](2.0), 2 / 9 * (0.7 - 2 / 9), rtol=tolerance)


def test_time_steps_that_each_change_little():
    V = fem.FunctionSpace(fem.rectangle(24, 24, upper=(0.02, 0.02)))
    F = 400.0 * STIFFNESS + fem.ds(lambda u, v: 10 * (u.value - 293) * v.value)
    times, start = np.linspace(0, 1700, 41), fem.interpolate(303.0, V)
    history = fem.solve_transient(3.4e6 * MASS, F, start, times, scheme="crank_nicolson")
    assert_allclose(history.mean(1) - 293, 10 * np.exp(-times / 1700), rtol=1e-3)


@pytest.mark.parametrize("cells", [(20, 1), (60, 2)], ids=["dense", "iterative"])
def test_the_tones_of_a_slender_beam(cells):
    def tones():
        V = fem.FunctionSpace(fem.rectangle(*cells, upper=(50, 1), cell="quad"), 2, (2,))
        return np.asarray(fem.eigenpairs(elastic(1e3), MASS, V, 2, dirichlet={"left": 0.0})[0])

    with jax.enable_x64(True):
        expected = tones()
    assert_allclose(expected[0], 1.8751**4 * 1e3 / 0.91 / 12 / 50**4, rtol=1e-2)  # Euler-Bernoulli
    assert_allclose(tones(), expected, rtol=1e-3)


def strip(cells, length, pull):
    """k times the displacement under its own weight and a pull along it, which no k changes."""
    V = fem.FunctionSpace(fem.rectangle(*cells, upper=(length, 1)), 1, (2,))
    load = fem.dx(lambda v: 1e4 * (pull * v.value[0] + v.value[1]))
    return lambda k: k * fem.solve(elastic(k), load, V, dirichlet={"left": 0.0}).values


def check_strip(cells, length, pull, error, moduli):
    """Each modulus is rounded in another way."""
    solve = jax.jit(strip(cells, length, pull))
    with jax.enable_x64():
        known = np.asarray(solve(1.0))
    for k in np.geomspace(1, 1e11, moduli):
        assert_allclose(solve(k), known, atol=error * np.abs(known).max())


@pytest.mark.optimised
def test_bending_that_a_pull_hides_is_right():
    """Its float32 matrix is up to 10,000 times too stiff in bending."""
    check_strip((1760, 16), 110, pull=1e6, error=5e-4, moduli=8)


@pytest.mark.optimised
def test_a_rotation_cancels():
    check_strip((1600, 20), 80, pull=0.0, error=1e-4, moduli=8)


@pytest.mark.optimised
@pytest.mark.parametrize(("cells", "length"), [((1600, 4), 390), ((2400, 4), 600)])
def test_an_even_load_is_not_lost_beside_the_forces_of_rounding(cells, length):
    check_strip(cells, length, pull=0.0, error=5e-4, moduli=4)


@pytest.mark.optimised
@pytest.mark.parametrize(("length", "angle"), [(600, 1e-3), (500, 1.5)], ids=["straight", "curved"])
def test_newton_finds_a_load_that_stands_beside_those_forces_in_one_integrand(length, angle):
    """The straight strip is iterated on, and the curved one factorised."""
    grid, radius = fem.rectangle(2 * length + 40, 2, upper=(length, 1)), length / angle
    x, y = grid.points.T
    bent = [(radius - y) * np.sin(x / radius), radius - (radius - y) * np.cos(x / radius)]
    V = fem.FunctionSpace(fem.Mesh(np.stack(bent, 1), grid.cells), 1, (2,))
    options = {"dirichlet": {lambda x: x[0] == 0: 0.0}}

    def work(u, v):
        bending = jnp.sum((u.grad + u.grad.T) * v.grad) + 1.5 * u.div * v.div
        return 1e3 * bending - 1e-8 * v.value[1]

    with jax.enable_x64():
        weight = fem.dx(lambda v: 1e-8 * v.value[1])
        known = np.asarray(fem.solve(elastic(2.6e3), weight, V, **options).values)
    for share in 0.0, 0.5, 0.9:
        u = fem.solve_nonlinear(fem.dx(work), fem.Function(V, share * known), **options)
        assert_allclose(u.values, known, atol=3e-4 * np.abs(known).max())


def test_a_slender_strip_on_one_pin_is_singular_though_its_load_balances():
    pin = {lambda x: (x[0] == 0) & (x[1] == 0.5): 0.0}
    V = fem.FunctionSpace(fem.rectangle(400, 4, upper=(100, 1)), 1, (2,))
    pull = fem.ds(lambda v: v.value[0], on="right")
    solve = jax.jit(lambda k: fem.solve(elastic(k), pull, V, dirichlet=pin, full_output=True)[1])
    assert {int(solve(k).status) for k in np.geomspace(1, 1e11, 8)} == {3}


def test_newton_bends_a_slender_strip_as_it_does_in_float64():
    """Its last steps are so short that rounding leaves them no digits of their own."""
    V = fem.FunctionSpace(fem.rectangle(707, 2, upper=(350, 1)), 1, (2,))

    def energy(u, k):
        strain = (u.grad + u.grad.T + u.grad.T @ u.grad) / 2
        return k * (jnp.sum(strain**2) + 0.75 * jnp.trace(strain) ** 2 - 7e-11 * u.value[1])

    @jax.jit
    def bent(k):
        guess, options = fem.interpolate(0.0, V), {"dirichlet": {"left": 0.0}, "full_output": True}
        u, info = fem.minimize(fem.dx(energy, k=k), guess, **options)
        return u.values, info.steps

    with jax.enable_x64():
        known, steps = jax.device_get(bent(1.0))
    for values, taken in map(bent, np.geomspace(1, 1e11, 4)):
        assert_allclose(values, known, atol=2e-4 * known.max())
        assert taken <= steps + 2
