"""`factorized`, and assembled matrices and loads in place of forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MASS, STIFFNESS, assert_allclose, check_derivatives, stokes

import jaxfem as fem
from jaxfem.forms import conjugates

V = fem.FunctionSpace(fem.interval(8), 2)
X = V.points[:, 0]
ONE = fem.dx(lambda v: v.value)


def test_matrices_add_scale_and_convert():
    K, M = (fem.assemble(form, V, V) for form in (STIFFNESS, MASS))
    A, expected = sum([np.float64(2) * K, -M / 4]) - K * 3, -K.todense() - M.todense() / 4
    assert_allclose(A.todense(), expected, atol=1e-13)
    assert_allclose(A.diagonal(), np.diag(expected), atol=1e-13)
    assert_allclose(jax.jit(lambda A: A.to_bcsr().todense())(A), expected, atol=1e-13)
    with pytest.raises(ValueError, match="same spaces"):
        K + fem.assemble(MASS, V, fem.FunctionSpace(V.mesh))
    with pytest.raises(TypeError, match="use @"):
        K * X


def test_a_matrix_and_a_vector_in_place_of_forms():
    A, b = (
        fem.assemble(STIFFNESS + fem.dx(lambda u, v: u.grad[0] * v.value), V, V),
        fem.assemble(ONE, V),
    )
    assert_allclose(fem.solve(A, b, V, dirichlet={"left": 0.0, "right": 1.0}).values, X, atol=1e-12)
    with pytest.raises(ValueError, match=r"shape of V's values, \(17,\)"):
        fem.solve(A, b[1:], V)
    with pytest.raises(ValueError, match=r"fem\.assemble\(a, V, V\)"):
        fem.solve(A, ONE, fem.FunctionSpace(fem.interval(16)))


@pytest.mark.parametrize("solver", [None, fem.GMRES()])
def test_an_assembled_saddle_point_with_a_null_space(solver):
    mesh = fem.unit_square(10)
    spaces = fem.FunctionSpace(mesh, 2, (2,)), fem.FunctionSpace(mesh)
    A, b = (
        fem.assemble(stokes(1.0), spaces, spaces),
        fem.assemble(fem.dx(lambda v: -v[0].value[1]), spaces),
    )
    null = [(None, fem.interpolate(1.0, spaces[1]))]
    walls = {"left": (0.0, None), "right": (0.0, None), "top": 0.0, "bottom": 0.0}
    solve = fem.factorized(A, spaces, dirichlet=(walls, None), nullspace=null, solver=solver)
    for load in b, np.concatenate([np.ravel(part) for part in b]):
        assert_allclose(solve(load)[1].values, 0.5 - spaces[1].points[:, 1], atol=1e-7)


def test_new_loads_and_new_values(compilations):
    solve = fem.factorized(STIFFNESS, V, dirichlet={"left": 1.0})
    assert_allclose(solve(ONE).values, 1 + X - X**2 / 2)
    compilations.clear()
    assert_allclose(solve(2 * ONE, {"left": 3.0}).values, 3 + 2 * X - X**2)
    assert not compilations
    with pytest.raises(ValueError, match="same places"):
        solve(ONE, {"right": 1.0})


@pytest.mark.parametrize("x64", [False, True])
def test_a_time_loop_of_ones_own(x64):
    """Backward Euler on one mode, which decays by a known factor."""
    with jax.enable_x64(x64):
        W = fem.FunctionSpace(fem.interval(500))
        M, mode = fem.assemble(MASS, W, W), jnp.sin(np.pi * W.points[:, 0])
        c = np.cos(np.pi / 500)
        rate = 0.01 * 6 * 500**2 * (1 - c) / (2 + c)

        def middle(k):
            solve = fem.factorized(MASS + 0.01 * k * STIFFNESS, W, dirichlet=0.0)
            return jax.lax.fori_loop(0, 5, lambda _, u: solve(M @ u).values, mode)[250]

        expected = (1 + rate) ** -5, -5 * rate * (1 + rate) ** -6
        assert_allclose(
            jax.jit(jax.value_and_grad(middle))(1.0), expected, rtol=1e-8 if x64 else 1e-3
        )


def test_it_passes_through_jit_and_is_factorised_once():
    solve = fem.factorized(STIFFNESS, V, dirichlet={"left": 0.0})
    batch = jax.jit(jax.vmap(lambda solve, f: solve(f * ONE)(1.0), (None, 0)))
    assert_allclose(batch(solve, jnp.arange(3.0)), [0, 0.5, 1], atol=1e-12)
    assert "getrf" not in batch.lower(solve, jnp.arange(3.0)).as_text()


def test_derivatives_through_matrices():
    K, M, b = fem.assemble(STIFFNESS, V, V), fem.assemble(MASS, V, V), fem.assemble(ONE, V)
    solve = lambda k: fem.factorized(k[0] * K + M, V, dirichlet=0.0)(k[1] * b, k[2])
    check_derivatives(lambda k: jnp.sum(solve(k).values ** 2), [1.0, 2.0, 3.0])


def test_a_real_form_that_conjugates_takes_a_complex_load():
    V, a = (
        fem.FunctionSpace(fem.interval(2)),
        fem.dx(lambda u, v: (u.value + u.value.real) * v.value),
    )
    solve, L = fem.factorized(a, V), fem.dx(lambda v: v.value)
    assert_allclose(solve((4 + 3j) * L).values, 2 + 3j)
    assert solve(L).values.dtype == np.float64


@pytest.mark.parametrize(
    ("of_u", "matrices"),
    [
        (lambda u, k: 2.0 * u.value / k, 1),
        (lambda u, k: jnp.sum(k * u.grad @ np.diag([1.0, 2.0]) * 3.0) - u.value * k, 1),
        (lambda u, k: jnp.where(k > 5, u.value.conj(), u.value), 2),
        (lambda u, k: jax.lax.complex(2.0 * u.value.real, 3.0 * u.value.imag), 2),
        (lambda u, k: jax.lax.complex(u.value.imag, u.value.real), 2),
        (lambda u, k: jax.lax.complex(u.value.real, u.grad[0].imag), 2),
        (lambda u, k: jax.lax.cond(k > 5, jnp.conj, jnp.positive, u.value), 2),
    ],
)
def test_only_a_form_that_conjugates_needs_a_second_matrix(of_u, matrices):
    V = fem.FunctionSpace(fem.unit_square(1))

    def count(scale):
        a = fem.dx(lambda u, v, k: scale * of_u(u, k) * v.value, k=2.0)
        assert 1 + conjugates(a, V) == matrices

    count(1.5)
    jax.eval_shape(count, 1.5)


def test_a_matrix_of_other_elements_of_the_same_size_is_refused():
    families = fem.NedelecElement, fem.RaviartThomasElement
    U, V = (fem.FunctionSpace(fem.unit_square(1), family=family) for family in families)
    A, B = (fem.assemble(MASS, W, W) for W in (U, V))
    for use in lambda: fem.factorized(A, V), lambda: A + B:
        with pytest.raises(ValueError, match="elements"):
            use()
