"""Eigenvalues where the matrices are badly scaled, or m is not positive definite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MASS, STIFFNESS, assert_allclose, check_derivatives, elastic
from scipy.optimize import brentq

import jaxfem as fem

RIM = fem.ds(lambda u, v: u.value * v.value)
paths = pytest.mark.parametrize("cells", [50, 300], ids=["dense", "iterative"])


@paths
def test_a_graded_mesh_and_a_penalty(cells):
    line = fem.interval(cells)

    @jax.jit
    def lowest(power, penalty):
        V = fem.FunctionSpace(line.with_points(line.points**power), 2)
        return fem.eigenpairs(STIFFNESS + penalty * RIM, MASS, V, 2)[0] / np.pi**2

    assert_allclose(lowest(1.0, 1e15), [1, 4], rtol=1e-5)
    assert_allclose(lowest(6.0, 1e22), [1, 4], rtol=1e-3)


@pytest.mark.parametrize(("cells", "x64"), [(20, False), (50, True)], ids=["dense", "iterative"])
def test_d6_a_column_buckles_at_eulers_load(cells, x64):
    with jax.enable_x64(x64):
        V = fem.FunctionSpace(fem.rectangle(cells, 1, upper=(3, 0.1), cell="quad"), 2, (2,))
        a, m = elastic(2e11, nu=0.0), fem.dx(lambda u, v: u.grad[1, 0] * v.grad[1, 0])
        load = fem.eigenpairs(a, m, V, 1, dirichlet={"left": 0.0})[0]
        swapped = fem.eigenpairs(-m, a, V, 1, dirichlet={"left": 0.0})[0]
    euler = 2e11 * 0.1**2 / 12 * (np.pi / 6) ** 2
    assert_allclose([load, -1 / np.asarray(swapped)], euler, rtol=2e-3)


@paths
def test_an_indefinite_m_gives_the_values_nearest_zero(cells):
    """With m of weight 1 on the left half and −4 on the right, the sine meets a sinh."""
    V = fem.FunctionSpace(fem.interval(cells), 2)
    m = fem.dx(lambda u, v, x: jnp.where(x[0] < 0.5, 1, -4) * u.value * v.value)
    values, modes = fem.eigenpairs(STIFFNESS, m, V, 3, dirichlet=0.0)
    negative = brentq(lambda s: np.tan(s) / 2 + np.tanh(s / 2), 1.6, 3.1)
    positive = brentq(lambda s: np.tan(s / 2) + np.tanh(s) / 2, 3.2, 6.2)
    assert_allclose(values[::2], [-(negative**2), positive**2], rtol=1e-5)
    assert_allclose([fem.assemble(m, u, u) for u in modes], [-1, -1, 1])


@pytest.mark.parametrize("rings", [4, 9], ids=["dense", "iterative"])
def test_steklov_values_of_a_disk(rings):
    V = fem.FunctionSpace(fem.disk(rings, degree=2), 2)
    assert_allclose(fem.eigenpairs(STIFFNESS, RIM, V, 5)[0], [0, 1, 1, 2, 2], atol=2e-3)


def test_derivatives_with_a_singular_m_that_has_too_few_values():
    V = fem.FunctionSpace(fem.interval(6), 2)
    solve = lambda c, k: fem.eigenpairs(STIFFNESS + c**2 * MASS, RIM, V, k)
    value, _ = check_derivatives(lambda c: solve(c, 1)[0][0], 1.0)
    assert_allclose(value, np.tanh(0.5), rtol=1e-5)
    with pytest.raises(fem.SolveError, match="at least k"):
        solve(1.0, 3)


def line_values(n):
    """Those of linear elements on the unit interval, with both ends held."""
    angles = np.pi * np.arange(1, n) / n
    return 6 * n**2 * (1 - np.cos(angles)) / (2 + np.cos(angles))


def test_those_near_a_number():
    V, exact = fem.FunctionSpace(fem.interval(60)), line_values(60)
    for near in 1000.0, exact[7], -50.0, exact[-1] + 1:
        values, modes = fem.eigenpairs(STIFFNESS, MASS, V, 3, dirichlet=0.0, near=near)
        assert_allclose(values, np.sort(exact[np.argsort(abs(exact - near))[:3]]), rtol=1e-9)
    assert_allclose(fem.assemble(MASS, modes[0], modes[0]), 1)


@pytest.mark.parametrize(("x64", "held"), [(True, True), (True, False), (False, False)])
def test_repeated_values_near_a_number_and_a_free_body(x64, held):
    with jax.enable_x64(x64):
        V, options = (
            fem.FunctionSpace(fem.unit_square(16, "quad"), 2),
            {"dirichlet": 0.0} if held else {},
        )
        values, _ = fem.eigenpairs(
            1e11 * STIFFNESS, 1e3 * MASS, V, 3, near=held * 1.15e10, **options
        )
    expected = [10, 13, 13] if held else [0, 1, 1]
    assert_allclose(values / 1e8 / np.pi**2, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("n", [6, 40])
def test_derivatives_near_a_number(n):
    V = fem.FunctionSpace(fem.interval(n))

    def both(p):
        a = fem.dx(lambda u, v, x: (1 + p[0] * x[0] ** 2) * u.grad @ v.grad)
        values, modes = fem.eigenpairs(a, p[1] * MASS, V, 2, dirichlet=0.0, near=150.0)
        return values[0] / 100 + modes[1](0.3) ** 2

    check_derivatives(both, [0.5, 1.1], rtol=1e-5)


def test_an_indefinite_m_near_a_number():
    V = fem.FunctionSpace(fem.interval(40))
    m = fem.dx(lambda u, v, x: (x[0] - 0.4) * u.value * v.value)
    A, M = (fem.assemble(form, V, V).todense()[1:-1, 1:-1] for form in (STIFFNESS, m))
    exact = 1 / np.linalg.eigvals(np.linalg.solve(A, M)).real
    values, _ = fem.eigenpairs(STIFFNESS, m, V, 3, dirichlet=0.0, near=-300.0)
    assert_allclose(values, np.sort(exact[np.argsort(abs(exact + 300))[:3]]), rtol=1e-8)


def test_near_is_one_number():
    with pytest.raises(ValueError, match="near must be one number"):
        fem.eigenpairs(STIFFNESS, MASS, fem.FunctionSpace(fem.interval(4)), 1, near=[1.0, 2.0])
