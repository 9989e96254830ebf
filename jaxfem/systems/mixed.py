"""Everything integer about the matrix of a tuple of spaces.

Each pair of spaces is assembled in blocks, node by node, and these are then spread over one matrix
of single numbers. So nothing as long as the cells' matrices is ever indexed.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from scipy import sparse

from jaxfem.core import ABSENT, add_at, digest, take, vary_alike
from jaxfem.forms import space_key
from jaxfem.linalg import Entries, Layout, LevelEntries, Part, Pattern, couplings, incidence
from jaxfem.spaces import FunctionSpace, numbering_of
from jaxfem.systems.dofmap import DofMap
from jaxfem.systems.structure import Joining, MatrixStructure, Piece


class MixedStructure:
    """The free values of each space follow each other, in the order that it has alone."""

    def __init__(self, spaces: Sequence[FunctionSpace], fixed: Sequence[np.ndarray]) -> None:
        self.parts = list(map(MatrixStructure.of, spaces, fixed))
        self.scalars, units, self.size = [], [], 0  # For each part's values: their rows, or −1.
        for part, start in zip(self.parts, np.cumsum([0, *(V.num_dofs for V in spaces)])):
            nodes, b = part.dofmap.units, part.dofmap.block
            free = part.dofmap.free[nodes]
            units.append((start + b * nodes[:, None] + np.arange(b))[free])
            self.scalars.append(
                np.where(free, self.size + np.cumsum(free).reshape(free.shape) - 1, -1)
            )
            self.size += len(units[-1])
        free = ~np.concatenate([mask.reshape(-1, 1) for mask in fixed])
        self.dofmap = DofMap.of(spaces, free, np.concatenate(units).astype(np.int32))

    @staticmethod
    def of(spaces: Sequence[FunctionSpace], fixed: Sequence[np.ndarray]) -> "MixedStructure":
        key = ("mixed structure", space_key(spaces), digest(list(fixed)))
        return numbering_of(spaces[0]).cache.get(key, lambda: MixedStructure(spaces, fixed))

    @cached_property
    def present(self) -> list[int]:
        """The spaces that have unknowns."""
        return [k for k, part in enumerate(self.parts) if part.size]

    @cached_property
    def _pairs(self) -> list[Piece]:
        def piece(i: int, j: int) -> Piece:
            test, trial = self.parts[i], self.parts[j]
            if i == j:
                return Piece(i, j, test, trial, test.pattern)
            return Piece(
                i, j, test, trial, couplings(test.rows, trial.rows, (test.size, trial.size))
            )

        return [piece(i, j) for i in self.present for j in self.present]

    @cached_property
    def pattern(self) -> Pattern:
        def values_of(k: int) -> sparse.csr_array:
            rows = np.nonzero(self.scalars[k] >= 0)[0].astype(np.int32)
            return incidence([rows[:, None]], self.parts[k].size)

        blocks = [
            values_of(p.test) @ (p.pattern.to_scipy() @ values_of(p.trial).T.tocsr())
            for p in self._pairs
        ]
        count = len(self.present)
        rows = [sparse.hstack(blocks[k : k + count], "csr") for k in range(0, len(blocks), count)]
        return Pattern(sparse.vstack(rows, "csr"))

    def pieces(self, coarse: bool) -> list[Piece]:
        """With `coarse`, the diagonal blocks are also assembled at degree 1."""
        lower = [
            piece._replace(test=k, trial=k)
            for k in self.present
            for piece in self.parts[k].pieces(coarse)[1:]
        ]
        return self._pairs + lower

    def joining(self, coarse: bool) -> Joining:
        pieces = self.pieces(coarse)
        parts = [
            (
                [n for n, p in enumerate(pieces) if p.test == p.trial == k],
                self.parts[k].joining(coarse),
            )
            for k in self.present
        ]
        return _Spreading(self._spreads, self.pattern.size, parts)

    @cached_property
    def _spreads(self) -> list["_Spread"]:
        def spread(piece: Piece) -> _Spread:
            rows, columns = self.scalars[piece.test], self.scalars[piece.trial]
            pattern = piece.pattern
            last_row, last_column = rows.max(1)[pattern.rows], columns.max(1, keepdims=True)
            found = self.pattern.find(last_row, last_column[pattern.columns, 0])
            arrays = (
                found - self.pattern.starts[last_row],
                pattern.rows,
                pattern.columns,
                np.where(rows < 0, ABSENT, self.pattern.starts[rows]),
                np.where(columns < 0, ABSENT, columns - last_column),
            )
            return _Spread(*(x.astype(np.int32, copy=False) for x in arrays))

        return list(map(spread, self._pairs))

    @cached_property
    def layout(self) -> Layout:
        """What a solver may know before the values exist."""
        layouts = [self.parts[k].layout for k in self.present]
        scalars = [self.scalars[k] for k in self.present]
        points = [own.points[np.nonzero(rows >= 0)[0]] for own, rows in zip(layouts, scalars)]
        parts = [
            Part(
                own,
                rows=np.where(rows < 0, self.size, rows).astype(np.int32).ravel(),
                is_global=self.parts[k].numbering.is_global,
            )
            for k, own, rows in zip(self.present, layouts, scalars)
        ]
        kinds, thin = self.dofmap.fields.labels, any(own.thin for own in layouts)
        modes = np.eye(self.dofmap.fields.number)[kinds][:, None]
        return Layout(self.pattern, modes, np.concatenate(points), kinds, thin, parts=parts)


Structure = MatrixStructure | MixedStructure


class _Spread(NamedTuple):
    """Where the numbers of one piece lie. A node's rows are alike, and its columns are adjacent."""

    offsets: Int[np.ndarray, " entry"]  # Of each block's last column, within its rows.
    rows: Int[np.ndarray, " entry"]
    columns: Int[np.ndarray, " entry"]
    starts: Int[np.ndarray, "row b"]
    behind: Int[np.ndarray, "column c"]  # From the node's last column.

    def places(self) -> Int[Array, " number"]:
        starts = take(self.starts, self.rows)[:, :, None]
        behind = take(self.behind, self.columns)[:, None]
        fixed = (starts == ABSENT) | (behind == ABSENT)
        return jnp.where(fixed, ABSENT, starts + self.offsets[:, None, None] + behind).ravel()


class _Spreading(NamedTuple):
    spreads: list[_Spread]
    size: int
    parts: list[tuple[list[int], Joining]]  # The pieces of each diagonal block.

    def __call__(self, sums: list[Entries]) -> LevelEntries:
        entries = vary_alike(jnp.zeros(self.size), sums)
        for spread, blocks in zip(self.spreads, sums):
            entries = add_at(entries, spread.places(), blocks.ravel())
        parts = tuple(join([sums[k] for k in own]) for own, join in self.parts)
        return LevelEntries(entries[:, None, None], None, parts)
