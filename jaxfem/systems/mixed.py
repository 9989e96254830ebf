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

from jaxfem.core import ABSENT, Halo, Room, add_at, digest, padded, take, vary_alike
from jaxfem.forms import Links, linked_patches, space_key, with_facets
from jaxfem.linalg import (
    Entries,
    Layout,
    LevelEntries,
    Part,
    Pattern,
    couplings,
    incidence,
    pattern_on,
)
from jaxfem.mesh import Partition
from jaxfem.spaces import FunctionSpace, Order, numbering_of
from jaxfem.systems.auxiliary import with_auxiliary
from jaxfem.systems.dofmap import DofMap
from jaxfem.systems.structure import Joining, MatrixStructure, Piece


class MixedStructure:
    """On each device the free values of each space follow each other, in its own order."""

    def __init__(
        self,
        spaces: Sequence[FunctionSpace],
        fixed: Sequence[np.ndarray],
        partition: Partition | None,
        links: Links,
    ) -> None:
        self.links = links
        self.parts = [
            MatrixStructure.of(V, mask, partition, linked_patches(links, k, k))
            for k, (V, mask) in enumerate(zip(spaces, fixed))
        ]
        self.order = Order.of(partition, list(map(numbering_of, spaces)))
        self.team, units, devices = self.order.team, [], []
        for part, start in zip(self.parts, np.cumsum([0, *(V.num_dofs for V in spaces)])):
            rows, components = np.nonzero(part.dofmap.free_rows)
            units.append(start + part.dofmap.block * part.dofmap.units[rows] + components)
            devices.append(rows * self.team.size // max(part.size, 1))
        self.positions, share = self.team.deal(np.concatenate(devices))
        self.size, ends = self.team.size * share, np.cumsum(list(map(len, units)))
        self.scalars = []  # For each part's values: their rows, or −1.
        for part, rows in zip(self.parts, np.split(self.positions, ends[:-1])):
            self.scalars.append(np.full((part.size, part.dofmap.block), -1))
            self.scalars[-1][part.dofmap.free_rows] = rows
        free = ~np.concatenate([mask.reshape(-1, 1) for mask in fixed])
        by_row = self._by_row(np.concatenate(units).astype(np.int32), fill=-1)
        self.dofmap = DofMap.of(spaces, free, by_row)

    @staticmethod
    def of(
        spaces: Sequence[FunctionSpace],
        fixed: Sequence[np.ndarray],
        partition: Partition | None,
        links: Links,
    ) -> "MixedStructure":
        key = ("mixed structure", space_key(spaces), digest(list(fixed)), links)
        cache = (partition or numbering_of(spaces[0])).cache
        return cache.get(key, lambda: MixedStructure(spaces, fixed, partition, links))

    def _by_row(self, values: np.ndarray, fill: int) -> np.ndarray:
        """From one for each free value of each space in turn."""
        rows = np.full((self.size, *values.shape[1:]), fill, values.dtype)
        rows[self.positions] = values
        return rows

    @cached_property
    def on_devices(self) -> DofMap:
        return self.dofmap.on_devices(self.order)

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
            facets = linked_patches(self.links, i, j)
            rows, columns = (with_facets(part.rows, facets) for part in (test, trial))
            pattern = couplings(rows, columns, (test.size, trial.size), self.team)
            return Piece(i, j, test, trial, pattern)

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
        matrix = sparse.vstack(rows, "csr")
        if self.team.is_split:
            placing = incidence([self.positions[:, None]], self.size)
            matrix = placing.T.tocsr() @ matrix @ placing
        return pattern_on(self.team, matrix).with_diagonal()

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
        return _Spreading(self._spreads, self.pattern.room, parts)

    @cached_property
    def _spreads(self) -> list["_Spread"]:
        def spread(piece: Piece) -> _Spread:
            rows, columns = self.scalars[piece.test], self.scalars[piece.trial]
            pattern = piece.pattern
            last_row, last_column = rows.max(1)[pattern.rows], columns.max(1, keepdims=True)
            found = self.pattern.find(last_row, last_column[pattern.columns, 0])
            offsets, (local, halo) = found - self.pattern.starts[last_row], pattern.local_columns
            starts = np.where(rows < 0, ABSENT, self.pattern.local(self.pattern.starts[rows]))
            behind = np.where(columns < 0, ABSENT, columns - last_column).astype(np.int32)
            return _Spread(
                offsets=pattern.place(offsets),
                rows=pattern.place(pattern.local_rows),
                columns=pattern.place(local),
                starts=self.team.place_rows(starts),
                behind=self.team.place_rows(behind),
                halo=halo,
            )

        return list(map(spread, self._pairs))

    @cached_property
    def layout(self) -> Layout:
        """What a solver may know before the values exist."""
        layouts = [with_auxiliary(self.parts[k]) for k in self.present]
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
        modes = np.eye(self.dofmap.fields.number)[kinds][:, None] * self.dofmap.free_rows[..., None]
        present = self.dofmap.units >= 0 if self.team.is_split else None
        places = self._by_row(np.concatenate(points), fill=0)
        return Layout(self.pattern, modes, places, kinds, thin, parts=parts, present=present)


Structure = MatrixStructure | MixedStructure


class _Spread(NamedTuple):
    """Where the numbers of one piece lie. A node's rows are alike, and its columns are adjacent."""

    offsets: Int[np.ndarray, " entry"]  # Of each block's last column, within its rows.
    rows: Int[np.ndarray, " entry"]
    columns: Int[np.ndarray, " entry"]
    starts: Int[np.ndarray, "row b"]
    behind: Int[np.ndarray, "column c"]  # From the node's last column.
    halo: Halo  # Of the columns.

    def padded(self, room: Room) -> "_Spread":
        """The new entries are zero, so it does not matter where they go."""
        size = room("entry", len(self.rows))
        offsets, rows, columns = (padded(x, size) for x in (self.offsets, self.rows, self.columns))
        starts, behind = (padded(x, room("row", len(x))) for x in (self.starts, self.behind))
        return _Spread(offsets, rows, columns, starts, behind, self.halo)

    def places(self) -> Int[Array, " number"]:
        starts = take(self.starts, self.rows)[:, :, None]
        behind = self.halo.take(self.behind, self.columns)[:, None]
        fixed = (starts == ABSENT) | (behind == ABSENT)
        return jnp.where(fixed, ABSENT, starts + self.offsets[:, None, None] + behind).ravel()


class _Spreading(NamedTuple):
    spreads: list[_Spread]
    size: int
    parts: list[tuple[list[int], Joining]]  # The pieces of each diagonal block.

    def padded(self, room: Room) -> "_Spreading":
        parts = [(own, room.fill(join)) for own, join in self.parts]
        return _Spreading(room.fill(self.spreads), room("entry", self.size), parts)

    def __call__(self, sums: list[Entries]) -> LevelEntries:
        def own_entries(spreads: list[_Spread], sums: list[Entries]) -> Array:
            entries = vary_alike(jnp.zeros(self.size), sums)
            for spread, blocks in zip(spreads, sums):
                entries = add_at(entries, spread.places(), blocks.ravel())
            return entries

        entries = self.spreads[0].halo.team.each(own_entries)(self.spreads, sums)
        parts = tuple(join([sums[k] for k in own]) for own, join in self.parts)
        return LevelEntries(entries[:, None, None], None, parts)
