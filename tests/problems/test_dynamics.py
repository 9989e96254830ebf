import re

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
    elastic,
    mixed,
    stokes,
    unit,
)

import jaxfem as fem
from jaxfem.forms import bind_weak
from jaxfem.systems.forces import Forces
from jaxfem.systems.lumping import lumped

SCHEMES = "newmark", "generalized_alpha", "central_difference"
EXPLICIT = {"scheme": "central_difference"}
bump = lambda x: jnp.prod(jnp.sin(jnp.pi * x))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_d5_a_square_membrane(scheme):
    V, times = fem.FunctionSpace(fem.unit_square(4, "quad"), 3), np.linspace(0, 1, 201)
    u0 = fem.interpolate(bump, V)
    u, v = fem.solve_dynamics(
        MASS, STIFFNESS, u0, 0.0, times, dirichlet=0.0, scheme=scheme, observe=lambda u, v: (u, v)
    )
    omega = 2**0.5 * np.pi
    assert_allclose(u.values, np.outer(np.cos(omega * times), u0.values), atol=1e-3)
    assert_allclose(v.values, np.outer(-omega * np.sin(omega * times), u0.values), atol=1e-2)


@pytest.mark.parametrize("scheme", ["newmark", "generalized_alpha"])
def test_newmark_keeps_the_energy_that_generalized_alpha_takes_from_high_modes(scheme):
    V = fem.FunctionSpace(fem.interval(40))
    rough = fem.Function(V, np.sin(np.pi * V.points[:, 0]) * (-1.0) ** np.arange(41))
    energy = lambda u, v: fem.assemble(STIFFNESS, u, u) + fem.assemble(MASS, v, v)
    found = fem.solve_dynamics(
        MASS,
        STIFFNESS,
        rough,
        0.0,
        0.1 * np.arange(30),
        dirichlet=0.0,
        scheme=scheme,
        observe=energy,
    )
    if scheme == "newmark":
        assert_allclose(found, found[0], rtol=1e-10)
    else:
        assert found[-1] < 1e-6 * found[0]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("power", [1, 3])
def test_second_order_on_uneven_steps_with_damping_and_moving_supports(scheme, power):
    """u = (1 + x) sin(t + 1), which the space holds, with both kinds of damping."""
    V = fem.FunctionSpace(fem.interval(1), 2)
    exact, rate = (lambda x, t, f=f: (1 + x[0]) * f(t + 1) for f in (jnp.sin, jnp.cos))
    load = lambda x, t: 0.7 * rate(x, t) - exact(x, t) + exact(x, t) ** power
    F = STIFFNESS + fem.dx(lambda u, v, f: (u.value**power - f) * v.value, f=load, degree=2)
    u0, v0 = (fem.interpolate(lambda x, f=f: f(x, 0.0), V) for f in (exact, rate))
    options = {"damping": 0.7 * MASS + 0.05 * STIFFNESS, "dirichlet": exact, "scheme": scheme}

    def error(end):
        times = end * np.cumsum([0] + [1, 2] * 20) / 60
        found = fem.solve_dynamics(MASS, F, u0, v0, times, observe=lambda u: u(0.5), **options)
        return jnp.abs(found - 1.5 * jnp.sin(times + 1))

    # The same number of steps, so that there is one program.
    coarse, fine = error(2.0)[:21].max(), error(1.0).max()
    assert 3.3 < coarse / fine < 5 and fine < 1e-3


def oscillator(p, scheme, steps):
    """A free body on a bed of springs, so that it is one damped oscillator."""
    V = fem.FunctionSpace(fem.interval(2))
    F = p[0] * (MASS + STIFFNESS / 100) - fem.dx(lambda v, t: p[1] * t * v.value)
    u0, times = fem.interpolate(p[2], V), np.linspace(0, 1, steps + 1)
    options = {"damping": p[4] * MASS, "scheme": scheme, "observe": lambda u: u(0.3)}
    return fem.solve_dynamics(p[3] * MASS, F, u0, 0.0, times, **options)[-1]


