"""Work outside `jit` is padded, so that meshes share programs. That must change nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MASS, STIFFNESS, assert_allclose, darcy, elastic, flux_and_potential

import jaxfem as fem
from jaxfem.core import Cache, in_size_class


@pytest.fixture(autouse=True)
def no_classes_yet(monkeypatch):
    monkeypatch.setattr("jaxfem.core.size_classes._CLASSES", Cache(96))


def wave(x):
    return jnp.sin(jnp.pi * x[0]) * jnp.sin(jnp.pi * x[1])


@pytest.mark.parametrize("x64", [False, True])
def test_a_convergence_study_compiles_one_dense_solver_and_one_sparse(compilations, x64):
    def error(n):
        V = fem.FunctionSpace(fem.unit_square(n))
        u = fem.solve_poisson(V, f=lambda x: 2 * jnp.pi**2 * wave(x), dirichlet=0.0)
        assert u.values.shape == ((n + 1) ** 2,)
        return float(fem.errornorm(u, wave))

    with jax.enable_x64(x64):
        errors = {n: error(n) for n in (3, 24)}
        compilations.clear()
        errors |= {n: error(n) for n in (6, 12, 48)}
    assert not compilations
    assert_allclose(-np.diff(np.log2([errors[n] for n in (12, 24, 48)])), 2, atol=0.02)


def diffusion(k):
    return fem.dx(lambda u, v, k: k * u.grad @ v.grad, k=k)


SOURCE = fem.dx(lambda v, x: (x[0] - 0.5) * jnp.sum(v.value))


def by_multigrid(mesh, k):
    V = fem.FunctionSpace(mesh, 2)
    return fem.solve(diffusion(k), SOURCE, V, dirichlet={"left": 1.0}, solver=fem.CG()).values


def on_rollers(mesh, k):
    V, rollers = fem.FunctionSpace(mesh, 1, (2,)), {"left": (0.0, None), "bottom": (None, 0.0)}
    return fem.solve(elastic(k), SOURCE, V, dirichlet=rollers, solver=fem.CG()).values


def enclosed_flow(mesh, k):
    def flow(trial, test, k):
        (u, p), (v, q) = trial, test
        return k * jnp.sum(u.grad * v.grad) - p.value * v.div - q.value * u.div

    V, Q = fem.FunctionSpace(mesh, 2, (2,)), fem.FunctionSpace(mesh)
    stirring = fem.dx(lambda test, x: x[0] * test[0].value[1])
    options = {"dirichlet": (0.0, None), "nullspace": [(None, fem.interpolate(1.0, Q))]}
    return fem.solve(fem.dx(flow, k=k), stirring, (V, Q), solver=fem.GMRES(), **options)[1].values


def soap_film(mesh, k):
    area = fem.dx(lambda u, k: k * jnp.sqrt(1 + u.grad @ u.grad), k=k)
    wire, floor = lambda x: x[0] * x[1], lambda x: 0.4 - 4 * jnp.sum((x - 0.5) ** 2)
    guess = fem.interpolate(wire, fem.FunctionSpace(mesh))
    return fem.minimize(area, guess, dirichlet=wire, bounds=(floor, None)).values


def ringing(mesh, k):
    u0, times = fem.interpolate(wave, fem.FunctionSpace(mesh)), np.linspace(0, 0.1, 4)
    seen = lambda u, velocity: jnp.stack([fem.integrate(u), velocity.values.min()])
    F = diffusion(k) - fem.dx(lambda v, f: f * v.value, f=lambda x, t: t + x[0])
    shaken = lambda x, t: x[0] * jnp.sin(20 * t)
    return fem.solve_dynamics(MASS, F, u0, 0.0, times, dirichlet=shaken, observe=seen)


def struck(mesh, k):
    rest = fem.interpolate(0.0, fem.FunctionSpace(mesh, 1, (2,)))
    F = elastic(k) - fem.dx(lambda v, x, t: (1 + t) * x @ v.value)
    options = {"dirichlet": {"left": lambda t: t**2}, "scheme": "central_difference"}
    return fem.solve_dynamics(MASS, F, rest, rest, np.linspace(0, 0.1, 21), **options)


def drum(mesh, k):
    values, modes = fem.eigenpairs(diffusion(k), MASS, fem.FunctionSpace(mesh), 2, dirichlet=0.0)
    return values[1] * modes[0].values


def seepage(mesh, k):
    spaces, source = flux_and_potential(mesh, 1), fem.dx(lambda test: -test[1].value)
    return fem.solve(darcy(k), source, spaces, dirichlet=({"top": 0.0}, None))[1].values


def eddy_currents(mesh, k):
    V = fem.FunctionSpace(mesh, family=fem.NedelecElement)
    a = fem.dx(lambda u, v, k: k * u.curl * v.curl + u.value @ v.value, k=k)
    return fem.solve(a, SOURCE, V, dirichlet=0.0, solver=fem.CG()).values


def assembled(mesh, k):
    def work(trial, test, k):
        (u, p), (v, q) = trial, test
        return k * jnp.sum(u.grad * v.grad) + p.value * (q.value - v.div) - q.value * u.div / 2

    spaces = fem.FunctionSpace(mesh, 1, (2,)), fem.FunctionSpace(mesh)
    A = fem.assemble(fem.dx(work, k=k), spaces, spaces)
    load = fem.dx(lambda test: test[1].value)
    return fem.solve(A, load, spaces, dirichlet=({"left": 1.0}, None))[1].values


def switched_on(mesh, k):
    """The source is infinite at the start, where this scheme does not take it."""
    source = fem.dx(lambda v, f: f * v.value, f=lambda x, t: k.values[0] * x[0] / jnp.sqrt(t))
    u0, times = fem.interpolate(0.0, fem.FunctionSpace(mesh)), k.values[1] * np.arange(4) / 30
    options = {"dirichlet": {"left": lambda x, t: t * x[1]}, "scheme": "bdf2"}
    return fem.solve_transient(MASS, diffusion(k) - source, u0, times, **options)


@pytest.mark.parametrize(
    ("solve", "x64"),
    [(by_multigrid, False)]
    + [(solve, True) for solve in (on_rollers, enclosed_flow, soap_film, ringing, drum)]
    + [(solve, True) for solve in (seepage, eddy_currents, assembled, switched_on, struck)],
)
def test_a_gradient_on_a_like_mesh_compiles_no_solver(solve, x64, compilations):
    """The values are those under `jit`, which pads nothing. The gradient matches differences."""

    def loss(k, mesh):
        values = solve(mesh, fem.per_cell(mesh, k))
        return jnp.sum(values**2), values

    with jax.enable_x64(x64):
        for mesh in fem.unit_square(22), fem.unit_square(23):
            compilations.clear()
            k = 1 + mesh.centroids.prod(1)
            gradient, values = jax.grad(loss, has_aux=True)(k, mesh)
        solvers = {"jit(_root)", "jit(_march)", "jit(_solve)"}
        assert not solvers & {event["fun_name"] for event in compilations}

        plain, step = jax.jit(lambda k: loss(k, mesh)), (1e-4 if x64 else 1e-2) * k * np.cos(k)
        expected = plain(k)[1]
        assert_allclose(values, expected, atol=(1e-7 if x64 else 1e-4) * np.abs(expected).max())
        change = (plain(k + step)[0] - plain(k - step)[0]) / 2
        assert_allclose(gradient @ step, change, rtol=1e-5 if x64 else 1e-2)


@pytest.mark.parametrize("twist", [0, 2j], ids=["real", "hermitian"])
def test_small_eigenproblems_share_a_dense_solver(twist, compilations):
    """A constant vector potential on a line only turns the phase of each mode."""
    slope = lambda w, sign: w.grad[0] + sign * twist * w.value
    a = fem.dx(lambda u, v: slope(u, 1) * slope(v, -1))
    for n in 30, 36:
        compilations.clear()
        V = fem.FunctionSpace(fem.interval(n), 2)
        values, (mode, _) = fem.eigenpairs(a, MASS, V, 2, dirichlet=0.0)
        assert_allclose(values, [np.pi**2, 4 * np.pi**2], rtol=1e-4)
        assert_allclose(abs(mode.values), 2**0.5 * np.sin(np.pi * V.points[:, 0]), atol=1e-4)
    assert "jit(_solve)" not in {event["fun_name"] for event in compilations}


@pytest.mark.parametrize("on_cpu", [True, False])
def test_the_tables_of_either_platform_are_padded(on_cpu, monkeypatch):
    """Central differences for pure advection have no diagonal, and are exact for a line."""
    monkeypatch.setattr("jaxfem.systems.layouts.is_on_cpu", lambda _: on_cpu)
    monkeypatch.setattr("jaxfem.systems.sharing._MOST_GROWTH", 2)  # A CPU is slow in wide rounds.
    for n in 501, 531:
        V, a = fem.FunctionSpace(fem.interval(n)), fem.dx(lambda u, v: u.grad[0] * v.value)
        options = {"dirichlet": {"left": 2.0}, "full_output": True}
        u, info = fem.solve(a, fem.dx(lambda v: v.value), V, **options)
        assert info.method == "direct"
        assert_allclose(u.values, 2 + V.points[:, 0], rtol=1e-7)


def test_a_class_takes_only_what_fits_it_and_is_not_far_smaller():
    lengths = lambda *given: in_size_class(lambda room: [room("test", n) for n in given], 1.5)
    first = lengths(1000, 200, 200)
    assert first == [1508, 308, 308] == lengths(1507, 150, 210)
    assert first not in (lengths(1508, 200, 200), lengths(1000, 200, 20))
    assert first == lengths(1000, 200, 200)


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
    assert padded.method == plain.method == "dense"
    for x, y in zip(found, expected):
        assert_allclose(x, y, atol=1e-10 * np.abs(y).max())


@pytest.mark.parametrize("x64", [False, True])
def test_a_singular_matrix_is_refused_though_its_load_balances(x64):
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
