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

from jaxfem.core import (
    NO_HALO,
    AnyArray,
    Halo,
    Room,
    Team,
    add_at,
    by_platform,
    padded,
    settled,
    take,
    total,
    vary_alike,
)
from jaxfem.linalg.pattern import Pattern

Entries = Float[Array, "entry b c"]
# The b values of each row in turn. XLA sums an array of shape (row, 1) seven times as slowly.
Vector = Float[Array, " dof"]
Operator = Callable[[Vector], Vector]

_SMALL = 100_000  # Under this many slots, a short program matters more than a fast one.
_WIDEST = 16
_MERGED = 3  # In a size class, one tier may have this many times the slots of two.
_ADDING = 4  # Adding a piece to its row costs as much as this many slots.


class Tier(NamedTuple):
    """Slots come first, so that a product reads each of its arrays from end to end."""

    rows: Int[np.ndarray, " row"] | None  # None stands for every row.
    columns: Int[np.ndarray, "width row"]
    starts: Int[np.ndarray, " row"]  # The entries that each row takes, if they fit.
    stops: Int[np.ndarray, " row"]
    halo: Halo = NO_HALO  # Of the columns. It is the same in each tier.

    @staticmethod
    def of(
        columns: np.ndarray,
        rows: np.ndarray | None,
        starts: np.ndarray,
        stops: np.ndarray,
        width: int,
    ) -> "Tier":
        # Padding reads the row's last column, which is in the cache already.
        source = np.minimum(starts + np.arange(width, dtype=np.int32)[:, None], stops - 1)
        columns = columns if len(columns) else np.zeros(1, np.int32)
        return Tier(rows, columns.take(source, mode="clip"), starts, stops)

    def padded(self, room: Room, rows: int) -> "Tier":
        """For a matrix of so many rows. The new ones are empty."""
        width, count = len(self.columns), len(self.starts)
        count = rows if self.rows is None else room("piece", count)
        return Tier(
            rows=None if self.rows is None else padded(self.rows, count),
            columns=padded(padded(self.columns, room.width("slot", width)), count, 1, fill=0),
            starts=padded(self.starts, count, fill=0),
            stops=padded(np.minimum(self.stops, self.starts + width), count, fill=0),
        )


def padded_tiers(tiers: list[Tier], room: Room) -> list[Tier]:
    """Like meshes often differ in whether a second tier pays, so it stays only if it saves much."""
    first, *rest = tiers
    rows, longest = len(first.starts), int((first.stops - first.starts).max())
    if rest and rows * longest <= _MERGED * sum(tier.columns.size for tier in tiers):
        (second,) = rest
        columns = padded(first.columns, longest + len(second.columns))
        offsets = second.starts - first.starts[second.rows]
        columns[offsets + np.arange(len(second.columns))[:, None], second.rows] = second.columns
        tiers = [first._replace(columns=columns[:longest])]
    count = room("row", rows)
    return [tier.padded(room, count) for tier in tiers]


class Ell(NamedTuple):
    """Tiers, and the values in their slots."""

    tiers: list[Tier]
    values: list[Float[Array, "width row"] | Float[Array, "width c b row"]]

    def add_product(self, x: Vector, base: Vector | None = None, sign: int = 1) -> Vector:
        """base + sign · A x, in one pass over memory."""
        return _add_product(self, x, base, sign)

    def __matmul__(self, x: Vector) -> Vector:
        return self.add_product(x)

    def __abs__(self) -> "Ell":
        return self._replace(values=[jnp.abs(values) for values in self.values])

    def row_sums(self) -> Vector:
        return team_of(self.tiers).each(_row_sums)(self)


def team_of(tiers: list[Tier]) -> Team:
    return tiers[0].halo.team


def fill(tiers: list[Tier], entries: Entries) -> Ell:
    def values(tiers: list[Tier], entries: Entries) -> list[Array]:
        return [_slots(t.starts, t.stops, entries, len(t.columns)) for t in tiers]

    return Ell(tiers, team_of(tiers).each(values)(tiers, entries))


def _row_sums(A: Ell) -> Vector:
    def of_tier(values: Array) -> Array:
        if values.ndim == 2:
            return _sum_of_slots(lambda x: x, values)
        return sum_of_blocks(lambda block: total(list(block)), values)

    return _gathered(list(map(of_tier, A.values)), A.tiers)


@functools.partial(jax.jit, static_argnames="width")
def _slots(starts: Array, stops: Array, entries: Entries, width: int) -> Array:
    source = starts[None] + lax.broadcasted_iota(jnp.int32, (width, 1), 0)
    present, source = source < stops[None], jnp.minimum(source, len(entries) - 1)
    _, b, c = entries.shape
    if b * c == 1:
        return jnp.where(present, take(entries.ravel(), source), 0)
    slots = jnp.where(present[:, None, None], take(entries, source).transpose(0, 3, 2, 1), 0)
    return settled(slots.ravel()).reshape(slots.shape)  # Or XLA transposes in a pass of its own.


