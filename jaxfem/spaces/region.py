"""Where values are wanted and terms are summed: cells, reference points and weights."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfem.core import AnyArray, digest
from jaxfem.mesh import (
    SIDES,
    Block,
    Mesh,
    Patch,
    Topology,
    global_cells,
    has_affine_cells,
    is_affine,
    moved_points,
    topology_of,
)
from jaxfem.reference import entity_cell, on_facets, quadrature, vertex_weights


class Region(NamedTuple):
    """The points `X[side]` in each cell of a patch. A patch without sides uses `X[0]`."""

    mesh: Mesh
    points: Float[AnyArray, "point dim"]  # The mesh's, as `coordinates` gives them.
    patch: Patch
    X: Float[np.ndarray, "side point ref"]
    weights: Float[np.ndarray, " point"] = np.ones(1)

    @staticmethod
    def of_degree(mesh: Mesh, points: AnyArray, patch: Patch, degree: int) -> "Region":
        """A quadrature rule on each cell of the patch or, if it has sides, on each of those."""
        cell = topology_of(mesh).blocks[patch.block].cell
        if patch.sides is None:
            rule = quadrature(cell, degree)
            return Region(mesh, points, patch, rule.points[None], rule.weights)
        rule = quadrature(entity_cell(cell, cell.dim - 1), degree)
        return Region(mesh, points, patch, on_facets(cell, rule.points), rule.weights)

    @property
    def topology(self) -> Topology:
        return topology_of(self.mesh)

    @property
    def block(self) -> Block:
        return self.topology.blocks[self.patch.block]

    @property
    def is_affine(self) -> bool:
        """Whether the Jacobian is constant in each cell. Moved points may come to be any."""
        if is_affine(self.block.element):
            return True
        return moved_points(self.mesh) is None and has_affine_cells(self.topology, self.patch.block)

    @property
    def cells(self) -> Int[np.ndarray, " item"]:
        """As the mesh numbers them."""
        return global_cells(self.topology, self.patch)

    def subset(self, items: np.ndarray | slice) -> "Region":
        return self._replace(patch=self.patch.subset(items))

    def opposite(self) -> list[tuple[Int[np.ndarray, " item"], "Region"]]:
        """For facets of `INTERIOR`, the same points in the cells beyond, by those cells' type."""
        topology, cell, sides = self.topology, self.block.cell, self.patch.sides
        assert sides is not None

        def build() -> list[tuple[np.ndarray, Patch, np.ndarray]]:
            ours, (first, second) = (
                self.cells.astype(np.int64) * SIDES + sides,
                topology.neighbours.T,
            )
            order = np.argsort(first)
            theirs = second[order[np.searchsorted(first, ours, sorter=order)]]
            shares = vertex_weights(cell, self.X[0])[:, cell.facets[0]]
            found = []
            for k, block in enumerate(topology.blocks):
                items, cells, _ = block.among(theirs)
                # A side is here one way in which the facet's vertices lie among the cell's.
                shared = topology.side_vertices(ours[items])
                corners = (block.vertices[cells][:, None] == shared[:, :, None]).argmax(2)
                ways, way = np.unique(corners, axis=0, return_inverse=True)
                found.append((items, Patch(k, cells, way), shares @ block.cell.vertices[ways]))
            return found

        parts = topology.cache.get(("opposite", self.patch, digest(self.X)), build)
        return [(items, self._replace(patch=p, X=X)) for items, p, X in parts if len(items)]
