"""Fast products with a sparse matrix of small blocks, its rows padded to one width (ELL).

A few long rows would widen all the others, so what they have in excess goes to further tiers.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfem.core.arrays import take, total
from jaxfem.linalg.pattern import Pattern

Entries = Float[Array, "entry b c"]
Vector = Float[Array, "row b"]

_TIER_COST = 40_000  # A tier must save this many padded entries to be worth its own kernel.
_WRITTEN_OUT = 32


class Tier(NamedTuple):
    rows: Int[np.ndarray, " row"] | None  # None stands for every row.
    columns: Int[np.ndarray, "width row"]
    source: Int[np.ndarray, "width row"]  # The entry in each slot. Padding is out of range.


class Matrix(NamedTuple):
    """Tiers, and the values in their slots."""

    tiers: list[Tier]
    values: list[Float[Array, "width row b c"]]

    def __matmul__(self, x: Vector) -> Vector:
        y = _fenced(_tier_product, self.tiers[0].columns, self.values[0], x)
        for tier, values in zip(self.tiers[1:], self.values[1:]):
            rest = _fenced(_tier_product, tier.columns, values, x)
            y = y.at[tier.rows].add(rest, indices_are_sorted=True, unique_indices=True)
        return y

    def __abs__(self) -> "Matrix":
        return Matrix(self.tiers, [jnp.abs(values) for values in self.values])


def fill(tiers: list[Tier], entries: Entries) -> Matrix:
    slots = lambda tier: entries.at[tier.source].get(
        mode="fill", fill_value=0, wrap_negative_indices=False
    )
    return Matrix(tiers, [slots(tier) for tier in tiers])


def _tier_product(columns: Array, values: Array, x: Vector) -> Vector:
    width, _, _, c = values.shape
    if c == 1 and width <= _WRITTEN_OUT:
        return total(values[k, :, :, 0] * take(x, columns[k]) for k in range(width))
    return (values * take(x, columns)[:, :, None]).sum((0, 3))


def _fenced(product: Callable[..., Vector], columns: Array, *operands: Array) -> Vector:
    """Keep XLA's CPU back end from fusing one product into the next one's gather.

    It would recompute the first for each use, at three times the cost. Nothing fuses across a
    `cond` whose predicate the compiler cannot see through. Other platforms get the plain product.
    """
    plain = jax.jit(functools.partial(product))
    skip = lambda columns, values, x: jnp.zeros_like(x, shape=values.shape[1:3])

    def fenced(columns: Array, *operands: Array) -> Vector:
        return lax.cond(columns[0, 0] >= 0, plain, skip, columns, *operands)

    return lax.platform_dependent(columns, *operands, cpu=fenced, default=plain)


def plan_tiers(pattern: Pattern) -> list[Tier]:
    return pattern.cache.get("tiers", lambda: _plan_tiers(pattern))


def _plan_tiers(pattern: Pattern) -> list[Tier]:
    tiers, done = [], 0
    for end in _tier_ends(pattern.lengths):
        rows = np.flatnonzero(pattern.lengths > done).astype(np.int32) if done else None
        chosen = slice(None) if rows is None else rows
        starts, stops = pattern.starts[:-1][chosen], pattern.starts[1:][chosen]
        source = starts + np.arange(done, end, dtype=np.int32)[:, None]
        # Padding reads the row's last column, which is in the cache already.
        columns = pattern.columns.take(np.minimum(source, stops - 1), mode="clip")
        source[source >= stops] = pattern.size
        tiers.append(Tier(rows, columns, source))
        done = end
    return tiers


def _tier_ends(lengths: Int[np.ndarray, " row"]) -> list[int]:
    """Where to cut the rows so that the padded slots and the tiers cost least."""
    counts = np.bincount(lengths)
    ends = np.flatnonzero(counts[1:]) + 1
    longer = len(lengths) - np.cumsum(counts)
    best: dict[int, tuple[float, list[int]]] = {int(ends[-1]): (0, [])}
    for start in [*ends[-2::-1].tolist(), 0]:
        rows, overhead = (longer[start], 3) if start else (len(lengths), 0)
        best[start] = min(
            (_TIER_COST + rows * (end - start + overhead) + cost, [end, *rest])
            for end, (cost, rest) in best.items()
        )
    return best[0][1]
