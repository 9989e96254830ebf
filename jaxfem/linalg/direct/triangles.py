"""The inverses of the triangular factors, for a batch of dense matrices.

On a CPU, LAPACK is never given a batch. JAX waits for one on the threads that are to compute it,
and so hangs when as many batches run at once as there are cores.

A pivot of zero is taken for one of rounding's size.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfem.core import (
    AnyArray,
    by_platform,
    epsilon,
    index_at,
    safe_divide,
    settled,
    small,
    vary_alike,
)

Squares = Float[Array, "*tile p p"]
_SMALL = 40  # Up to this many rows, a loop over the pivots is faster than LAPACK.


@jax.jit
def inverse_triangles(D: Squares) -> tuple[Squares, Squares]:
    """L⁻¹P and U⁻¹ for P D = L U, with partial pivoting."""
    one_by_one = functools.partial(lax.map, jax.custom_batching.sequential_vmap(_by_library))
    on_cpu = _by_elimination if D.shape[-1] <= _SMALL else one_by_one
    return by_platform(D, cpu=on_cpu, default=_by_library)


@jax.jit
def signed_inverse_factor(D: Squares) -> tuple[Squares, Float[Array, "tile p"]]:
    """M and signs S with D⁻¹ = Mᵀ S M, for symmetric D. If it is definite, M is Cholesky's L⁻¹.

    Where Bunch and Kaufman's test rejects a pivot, a share of the row and column that it is most
    strongly coupled to is added to its own. That does the work of their 2 × 2 pivots. The row
    operations act on [D I], with the tiles last.
    """
    count, p, _ = D.shape
    i = lax.broadcasted_iota(jnp.int32, (p, count), 0)

    def at(x: Array, j: Array) -> Array:
        return jnp.take_along_axis(x, j[(None,) * (x.ndim - 1)], 0, mode="promise_in_bounds")[0]

    def eliminate(state: tuple[Array, Array], k: AnyArray) -> tuple[tuple[Array, Array], None]:
        W, signs = state
        row = index_at(W, k)
        j = lax.argmax(jnp.where(i >= k, jnp.abs(row[:p]), -1), 0, np.int32)
        other, own, beside = at(W, j), index_at(row, k), at(row, j)
        share = safe_divide(beside, jnp.where(i >= k, jnp.abs(other[:p]), 0).max(0))
        share = jnp.where(4 * jnp.abs(own) < share * beside, share, 0)
        row = row + share[None] * other
        pivot = index_at(row, k) + share * at(row, j)
        pivot = jnp.where(pivot == 0, epsilon(), pivot)
        row, sign = settled(row * lax.rsqrt(jnp.abs(pivot))[None]), jnp.sign(pivot)[None]
        factors = settled(jnp.where(i > k, sign * row[:p], 0))
        W = jnp.where((i == k)[:, None], row[None], W - factors[:, None] * row[None])
        return (W, jnp.where(i == k, sign, signs)), None

    W = jnp.concatenate([D, jnp.broadcast_to(np.eye(p, dtype=D.dtype), D.shape)], 2)
    start = vary_alike((jnp.moveaxis(W, 0, 2), jnp.ones(i.shape, D.dtype)))
    W, signs = lax.scan(eliminate, start, np.arange(p, dtype=np.int32))[0]
    return jnp.moveaxis(W[:, p:], 2, 0), signs.T


def _by_library(D: Squares) -> tuple[Squares, Squares]:
    lu, P, identity = _factors(D)
    solve = functools.partial(lax.linalg.triangular_solve, lu, left_side=True)
    return solve(P, lower=True, unit_diagonal=True), solve(identity)


def _factors(D: Squares) -> tuple[Squares, Squares, Squares]:
    """L and U in one, P, and the identity."""
    lu, _, order = lax.linalg.lu(D)
    rows, columns = (lax.broadcasted_iota(jnp.int32, D.shape, D.ndim - k) for k in (2, 1))
    lu = jnp.where((lu == 0) & (rows == columns), epsilon(), lu)
    P, identity = vary_alike([(columns == x).astype(D.dtype) for x in (order[..., None], rows)])
    return lu, P, identity


def _by_elimination(D: Squares) -> tuple[Squares, Squares]:
    """In place and with the tiles last, so that each step is one pass over long rows.

    Gauss and Jordan's steps, less those that multiply the two triangles, leave the pivots between
    the inverses of the triangles with unit diagonals.
    """
    count, p, _ = D.shape
    i, j = (lax.broadcasted_iota(jnp.int32, (p, p, count), axis) for axis in (0, 1))

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (W, places), rows = state, i[:, 0]
        column = index_at(W, k, 1)
        best = lax.argmax(jnp.where(rows >= k, jnp.abs(column), -1), 0, np.int32)[None]
        row, old = (
            jnp.take_along_axis(W, best[None], 0, mode="promise_in_bounds"),
            index_at(W, k, 0),
        )
        pivot = jnp.where((pivot := index_at(row, k, 1)) == 0, epsilon(), pivot)
        factors = (jnp.where(rows == best, index_at(old, k, 0)[None], column) / pivot)[:, None]
        W = jnp.where(i == best[None], old[None], W)
        others = jnp.where(j == k, 0, W) - factors * jnp.where(j[:1] == k, 1, row)
        own = jnp.where(j[:1] > k, -row / pivot[None], jnp.where(j[:1] == k, pivot[None], row))
        W = jnp.where(i == k, own, jnp.where((i < k) & (j <= k), W, others))
        return W, jnp.where(places == k, best, jnp.where(places == best, k, places))

    start = vary_alike((jnp.moveaxis(D, 0, 2), i[:, 0]))
    W, places = lax.fori_loop(np.int32(0), np.int32(p), eliminate, start)
    W, below = jnp.moveaxis(W, 2, 0), np.tri(p, k=-1, dtype=bool)[None]
    unit, pivots = np.eye(p, dtype=D.dtype)[None], small.diagonal(W)
    lower = jnp.take_along_axis(
        jnp.where(below, W, unit), places.T[:, None], 2, mode="promise_in_bounds"
    )
    return lower, jnp.where(below.mT, W, unit) / pivots[:, None]
