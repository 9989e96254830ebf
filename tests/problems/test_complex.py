import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
from helpers import (
    MASS,
    STIFFNESS,
    assert_allclose,
    assert_array_equal,
    check_derivatives,
    darcy,
    flux_and_potential,
)

import jaxfem as fem

LINE = fem.FunctionSpace(fem.interval(4), 2)
LOAD = fem.dx(lambda v: v.value)


def test_a_complex_coefficient_load_or_value_gives_a_complex_solution():
    """−(α u′)′ = f with u = g at both ends has u(1/2) = g + f / 8α."""
    halves = LINE.mesh.with_groups(cells={"a": [0, 1], "b": [2, 3]})
    V, z = fem.FunctionSpace(halves, 2), 1 + 2j
    for alpha, f, g in (z, 8, 0), (1, lambda x: 8 * z, 0), (1, 8, z):
        u = fem.solve_poisson(V, alpha, f, dirichlet=g)
        assert_allclose(u(0.5), g + (z if callable(f) else 1) / alpha)
    u = fem.solve_poisson(V, {"a": 1.0, "b": z}, dirichlet={"left": 0, "right": 1})
    assert_allclose(u(0.5), z / (1 + z))
    assert_allclose(fem.reaction(*fem.poisson_forms({"a": 1.0, "b": z}), u, "right"), 2 * u(0.5))
    pull = fem.dp(lambda v: v.value, at=[0.5], weights=[4 * z])
    assert_allclose(fem.solve(STIFFNESS, pull, V, dirichlet=0)(0.5), z)
    assert fem.solve_poisson(V, 1, 8, dirichlet=0).values.dtype == float
    with pytest.raises(fem.SolveError, match="alpha must be nonzero"):
        fem.solve_poisson(V, 0j, dirichlet=0)


def test_a_part_that_vanishes_is_measured_against_the_other():
    spaces, L = flux_and_potential(fem.unit_square(8), 1), fem.dx(lambda v: -v[1].value)
    (w, u), (real_w, real_u) = (fem.solve(darcy(k), L, spaces) for k in (1j, 1.0))
    assert_allclose(w.values, real_w.values, atol=1e-12)
    assert_allclose(1j * u.values, real_u.values, atol=1e-12)


def test_nothing_is_conjugated():
    u = fem.interpolate(lambda x: 1j * x[0], LINE)
    assert_allclose(fem.assemble(MASS, u, u), -1 / 3)
    assert_allclose(fem.assemble(fem.dx(lambda u: abs(u.value) ** 2, degree=4), u), 1 / 3)
    A = fem.assemble(2j * MASS + STIFFNESS, LINE, LINE)
    M, K = (fem.assemble(form, LINE, LINE).todense() for form in (MASS, STIFFNESS))
    assert_allclose(A.todense(), 2j * M + K)
    assert_allclose(fem.assemble(2j * MASS + STIFFNESS, u, LINE), A @ u.values, atol=1e-14)
    assert_allclose([fem.integrate(u), fem.integrate(u.grad)[0]], [0.5j, 1j])
    assert_allclose([fem.errornorm(u, 0.0, "H1") ** 2, fem.tikhonov(u)], [4 / 3, 1])
    assert_allclose(fem.derived(lambda u: u.value**2, u)(0.5), -0.25)
    assert_allclose(fem.project(u, fem.ConstantSpace(LINE.mesh)).values, [0.5j])


def test_matrices_and_factors_take_complex_loads():
    a, b = STIFFNESS + 3j * MASS, np.exp(1j * np.arange(9))
    for form in a, STIFFNESS + MASS:
        known = np.linalg.solve((A := fem.assemble(form, LINE, LINE)).todense(), b)
        assert_allclose(fem.solve(A, b, LINE).values, known)
        assert_allclose(fem.factorized(form, LINE)(b).values, known)
    solve = fem.factorized(STIFFNESS, LINE, dirichlet=0.0)
    assert_allclose(solve(8j * LOAD, dirichlet=2 + 1j)(0.5), 2 + 2j)
    assert_allclose(solve(0, dirichlet=1j)(0.5), 1j)


@pytest.mark.parametrize(
    "solver",
    [None, fem.BiCGStab(), fem.GMRES(), fem.Direct(), fem.Direct(host=True)],
)
def test_solvers_match_a_dense_solve(solver):
    V = fem.FunctionSpace(fem.unit_square(16))
    a = STIFFNESS - (20 + 10j) * MASS + fem.ds(lambda u, v: -4j * u.value * v.value)
    known = np.linalg.solve(fem.assemble(a, V, V).todense(), fem.assemble(LOAD, V))
    assert_allclose(fem.solve(a, LOAD, V, solver=solver).values, known, atol=1e-8)


def test_derivatives_match_finite_differences_in_both_parts():
    def loss(p):
        alpha, g, stretch = p[0] + 1j * p[1], p[2] + 1j * p[3], p[4]
        V = fem.FunctionSpace(LINE.mesh.with_points(stretch * LINE.mesh.points), 2)
        a = fem.dx(lambda u, v, k: k * u.grad @ v.grad - 3j * u.value * v.value, k=alpha)
        u = fem.solve(a, LOAD, V, dirichlet={"left": g})
        return jnp.sum(jnp.abs(u.values - 1j) ** 2) + u(0.3).imag

    check_derivatives(loss, [1.0, 0.5, 0.3, -0.2, 1.1])