def test_explicit_gradients_through_checkpoints():
    def exact(p):
        k, f, start, m, c = p
        flow = jnp.array([[0, 1, 0, 0], [-k / m, -c / m, f / m, 0], [0, 0, 0, 1], [0, 0, 0, 0]])
        return (jax.scipy.linalg.expm(flow) @ jnp.array([start, 0, 0, 1]))[0]

    p = jnp.array([4.0, 1.0, 0.5, 2.0, 0.3])
    found = jax.jit(jax.grad(lambda p: oscillator(p, "central_difference", 300)))(p)
    assert_allclose(found, jax.jit(jax.grad(exact))(p), rtol=1e-4)


SOURCES = {
    "integrand": (1, lambda v, x, t: (jnp.sin(t) * x[0] + t + 1) * v.value, {}),
    "coefficient": (
        1,
        lambda v, f: f * v.value,
        {"f": lambda x, t: jnp.where(t < 1, t, 2) * jnp.cos(x[0])},
    ),
    "with a stiffness": (1, lambda u, v, f: (u.value - f) * v.value, {"f": lambda t: t**2}),
    "travelling": (0, lambda v, x, t: jnp.sin(x[0] - t) * v.value, {}),
    "both": (0, lambda v, t, f: t * f * v.value, {"f": lambda x, t: t * x[0]}),
}


@pytest.mark.parametrize("name", SOURCES)
def test_a_load_is_assembled_once_if_it_separates(name):
    (separates, integrand, given), V = SOURCES[name], fem.FunctionSpace(fem.interval(3))
    integrals = bind_weak(STIFFNESS + fem.dx(integrand, **given), "F", V, "residual", timed=True)
    forces, u = Forces.of(integrals, [V]), (np.arange(4.0) ** 2,)

    @jax.jit
    def difference(t):
        stored = forces._replace(assembled=forces.assemble(0 * t))
        return stored(u, t)[0] - sum(
            i.at(t).sum_vectors([u, None], -1, [(4,)])[0] for i in integrals
        )

    assert len(forces.separated) == separates
    assert_allclose([difference(0.7), difference(1.3)], 0, atol=1e-13)


def test_stored_forces_on_rows_of_very_different_lengths():
    mesh = mixed(36)
    spaces, rng = (
        (fem.FunctionSpace(mesh, 2, (2,)), fem.FunctionSpace(mesh)),
        np.random.default_rng(0),
    )
    a, u = stokes(2.0), tuple(rng.normal(size=(V.num_nodes, *V.shape)) for V in spaces)
    integrals, t = bind_weak(a, "F", spaces, "residual"), jnp.zeros(())
    forces = Forces.of(integrals, spaces)
    assert any(len(pair.plan.tiers) == 2 for pair in forces.pairs)
    found = jax.jit(lambda u: forces._replace(assembled=forces.assemble(t))(u, t))(u)
    for ours, expected in zip(found, fem.assemble(a, tuple(map(fem.Function, spaces, u)), spaces)):
        assert_allclose(ours, expected, atol=1e-11)


@pytest.mark.parametrize("scheme", SCHEMES[1:])
def test_every_derivative(scheme):
    check_derivatives(lambda p: oscillator(p, scheme, 140), [4.0, 1.0, 0.5, 2.0, 0.3])


@pytest.mark.parametrize("kind", ["symmetric", "unsymmetric", "nonlinear"])
def test_explicit_derivatives_on_a_tuple_of_spaces(kind):
    mesh = mixed(2)
    spaces = fem.FunctionSpace(mesh, 2, (2,)), fem.FunctionSpace(mesh)
    m = fem.dx(lambda u, v: u[0].value @ v[0].value + u[1].value * v[1].value)

    def motion(p):
        def work(u, v):
            shear = (u[0].value - u[1].grad) @ (v[0].value - (kind != "unsymmetric") * v[1].grad)
            own = (
                jnp.sum(u[0].grad * v[0].grad)
                + u[1].value ** (1 + 2 * (kind == "nonlinear")) * v[1].value
            )
            return p[0] * shear + own

        F = fem.dx(work) - fem.dp(lambda v, t: t * v[1].value, at=p[1:])
        rest, times = tuple(fem.interpolate(0.0, V) for V in spaces), np.linspace(0, 0.4, 21)
        return fem.solve_dynamics(m, F, rest, rest, times, **EXPLICIT)[0][-1, 4, 0]

    check_derivatives(motion, [1.0, 0.3, 0.4], rtol=1e-5)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_the_lumped_mass_is_positive_and_whole(cell, degree):
    V = fem.FunctionSpace(curved(unit(cell, 1)), degree)
    m = fem.dx(lambda u, v, x: (1 + x[0]) * u.value * v.value)
    (mass,) = jax.jit(
        lambda: lumped(bind_weak(m, "m", V, "bilinear"), [(V.num_nodes,)], jnp.zeros(()))
    )()
    one = fem.interpolate(1.0, V)
    assert mass.min() > 0
    assert_allclose(mass.sum(), fem.assemble(m, one, one))


