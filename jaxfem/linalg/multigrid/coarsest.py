"""The dense inverse on the last level."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfem.core import by_platform, epsilon, index_at, matmul, set_at, slice_at, small
from jaxfem.linalg.direct.triangles import inverse_triangles
from jaxfem.linalg.layout import reciprocal

_PIVOTS = 16


def dense_inverse(A: Float[Array, "n n"], singular: bool) -> Float[Array, "n n"]:
    """The inverse, shifted just enough that a null space or an empty row does no harm."""
    size, diagonal = jnp.abs(A).max(1), jnp.abs(small.diagonal(A))
    scale = jnp.sqrt(reciprocal(jnp.where(diagonal == 0, size, diagonal)))
    shift = jnp.where(size == 0, 1, epsilon() ** 0.5 if singular else 4 * epsilon())
    scales = jnp.outer(scale, scale)
    shifted = A * scales + jnp.diag(shift)
    return by_platform(shifted, cpu=_by_blocks, default=_by_library) * scales


def _by_library(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    lower, upper = inverse_triangles(A[None])
    return matmul(upper, lower)[0]


def _by_blocks(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Gauss-Jordan elimination without pivoting, which a preconditioner can do without.

    LAPACK's threads would go on spinning after the call, on the cores that the solve needs.
    """
    n, padding = len(A), -len(A) % _PIVOTS
    padded = jnp.pad(A, (0, padding)) + jnp.diag(jnp.arange(n + padding) >= n).astype(A.dtype)

    def eliminate(k: Array, A: Array) -> Array:
        at = k * _PIVOTS
        rows, columns = (slice_at(A, at, _PIVOTS, axis) for axis in (0, 1))
        inverse = lax.fori_loop(0, _PIVOTS, _exchange, slice_at(rows, at, _PIVOTS, 1))
        rows = matmul(inverse, set_at(rows, at, jnp.eye(_PIVOTS, dtype=A.dtype), 1))
        return set_at(set_at(A, at, 0 * columns, 1) - matmul(columns, rows), at, rows)

    return lax.fori_loop(0, len(padded) // _PIVOTS, eliminate, padded)[:n, :n]


def _exchange(k: Array, A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The same step for a single pivot, as one kernel."""
    row, column, is_pivot = index_at(A, k), index_at(A, k, 1), jnp.arange(len(A)) == k
    row = jnp.where(is_pivot, 1, row)[None] / index_at(row, k)
    others = jnp.where(is_pivot[None], 0, A) - column[:, None] * row
    return jnp.where(is_pivot[:, None], row, others)