@functools.partial(jax.jit, static_argnames="sign")
def _add_product(A: Ell, x: Vector, base: Vector | None, sign: int) -> Vector:
    return team_of(A.tiers).each(_own_product)(A, x, base, sign)


def _own_product(A: Ell, x: Vector, base: Vector | None, sign: int) -> Vector:
    if (halo := A.tiers[0].halo).size:
        x = jnp.ravel(
            halo.extended(x if A.values[0].ndim == 2 else x.reshape(-1, A.values[0].shape[1]))
        )
    x = settled(x)
    y, *rest = (sign * _tier_product(t.columns, v, x) for t, v in zip(A.tiers, A.values))
    return settled(_gathered([y if base is None else base.reshape(y.shape) + y, *rest], A.tiers))


def _tier_product(columns: AnyArray, values: Array, x: Vector) -> Float[Array, "row *b"]:
    if values.ndim == 2:
        return _sum_of_slots(lambda v, at: lax.mul(v, take(x, at)), values, columns)

    def times(block: Float[Array, "c b row"], at: Array) -> Array:
        near = take(x.reshape(-1, len(block)), at)
        return total(block[k] * near[:, k][None] for k in range(len(block)))

    return sum_of_blocks(times, values, columns)


def sum_of_blocks(term: Callable[..., Array], *arrays: AnyArray) -> Float[Array, "row b"]:
    """On a CPU, a loop over the slots is two or three times as fast as one kernel for all."""
    once = jax.jit(term)

    def at_once() -> Array:
        return jax.vmap(once)(*arrays).sum(0)

    def in_turn() -> Array:
        zeros = vary_alike(jnp.zeros(arrays[0].shape[2:]), arrays, once(*(x[0] for x in arrays)))
        return lax.scan(lambda sums, slot: (sums + once(*slot), None), zeros, arrays)[0]

    return by_platform(cpu=in_turn, default=at_once).T


def _gathered(sums: list[Array], tiers: list[Tier]) -> Vector:
    """The first tier's sums, with those of the second added to their rows."""
    rows = tiers[-1].rows
    return (sums[0] if rows is None else add_at(sums[0], rows, sums[1])).ravel()


def _sum_of_slots(term: Callable[..., Array], *arrays: AnyArray) -> Vector:
    """Written out, a long sum is one loop over the rows, and several times as fast."""
    if arrays[0].size <= _SMALL:
        return term(*arrays).sum(0)
    slots = range(len(arrays[0]))
    terms = (term(*(lax.index_in_dim(x, k, keepdims=False) for x in arrays)) for k in slots)
    return functools.reduce(lax.add, terms)


def plan_tiers(pattern: Pattern) -> list[Tier]:
    team, (columns, halo) = pattern.team, pattern.local_columns
    widths = _widths(team.completed(pattern.lengths), team.size)
    shares = [
        _tiers(
            columns[entries], pattern.starts[rows.start : rows.stop + 1] - entries.start, *widths
        )
        for rows, entries in zip(team.spans(pattern.shape[0]), pattern.spans)
    ]

    def placed(*parts: np.ndarray) -> np.ndarray:
        return team.place_uneven(parts, axis=-1)

    return [tier._replace(halo=halo) for tier in jax.tree.map(placed, *shares)]


def _tiers(columns: np.ndarray, bounds: np.ndarray, first: int, second: int) -> list[Tier]:
    starts, stops = bounds[:-1], bounds[1:]
    tiers = [Tier.of(columns, None, starts, stops, first)]
    if second:
        pieces = -(-np.maximum(stops - starts - first, 0) // second)
        rows = np.repeat(np.arange(len(pieces), dtype=np.int32), pieces)
        within = (
            np.arange(len(rows), dtype=np.int32)
            - (np.cumsum(pieces, dtype=np.int32) - pieces)[rows]
        )
        tiers.append(
            Tier.of(columns, rows, starts[rows] + first + second * within, stops[rows], second)
        )
    return tiers


def _widths(lengths: Int[np.ndarray, " row"], devices: int) -> tuple[int, int]:
    """The two widths that cost least. The second is zero if one serves."""
    sizes, counts = np.unique(lengths, return_counts=True)
    longest, rows = int(sizes[-1]), len(lengths) // devices
    if rows * longest <= _SMALL:
        return longest, 0
    options = [(rows * longest, longest, 0)] if longest <= 2 * _WIDEST else []
    for first in range(1, min(longest, 2 * _WIDEST)):
        for second in range(1, _WIDEST + 1):
            pieces = counts @ -(-np.maximum(sizes - first, 0) // second) // devices
            options.append(
                (_SMALL // 4 + rows * first + pieces * (second + _ADDING), first, second)
            )
    return min(options)[1:]
