"""Fast products with a sparse matrix of small blocks, its rows padded to one width (ELL).

A few long rows would widen all the others. What they have in excess is cut into pieces of a
second width, whose products are added on.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfem.core.arrays import take, total
from jaxfem.core.compiled import vary_alike
from jaxfem.linalg.pattern import Pattern

Entries = Float[Array, "entry b c"]
Vector = Float[Array, "row b"]

_SMALL = 100_000  # Under this many slots, a short program matters more than a fast one.
_WIDEST = 16
_ADDING = 4  # Adding a piece to its row costs as much as this many slots.


class Tier(NamedTuple):
    rows: Int[np.ndarray, " row"] | None  # None stands for every row.
    columns: Int[np.ndarray, "row width"]
    source: Int[np.ndarray, "row width"]  # The entry in each slot. Padding is out of range.


class Matrix(NamedTuple):
    """Tiers, and the values in their slots."""

    tiers: list[Tier]
    values: list[Float[Array, "row width b c"]]

    def add_product(self, x: Vector, base: Vector | None = None, sign: int = 1) -> Vector:
        """base + sign · A x, in one pass over memory."""
        # One trace serves both platforms' branches.
        product = jax.jit(functools.partial(_add_product, sign=sign))
        return _fenced(product, self, x, base)

    def __matmul__(self, x: Vector) -> Vector:
        return self.add_product(x)

    def __abs__(self) -> "Matrix":
        return Matrix(self.tiers, [jnp.abs(values) for values in self.values])


def fill(tiers: list[Tier], entries: Entries) -> Matrix:
    padded = jnp.concatenate([entries, jnp.zeros_like(entries[:1])])
    return Matrix(tiers, [take(padded, tier.source) for tier in tiers])


def _add_product(A: Matrix, x: Vector, base: Vector | None, sign: int) -> Vector:
    y, *rest = (sign * _tier_product(t.columns, values, x) for t, values in zip(*A))
    y = y if base is None else base + y
    if not rest:
        return y
    return y.at[A.tiers[1].rows].add(rest[0], mode="promise_in_bounds", wrap_negative_indices=False)


def _tier_product(columns: Any, values: Array, x: Vector) -> Vector:
    rows, width, b, c = values.shape
    if b * c > 1:
        if values.size <= 10 * _SMALL or width * c > 4 * _WIDEST:
            return (values * take(x, columns)[:, :, None]).sum((1, 3))
        near = [take(x, columns[:, k]) for k in range(width)]
        return total(values[:, k, :, j] * near[k][:, j, None] for k, j in np.ndindex(width, c))
    values, x = values.reshape(rows, width), x.ravel()
    if columns.size <= _SMALL:
        return (values * take(x, columns)).sum(1)[:, None]
    slot = lambda array, k: lax.slice_in_dim(array, k, k + 1, axis=1)
    numbers = lax.GatherDimensionNumbers((1,), (), (0,))
    gather = lambda at: lax.gather(x, at, numbers, (1,), mode="promise_in_bounds")
    return total(lax.mul(slot(values, k), gather(slot(columns, k))) for k in range(width))


def _fenced(product: Callable[..., Vector], A: Matrix, *vectors: Any) -> Vector:
    """Keep XLA's CPU back end from fusing one product into the next one's gather.

    It would recompute the first for each use, at three times the cost. Nothing fuses across a
    `cond` whose predicate the compiler cannot see through. Other platforms get the plain product.
    """
    skip = lambda A, x, base: vary_alike(jnp.zeros(A.values[0].shape[::2], x.dtype), A, x, base)
    fenced = lambda A, *rest: lax.cond(A.tiers[0].columns[0, 0] >= 0, product, skip, A, *rest)
    return lax.platform_dependent(A, *vectors, cpu=fenced, default=product)


def plan_tiers(pattern: Pattern) -> list[Tier]:
    return pattern.cache.get("tiers", lambda: _plan_tiers(pattern))


def _plan_tiers(pattern: Pattern) -> list[Tier]:
    def tier(rows: Any, starts: np.ndarray, stops: np.ndarray, width: int) -> Tier:
        source = starts[:, None] + np.arange(width, dtype=np.int32)
        # Padding reads the row's last column, which is in the cache already.
        columns = pattern.columns.take(np.minimum(source, stops[:, None] - 1), mode="clip")
        np.putmask(source, source >= stops[:, None], pattern.size)
        return Tier(rows, columns, source)

    first, second = _widths(pattern.lengths)
    starts, stops = pattern.starts[:-1], pattern.starts[1:]
    tiers = [tier(None, starts, stops, first)]
    if second:
        pieces = -(-np.maximum(pattern.lengths - first, 0) // second)
        rows = np.repeat(np.arange(len(pieces), dtype=np.int32), pieces)
        within = (
            np.arange(len(rows), dtype=np.int32)
            - (np.cumsum(pieces, dtype=np.int32) - pieces)[rows]
        )
        tiers.append(tier(rows, starts[rows] + first + second * within, stops[rows], second))
    return tiers


def _widths(lengths: Int[np.ndarray, " row"]) -> tuple[int, int]:
    """The two widths that cost least. The second is zero if one serves."""
    sizes, counts = np.unique(lengths, return_counts=True)
    longest = int(sizes[-1])
    if len(lengths) * longest <= _SMALL:
        return longest, 0
    options = [(len(lengths) * longest, longest, 0)] if longest <= 2 * _WIDEST else []
    for first in range(1, min(longest, 2 * _WIDEST)):
        for second in range(1, _WIDEST + 1):
            pieces = counts @ -(-np.maximum(sizes - first, 0) // second)
            options.append(
                (_SMALL // 4 + len(lengths) * first + pieces * (second + _ADDING), first, second)
            )
    return min(options)[1:]
