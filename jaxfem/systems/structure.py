"""Everything integer about the matrix of one space with some values fixed."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.linalg import block_diag

from jaxfem.core import Room, digest, padded, replace
from jaxfem.forms import CellDofs, Slots, entry_slots, space_key, with_facets
from jaxfem.linalg import COARSEST, Coarse, Entries, Layout, LevelEntries, Pattern, couplings
from jaxfem.mesh import Partition, Patch, Topology, unmoved
from jaxfem.reference import Mapping, vertex_weights
from jaxfem.spaces import FunctionSpace, Order, Region, at_degree, numbering_of
from jaxfem.systems.dofmap import DofMap
from jaxfem.systems.motions import rigid_motions

_STRETCHED = 8  # In cells this long, only aggregates along the short edges can help.


class Piece(NamedTuple):
    """A matrix of small blocks that the cells are summed into, for one pair of spaces."""

    test: int
    trial: int
    test_rows: "MatrixStructure"
    trial_rows: "MatrixStructure"
    pattern: Pattern
    interpolations: list[Float[np.ndarray, "node vertex"]] | None = None  # If it is at degree 1.
    own_rows: CellDofs | None = None  # If cells share none.

    def interpolation(self, region: Region) -> Float[np.ndarray, "node vertex"] | None:
        """In one item."""
        if self.interpolations is None:
            return None
        return block_diag(*(self.interpolations[half.patch.block] for half in region.halves))

    def slots(self, region: Region) -> Slots:
        rows, columns = (self.own_rows or own.rows for own in (self.test_rows, self.trial_rows))
        return entry_slots([rows], [columns], self.pattern, region)


class Joining(Protocol):
    """From the sums of a structure's pieces to the entries that a solver takes. It is a pytree."""

    def __call__(self, sums: list[Entries]) -> LevelEntries: ...


class Masks(NamedTuple):
    kept: list[Bool[np.ndarray, "entry b b"] | None]  # On each level.

    def padded(self, room: Room) -> "Masks":
        return Masks([x if x is None else padded(x, room("entry", len(x))) for x in self.kept])

    def __call__(self, sums: list[Entries]) -> LevelEntries:
        fine, *coarse = (A if at is None else jnp.where(at, A, 0) for A, at in zip(sums, self.kept))
        return LevelEntries(fine, coarse[0] if coarse else None)


