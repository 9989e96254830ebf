import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_allclose, check_derivatives, mixed, unit

import jaxfem as fem


def unknown_source(mesh, degree, k=1.0, total=1.0, **options):
    def work(u, v):
        (u, G), (v, H) = u, v
        return k * u.grad @ v.grad - G.value * v.value - u.value * H.value

    spaces = fem.FunctionSpace(mesh, degree), fem.ConstantSpace(mesh)
    L = fem.dx(lambda v: -total * v[1].value)
    return fem.solve(fem.dx(work), L, spaces, dirichlet=(0.0, None), **options)


@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_d8_an_unknown_source(method):
    (u, G), info = unknown_source(fem.unit_square(16, "quad"), 2, full_output=True)
    assert G.values.shape == (1,) and info.iterations <= {"direct": 3, "iterative": 40}[method]
    assert_allclose([G.values[0], fem.integrate(u)], [28.4541538, 1], rtol=1e-5)


def test_a_load_on_the_global_equation_alone_takes_no_more_iterations():
    _, info = unknown_source(fem.unit_square(40), 1, solver=fem.BiCGStab(), full_output=True)
    assert info.converged and info.iterations <= 14


def test_its_derivatives():
    source = lambda p: unknown_source(fem.interval(2), 2, *p)[1].values[0]
    assert_allclose(check_derivatives(source, [2.0, 3.0])[0], 12 * 2 * 3)


@pytest.mark.parametrize(
    ("method", "cell"), [("default", "interval"), ("default", "tetra"), ("iterative", "mixed")]
)
def test_a_multiplier_fixes_the_mean(cell, method):
    mesh = mixed(12) if cell == "mixed" else unit(cell, 4)
    V = fem.FunctionSpace(mesh, 2)
    a = fem.dx(
        lambda u, v: u[0].grad @ v[0].grad + u[1].value * v[0].value + u[0].value * v[1].value
    )
    L = fem.ds(lambda v, x, n: 2 * x[0] * n[0] * v[0].value)
    u, multiplier = fem.solve(a, L, (V, fem.ConstantSpace(mesh)))
    assert_allclose(u.values, V.points[:, 0] ** 2 - 1 / 3, atol=1e-7)
    assert_allclose(multiplier.values, [2])


def test_the_force_that_moves_a_free_end_in_float32(float32):
    mesh = fem.rectangle(20, 10, upper=(0.2, 0.1))
    spaces = fem.FunctionSpace(mesh, 1, (2,)), fem.ConstantSpace(mesh, (2,))
    energy = lambda u, v: 1e11 * jnp.sum((u[0].grad + u[0].grad.T) * v[0].grad)
    grip = lambda u, v: (jnp.array([1e-4, 0]) - u[0].value) @ v[1].value - u[1].value @ v[0].value
    F, start = (
        fem.dx(energy) + fem.ds(grip, "right"),
        tuple(fem.interpolate(0.0, V) for V in spaces),
    )
    state = fem.solve_nonlinear(F, start, dirichlet=({"left": 0.0}, None))
    assert_allclose(state[1].values, [[1e8, 0]], atol=1e4)
    assert_allclose(fem.reaction(F, 0, state, "left")[0], [-1e7, 0], atol=1e3)


@pytest.mark.parametrize("method", ["iterative"])
def test_a_multiplier_alone_holds_a_body_in_any_units(method, float32):
    mesh = fem.rectangle(24, 24, upper=(1e-3, 1e-3))
    a = fem.dx(
        lambda u, v: 1e6 * u[0].grad @ v[0].grad + u[1].value * v[0].value + u[0].value * v[1].value
    )
    L = fem.ds(lambda v: 1e6 * v[0].value, "right")
    _, sink = fem.solve(a, L, (fem.FunctionSpace(mesh), fem.ConstantSpace(mesh)))
    assert_allclose(sink.values, 1e9, rtol=1e-4)


def test_a_float32_sum_over_many_cells_keeps_its_digits(float32):
    R = fem.ConstantSpace(fem.interval(300_000))
    area = lambda c: fem.assemble(fem.dx(lambda c: c, c=fem.Function(R, c)))
    found = fem.assemble(fem.dx(lambda v: v.value), R), jax.grad(area)(jnp.ones(1))
    assert_allclose(found, 1, rtol=1e-5)


def test_it_interpolates_only_constants():
    with pytest.raises(ValueError, match="use fem"):
        fem.interpolate(lambda x: x[0], fem.ConstantSpace(fem.interval(2)))


def test_a_long_constant_fills_a_space_of_its_shape():
    R = fem.ConstantSpace(fem.interval(2), (32,))
    assert_allclose(fem.interpolate(np.arange(32), R).values[0], np.arange(32))
