"""The cells or facets of a place, split by cell type."""

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np
from jaxtyping import Int, Shaped

from jaxfem.core import Static, digest
from jaxfem.mesh.access import members
from jaxfem.mesh.mesh import Mesh
from jaxfem.mesh.partition import Partition
from jaxfem.mesh.places import BOUNDARY, Periodic, Place
from jaxfem.mesh.topology import Topology
from jaxfem.reference import facet_shapes

Index = np.ndarray | slice


class Patch(Static):
    """Some cells of one block, numbered within it. With `sides`, one part of each.

    Where these are interior facets, `beyond` has the cells on their other side.
    """

    def __init__(
        self,
        block: int,
        cells: Int[np.ndarray, " item"],
        sides: Int[np.ndarray, " item"] | None = None,
        beyond: "Patch | None" = None,
    ) -> None:
        self.block, self.beyond = block, beyond
        self.cells = cells.astype(np.int32)
        self.sides = None if sides is None else sides.astype(np.int32)

    def content(self) -> tuple[object, ...]:
        return self.block, self.cells, self.sides, self.beyond

    def subset(self, items: Index) -> "Patch":
        sides = None if self.sides is None else self.sides[items]
        return Patch(
            self.block, self.cells[items], sides, self.beyond and self.beyond.subset(items)
        )

    @cached_property
    def halves(self) -> list["Patch"]:
        """A patch for each of the two cells of the items."""
        assert self.beyond is not None
        return [Patch(self.block, self.cells, self.sides), self.beyond]

    @cached_property
    def item_sides(self) -> Int[np.ndarray, "item *half"] | None:
        if self.beyond is None:
            return self.sides
        return np.stack(cast(list[np.ndarray], [self.sides, self.beyond.sides]), axis=1)

    def rows(
        self, tables: Sequence[Shaped[np.ndarray, "cell ... node"]], items: Index = slice(None)
    ) -> Shaped[np.ndarray, "... node"]:
        """From a table for each block, each item's row. Those of two cells follow each other."""
        rows = [tables[p.block].take(p.cells[items], 0) for p in (self, self.beyond) if p]
        return np.concatenate(rows, axis=-1) if self.beyond else rows[0]


class SplitPatch(Patch):
    """The items of a patch, in an equal share for each device.

    A share is filled up with copies of a true item, on which no computation can newly fail.
    """

    def __init__(
        self, patch: Patch, devices: Int[np.ndarray, " item"], partition: Partition
    ) -> None:
        self.partition, self.team, self._given = partition, partition.team, (patch, devices)
        self.positions, self.share = self.team.deal(devices)  # Of the true items.
        items = np.full((self.team.size, self.share), -1, np.int32)
        items.ravel()[self.positions] = np.arange(len(devices))
        self.is_true = items >= 0
        dealt = patch.subset(np.where(self.is_true, items, items[:, :1].clip(0)).ravel())
        super().__init__(patch.block, dealt.cells, dealt.sides, dealt.beyond)
        self.counts = self.team.place_rows(self.is_true.sum(1, dtype=np.int32))
        sides = self.item_sides
        self.placed_sides = None if sides is None else self.team.place_rows(sides)

    @staticmethod
    def of(patch: Patch, partition: Partition, devices: np.ndarray | None = None) -> "SplitPatch":
        """By default, each item goes to the device of its cell."""

        def build() -> SplitPatch:
            own = partition.devices[global_cells(partition.topology, patch)]
            return SplitPatch(patch, own if devices is None else devices, partition)

        return partition.cache.get(("patch", patch, digest(devices)), build)

    def content(self) -> tuple[object, ...]:
        return *super().content(), self.team

    @cached_property
    def halves(self) -> list[Patch]:
        patch, devices = self._given
        return [SplitPatch.of(half, self.partition, devices) for half in patch.halves]

    @property
    def own_items(self) -> Int[np.ndarray, "device item"]:
        """Those of this process's devices."""
        return np.arange(len(self.cells)).reshape(self.team.size, -1)[self.team.own]


def all_cells(topology: Topology) -> list[Patch]:
    return topology.cache.get(
        "cells", lambda: [Patch(*at) for at in enumerate(topology.local_order)]
    )


def cell_patches(mesh: Mesh, place: Place | None) -> list[Patch]:
    if place is None:
        return all_cells(mesh._topology)
    return patches_of_cells(mesh._topology, members(mesh, place, "cell")["cell"])


def sides_on(mesh: Mesh, place: Place, periodic: Periodic = ()) -> Int[np.ndarray, " facet"]:
    return members(mesh, place, "facet", periodic=periodic)["facet"]


def facet_patches(mesh: Mesh, place: Place | None, periodic: Periodic = ()) -> list[Patch]:
    sides = sides_on(mesh, BOUNDARY if place is None else place, periodic)
    return patches_of_sides(mesh._topology, sides)


def patches_of_cells(topology: Topology, cells: Int[np.ndarray, " cell"]) -> list[Patch]:
    def build() -> list[Patch]:
        chosen = np.zeros(topology.num_cells, bool)
        chosen[cells] = True
        parts = (p.subset(chosen[global_cells(topology, p)]) for p in all_cells(topology))
        return [patch for patch in parts if len(patch.cells)]

    return topology.cache.get(("cells", digest(cells)), build)


def patches_of_sides(topology: Topology, sides: Int[np.ndarray, " facet"]) -> list[Patch]:
    """The facets of a patch have one shape."""
    patches = []
    for k, block in enumerate(topology.blocks):
        _, cells, local = block.among(sides)
        for alike in facet_shapes(block.cell).values():
            patches.append(Patch(k, cells, local).subset(np.isin(local, alike)))
    return [patch for patch in patches if len(patch.cells)]


def global_cells(topology: Topology, patch: Patch) -> Int[np.ndarray, " item"]:
    return patch.cells + topology.blocks[patch.block].start
