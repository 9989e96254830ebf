"""Solving with the factors: through the tiles from first to last, and back."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxfem.core import AnyArray, add_at, einsum, settled, slice_at, total, vary_alike
from jaxfem.linalg.direct.factorisation import Factors, Pool
from jaxfem.linalg.direct.schedule import Schedule, Slices
from jaxfem.linalg.ell import Vector

Loads = Float[Array, "dof *load"]
Columns = Float[Array, "column row *load"]
_WRITTEN_OUT = 16  # Up to this size of tile, a sum of slices is twice as fast as a product.
_LANES = 4  # Of float64, in the vectors that XLA prefers.


@functools.partial(jax.jit, static_argnames="transpose")
def substitute(plan: Schedule, factors: Factors, b: Vector, transpose: bool) -> Vector:
    """Under `vmap`, the loads that share a matrix become columns, which read its factors once."""
    plain = functools.partial(_substitute, transpose)
    solve = jax.custom_batching.custom_vmap(plain)

    @solve.def_vmap
    def batch(
        size: int, batched: PyTree, plan: Schedule, factors: Factors, b: Array
    ) -> tuple[Array, bool]:
        if any(jax.tree.leaves(batched[:2])):
            axes = jax.tree.map(lambda varies: 0 if varies else None, tuple(batched))
            return jax.vmap(plan.for_each_matrix(plain), axes)(plan, factors, b), True
        x = solve(plan, factors, lax.collapse(jnp.moveaxis(b, 0, 1), 1))
        return jnp.moveaxis(x.reshape(len(x), size, *b.shape[2:]), 1, 0), True

    return solve(plan, factors, vary_alike(b, factors))


def _substitute(transpose: bool, plan: Schedule, factors: Factors, b: Loads) -> Loads:
    (tiles, signs), loads = factors, b.shape[1:]
    first, second = (0, len(tiles) - plan.count)[:: -1 if transpose else 1]

    def forward(x: Columns, tasks: Slices) -> tuple[Columns, None]:
        change = _times(tiles, tasks.start + first, _nearest(x, tasks.column), transpose=False)
        found = add_at(x.reshape(-1, *loads), tasks.rows.ravel(), change.reshape(-1, *loads))
        return found.reshape(x.shape), None

    def backward(x: Columns, tasks: Slices) -> tuple[Columns, None]:
        known = _nearest(x.reshape(-1, *loads), tasks.rows)
        change = _times(tiles, tasks.start + second, known, transpose=True)
        return add_at(x, tasks.column, change), None

    x = lax.scan(forward, _nearest(b, plan.dofs), plan.sweep)[0]
    x *= signs.reshape(*signs.shape, *[1] * len(loads))
    x = lax.scan(backward, x, plan.sweep, reverse=True)[0]
    at = x.reshape(-1, *loads).at[plan.positions]
    return at.get(mode="fill", fill_value=0, wrap_negative_indices=False)


def _nearest(x: Array, at: Int[AnyArray, "..."]) -> Array:
    """Padding reads the last value. It meets only zeros, or its result is dropped."""
    return x.at[at].get(mode="clip", wrap_negative_indices=False)


def _times(tiles: Pool, start: Array, x: Columns, transpose: bool) -> Columns:
    """Each vector times one of the tiles that follow each other from `start`."""
    count, b = x.shape[:2]
    if x.ndim > 2 or b > _WRITTEN_OUT:
        own = slice_at(tiles, start, count)
        return einsum("wji,wj...->wi..." if transpose else "wij,wj...->wi...", own, x)

    def part(row: int, column: int, *shape: int) -> Float[Array, "task row column"]:
        corner = start, np.int32(row), np.int32(column)
        return lax.dynamic_slice(tiles, corner, (count, *shape), allow_negative_indices=False)

    x = settled(x)
    if transpose:
        return total(part(k, 0, 1, b).squeeze(1) * lax.index_in_dim(x, k, 1) for k in range(b))
    # A tile's columns are strided. Several side by side are one vector load.
    sums = total(part(0, k, b, _LANES) * x[:, None, k : k + _LANES] for k in range(0, b, _LANES))
    return total(jnp.unstack(settled(sums), axis=2))
