"""Which unknowns each cell couples."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from jaxfem.core import Target
from jaxfem.linalg import Pattern, couplings
from jaxfem.spaces import FunctionSpace, Region, numbering_of

CellDofs = list[Int[np.ndarray, "cell dof"]]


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


def entry_slots(rows: CellDofs, columns: CellDofs, pattern: Pattern, region: Region) -> Target:
    """The entry of the pattern that each (test, trial, item) entry of the element matrices adds to.

    A number equal to the count of rows or columns stands for an unknown that is left out.
    """

    patch = region.patch

    def build() -> np.ndarray:
        test, trial = (dofs[patch.block].take(patch.cells, 0) for dofs in (rows, columns))
        return np.moveaxis(pattern.find(test[:, :, None], trial[:, None]), 0, -1).copy()

    return region.picked(pattern.cache.get(("slots", patch), build)), pattern.size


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