def test_an_unstable_step_is_refused_with_the_largest_stable_one():
    u0 = fem.interpolate(bump, fem.FunctionSpace(fem.interval(200)))
    run = lambda dt, **options: fem.solve_dynamics(
        MASS, STIFFNESS, u0, 0.0, dt * np.arange(101), dirichlet=0.0, **EXPLICIT, **options
    )
    with pytest.raises(fem.SolveError, match="largest stable step") as error:
        run(0.00502)
    assert 0.00495 < float(re.search(r"step is (\S+)", str(error.value))[1]) < 0.005
    # At the cell's own transit time the scheme is exact.
    assert_allclose(run(0.005)[-1], 0, atol=1e-11)
    values, info = run(0.01, full_output=True)
    assert info.status == 9 and values.shape == (101, 201) and np.isnan(values).all()


@pytest.mark.parametrize(("mass", "under_jit"), [(1e-3, False), (-1.0, True)])
def test_a_refused_run_has_no_gradient(mass, under_jit):
    u0 = fem.interpolate(bump, fem.FunctionSpace(fem.interval(2)))

    def end(m, k, g):
        options = {"dirichlet": g, "full_output": True, **EXPLICIT}
        return fem.solve_dynamics(m * MASS, k * STIFFNESS, u0, 0.0, [0, 0.1], **options)[0][-1, 1]

    gradient = jax.grad(end, (0, 1, 2))
    assert np.isnan((jax.jit(gradient) if under_jit else gradient)(mass, 1.0, 0.0)).all()


def test_a_stiffness_that_grows_past_the_limit_is_caught():
    u0 = fem.interpolate(bump, fem.FunctionSpace(fem.interval(20)))
    F = fem.dx(lambda u, v, t: jnp.where(t > 1, 1.5, 1) * u.grad @ v.grad)
    run = lambda t: fem.solve_dynamics(MASS, F, u0, 0.0, t, dirichlet=0.0, **EXPLICIT)
    with pytest.raises(fem.SolveError, match=r"largest stable step is 0.04.* at t = [12]"):
        run(0.045 * np.arange(80))
    batch = jax.vmap(run)(np.outer([0.045, 0.04], np.arange(80)))
    assert np.isnan(batch[0]).all() and np.abs(batch[1]).max() < 1.01


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_free_steel_block_coasts_in_float32(scheme, float32):
    """Rounding in a matrix would hold it like a spring, and that in u would stop it."""
    V = fem.FunctionSpace(fem.rectangle(6, 3, upper=(0.007, 0.003)), 1, (2,))
    times, start = 5e-8 * np.arange(3001), fem.interpolate(1e-3, V)
    found = fem.solve_dynamics(7850 * MASS, elastic(2e11), start, 2.0, times, scheme=scheme)
    assert_allclose(found[-1] - 1e-3, 2 * times[-1], rtol=1e-3)


def test_bad_input():
    V = fem.FunctionSpace(fem.interval(2), 1, (2,))
    u0, twisted = fem.interpolate(0.0, V), fem.dx(lambda u, v: u.value.sum() * v.value.sum())
    run = lambda m=MASS, v0=0.0, **options: fem.solve_dynamics(
        m, STIFFNESS, u0, v0, [0, 0.1], **options
    )
    half = fem.dx(lambda u, v: u.value[0] * v.value[0])
    for error, words, call in [
        (ValueError, "newmark, generalized_alpha, central", lambda: run(scheme="verlet")),
        (ValueError, "v0 must", lambda: run(v0=u0[0])),
        (ValueError, "lumps the mass", lambda: run(MASS + STIFFNESS, **EXPLICIT)),
        (ValueError, "lumps the mass", lambda: run(twisted, **EXPLICIT)),
        (fem.SolveError, "positive mass", lambda: run(half, **EXPLICIT)),
    ]:
        with pytest.raises(error, match=words):
            call()
