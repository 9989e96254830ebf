"""Everything integer about the matrix of some spaces with some values fixed."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from jaxfem.core import Target, digest, replace
from jaxfem.forms import CellDofs, cell_dofs, entry_slots, space_key
from jaxfem.linalg import Coarse, Layout, Pattern, couplings
from jaxfem.mesh import Patch, Topology, unmoved
from jaxfem.reference import vertex_weights
from jaxfem.spaces import FunctionSpace, at_degree_one, numbering_of
from jaxfem.systems.dofmap import DofMap
from jaxfem.systems.motions import rigid_motions


class MatrixStructure:
    """The pattern, and where each cell's entries go. Neighbours are numbered near each other."""

    def __init__(self, spaces: Sequence[FunctionSpace], fixed: Sequence[np.ndarray]) -> None:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        # What is cached must not keep a traced mesh alive.
        self.spaces = [replace(V, mesh=unmoved(V.mesh)) for V in spaces]
        self.numbering, single = numbering_of(spaces[0]), len(spaces) == 1
        block = math.prod(spaces[0].shape) if single else 1
        cell_units = self.numbering.cell_nodes if single else cell_dofs(spaces)
        free = ~np.concatenate([mask.reshape(-1, block) for mask in fixed])
        units = np.flatnonzero(free.any(1)).astype(np.int32)
        self.size = len(units)

        def cell_rows(units: np.ndarray) -> CellDofs:
            row_of = np.full(len(free), self.size, np.int32)  # One past the end, for a fixed unit.
            row_of[units] = np.arange(self.size)
            return [row_of.take(table) for table in cell_units]

        rows = cell_rows(units)
        self.pattern = couplings(rows, rows, (self.size, self.size))
        if self.size:
            order = reverse_cuthill_mckee(self.pattern.to_scipy(), symmetric_mode=True)
            units, self.pattern = units[order], Pattern(self.pattern.to_scipy()[order][:, order])
        self.rows, self.dofmap = cell_rows(units), DofMap.of(spaces, free, units)

    @staticmethod
    def of(spaces: Sequence[FunctionSpace], fixed: Sequence[np.ndarray]) -> "MatrixStructure":
        key = ("structure", space_key(spaces), digest(list(fixed)))
        return numbering_of(spaces[0]).cache.get(key, lambda: MatrixStructure(spaces, fixed))

    def slots(self, patch: Patch) -> Target:
        return entry_slots(self.rows, self.rows, self.pattern, patch)

    @cached_property
    def kept(self) -> Bool[np.ndarray, "entry b b"] | None:
        """A fixed component of a free node keeps its diagonal alone. None if there is no such."""
        free, pattern = self.dofmap.free[self.dofmap.units], self.pattern
        if free.all():
            return None
        kept = free[pattern.rows][:, :, None] & free[pattern.columns][:, None, :]
        kept[pattern.diagonal] |= np.eye(self.dofmap.block, dtype=bool)
        return kept

    @cached_property
    def layout(self) -> Layout:
        """What a solver may know before the values exist."""
        dofmap, places = self.dofmap, [numbering_of(V).points for V in self.spaces]
        kinds = dofmap.fields.labels[:: dofmap.block]
        if len(self.spaces) == 1:
            points, modes = places[0], rigid_motions(self.spaces, places, dofmap)
        else:
            each_value = [np.repeat(x, math.prod(V.shape), 0) for x, V in zip(places, self.spaces)]
            points, modes = np.concatenate(each_value), np.eye(dofmap.fields.number)[kinds][:, None]
        return Layout(self.pattern, np.asarray(modes), points[dofmap.units], kinds, self._coarse)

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
        if len(self.spaces) > 1 or fine.degree < 2 or not has_vertices or _stretched(fine.topology):
            return None
        W = at_degree_one(self.spaces[0])
        fixed = np.empty((W.num_nodes, self.dofmap.block), bool)
        for coarse, nodes, local in zip(numbering_of(W).cell_nodes, fine.cell_nodes, corners):
            fixed[coarse] = ~self.dofmap.free[nodes[:, np.ravel(local)]]
        return None if fixed.all() else MatrixStructure([W], [fixed])

    def _coarse(self) -> Coarse | None:
        if (linear := self.linear) is None:
            return None
        parts = []
        for patch in self.numbering.owners:
            weights = self.interpolations[patch.block][patch.sides]
            columns = linear.rows[patch.block][patch.cells]
            own = self.rows[patch.block][patch.cells, patch.sides]
            rows = np.broadcast_to(own[:, None], columns.shape)
            keep = (weights != 0) & (rows < self.size) & (columns < linear.size)
            parts.append((weights[keep], rows[keep], columns[keep]))
        weights, *at = map(np.concatenate, zip(*parts))
        P = sparse.csr_array((weights, tuple(at)), shape=(self.size, linear.size))
        return Coarse(linear.layout, Pattern(P), P.data, sweeps=min(self.numbering.degree - 1, 4))


def _stretched(topology: Topology) -> bool:
    """Whether many cells are so long that only aggregates along their short edges can help."""
    ratios = []
    for block in topology.blocks:
        cells = block.nodes[:: 1 + len(block.nodes) // 2000]
        ends = topology.points[cells[:, np.array(block.cell.topology[1])]]
        lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
        ratios.append(lengths.max(1) / lengths.min(1))
    return bool(np.median(np.concatenate(ratios)) > 8)
