"""The largest eigenvalue of a symmetric operator, from below."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfem.core import largest, matmul, norm, safe_divide, scattered, vary_alike
from jaxfem.linalg.ell import Operator, Vector

_STEPS = 64  # That usually leaves it short by a few parts in a thousand or less.
_SQUARINGS = 18


def largest_eigenvalue(A: Operator, like: Vector) -> Float[Array, ""]:
    """By Lanczos's method. What rounding does to its basis only repeats the values found."""

    def step(state: tuple[Vector, Vector], _: None) -> tuple[tuple[Vector, Vector], Array]:
        q, behind = state
        w = A(q) - behind
        w -= (diagonal := matmul(q, w)) * q
        beside = norm(w)
        return (safe_divide(w, beside), beside * q), jnp.stack([diagonal, beside])

    q = scattered(like.shape)
    found = lax.scan(step, vary_alike((q / norm(q), 0 * q), like), length=_STEPS)[1]
    diagonal, beside = jnp.nan_to_num(safe_divide(found, size := largest(found))).T
    T = jnp.diag(diagonal) + jnp.diag(beside[:-1], 1) + jnp.diag(beside[:-1], -1)
    return size * _highest(T)


def _highest(T: Float[Array, "n n"]) -> Float[Array, ""]:
    """For entries up to one, by repeated squaring. A batch of LAPACK calls could deadlock."""

    def square(_: Array, B: Array) -> Array:
        return (B := matmul(B, B)) / jnp.trace(B)

    return jnp.sum(T * lax.fori_loop(0, _SQUARINGS, square, T + 3 * jnp.eye(len(T))))