def test_derivatives_follow_the_convention_of_jax():
    middle = lambda alpha: fem.solve_poisson(LINE, alpha, 8.0, dirichlet=0.0)(0.5)
    z = 1 + 2j

    def all_of(f):
        real = jax.grad(lambda z: jnp.abs(f(z) - 1) ** 2)(z)
        return real, jax.grad(f, holomorphic=True)(z), jax.jvp(f, (z,), (3 - 1j,))[1]

    assert_allclose(jax.jit(lambda: all_of(middle))(), all_of(lambda z: 1 / z))


def test_newton_needs_no_holomorphic_equation():
    F = fem.dx(lambda u, v: ((1 + abs(u.value) ** 2) * u.value - (6 + 8j)) * v.value)
    assert_allclose(fem.solve_nonlinear(F, fem.interpolate(1.0, LINE)).values, 1.2 + 1.6j)
    energy = fem.dx(lambda u: ((u.value - 1j) * (u.value - 1j).conj()).real)
    assert_allclose(fem.minimize(energy, fem.interpolate(1 + 0j, LINE)).values, 1j, atol=1e-9)
    with pytest.raises(ValueError, match="an energy must be real"):
        fem.minimize(fem.dx(lambda u: u.value**2), fem.interpolate(1j, LINE))


def test_schrodinger_turns_the_phase():
    V = fem.FunctionSpace(fem.interval(8), 3)
    u0, times = fem.interpolate(lambda x: jnp.sin(np.pi * x[0]), V), np.linspace(0, 0.1, 101)
    options = {"dirichlet": 0.0, "scheme": "crank_nicolson", "observe": lambda u: u(0.5)}
    found = fem.solve_transient(1j * MASS, -STIFFNESS, u0, times, **options)
    assert_allclose(found, np.exp(-1j * np.pi**2 * times), atol=1e-4)


@pytest.mark.parametrize("scheme", ["newmark", "central_difference"])
def test_a_complex_velocity_starts_a_complex_wave(scheme):
    u0, times = fem.interpolate(1.0, LINE), np.linspace(0, 1, 101)
    found = fem.solve_dynamics(MASS, MASS, u0, 1j, times, scheme=scheme)
    assert_allclose(found[:, 0], np.exp(1j * times), atol=1e-4)


def test_an_insulated_complex_body_has_zero_mean():
    V = fem.FunctionSpace(fem.interval(8), 3)
    u = fem.solve_poisson(V, 1 + 1j, lambda x: jnp.cos(np.pi * x[0]))
    assert_allclose(u(0.0), 1 / np.pi**2 / (1 + 1j), rtol=1e-5)
    with pytest.raises(fem.SolveError, match="does not balance"):
        fem.solve_poisson(V, 1.0, 1j)


def ring(flux):
    """A particle on a ring around a magnetic flux has the energies (2πn − flux)²."""
    slope = lambda u, sign: u.grad[0] + sign * 1j * flux * u.value
    return fem.dx(lambda u, v: slope(u, -1) * slope(v, 1))


@pytest.mark.parametrize(
    ("cells", "flux", "near"),
    [(6, 1.0, None), (6, np.pi, None), (80, 1.0, None), (80, np.pi, 90.0)],
)
def test_hermitian_eigenpairs(cells, flux, near):
    V = fem.FunctionSpace(fem.interval(cells), 5, periodic={"left": "right"})
    values, modes = fem.eigenpairs(ring(flux), MASS, V, 3, near=near)
    known = np.sort((2 * np.pi * np.arange(-3, 4) - flux) ** 2)
    assert_allclose(values, known[1:4] if near else known[:3], rtol=1e-6)
    X = np.stack([mode.values for mode in modes], axis=1)
    A, M = (np.asarray(fem.assemble(form, V, V).todense()) for form in (ring(flux), MASS))
    assert_allclose(X.conj().T @ M @ X, np.eye(3), atol=1e-8)
    assert_allclose(A @ X, M @ X * np.asarray(values), atol=1e-6)


def test_hermitian_pairs_have_derivatives_and_others_are_refused():
    V = fem.FunctionSpace(fem.interval(4), 3, periodic={"left": "right"})

    def loss(flux):
        well = fem.dx(lambda u, v, x: 30 * x[0] * u.value * v.value)
        values, modes = fem.eigenpairs(ring(flux) + well, MASS, V, 2)
        return values[1] + 50 * modes[1](0.3).imag

    check_derivatives(loss, 1.0)
    with pytest.raises(fem.SolveError, match="Hermitian"):
        fem.eigenpairs(STIFFNESS + 1j * MASS, MASS, V, 2)


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_files_and_pictures(suffix, tmp_path):
    mesh, path = fem.unit_square(2), tmp_path / f"wave{suffix}"
    u = fem.interpolate(lambda x: jnp.exp(1j * x[0]), fem.FunctionSpace(mesh))
    fem.write(path, u=u, k=1j * np.arange(8))
    fields, drawn = fem.read_fields(path), meshio.read(path)
    assert_array_equal(fields["u"].values, u.values)
    assert_array_equal(fields["k"].values, 1j * np.arange(8))
    assert_allclose(drawn.point_data["u_imag"], np.sin(drawn.points[:, 0]))
    with pytest.raises(ValueError, match="is taken"):
        fem.write(path, u=u, u_real=u.real)
    ax = fem.plot.function(u, label="u")
    assert ax.collections[0].colorbar.ax.get_ylabel() == "Re u"
    assert_allclose(ax.collections[0].get_clim(), [np.cos(1), 1])
    plt.close("all")
