"""Fast products with a sparse matrix of small blocks, its rows padded to one width (ELL).

A few long rows would widen all the others. What they have in excess is cut into pieces of a
second width, whose products are added on.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfem.core import AnyArray, add_at, take, vary_alike
from jaxfem.linalg.pattern import Pattern

Entries = Float[Array, "entry b c"]
# The b values of each row in turn. XLA sums an array of shape (row, 1) seven times as slowly.
Vector = Float[Array, " dof"]
Operator = Callable[[Vector], Vector]

_SMALL = 100_000  # Under this many slots, a short program matters more than a fast one.
_WIDEST = 16
_ADDING = 4  # Adding a piece to its row costs as much as this many slots.


class Tier(NamedTuple):
    """Slots come first, so that a product reads each of its arrays from end to end."""

    rows: Int[np.ndarray, " row"] | None  # None stands for every row.
    columns: Int[np.ndarray, "width row"]
    starts: Int[np.ndarray, " row"]  # The entries that each row takes, if they fit.
    stops: Int[np.ndarray, " row"]
    gate: Int[np.ndarray, " 1"] = np.ones(1, np.int32)  # See `_fenced`.


class Ell(NamedTuple):
    """Tiers, and the values in their slots. A row of blocks is stored as b long rows."""

    tiers: list[Tier]
    values: list[Float[Array, "width row"] | Float[Array, "row b width*c"]]

    def add_product(self, x: Vector, base: Vector | None = None, sign: int = 1) -> Vector:
        """base + sign · A x, in one pass over memory."""
        rows = [tier.rows for tier in self.tiers[1:]]
        columns = [tier.columns for tier in self.tiers]
        return _fenced(self.tiers[0].gate, _Operands(rows, columns, self.values, x, base), sign)

    def __matmul__(self, x: Vector) -> Vector:
        return self.add_product(x)

    def __abs__(self) -> "Ell":
        return Ell(self.tiers, [jnp.abs(values) for values in self.values])

    def row_sums(self) -> Vector:
        sums = [v.sum(2) if v.ndim == 3 else _sum_of_slots(lambda x: x, v) for v in self.values]
        return _gathered(sums, [tier.rows for tier in self.tiers[1:]])


def fill(tiers: list[Tier], entries: Entries) -> Ell:
    return Ell(tiers, [_slots(t.starts, t.stops, entries, len(t.columns)) for t in tiers])


@functools.partial(jax.jit, static_argnames="width")
def _slots(starts: Array, stops: Array, entries: Entries, width: int) -> Array:
    source = starts[None] + lax.broadcasted_iota(jnp.int32, (width, 1), 0)
    present, source = source < stops[None], jnp.minimum(source, len(entries) - 1)
    if entries.shape[1:] == (1, 1):
        return jnp.where(present, take(entries.ravel(), source), 0)
    blocks = jnp.where(present.T[..., None, None], take(entries, source.T), 0)
    return blocks.swapaxes(1, 2).reshape(len(starts), entries.shape[1], -1)


class _Operands(NamedTuple):
    rows: list[np.ndarray | None]  # Of the second tier, if there is one.
    columns: list[np.ndarray]
    values: list[Array]
    x: Vector
    base: Vector | None


@functools.partial(jax.jit, static_argnames="sign")
def _fenced(gate: Int[Array, " 1"], operands: _Operands, sign: int) -> Vector:
    """Keep XLA's CPU back end from fusing one product into the next one's gather.

    It would recompute the first for each use, at three times the cost. Nothing fuses across a
    `cond` whose predicate the compiler cannot see through. Other platforms get the plain product.
    """
    # One trace serves both platforms' branches.
    product = jax.jit(functools.partial(_add_product, sign=sign))
    first = operands.values[0]
    size = first.size // first.shape[2 if first.ndim == 3 else 0]

    def skip(operands: _Operands) -> Vector:
        return vary_alike(jnp.zeros(size, operands.x.dtype), operands)

    fenced = functools.partial(lax.cond, gate[0] > 0, product, skip)
    return lax.platform_dependent(operands, cpu=fenced, default=product)


def _add_product(operands: _Operands, sign: int) -> Vector:
    rows, columns, values, x, base = operands
    y, *rest = (sign * _tier_product(at, v, x) for at, v in zip(columns, values))
    return _gathered([y if base is None else base.reshape(y.shape) + y, *rest], rows)


def _gathered(sums: list[Array], rows: list[np.ndarray | None]) -> Vector:
    """The first tier's sums, with those of the second added to their rows."""
    return (sums[0] if not rows or rows[0] is None else add_at(sums[0], rows[0], sums[1])).ravel()


def _tier_product(columns: AnyArray, values: Array, x: Vector) -> Float[Array, "row *b"]:
    width, rows = columns.shape
    if values.ndim == 3:
        near = take(x.reshape(-1, values.shape[2] // width), columns.T)
        return (values * near.reshape(rows, 1, -1)).sum(2)
    return _sum_of_slots(lambda v, at: lax.mul(v, take(x, at)), values, columns)


def _sum_of_slots(term: Callable[..., Array], *arrays: AnyArray) -> Vector:
    """Written out, a long sum is one loop over the rows, and several times as fast."""
    if arrays[0].size <= _SMALL:
        return term(*arrays).sum(0)
    slots = range(len(arrays[0]))
    terms = (term(*(lax.index_in_dim(x, k, keepdims=False) for x in arrays)) for k in slots)
    return functools.reduce(lax.add, terms)


def plan_tiers(pattern: Pattern) -> list[Tier]:
    def tier(rows: np.ndarray | None, starts: np.ndarray, stops: np.ndarray, width: int) -> Tier:
        # Padding reads the row's last column, which is in the cache already.
        source = np.minimum(starts + np.arange(width, dtype=np.int32)[:, None], stops - 1)
        return Tier(rows, pattern.columns.take(source, mode="clip"), starts, stops)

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