class MatrixStructure:
    """The pattern, and where each cell's entries go. Neighbours are numbered near each other."""

    def __init__(
        self,
        V: FunctionSpace,
        fixed: np.ndarray,
        partition: Partition | None,
        facets: Sequence[Patch],
    ) -> None:
        """Cells are coupled across these `facets`."""
        self.facets = facets
        # What is cached must not keep a traced mesh alive.
        self.space, self.numbering = replace(V, mesh=unmoved(V.mesh)), numbering_of(V)
        self.partition, self.order = partition, Order.of(partition, [self.numbering])
        self.team, free = self.order.team, ~fixed.reshape(-1, math.prod(V.shape))
        units = np.flatnonzero(free.any(1)).astype(np.int32)
        if self.order.shares is not None:
            units = self.team.dealt(units, self.order.shares[0].devices[units], fill=-1)
        self.size = len(units)

        def cell_rows(units: np.ndarray) -> CellDofs:
            row_of = np.full(len(free) + 1, self.size, np.int32)  # Past the end, for a fixed unit.
            row_of[units] = np.arange(self.size)
            return [row_of.take(table) for table in self.numbering.cell_nodes]

        rows = with_facets(cell_rows(units), facets)
        self.pattern = couplings(rows, rows, (self.size, self.size), self.team).with_diagonal()
        if self.size:
            order, matrix = _banded_order(self.pattern), self.pattern.to_scipy()
            units, self.pattern = units[order], self.pattern.alike(matrix[order][:, order])
        self.rows, self.dofmap = cell_rows(units), DofMap.of([V], free, units)

    @staticmethod
    def of(
        V: FunctionSpace, fixed: np.ndarray, partition: Partition | None, facets: Sequence[Patch]
    ) -> "MatrixStructure":
        key = ("structure", space_key([V]), digest(fixed, facets))
        cache = (partition or numbering_of(V)).cache
        return cache.get(key, lambda: MatrixStructure(V, fixed, partition, facets))

    @cached_property
    def on_devices(self) -> DofMap:
        """The map that a solve uses. `dofmap` is the host's, for values in the user's order."""
        return self.dofmap.on_devices(self.order)

    def pieces(self, coarse: bool) -> list[Piece]:
        """With `coarse`, the matrix is also assembled at degree 1 or, for fluxes, cell by cell."""
        own = [Piece(0, 0, self, self, self.pattern)]
        if coarse and self.is_of_fluxes:
            own.append(self._apart)
        if coarse and self.layout.coarse is not None and (linear := self.linear) is not None:
            own.append(Piece(0, 0, linear, linear, linear.pattern, self.interpolations))
        return own

    @property
    def is_of_fluxes(self) -> bool:
        """Whether hybridisation can take its cells apart."""
        is_plain = self.dofmap.block == 1 and not (self.facets or self.team.is_split)
        return is_plain and self.numbering.mapping == Mapping.CONTRAVARIANT

    @cached_property
    def _apart(self) -> Piece:
        starts = np.cumsum([0, *(table.size for table in self.rows)])
        rows = [k + np.arange(t.size).reshape(t.shape) for k, t in zip(starts, self.rows)]
        return Piece(0, 0, self, self, couplings(rows, rows, (starts[-1],) * 2), own_rows=rows)

    def joining(self, coarse: bool) -> "Joining":
        return Masks([piece.test_rows.kept for piece in self.pieces(coarse)])

    @cached_property
    def kept(self) -> Bool[np.ndarray, "entry b b"] | None:
        """A fixed component of a free node keeps its diagonal alone. None if there is no such."""
        free, pattern = self.dofmap.free[self.dofmap.units], self.pattern
        if free[self.dofmap.units >= 0].all():
            return None
        kept = free[pattern.rows][:, :, None] & free[pattern.columns][:, None, :]
        kept[pattern.diagonal] |= np.eye(self.dofmap.block, dtype=bool)
        return pattern.place(kept)

    @cached_property
    def layout(self) -> Layout:
        """What a solver may know before the values exist."""
        dofmap, points = self.dofmap, self.numbering.points
        modes = np.asarray(rigid_motions([self.space], [points], dofmap))
        kinds = np.zeros(self.size, np.int32)
        thin = dofmap.block > 1 and _is_thin(self.numbering.topology)
        present = dofmap.units >= 0 if self.team.is_split else None
        return Layout(
            self.pattern, modes, points[dofmap.units], kinds, thin, self._coarse(), present=present
        )

    @cached_property
    def interpolations(self) -> list[Float[np.ndarray, "node vertex"]]:
        """On each block, the degree-1 basis at the element's nodes."""
        weights = [
            vertex_weights(element.cell, element.nodes) for element in self.numbering.elements
        ]
        return [np.where(np.abs(w) < 1e-13, 0, w) for w in weights]

    @cached_property
    def linear(self) -> "MatrixStructure | None":
        """That of the same problem at degree 1, where that is a smaller part of it."""
        fine = self.numbering
        corners = [list(element.entity_nodes[0].values()) for element in fine.elements]
        has_vertices = all(len(nodes) == 1 for block in corners for nodes in block)
        if fine.degree < 2 or not has_vertices or stretch_of(fine.topology) > _STRETCHED:
            return None
        W = at_degree(self.space, 1)
        fixed = np.empty((W.num_nodes, self.dofmap.block), bool)
        for coarse, nodes, local in zip(numbering_of(W).cell_nodes, fine.cell_nodes, corners):
            fixed[coarse] = ~self.dofmap.free[nodes[:, np.ravel(local)]]
        return None if fixed.all() else MatrixStructure(W, fixed, self.partition, self.facets)

    def _coarse(self) -> Coarse | None:
        if self.size * self.dofmap.block <= COARSEST or (linear := self.linear) is None:
            return None
        parts, owned = [], np.append(self.team.owns(self.size), False)
        for patch in self.numbering.owners:
            weights = self.interpolations[patch.block][patch.sides]
            columns = linear.rows[patch.block][patch.cells]
            own = self.rows[patch.block][patch.cells, patch.sides]
            rows = np.broadcast_to(own[:, None], columns.shape)
            keep = (weights != 0) & owned[rows] & (columns < linear.size)
            parts.append((weights[keep], rows[keep], columns[keep]))
        weights, *at = map(np.concatenate, zip(*parts))
        P = sparse.csr_array((weights, tuple(at)), shape=(self.size, linear.size))
        sweeps = min(self.numbering.degree - 1, 4)
        return Coarse(linear.layout, self.pattern.alike(P), P.data, sweeps)


def _banded_order(pattern: Pattern) -> Int[np.ndarray, " row"]:
    """Each device's rows among themselves."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    team, matrix = pattern.team, pattern.to_scipy()
    shares = [
        own.start + reverse_cuthill_mckee(matrix[own, own] if team.is_split else matrix, True)
        for own in team.spans(pattern.shape[0])
    ]
    return np.concatenate(team.shared(shares))


def stretch_of(topology: Topology) -> float:
    """The longest edge of a typical cell, over its shortest."""
    ratios = []
    for block in topology.blocks:
        cells = block.nodes[:: 1 + len(block.nodes) // 2000]
        ends = topology.points[cells[:, np.array(block.cell.topology[1])]]
        lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
        ratios.append(lengths.max(1) / lengths.min(1))
    return float(np.median(np.concatenate(ratios)))


def _is_thin(topology: Topology) -> bool:
    """Whether the cells are flat, or the body is only a few of them thick."""
    exposed = len(np.unique(topology.boundary.vertices)) / len(
        np.unique(np.concatenate([b.vertices.ravel() for b in topology.blocks]))
    )
    return exposed > 0.4 or stretch_of(topology) > 4
