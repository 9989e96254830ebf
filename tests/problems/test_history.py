import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CELLS, assert_allclose, check_derivatives, mixed, unit
from jax import lax
from scipy.optimize import brentq

import jaxfem as fem


@pytest.mark.parametrize("cell", ["mixed", *CELLS])
def test_an_integral_takes_the_rule_of_its_stored_values(cell):
    mesh = mixed() if cell == "mixed" else unit(cell, 2)
    Q, wavy = fem.QuadratureSpace(mesh, 3), lambda x: jnp.sin(9 * x[0])
    q = fem.interpolate(wavy, Q)
    assert_allclose(q.values, np.sin(9 * Q.points[:, 0]), atol=1e-12)
    expected = fem.assemble(fem.dx(lambda x: wavy(x) ** 2, degree=3), mesh=mesh)
    squares = fem.interpolate(fem.derived(lambda q: q.value**2, q), Q)
    found = fem.assemble(fem.dx(lambda q: q**2, q=q)), fem.integrate(squares)
    assert_allclose(found, expected)


def test_what_stored_values_refuse():
    mesh = fem.unit_square(1, "quad")
    p, q, r = (fem.interpolate(1.0, fem.QuadratureSpace(mesh, degree)) for degree in (2, 3, 4))
    assert_allclose(fem.assemble(fem.dx(lambda p, q: p * q, p=p, q=q)), 1)  # These are one rule.
    for words, call in [
        (
            "two quadrature rules, but p .* r",
            lambda: fem.assemble(fem.dx(lambda p, r: r, p=p, r=r)),
        ),
        ("two quadrature rules", lambda: fem.assemble(fem.dx(lambda p: p.value, degree=6), p)),
        (
            "two quadrature rules",
            lambda: fem.integrate(fem.derived(lambda p, r: p.value * r, p, r=r)),
        ),
        ("ds cannot read", lambda: fem.assemble(fem.ds(lambda p: p, p=p))),
        ("no gradient", lambda: fem.assemble(fem.dx(lambda p: p.grad[0]), p)),
        ("no gradient", lambda: p.grad),
        ("only at the points", lambda: p([0.5, 0.5])),
        ("only at the points", lambda: fem.interpolate(p, r.space)),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def by_while(f, x):
    step = lambda x: x - f(x) / jax.grad(f)(x)
    return step(lax.while_loop(lambda x: jnp.abs(f(x)) > 1e-5, step, x))


def by_count(f, x):
    return lax.fori_loop(0, 6, lambda _, x: x - f(x) / jax.grad(f)(x), x)


def by_rule(f, x):
    return lax.custom_root(f, x, by_count, lambda g, y: y / g(1.0))


def pulled_bar(inner, p):
    """A bar of strength p[0] + p[1] (1 − exp(−5 α)), pulled by a force and then let go."""
    mesh = fem.interval(2)
    V, Q = fem.FunctionSpace(mesh), fem.QuadratureSpace(mesh, 1)

    def flow(u, plastic):
        strength = lambda slip: p[0] + p[1] * (1 - jnp.exp(-5 * (plastic + slip)))
        trial = jnp.maximum(10 * (u.grad[0] - plastic), strength(0.0))
        return plastic + inner(lambda slip: trial - 10 * slip - strength(slip), 0 * trial)

    def step(state, force):
        work = lambda u, v, plastic: 10 * (u.grad[0] - flow(u, plastic)) * v.grad[0]
        F = fem.dx(work, plastic=state[1]) - force * fem.dp(lambda v: v.value, "right")
        u = fem.solve_nonlinear(F, state[0], dirichlet={"left": 0.0})
        return (u, fem.interpolate(fem.derived(flow, u, plastic=state[1]), Q)), u(1.0)

    start = fem.interpolate(0.0, V), fem.interpolate(0.0, Q)
    return lax.scan(step, start, jnp.array([0.5, 1.2, 1.5, 0.0]))[1][-1]


SET = lambda p: -jnp.log(1 - (1.5 - p[0]) / p[1]) / 5


def test_gradients_pass_through_an_inner_while_loop():
    p = jnp.array([1.0, 0.8])
    found = jax.jit(jax.value_and_grad(lambda p: pulled_bar(by_while, p)))(p)
    assert_allclose(found[0], SET(p), rtol=1e-7)
    assert_allclose(found[1], jax.grad(SET)(p), rtol=1e-6)


@pytest.mark.parametrize("inner", [by_while, by_count, by_rule])
def test_every_derivative_of_a_loading_path(inner):
    check_derivatives(lambda p: pulled_bar(inner, p), [1.0, 0.8], rtol=1e-5)


def test_a_loading_path_in_float32(float32):
    p = jnp.array([1.0, 0.8])
    found = jax.jit(jax.grad(lambda p: pulled_bar(by_rule, p)))(p)
    assert_allclose(found, jax.grad(SET)(p), rtol=1e-3)


def test_a_while_loop_is_reversed_twice():
    mesh = fem.interval(1)
    root = lambda k: by_while(lambda x: x**3 - k, 1 + 0 * k)
    total = lambda k: fem.assemble(fem.dx(root, k=k), mesh=mesh)
    assert_allclose(jax.jit(jax.grad(jax.grad(total)))(8.0), -2 / 9 * 8 ** (-5 / 3), rtol=1e-5)


def test_d2_hills_sphere():
    E, nu, Y, a, b, pressure = 200e9, 0.3, 250e6, 0.1, 0.2, 300e6
    mesh, G = fem.interval(24, a, b), E / 2 / (1 + nu)
    V, Q = fem.FunctionSpace(mesh, 2), fem.QuadratureSpace(mesh, 3)

    def shear(u, x, plastic):
        """The hoop stress less the radial one."""
        return jnp.clip(2 * G * (u.value / x[0] - u.grad[0] - plastic), -Y, Y)

    def work(u, v, x, plastic):
        volume = lambda w: w.grad[0] + 2 * w.value / x[0]
        distortion = 2 / 3 * shear(u, x, plastic) * (v.value / x[0] - v.grad[0])
        return x[0] ** 2 * (E / 3 / (1 - 2 * nu) * volume(u) * volume(v) + distortion)

    def step(state, p):
        F = fem.dx(work, plastic=state[1]) - p * a**2 * fem.ds(lambda v: v.value, "left")
        u = fem.solve_nonlinear(F, state[0])
        flow = lambda u, x, plastic: u.value / x[0] - u.grad[0] - shear(u, x, plastic) / (2 * G)
        return (u, fem.interpolate(fem.derived(flow, u, plastic=state[1]), Q)), u(b)

    start = fem.interpolate(0.0, V), fem.interpolate(0.0, Q)
    found = lax.scan(step, start, pressure * jnp.array([0.5, 0.8, 1, 0]))[1]
    c = brentq(lambda c: 2 * Y * np.log(c / a) + 2 * Y / 3 * (1 - c**3 / b**3) - pressure, a, b)
    loaded, elastic = Y * c**3 * (1 - nu) / (E * b**2), 1.5 * (1 - nu) * pressure * b / E / 7
    assert_allclose(found[2:], [loaded, loaded - elastic], rtol=2e-3)
