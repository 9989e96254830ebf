"""What has no mass follows its equations under every scheme, and explicit steps stay stable."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MASS, STIFFNESS, assert_allclose, check_derivatives, stokes

import jaxfem as fem

V = fem.FunctionSpace(fem.interval(4))
REST = fem.interpolate(0.0, V)


@pytest.mark.parametrize(
    ("scheme", "at"), [("newmark", 1.0), ("newmark", 0.9), ("generalized_alpha", 1.0)]
)
def test_a_massless_spring_follows_its_mass(scheme, at):
    """The load on the spring is there from the start, which ignores it."""
    times, m = np.linspace(0, 3, 151), fem.dp(lambda u, v: u.value * v.value, at=[at])
    F, x = STIFFNESS - fem.dp(lambda v: v.value, at=[0.25]), np.array([0.25, 0.5, 0.75, 1])
    observe = lambda u, v: (u(x), v(x))
    options = {"dirichlet": {"left": 0.0}, "scheme": scheme, "observe": observe}
    u, v = fem.solve_dynamics(m, F, REST, 0.0, times, **options)
    share = (at - 0.75) / 0.25  # Of the last node in the mass's motion.
    shape = np.append(x[:3], at) / (0.75 + 0.25 * share**2)
    omega = (0.75 + 0.25 * share**2) ** -0.5
    assert_allclose(u[1:], 0.25 - 0.25 * np.outer(np.cos(omega * times[1:]), shape), atol=2e-4)
    assert_allclose(v[9:], 0.25 * omega * np.outer(np.sin(omega * times[9:]), shape), atol=5e-4)


def test_crank_nicolson_where_a_coefficient_leaves_no_capacity():
    """As for eddy currents in air. The coefficient is traced."""
    times = np.linspace(0, 1, 41)

    def run(capacity, scheme, times):
        m = fem.dx(lambda u, v, c: c * u.value * v.value, c=fem.per_cell(V.mesh, capacity))
        F = STIFFNESS - fem.dx(lambda v, t: jnp.cos(t) * v.value)
        return fem.solve_transient(m, F, REST, times, dirichlet=0.0, scheme=scheme)

    u = jax.jit(lambda c: run(c, "crank_nicolson", times))(jnp.array([9.0, 0, 0, 0]))
    curvature = (u[1:, 1:-2] - 2 * u[1:, 2:-1] + u[1:, 3:]) * 16
    assert_allclose(curvature, -np.cos(times[1:, None]) * np.ones(2), rtol=1e-7)
    fine = run(jnp.array([9.0, 0, 0, 0]), "bdf2", np.linspace(0, 1, 3201))
    halved = run(jnp.array([9.0, 0, 0, 0]), "crank_nicolson", np.linspace(0, 1, 81))
    assert 3.4 < abs(u - fine[::80])[1:].max() / abs(halved - fine[::40])[1:].max() < 4.5


def test_crank_nicolson_gives_the_pressure_of_water_in_a_shaken_tank():
    mesh, times = fem.unit_square(2), np.linspace(0, 1, 21)
    W, Q = fem.FunctionSpace(mesh, 2, (2,)), fem.FunctionSpace(mesh)
    m = fem.dx(lambda u, v: u[0].value @ v[0].value)
    F = stokes(1.0) + fem.dx(lambda v, t: jnp.cos(t) * v[0].value[1])
    start, level = (fem.interpolate(0.0, W), fem.interpolate(0.0, Q)), fem.interpolate(1.0, Q)
    options = {"dirichlet": (0.0, None), "nullspace": [(None, level)], "scheme": "crank_nicolson"}
    _, p = fem.solve_transient(m, F, start, times, **options)
    assert_allclose(p[1:], np.outer(np.cos(times[1:]), 0.5 - Q.points[:, 1]), atol=7e-4)


def pulled_by_a_multiplier(motion, times, k=1.0):
    spaces = fem.FunctionSpace(fem.interval(1)), fem.ConstantSpace(fem.interval(1))
    m = fem.dx(lambda u, v: u[0].value * v[0].value)
    hold = lambda u, v, t: (u[0].value - motion(t)) * v[1].value + u[1].value * v[0].value
    F = k * fem.dx(lambda u, v: u[0].grad @ v[0].grad) + fem.dp(hold, "right")
    start = tuple(fem.interpolate(0.0, own) for own in spaces)
    observe = lambda u, v: (u[0](1.0), v[0](1.0), u[1].values[0])
    options = {"dirichlet": ({"left": 0.0}, None), "observe": observe}
    return fem.solve_dynamics(m, F, start, 0.0, times, **options)


def test_a_multiplier_and_what_it_moves_do_not_ring():
    """It starts with a jolt, and stops with one."""
    times, motion = np.linspace(0, 2, 81), lambda t: jnp.sin(jnp.minimum(t, 1.01))
    u, v, force = pulled_by_a_multiplier(motion, times)
    moving, calm = times < 1.01, (times > 0.06) & ((times < 1.01) | (times > 1.06))
    assert_allclose(u, motion(times), atol=1e-12)
    assert_allclose(v[1:], (moving * np.cos(times))[1:], atol=1e-9)
    assert_allclose(force[calm], (-u + moving * np.sin(times) / 3)[calm], atol=1e-3)


def test_derivatives_pass_through_multipliers():
    def force(p):
        return pulled_by_a_multiplier(lambda t: p[0] * t**3, np.linspace(0, 1, 6), p[1])[2][-1] ** 2

    check_derivatives(force, [0.7, 1.3])


@pytest.mark.parametrize("scheme", ["newmark", "generalized_alpha"])
def test_a_support_that_stops_leaves_no_ringing_beside_it(scheme):
    """With no stiffness, the momentum that each free node's basis function sees stays zero."""
    times, ramp = np.linspace(0, 1, 11), {"left": lambda t: jnp.minimum(t**2, 0.2)}
    options = {"dirichlet": ramp, "scheme": scheme, "observe": lambda u, v: v.values}
    v = fem.solve_dynamics(MASS, 0 * STIFFNESS, REST, 0.0, times, **options)
    assert_allclose(v[:, 0], 2 * times * (times**2 < 0.2), atol=1e-12)
    assert_allclose(v @ fem.assemble(MASS, V, V).todense()[:, 1:], 0, atol=1e-9)


