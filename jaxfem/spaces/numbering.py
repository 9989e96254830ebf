"""Which global node each node of each cell is."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jaxfem.core import AnyArray, Static, digest, frozen, namespace, small
from jaxfem.mesh import (
    Interfaces,
    Patch,
    Periodic,
    Topology,
    connect,
    mesh_points_at,
    number_nodes,
    patches_of_sides,
    translates,
)
from jaxfem.reference import (
    ConstantElement,
    FiniteElement,
    Mapping,
    MomentElement,
    QuadratureElement,
    facet_nodes,
    is_continuous,
)
from jaxfem.spaces.orientation import Turn, turn_of, turning_factors


class Numbering(Static):
    """The nodes of one element on each block of a topology."""

    def __init__(
        self, topology: Topology, elements: Sequence[FiniteElement], periodic: Periodic
    ) -> None:
        self.topology, self.elements, self.periodic = topology, tuple(elements), periodic
        if len({element.mapping for element in elements}) > 1:
            raise ValueError(f"the elements of one space must be of one kind, but are {elements}.")
        node_sets = [(element.nodes, element.entity_nodes) for element in elements]
        self.cell_nodes, self.count = number_nodes(topology, node_sets)
        # The mesh point that each node is, or −1.
        self.mesh_points = mesh_points_at(topology, node_sets, self.cell_nodes, self.count)
        on_points = self.is_continuous and (self.mesh_points >= 0).all()
        if on_points and (np.diff(self.mesh_points) < 0).any():
            self._relabel(np.argsort(np.argsort(self.mesh_points)))
        if periodic:
            self._relabel(connect([self._partners(*pair) for pair in periodic], self.count))
        if self.is_global:
            self._relabel(np.zeros(self.count, int))
        self.cell_nodes = [
            block.nodes if np.array_equal(block.nodes, nodes) else frozen(nodes, np.int32)
            for block, nodes in zip(topology.blocks, self.cell_nodes)
        ]

    @staticmethod
    def of(
        topology: Topology, elements: Sequence[FiniteElement], periodic: Periodic
    ) -> "Numbering":
        key = ("numbering", digest(elements, periodic))
        return topology.cache.get(key, lambda: Numbering(topology, elements, periodic))

    def content(self) -> tuple[object, ...]:
        return self.topology, self.elements, self.periodic

    def __repr__(self) -> str:
        return f"{self.count} nodes of {', '.join(map(repr, self.elements))}"

    @property
    def degree(self) -> int:
        return max(element.degree for element in self.elements)

    @property
    def is_continuous(self) -> bool:
        return self.is_global or all(map(is_continuous, self.elements))

    @property
    def mapping(self) -> Mapping:
        return self.elements[0].mapping

    @property
    def has_moments(self) -> bool:
        """Whether its nodes are moments of a vector, and not values."""
        return isinstance(self.elements[0], MomentElement)

    @property
    def is_global(self) -> bool:
        """Whether it has one node for the whole mesh."""
        return isinstance(self.elements[0], ConstantElement)

    @property
    def is_at_rule(self) -> bool:
        """Whether its values exist only at the points of a quadrature rule."""
        return isinstance(self.elements[0], QuadratureElement)

    def _relabel(self, labels: Int[np.ndarray, " node"]) -> None:
        self.count = int(labels.max()) + 1
        self.cell_nodes = [labels[nodes] for nodes in self.cell_nodes]
        old, self.mesh_points = self.mesh_points, np.empty(self.count, int)
        self.mesh_points[labels[::-1]] = old[::-1]

    def _partners(self, first: np.ndarray, second: np.ndarray) -> Int[np.ndarray, "pair 2"]:
        """Pairs of nodes on two sets of facets, one of which is a translate of the other."""
        patches = [self.on_sides(sides) for sides in (first, second)]
        if not all(patches):  # Only `dS` joins these cells, and only if their facets match.
            Interfaces.across(self.topology, first, second)
            return np.zeros((0, 2), int)
        (a, x), (b, y) = (
            [np.concatenate([f(p) for p in own]) for f in (self.ids, self._mark)] for own in patches
        )
        return np.stack([a, b[translates(x, y, "node")[0]]], axis=1)

    def _mark(self, patch: Patch) -> Float[np.ndarray, "item dim"]:
        """The places of nodes, with a last coordinate that tells partners apart."""
        x, element = np.asarray(self._place(patch)), self.elements[patch.block]
        if not isinstance(element, MomentElement):
            return x
        extent = np.ptp(self.topology.points, axis=0).max()
        return np.column_stack([x, extent * (element.partners[patch.sides] < patch.sides)])

    @cached_property
    def turning_factors(self) -> list[Int[np.ndarray, "cell factor node"]] | None:
        """Those of each block's `Turn`, if the nodes are moments."""
        elements = [element for element in self.elements if isinstance(element, MomentElement)]
        if not elements:
            return None
        return turning_factors(self.topology, elements, self.cell_nodes, self.periodic)

    def turn(self, block: int, cells: np.ndarray | slice | int = slice(None)) -> Turn | None:
        factors = self.turning_factors
        return turn_of(self.elements[block], None if factors is None else factors[block][cells])

    def ids(self, patch: Patch) -> Int[np.ndarray, " item"]:
        """The nodes that a patch stands for, whose `sides` are local node numbers."""
        return self.cell_nodes[patch.block][patch.cells, patch.sides]

    def _place(self, patch: Patch, points: AnyArray | None = None) -> Float[AnyArray, "item dim"]:
        block = self.topology.blocks[patch.block]
        nodes = (self.topology.points if points is None else points)[block.nodes[patch.cells]]
        weights = block.element.tabulate(self.elements[patch.block].nodes)[patch.sides]
        return nodes[:, 0] + small.product(weights[:, None], nodes - nodes[:, :1])[:, 0]

    def once_each(self, candidates: Sequence[tuple[Patch, np.ndarray | bool]]) -> list[Patch]:
        """Patches with one (cell, local node) for each node among the cells' masked ones."""
        seen = np.zeros(self.count, bool)
        found = []
        for patch, mask in candidates:
            nodes = self.cell_nodes[patch.block][patch.cells]
            slots = np.flatnonzero(np.broadcast_to(mask, nodes.shape))[::-1]
            slot_of = np.full(self.count, -1)
            slot_of[nodes.ravel()[slots]] = slots
            new = (slot_of >= 0) & ~seen
            seen |= new
            items, local = np.divmod(slot_of[new], nodes.shape[1])
            if len(items):
                found.append(Patch(patch.block, patch.cells[items], local))
        return found

    def on_sides(self, sides: Int[np.ndarray, " facet"]) -> list[Patch]:
        patches = patches_of_sides(self.topology, sides)
        return self.once_each([(p, facet_nodes(self.elements[p.block])[p.sides]) for p in patches])

    @cached_property
    def owners(self) -> list[Patch]:
        """For each node, the first cell that has it."""
        every = [Patch(k, np.arange(len(nodes))) for k, nodes in enumerate(self.cell_nodes)]
        return self.once_each([(patch, True) for patch in every])

    @cached_property
    def pieces(self) -> Int[np.ndarray, " node"]:
        """For each node, the number of the connected piece that it lies in."""
        return connect(self.cell_nodes, self.count)

    def locations(self, points: Float[AnyArray, "point dim"]) -> Float[AnyArray, "node dim"]:
        if (self.mesh_points >= 0).all():
            return points[self.mesh_points]
        xp = namespace(points)
        order = np.argsort(np.concatenate([self.ids(patch) for patch in self.owners]))
        mapped = xp.concatenate([self._place(patch, points) for patch in self.owners])[order]
        return xp.where(self.mesh_points[:, None] >= 0, points[self.mesh_points], mapped)

    @cached_property
    def points(self) -> Float[np.ndarray, "node dim"]:
        """Where the nodes lie on the mesh as first built."""
        return frozen(self.locations(self.topology.points))
