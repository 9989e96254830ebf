"""Fast products with a sparse matrix of small blocks, its rows padded to one width (ELL).

A few long rows would widen all the others. What they have in excess is cut into pieces of a
second width, whose products are added on.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfem.core.arrays import add_at, take, total
from jaxfem.core.compiled import vary_alike
from jaxfem.core.packing import ABSENT, Packed, pack
from jaxfem.linalg.pattern import Pattern

Entries = Float[Array, "entry b c"]
# The b values of each row in turn. XLA sums an array of shape (row, 1) seven times as slowly.
Vector = Float[Array, " dof"]

_SMALL = 100_000  # Under this many slots, a short program matters more than a fast one.
_WIDEST = 16
_ADDING = 4  # Adding a piece to its row costs as much as this many slots.


class Tier(NamedTuple):
    rows: Int[np.ndarray, " row"] | None  # None stands for every row.
    columns: Int[np.ndarray, "row width"]
    source: Packed  # The entry in each slot.


class Matrix(NamedTuple):
    """Tiers, and the values in their slots. Scalars have no axes for a block."""

    tiers: list[Tier]
    values: list[Float[Array, "row width *block"]]

    def add_product(self, x: Vector, base: Vector | None = None, sign: int = 1) -> Vector:
        """base + sign · A x, in one pass over memory."""
        return _fenced([tier[:2] for tier in self.tiers], self.values, x, base, sign)

    def __matmul__(self, x: Vector) -> Vector:
        return self.add_product(x)

    def __abs__(self) -> "Matrix":
        return Matrix(self.tiers, [jnp.abs(values) for values in self.values])

    def row_sums(self) -> Vector:
        sums = [v.sum((1, 3) if v.ndim == 4 else 1) for v in self.values]
        return (add_at(sums[0], self.tiers[1].rows, sums[1]) if sums[1:] else sums[0]).ravel()


def fill(tiers: list[Tier], entries: Entries) -> Matrix:
    entries = entries.ravel() if entries.shape[1:] == (1, 1) else entries

    def values(tier: Tier) -> Array:
        source = tier.source.unpack(tier.columns.size).reshape(tier.columns.shape)
        absent = source == ABSENT
        found = take(entries, jnp.where(absent, 0, source))
        return jnp.where(lax.expand_dims(absent, range(2, found.ndim)), 0, found)

    return Matrix(tiers, list(map(values, tiers)))


@functools.partial(jax.jit, static_argnames="sign")
def _fenced(tiers: Any, values: list[Array], x: Vector, base: Vector | None, sign: int) -> Vector:
    """Keep XLA's CPU back end from fusing one product into the next one's gather.

    It would recompute the first for each use, at three times the cost. Nothing fuses across a
    `cond` whose predicate the compiler cannot see through. Other platforms get the plain product.
    """
    # One trace serves both platforms' branches.
    product = jax.jit(functools.partial(_add_product, sign=sign))
    size = math.prod(values[0].shape[::2])
    skip = lambda *operands: vary_alike(jnp.zeros(size, x.dtype), operands)
    fenced = lambda tiers, *rest: lax.cond(tiers[0][1][0, 0] >= 0, product, skip, tiers, *rest)
    return lax.platform_dependent(tiers, values, x, base, cpu=fenced, default=product)


def _add_product(tiers: Any, values: list[Array], x: Vector, base: Any, sign: int) -> Vector:
    y, *rest = (sign * _tier_product(t[1], v, x) for t, v in zip(tiers, values))
    y = y if base is None else base.reshape(y.shape) + y
    return (add_at(y, tiers[1][0], rest[0]) if rest else y).ravel()


def _tier_product(columns: Any, values: Array, x: Vector) -> Float[Array, "row *b"]:
    width = columns.shape[1]
    if values.ndim == 4:
        c = values.shape[3]
        x = x.reshape(-1, c)
        if values.size <= 10 * _SMALL or width * c > 4 * _WIDEST:
            return (values * take(x, columns)[:, :, None]).sum((1, 3))
        near = [take(x, columns[:, k]) for k in range(width)]
        return total(values[:, k, :, j] * near[k][:, j, None] for k, j in np.ndindex(width, c))
    if columns.size <= _SMALL:
        return (values * take(x, columns)).sum(1)
    slot = lambda array, k: lax.slice_in_dim(array, k, k + 1, axis=1)
    numbers = lax.GatherDimensionNumbers((1,), (), (0,))
    gather = lambda at: lax.gather(x, at, numbers, (1,), mode="promise_in_bounds")
    terms = (lax.mul(slot(values, k), gather(slot(columns, k))) for k in range(width))
    return functools.reduce(lax.add, terms).ravel()


def plan_tiers(pattern: Pattern, places: Int[np.ndarray, " entry"] | None = None) -> list[Tier]:
    """`places` says where `fill` finds each entry, if not in its own place. Some may be ABSENT."""

    def tier(rows: Any, starts: np.ndarray, stops: np.ndarray, width: int) -> Tier:
        source = starts[:, None] + np.arange(width, dtype=np.int32)
        # Padding reads the row's last column, which is in the cache already.
        columns = pattern.columns.take(np.minimum(source, stops[:, None] - 1), mode="clip")
        padding = source >= stops[:, None]
        source = source if places is None else places.take(source, mode="clip")
        np.putmask(source, padding, ABSENT)
        return Tier(rows, columns, pack(source))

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
