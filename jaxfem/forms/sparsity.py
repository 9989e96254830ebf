"""Which unknowns each cell couples."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxfem.core import ABSENT, NO_HALO, AnyArray, Halo, is_traced
from jaxfem.linalg import Pattern, SplitPattern, couplings
from jaxfem.mesh import SplitPatch
from jaxfem.spaces import FunctionSpace, Region, numbering_of

CellDofs = list[Int[np.ndarray, "cell dof"]]


class Slots(NamedTuple):
    """The sum that each term of each item is added to. Those of padding are past the last."""

    indices: Int[AnyArray, "... item"]
    size: int  # The sums that are a device's own. Its ghosts follow.
    halo: Halo = NO_HALO


def cell_dofs(spaces: Sequence[FunctionSpace]) -> CellDofs:
    """For each block, the positions of a cell's values in those of the spaces laid end to end."""
    parts, start = [], 0
    for V in spaces:
        components = np.arange(size := math.prod(V.shape), dtype=np.int32)
        tables = numbering_of(V).cell_nodes
        parts.append(
            [(start + size * t[..., None] + components).reshape(len(t), -1) for t in tables]
        )
        start += V.num_dofs
    return [np.concatenate(block, axis=1) for block in zip(*parts)]


def entry_slots(rows: CellDofs, columns: CellDofs, pattern: Pattern, region: Region) -> Slots:
    """The entry of the pattern that each (test, trial, item) entry of the element matrices adds to.

    A number equal to the count of rows or columns stands for an unknown that is left out.
    """
    patch, team = region.patch, pattern.team

    def pairs(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        test, trial = (dofs[patch.block].take(cells, 0) for dofs in (rows, columns))
        return test[..., None], trial[..., None, :]

    def table(cells: np.ndarray) -> np.ndarray:
        return np.moveaxis(pattern.positions(*pairs(cells)), 0, -1).copy()

    def split(pattern: SplitPattern, patch: SplitPatch) -> Slots:
        found, halo = pattern.reach(*pairs(patch.own_cells), np.reshape(team.own, (-1, 1, 1, 1)))
        found[~patch.is_true[team.own]] = ABSENT
        return Slots(team.place(list(np.moveaxis(found, 1, -1))), pattern.room, halo)

    if isinstance(pattern, SplitPattern) and isinstance(patch, SplitPatch):
        return pattern.cache.get(("slots", patch), lambda: split(pattern, patch))
    if team.is_split and not is_traced(cells := region.picked(patch.cells)):
        return Slots(table(cells), team.size * pattern.room)  # Single points need no whole table.
    slots = pattern.cache.get(("slots", patch), lambda: table(patch.cells))
    return Slots(region.picked(slots), team.size * pattern.room)


def whole_pattern(
    test: Sequence[FunctionSpace], trial: Sequence[FunctionSpace]
) -> tuple[CellDofs, CellDofs, Pattern]:
    """The rows, the columns and the pattern for all values of the spaces, in the user's order."""

    def build() -> tuple[CellDofs, CellDofs, Pattern]:
        rows, columns = cell_dofs(test), cell_dofs(trial)
        shape = sum(V.num_dofs for V in test), sum(V.num_dofs for V in trial)
        return rows, columns, couplings(rows, columns, shape)

    return numbering_of(test[0]).cache.get(("pattern", space_key(test), space_key(trial)), build)


def space_key(spaces: Sequence[FunctionSpace]) -> tuple[tuple[bytes, tuple[int, ...]], ...]:
    return tuple((numbering_of(V).digest, V.shape) for V in spaces)
