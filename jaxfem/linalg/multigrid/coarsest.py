"""The dense inverse on the last level."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfem.core import by_platform, epsilon, matmul
from jaxfem.linalg.direct.triangles import inverse_triangles
from jaxfem.linalg.layout import reciprocal

_PIVOTS = 16


def dense_inverse(A: Float[Array, "n n"], singular: bool) -> Float[Array, "n n"]:
    """The inverse, shifted just enough that a null space or an empty row does no harm."""
    size = jnp.abs(A).max(1)
    scale = jnp.sqrt(reciprocal(jnp.where(jnp.diagonal(A) == 0, size, jnp.abs(jnp.diagonal(A)))))
    shift = jnp.where(size == 0, 1, epsilon() ** 0.5 if singular else 4 * epsilon())
    scales = jnp.outer(scale, scale)
    shifted = A * scales + jnp.diag(shift)
    return by_platform(shifted, cpu=_by_blocks, default=_by_library) * scales


def _by_library(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    lower, upper = inverse_triangles(A[None])
    return matmul(upper, lower)[0]


def _by_blocks(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    n, padding = len(A), -len(A) % _PIVOTS
    padded = jnp.pad(A, (0, padding)) + jnp.diag(jnp.arange(n + padding) >= n).astype(A.dtype)
    return _gauss_jordan(padded, _PIVOTS)[:n, :n]


def _gauss_jordan(A: Float[Array, "n n"], width: int) -> Float[Array, "n n"]:
    """The inverse, by blocks and without pivoting, which a preconditioner can do without.

    LAPACK's threads would go on spinning after the call, on the cores that the solve needs.
    """

    def eliminate(k: Array, A: Array) -> Array:
        at = k * width
        rows, columns = (lax.dynamic_slice_in_dim(A, at, width, axis) for axis in (0, 1))
        pivot = lax.dynamic_slice_in_dim(rows, at, width, 1)
        inverse = 1 / pivot if width == 1 else _gauss_jordan(pivot, 1)
        times = jnp.multiply if width == 1 else matmul
        identity = jnp.eye(width, dtype=A.dtype)
        rows = times(inverse, lax.dynamic_update_slice_in_dim(rows, identity, at, 1))
        A = lax.dynamic_update_slice_in_dim(A, 0 * columns, at, 1) - times(columns, rows)
        return lax.dynamic_update_slice_in_dim(A, rows, at, 0)

    return lax.fori_loop(0, len(A) // width, eliminate, A)
