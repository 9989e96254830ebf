import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_allclose, check_derivatives, hybrid, unit
from jax import lax

import jaxfem as fem

DIRICHLET = fem.dx(lambda u: jnp.sum(u.grad**2) / 2)
hemisphere = lambda x: jnp.where(x @ x < 1, jnp.sqrt(jnp.abs(1 - x @ x)), -1)


def membrane(n, degree=1):
    V = fem.FunctionSpace(fem.disk(n, 2.0, degree), degree)
    guess, bounds = fem.interpolate(0.0, V), (hemisphere, None)
    u, info = fem.minimize(DIRICHLET, guess, dirichlet=0.0, bounds=bounds, full_output=True)
    r, gaps = np.linalg.norm(V.points, axis=1), (u - fem.interpolate(hemisphere, V)).values
    assert info.converged and info.residual < 1e-4 and gaps.min() == 0
    assert_allclose(r[gaps == 0].max(), 0.697965, atol=2 / n)
    assert_allclose(u.values[r > 0.8], 0.680259 * np.log(2 / r[r > 0.8]), atol=2 / n**2 + 1e-4)
    return info.steps


@pytest.mark.parametrize(("method", "x64"), [("direct", True), ("iterative", False)])
def test_d7_a_membrane_over_a_hemisphere(method, x64):
    with jax.enable_x64(x64):
        assert membrane(24) <= 11


@pytest.mark.parametrize("x64", [True, False])
def test_steps_barely_grow_with_the_mesh(x64):
    with jax.enable_x64(x64):
        assert membrane(128) <= membrane(16) + 3


def test_a_higher_degree():
    assert membrane(12, 2) <= 14


def sagging(cell, floor, load=8.0, n=8):
    """A string that sags onto a floor."""
    V = fem.FunctionSpace(unit(cell, n))
    energy, held = DIRICHLET + fem.dx(lambda u: load * u.value), {"left": 0.0, "right": 0.0}
    lower = fem.Function(V, jnp.where(V.points[:, 0] > 0, floor, -np.inf))
    return fem.minimize(energy, fem.interpolate(0.0, V), dirichlet=held, bounds=(lower, None))


def test_derivatives_with_respect_to_the_obstacle_and_the_load():
    both = jax.value_and_grad(lambda p: sagging("interval", *p)(0.125))
    cases = jnp.array([[-0.25, 8.0], [1.0, 8.0], [np.nan, 8.0], [-0.25, np.nan]])
    good, *failed = np.column_stack(jax.jit(jax.vmap(both))(cases))
    # It touches at x = 1/4, and is a parabola up to there.
    assert_allclose(good, [-0.125 - 1 / 16, 1 / 2, -1 / 128])
    assert np.isnan(failed).all()


def test_every_derivative():
    check_derivatives(lambda p: fem.integrate(sagging("interval", *p)) ** 2, [-0.26, 8.0])


@pytest.mark.parametrize("cell", ["quad", "tetra"])
def test_other_cells(cell):
    u = sagging(cell, -0.25, n=4)
    inner = np.abs(u.space.points[:, 0] - 0.5) < 0.3
    assert_allclose(u.values[inner], -0.25)


def test_d4_a_phase_field_peaks_and_does_not_heal():
    E, G, length = 3e10, 100.0, 0.02
    V, peak = fem.FunctionSpace(fem.interval(4, b=0.01)), np.sqrt(G / (3 * length * E))

    def step(d, strain):
        stored = lambda d: (1 - d.value) ** 2 * E * strain**2 / 2
        crack = lambda d: G * (d.value**2 / length + length * d.grad @ d.grad) / 2
        d = fem.minimize(fem.dx(stored) + fem.dx(crack), d, bounds=(d, 1.0))
        return d, ((1 - d(0.005)) ** 2 * E * strain, d(0.005))

    strains = peak * np.array([0, 0.9, 1, 1.1, 0.5, 0])
    stress, damage = lax.scan(step, fem.interpolate(0.0, V), strains)[1]
    assert stress.argmax() == 2
    assert_allclose(stress[2], 9 / 16 * np.sqrt(E * G / (3 * length)))
    assert_allclose(damage[3:], 1.21 / 4.21)


