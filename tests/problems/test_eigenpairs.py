"""Eigenvalues where the matrices are badly scaled, or m is not positive definite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MASS, STIFFNESS, check_derivatives, elastic, slow
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxfem as fem

RIM = fem.ds(lambda u, v: u.value * v.value)
paths = pytest.mark.parametrize("cells", [50, slow(300)], ids=["dense", "iterative"])


@paths
def test_a_graded_mesh_and_a_penalty(cells):
    line = fem.interval(cells)

    @jax.jit
    def lowest(power, penalty):
        V = fem.FunctionSpace(line.with_points(line.points**power), 2)
        return fem.eigenpairs(STIFFNESS + penalty * RIM, MASS, V, 2)[0] / np.pi**2

    assert_allclose(lowest(1.0, 1e15), [1, 4], rtol=1e-5)
    assert_allclose(lowest(6.0, 1e22), [1, 4], rtol=1e-3)


@pytest.mark.parametrize("x64", [True, slow(False)])
@pytest.mark.parametrize("cells", [slow(20), 50], ids=["dense", "iterative"])
def test_a_column_buckles_at_eulers_load(cells, x64):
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


@pytest.mark.parametrize("rings", [4, slow(9)], ids=["dense", "iterative"])
def test_steklov_values_of_a_disk(rings):
    V = fem.FunctionSpace(fem.disk(rings, degree=2), 2)
    assert_allclose(fem.eigenpairs(STIFFNESS, RIM, V, 5)[0], [0, 1, 1, 2, 2], atol=2e-3)


@pytest.mark.slow
def test_derivatives_with_a_singular_m_that_has_too_few_values():
    V = fem.FunctionSpace(fem.interval(6), 2)
    solve = lambda c, k: fem.eigenpairs(STIFFNESS + c**2 * MASS, RIM, V, k)
    value, _ = check_derivatives(lambda c: solve(c, 1)[0][0], 1.0)
    assert_allclose(value, np.tanh(0.5), rtol=1e-5)
    with pytest.raises(fem.SolveError, match="at least k"):
        solve(1.0, 3)
