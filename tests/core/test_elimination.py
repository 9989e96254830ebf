"""Staging writes out the linear algebra of tiny matrices, and must not change what it gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_allclose
from scipy.spatial.transform import Rotation

from jaxfem.core import stage
from jaxfem.core.sealing import operations_within

FUNCTIONS = {
    "det": jnp.linalg.det,
    "inv": jnp.linalg.inv,
    "solve": lambda A: jnp.linalg.solve(A, A[::-1, 0] + 1),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("n", [2, 3])
def test_values_and_second_derivatives_need_no_lapack(name, n):
    A = np.random.default_rng(0).normal(size=(20, n, n)) * (1 - np.eye(n))
    staged = stage(FUNCTIONS[name], A[0])
    both = lambda f: jax.jit(jax.vmap(lambda A: (f(A), jax.hessian(f)(A))))
    for found, expected in zip(both(lambda A: staged(A))(A), both(FUNCTIONS[name])(A)):
        assert_allclose(found, expected, rtol=1e-7, atol=1e-9 * np.abs(expected).max())
    assert "lu" not in operations_within({"": jax.make_jaxpr(both(lambda A: staged(A)))(A)})


def test_the_determinant_of_a_singular_matrix_has_its_cofactors():
    A = np.diag([0.0, 2.0, 3.0])
    staged = stage(jnp.linalg.det, A)
    assert_allclose(jax.grad(lambda A: staged(A))(A), np.diag([6, 0, 0]))


def test_a_rotated_permeability_keeps_its_digits_in_float32(float32):
    R = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()
    K = (1e-15 * R * [1, 1e-3, 1e-3] @ R.T).astype(np.float32)
    assert_allclose(stage(jnp.linalg.inv, K)(K), np.linalg.inv(K.astype(float)), rtol=1e-3)


def test_only_jaxs_own_functions_are_replaced():
    @jax.jit
    def inv(A):
        return 2 * jnp.linalg.inv(A)

    A = np.array([[1.0, 2.0], [3.0, 5.0]])
    for function in inv, jax.grad(jnp.linalg.det), jax.grad(lambda A: jnp.linalg.inv(A)[0, 1]):
        assert_allclose(stage(function, A)(A), function(A))
