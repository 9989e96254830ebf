"""A sparse matrix that is applied to differences, for a product that no refinement follows.

Each row takes its values less one of them, and has its sum apart. So a constant meets none of the
rounding in the entries, which in float32 would act like a spring on every node.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfem.core import AnyArray, Room, add_at, padded, take, total
from jaxfem.linalg.ell import Entries, Tier, fill, padded_tiers, plan_tiers, sum_of_blocks
from jaxfem.linalg.pattern import Pattern

_WRITTEN_OUT = 32  # The longest row of single numbers with no loop. Blocks are faster in one.


class StencilPlan(NamedTuple):
    tiers: list[Tier]
    anchors: Int[np.ndarray, " row"] | None  # The column that each row subtracts. None for its own.
    sources: Int[np.ndarray, " entry"]  # The pattern's entries in the other columns.

    @staticmethod
    def of(pattern: Pattern, square: bool) -> "StencilPlan":
        anchors = np.arange(pattern.shape[0]) if square else pattern.columns[pattern.starts[:-1]]
        others = pattern.columns != anchors[pattern.rows]
        others |= pattern.lengths[pattern.rows] == 1  # No row may be empty.
        sources = np.flatnonzero(others).astype(np.int32)
        return StencilPlan(plan_tiers(pattern.where(others)), None if square else anchors, sources)

    def padded(self, room: Room) -> "StencilPlan":
        tiers = padded_tiers(self.tiers, room)
        anchors = None if self.anchors is None else padded(self.anchors, len(tiers[0].starts))
        return StencilPlan(tiers, anchors, padded(self.sources, room("entry", len(self.sources))))

    def filled(self, entries: Entries, sums: Float[Array, "c b row"] | None) -> "Stencil":
        slots = fill(self.tiers, take(entries, self.sources)).values
        _, b, c = entries.shape
        blocks = [x.reshape(len(x), c, b, -1) for x in slots]
        by_row = [x.transpose(3, 0, 1, 2) for x in blocks]
        return Stencil(self.tiers, self.anchors, blocks, by_row, sums)


class Stencil(NamedTuple):
    tiers: list[Tier]
    anchors: Int[np.ndarray, " row"] | None
    blocks: list[Float[Array, "width c b row"]]
    # The same again. A cotangent in this order reads each vector once, and not once for each slot.
    by_row: list[Float[Array, "row width c b"]]
    sums: Float[Array, "c b row"] | None  # None if all are zero.

    def product(self, x: Float[AnyArray, "column c"], at_once: bool) -> Float[Array, "row b"]:
        """It is slower `at_once`, but then its transpose in the entries is one pass.

        x is read many times, so it should be `settled`.
        """
        origin = x if self.anchors is None else take(x, self.anchors)
        terms = [] if self.sums is None else [_times(self.sums, origin).T]
        for tier, blocks, by_row in zip(self.tiers, self.blocks, self.by_row):
            own = origin if tier.rows is None else take(origin, tier.rows)
            term = functools.partial(_slot_product, x, own)
            if at_once or len(blocks) > len(own):
                part = _at_once(by_row, tier.columns.T, x, own)
            elif blocks[..., 0].size == len(blocks) <= _WRITTEN_OUT:
                part = total(map(term, blocks, tier.columns)).T
            else:
                part = sum_of_blocks(term, blocks, tier.columns)
            terms = [*terms, part] if tier.rows is None else [add_at(total(terms), tier.rows, part)]
        return total(terms)


def _slot_product(
    x: AnyArray, origin: AnyArray, block: Array, at: AnyArray
) -> Float[Array, "b row"]:
    return _times(block, take(x, at) - origin)


def _times(block: Float[Array, "c b row"], x: Float[AnyArray, "row c"]) -> Float[Array, "b row"]:
    return total(block[k] * x[:, k][None] for k in range(len(block)))


def _at_once(
    blocks: Float[Array, "row width c b"], columns: AnyArray, x: AnyArray, origin: AnyArray
) -> Float[Array, "row b"]:
    """Each entry gathers for itself. XLA would store a gather that several entries share."""
    at = x.shape[1] * columns[..., None, None] + lax.broadcasted_iota(np.int32, blocks.shape, 2)
    return (blocks * (take(x.ravel(), at) - origin[:, None, :, None])).sum((1, 2))