def test_d3_a_ball_that_only_the_floor_holds():
    E, nu, R, force, n = 1e9, 0.3, 0.01, 10.0, 28
    grid = fem.unit_square(n, "quad")
    s, t = (np.sinh(4 * grid.points) / np.sinh(4)).T
    mesh = grid.with_points(
        R * np.stack([0.6 * s, (1 - np.sqrt(1 - (0.6 * s) ** 2)) * (1 - t) + t], 1)
    )
    V = fem.FunctionSpace(mesh, 1, (2,))

    def stored(u, x):
        strain, hoop = (u.grad + u.grad.T) / 2, u.value[0] / x[0]
        squares, trace = jnp.sum(strain**2) + hoop**2, strain.trace() + hoop
        return np.pi * x[0] * E / (1 + nu) * (squares + nu / (1 - 2 * nu) * trace**2)

    weight = fem.ds(lambda u, x: 2 * force * x[0] / (0.6 * R) ** 2 * u.value[1], "top")
    floor = {"bottom": (None, lambda x: -x[1] - 1e-3)}  # It starts a millimetre above.
    u = fem.minimize(
        fem.dx(stored) + weight,
        fem.interpolate(0.0, V),
        dirichlet={"left": (0.0, None)},
        bounds=(floor, None),
    )
    radius = (3 * force * R * (1 - nu**2) / (4 * E)) ** (1 / 3)
    touching = np.abs(V.points[:, 1] + u.values[:, 1] + 1e-3) < 1e-15
    forces = jax.jit(jax.grad(lambda u: fem.assemble(fem.dx(stored), u)))(u).values
    areas = fem.assemble(fem.ds(lambda v, x: 2 * np.pi * x[0] * v.value[1], "bottom"), V)
    pressure = forces[:3, 1].sum() / areas[:3, 1].sum()
    last, following = V.points[touching.sum() - 1 :][:2, 0]
    assert last < radius < following < 1.2 * last
    assert_allclose(pressure, 3 * force / (2 * np.pi * radius**2), rtol=0.03)


@pytest.mark.parametrize("bounds", [(-1.0, 0.5), (0.0, 0.5), (-0.5, 0.0)])
def test_a_concave_energy_ends_on_a_bound(bounds):
    V = fem.FunctionSpace(fem.interval(6))
    u = fem.minimize(
        DIRICHLET - fem.dx(lambda u: u.value**2), fem.interpolate(0.0, V), bounds=bounds
    )
    assert np.ptp(u.values) == 0 and u.values[0] in bounds and u.values[0] != 0


def test_a_tuple_of_spaces():
    mesh = fem.interval(4)
    spaces = fem.FunctionSpace(mesh), fem.ConstantSpace(mesh)
    energy = fem.dx(lambda u: (u[0].value - u[1].value) ** 2 + (u[1].value - 3) ** 2)
    guess = tuple(fem.interpolate(0.0, V) for V in spaces)
    u, c = fem.minimize(energy, guess, bounds=(None, (1.0, None)))
    assert_allclose([*u.values, *c.values], [1] * 5 + [2])


def test_an_energy_with_no_minimum_fails():
    guess = fem.interpolate(0.0, fem.FunctionSpace(fem.interval(6)))
    with pytest.raises(fem.SolveError, match="has a minimum within the bounds"):
        fem.minimize(DIRICHLET - fem.dx(lambda u: u.value), guess, bounds=(0.0, None))


def test_one_node_lifts_many_off_their_bound():
    V = fem.FunctionSpace(fem.interval(400, -1, 1))
    energy, spike = DIRICHLET + fem.dx(lambda d: 50 * d.value), lambda x: jnp.abs(x[0]) < 1e-9
    d, info = fem.minimize(energy, fem.interpolate(0.0, V), bounds=(spike, 1.0), full_output=True)
    assert info.steps <= 14
    assert_allclose(d.values, np.maximum(1 - 5 * np.abs(V.points[:, 0]), 0) ** 2, atol=1e-9)


def test_bad_bounds():
    guess = fem.interpolate(0.0, fem.FunctionSpace(fem.interval(2)))
    for error, words, options in [
        (ValueError, "a pair", {"bounds": 0.0}),
        (
            fem.SolveError,
            r"0.5 and 0.25 at the node at \(0.5\)",
            {"bounds": (lambda x: x[0], 0.25)},
        ),
        (fem.SolveError, "must be numbers", {"bounds": (np.nan, None)}),
        (fem.SolveError, "Dirichlet value 0 must lie", {"bounds": (1.0, None), "dirichlet": 0.0}),
    ]:
        with pytest.raises(error, match=words):
            fem.minimize(DIRICHLET, guess, **options)


@pytest.mark.parametrize(
    ("mesh", "degree"),
    [(unit("tetra", 1), 2), (unit("tetra", 1), 4), (hybrid(2), 2)],
    ids=["quadratic", "quartic", "pyramids"],
)
def test_a_field_that_is_pressed_onto_a_bound_lies_on_it(mesh, degree):
    """Some basis functions have negative integrals. Where it is free, it is what it was."""
    V, roof = fem.FunctionSpace(mesh, degree), lambda x: 1 + x[0] ** 2 - x[1] * x[2]

    def lifted(lift):
        energy = fem.dx(lambda u, x: (u.value - roof(x) - lift) ** 2)
        return fem.minimize(energy, fem.interpolate(0.0, V), bounds=(None, roof)).values

    expected = fem.interpolate(roof, V).values
    assert_allclose(lifted(2.0), expected, atol=1e-9)
    assert_allclose(lifted(-2.0), expected - 2, atol=1e-7)
