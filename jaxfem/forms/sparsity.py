"""Which unknowns each cell couples."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from jaxfem.linalg import Pattern, couplings
from jaxfem.mesh import Patch
from jaxfem.spaces import FunctionSpace, numbering_of

Tables = list[Int[np.ndarray, "cell dof"]]


def cell_dofs(spaces: Sequence[FunctionSpace]) -> Tables:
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


class Sparsity:
    """A pattern, and the entry of it that each entry of each element matrix adds to.

    A number equal to the count of rows or columns stands for an unknown that is left out.
    """

    def __init__(self, rows: Tables, columns: Tables, pattern: Pattern) -> None:
        self.rows, self.columns, self.pattern = rows, columns, pattern

    @staticmethod
    def of(test: Sequence[FunctionSpace], trial: Sequence[FunctionSpace]) -> "Sparsity":
        def build() -> Sparsity:
            rows, columns = cell_dofs(test), cell_dofs(trial)
            shape = sum(V.num_dofs for V in test), sum(V.num_dofs for V in trial)
            return Sparsity(rows, columns, couplings(rows, columns, shape))

        return numbering_of(test[0]).cache.get(
            ("sparsity", space_key(test), space_key(trial)), build
        )

    def slots(self, patch: Patch) -> Int[np.ndarray, "test trial item"]:
        def build() -> np.ndarray:
            rows, columns = (t[patch.block].take(patch.cells, 0) for t in (self.rows, self.columns))
            return np.moveaxis(self.pattern.find(rows[:, :, None], columns[:, None]), 0, -1).copy()

        return self.pattern.cache.get(("slots", patch), build)


def space_key(spaces: Sequence[FunctionSpace]) -> tuple[tuple[bytes, tuple[int, ...]], ...]:
    return tuple((numbering_of(V).digest, V.shape) for V in spaces)
