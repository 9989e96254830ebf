"""Which device holds each node of a space, and how a device reaches the nodes of its cells."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfem.core import ALONE, AnyArray, Halo, Team, compiled, if_agreed, segment_sum
from jaxfem.mesh import Partition, SplitPatch
from jaxfem.spaces.numbering import Numbering

NodeValues = Float[AnyArray, "node *shape"]


class Reach(NamedTuple):
    """The nodes of a patch's items, as each device numbers them: its own, and then its ghosts."""

    columns: Int[np.ndarray, "node item"]
    halo: Halo
    used: Int[np.ndarray, " local"]  # The user's number for each, or any that the items have.


class Shares:
    """A node belongs to the first device that has one of its cells.

    Every device has a copy of a node that is one for the whole mesh. Any other share ends with at
    least one node of padding, whose value is zero.
    """

    def __init__(self, partition: Partition, numbering: Numbering | None) -> None:
        """For None, those of the mesh's own points."""
        topology, team = partition.topology, partition.team
        self.team, self._is_global = team, numbering is not None and numbering.is_global
        self.tables = numbering.cell_nodes if numbering else [b.nodes for b in topology.blocks]
        self.count = numbering.count if numbering else len(topology.points)
        self.devices = np.full(self.count, team.size - 1, np.int32)
        for block, table in zip(topology.blocks, self.tables):
            of_cells = partition.devices[block.start : block.start + len(table)]
            for column in table.T:
                np.minimum.at(self.devices, column, of_cells)
        self.positions, self.size = team.deal(self.devices, spare=not self._is_global)
        nodes = np.full(team.size * self.size, 0 if self._is_global else self.count, np.int32)
        nodes[self.positions] = np.arange(self.count)
        self._nodes = team.place_rows(nodes)

    @staticmethod
    def of(partition: Partition, numbering: Numbering | None) -> "Shares":
        """A space on the mesh's own points has theirs, so that the two share their tables."""

        def build() -> Shares:
            topology = partition.topology
            if numbering is not None and numbering.count == len(topology.points):
                pairs = zip(numbering.cell_nodes, topology.blocks)
                if all(np.array_equal(table, block.nodes) for table, block in pairs):
                    return Shares.of(partition, None)
            return Shares(partition, numbering)

        return partition.cache.get(("shares", numbering), build)

    def reach(self, patch: SplitPatch) -> Reach:
        def build() -> Reach:
            nodes = patch.rows(self.tables, patch.own_items).mT
            if self._is_global:
                columns, halo = nodes, Halo(self.team)
            else:
                readers = np.array(self.team.own)[:, None, None]
                columns, halo = Halo.for_items(self.team, self.positions[nodes], readers, self.size)
            used = np.repeat(nodes[:, :1, 0], self.size + halo.size, axis=1)
            for of_device, at, numbers in zip(used, columns, nodes):
                of_device[at] = numbers
            return Reach(self.team.place(list(columns)), halo, self.team.place(list(used)))

        return patch.cache.get(("reach", self), build)

    def inward(self, values: NodeValues) -> Array:
        """From the user's order."""
        values = if_agreed(self.team, values, values, "the values of a field or of a condition")
        return _inward(self.team, self._nodes, values)

    def outward(self, values: NodeValues) -> Array:
        """In the user's order, and whole on every device."""
        return _outward(self.team, self._nodes, values, self.count)


@compiled
def _inward(team: Team, nodes: Array, values: Array) -> Array:
    return team.each(lambda own: jnp.take(values, own, axis=0, fill_value=0))(nodes)


@compiled
def _outward(team: Team, nodes: Array, values: Array, count: int) -> Array:
    spread = team.each(lambda own, at: segment_sum(own, at, count)[None])(values, nodes)
    return team.whole(spread.sum(0))


class Order(NamedTuple):
    """Between the values of some spaces as the user has them, and as an integral takes them."""

    shares: Sequence[Shares] | None  # None if those are the same.

    @staticmethod
    def of(partition: Partition | None, numberings: Sequence[Numbering]) -> "Order":
        return Order(None if partition is None else [Shares.of(partition, n) for n in numberings])

    @property
    def team(self) -> Team:
        return ALONE if self.shares is None else self.shares[0].team

    def inward(self, values: Sequence[NodeValues]) -> tuple[NodeValues, ...]:
        return tuple(values if self.shares is None else map(Shares.inward, self.shares, values))

    def outward(self, values: Sequence[NodeValues]) -> tuple[NodeValues, ...]:
        return tuple(values if self.shares is None else map(Shares.outward, self.shares, values))

    def shapes(self, shapes: Sequence[tuple[int, ...]]) -> tuple[tuple[int, ...], ...]:
        if self.shares is None:
            return tuple(shapes)
        return tuple((s.team.size * s.size, *shape[1:]) for s, shape in zip(self.shares, shapes))
