"""Where values are wanted and terms are summed: cells, reference points and weights."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfem.core import ALONE, AnyArray, Team, namespace
from jaxfem.mesh import (
    Block,
    Mesh,
    Partition,
    Patch,
    SplitPatch,
    Topology,
    global_cells,
    has_affine_cells,
    is_affine,
    moved_points,
    topology_of,
)
from jaxfem.reference import centre, facet_shape, facet_ways, on_facets, quadrature, vertex_weights

# Some items of a region, and the number of each among the items of a part on its own device.
Places = tuple[Int[np.ndarray, " item"], Int[np.ndarray, " item"]]


class Spots(NamedTuple):
    """Single points, each in one of a patch's cells. Which one may be traced."""

    items: Int[AnyArray, " spot"]
    weights: Float[AnyArray, " spot"]


class Region(NamedTuple):
    """The points `X[side]` in each cell of a patch. A patch without sides uses `X[0]`.

    With `spots`, those are the items, and each is a side of its own. `X` may then be traced.
    If the patch has cells `beyond` its facets, the same points lie at `beyond[side]` in those.
    """

    mesh: Mesh
    points: Float[AnyArray, "point dim"]  # The mesh's, as `coordinates` gives them.
    patch: Patch
    X: Float[np.ndarray, "side point ref"]
    weights: Float[np.ndarray, " point"] = np.ones(1)
    spots: Spots | None = None
    beyond: Float[np.ndarray, "side point ref"] | None = None
    inside: bool = False  # Whether what jumps at a point is taken as its limit from the cell.

    @staticmethod
    def of_degree(mesh: Mesh, points: AnyArray, patch: Patch, degree: int) -> "Region":
        """A quadrature rule on each cell of the patch or, if it has sides, on each of those."""
        cell = topology_of(mesh).blocks[patch.block].cell
        if patch.sides is None:
            rule = quadrature(cell, degree)
            return Region(mesh, points, patch, rule.points[None], rule.weights)
        shape = facet_shape(cell, patch.sides[0])
        rule = quadrature(shape, degree)
        region = Region(mesh, points, patch, on_facets(cell, shape, rule.points), rule.weights)
        if patch.beyond is None:
            return region
        other = topology_of(mesh).blocks[patch.beyond.block].cell
        corners = other.vertices[facet_ways(other, shape)]
        return region._replace(beyond=vertex_weights(shape, rule.points) @ corners)

    @property
    def halves(self) -> list["Region"]:
        """Itself or, if its items have two cells, a region for each."""
        if self.beyond is None:
            return [self]
        return [
            self._replace(patch=patch, X=X, beyond=None, inside=True)
            for patch, X in zip(self.patch.halves, (self.X, self.beyond))
        ]

    def inward(self, share: float) -> "Region":
        """With the points moved this share of the way to the middle of the cell."""
        return self._replace(X=self.X + share * (centre(self.block.cell) - self.X), inside=False)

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
    def team(self) -> Team:
        return self.patch.team if isinstance(self.patch, SplitPatch) else ALONE

    def split(self, partition: Partition | None) -> "Region":
        """With each item on the device of its cell. Single points stay whole on every device."""
        if partition is None or self.spots is not None:
            return self
        return self._replace(patch=SplitPatch.of(self.patch, partition))

    @property
    def sides(self) -> Int[np.ndarray, "item *half"] | None:
        if isinstance(self.patch, SplitPatch):
            return self.patch.placed_sides
        if self.spots is None:
            return self.patch.item_sides
        return np.arange(len(self.X), dtype=np.int32)

    @property
    def cells(self) -> Int[np.ndarray, " item"]:
        """As the mesh numbers them."""
        return self.picked(global_cells(self.topology, self.patch))

    def picked(self, table: Int[np.ndarray, "... cell"]) -> Int[np.ndarray, "... item"]:
        """From a column for each of the patch's cells, one for each item."""
        if self.spots is None:
            return table
        return namespace(self.spots.items).take(table, self.spots.items, axis=-1)

    def subset(self, items: np.ndarray | slice) -> "Region":
        if self.spots is None:
            return self._replace(patch=self.patch.subset(items))
        return self._replace(X=self.X[items], spots=Spots(*(x[items] for x in self.spots)))

    def dealt(
        self, parts: Sequence[tuple[Int[np.ndarray, " item"], "Region"]]
    ) -> tuple[list["Region"], list[Places]]:
        """Regions that each stand for some of these items, put on the devices of those."""
        if not isinstance(whole := self.patch, SplitPatch):
            return [part for _, part in parts], [(at, np.arange(len(at))) for at, _ in parts]
        split = [
            SplitPatch.of(part.patch, whole.partition, at // whole.share) for at, part in parts
        ]
        return (
            [part._replace(patch=own) for (_, part), own in zip(parts, split)],
            [(at, own.positions % own.share) for (at, _), own in zip(parts, split)],
        )
