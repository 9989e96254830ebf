"""A sparse matrix that is applied to differences, for a product that no refinement follows.

Each row takes its values less one of them, and has its sum apart. So a constant meets none of the
rounding in the entries, which in float32 would act like a spring on every node.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfem.core import AnyArray, add_at, take, total
from jaxfem.linalg.ell import Entries, Tier, fill, plan_tiers, sum_of_blocks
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

    def filled(self, entries: Entries, sums: Float[Array, "c b row"]) -> "Stencil":
        slots = fill(self.tiers, take(entries, self.sources)).values
        blocks = [x.reshape(len(x), *sums.shape[:2], -1) for x in slots]
        return Stencil(self.tiers, self.anchors, blocks, sums)


class Stencil(NamedTuple):
    tiers: list[Tier]
    anchors: Int[np.ndarray, " row"] | None
    blocks: list[Float[Array, "width c b row"]]
    sums: Float[Array, "c b row"]

    def product(self, x: Float[AnyArray, "column c"], at_once: bool) -> Float[Array, "row b"]:
        """It is slower `at_once`, but then its transpose in the entries is one pass.

        x is read many times, so it should be `settled`.
        """
        origin = x if self.anchors is None else take(x, self.anchors)
        y = _times(self.sums, origin).T
        for tier, blocks in zip(self.tiers, self.blocks):
            own = origin if tier.rows is None else take(origin, tier.rows)
            term = functools.partial(_slot_product, x, own)
            if at_once or len(blocks) > len(own):
                part = _at_once(blocks, tier.columns, x, own)
            elif blocks[..., 0].size == len(blocks) <= _WRITTEN_OUT:
                part = total(map(term, blocks, tier.columns)).T
            else:
                part = sum_of_blocks(term, blocks, tier.columns)
            y = y + part if tier.rows is None else add_at(y, tier.rows, part)
        return y


def _slot_product(
    x: AnyArray, origin: AnyArray, block: Array, at: AnyArray
) -> Float[Array, "b row"]:
    return _times(block, take(x, at) - origin)


def _times(block: Float[Array, "c b row"], x: Float[AnyArray, "row c"]) -> Float[Array, "b row"]:
    return total(block[k] * x[:, k][None] for k in range(len(block)))


def _at_once(
    blocks: Float[Array, "width c b row"], columns: AnyArray, x: AnyArray, origin: AnyArray
) -> Float[Array, "row b"]:
    """Each entry gathers for itself. XLA would store a gather that several entries share."""
    at = x.shape[1] * columns[:, None, None] + lax.broadcasted_iota(np.int32, blocks.shape, 1)
    return (blocks * (take(x.ravel(), at) - origin.T[None, :, None])).sum((0, 1)).T