@pytest.mark.parametrize("scheme", ["crank_nicolson", "central_difference"])
def test_the_first_row_has_the_dirichlet_values(scheme):
    times, options = [0, 0.01], {"dirichlet": {"left": lambda t: 1 + 2 * t}, "scheme": scheme}
    if scheme == "crank_nicolson":
        assert fem.solve_transient(MASS, STIFFNESS, REST, times, **options)[0, 0] == 1
    else:
        observe = lambda u, v: jnp.array([u(0.0), v(0.0)])
        found = fem.solve_dynamics(MASS, STIFFNESS, REST, 0.0, times, observe=observe, **options)
        assert_allclose(found[0], [1, 2])


@pytest.mark.gpu
@pytest.mark.parametrize(
    ("scheme", "cubic"),
    [("newmark", 0), ("central_difference", 0), ("generalized_alpha", 0), ("newmark", 1)],
)
def test_float32_adds_up_changes_below_the_last_digit(scheme, cubic, float32):
    """A body at 1000 drifts at 0.1, and speeds up by a thousandth. A step is a tenth of a digit."""
    F = STIFFNESS - fem.dx(lambda v: 1e-3 * v.value)
    F += fem.dx(lambda u, v: u.grad[0] ** 3 * v.grad[0]) if cubic else 0
    u0, times = (
        fem.interpolate(1000.0, fem.FunctionSpace(fem.interval(2))),
        np.linspace(0, 0.2, 4001),
    )
    observe = lambda u, v: jnp.array([u.values[1] - 1000, v.values[1] - 0.1])
    end = fem.solve_dynamics(MASS, F, u0, 0.1, times, scheme=scheme, observe=observe)[-1]
    assert_allclose(end, [0.02002, 2e-4], rtol=5e-3)


def test_uneven_explicit_steps_are_refused_only_if_they_resonate():
    W = fem.FunctionSpace(fem.interval(10))
    pulse = fem.interpolate(lambda x: jnp.exp(-50 * (x[0] - 0.5) ** 2), W)

    def run(steps):
        times, options = np.cumsum([0, *steps]) / 10, {"dirichlet": 0.0}
        return fem.solve_dynamics(
            MASS, STIFFNESS, pulse, 0.0, times, scheme="central_difference", **options
        )

    for steps in np.linspace(0.1, 0.95, 120), np.tile([0.3, 0.5], 60), np.repeat([0.2, 0.9], 60):
        assert abs(run(steps)).max() < 1.2
    with pytest.raises(fem.SolveError, match="uneven"):
        run(np.tile([0.95, 0.7, 0.95], 40))


def test_a_gyroscopic_term_does_no_work_in_explicit_steps():
    W, times = fem.FunctionSpace(fem.interval(3), 1, (2,)), np.arange(401) / 20
    spin = fem.dx(lambda u, v: u.value[0] * v.value[1] - u.value[1] * v.value[0])
    start = fem.interpolate(0.0, W), fem.interpolate(np.array([0.6, 0.8]), W)
    options = {"scheme": "central_difference", "observe": lambda u, v: jnp.linalg.norm(v(0.4))}
    assert_allclose(
        fem.solve_dynamics(MASS, STIFFNESS, *start, times, damping=6 * spin, **options), 1, 2e-3
    )
    with pytest.raises(fem.SolveError, match="largest stable step"):
        fem.solve_dynamics(MASS, STIFFNESS, *start, times, damping=60 * spin, **options)


@pytest.mark.parametrize("spaces", ["vector", "tuple"])
def test_a_mass_that_resists_only_one_direction(spaces):
    """Across it the rod follows its load at once. Along it, it heats up as a scalar does."""
    along, across, times = np.array([0.6, 0.8]), np.array([0.8, -0.6]), np.linspace(0, 0.1, 21)
    rest = fem.interpolate(0.0, fem.FunctionSpace(V.mesh, 1, (2,)))
    value, slope = (lambda u: u.value), (lambda u: u.grad[:, 0])
    if spaces == "tuple":
        rest, value = (REST, REST), lambda u: jnp.stack([own.value for own in u])
        slope = lambda u: jnp.stack([own.grad[0] for own in u])
    m = fem.dx(lambda u, v: (value(u) @ along) * (value(v) @ along))
    F = fem.dx(lambda u, v: slope(u) @ slope(v) - 8 * value(v) @ (along + across))
    middle = lambda u: jnp.hstack([own(0.5) for own in (u if spaces == "tuple" else [u])])
    held = (0.0, 0.0) if spaces == "tuple" else 0.0
    options = {"scheme": "crank_nicolson", "observe": middle}
    u = fem.solve_transient(m, F, rest, times, dirichlet=held, **options)[1:]
    assert_allclose(u @ across, 1, rtol=1e-7)
    F, options["observe"] = STIFFNESS - fem.dx(lambda v: 8 * v.value), lambda u: u(0.5)
    scalar = fem.solve_transient(MASS, F, REST, times, dirichlet=0.0, **options)[1:]
    assert_allclose(u @ along, scalar, atol=3e-3)
