"""Uniform refinement that keeps the geometry, the groups and the numbers of the old points."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
from jaxtyping import Int

from jaxfem.core import AnyArray, MeshError, check_size, frozen, namespace
from jaxfem.mesh.cell_types import geometry_element, type_name
from jaxfem.mesh.entities import mesh_points_at, number_nodes
from jaxfem.mesh.geometry import positions
from jaxfem.mesh.places import GroupName, Groups
from jaxfem.mesh.spans import EdgeKeys, Span, edge_ends, edges_of, parts_of_edges
from jaxfem.mesh.topology import SIDES, Block, Topology
from jaxfem.reference import (
    Cut,
    halves,
    lagrange_nodes,
    nodes_by_entity,
    parent_facets,
    positions_in,
)


class Descendants(Protocol):
    """What the cells and the sides of a topology are cut into."""

    @property
    def topology(self) -> Topology: ...

    def cells(self, cells: Int[np.ndarray, " cell"]) -> Int[np.ndarray, " child"]: ...

    def sides(self, sides: Int[np.ndarray, " facet"]) -> Int[np.ndarray, " part"]: ...

    def edges(self, edges: EdgeKeys, fine: Topology) -> EdgeKeys: ...


class Children:
    """The cells that cuts of blocks make, numbered type by type, cut by cut and parent by parent.

    Each cut comes with the number of its block, and the type of its cells.
    """

    def __init__(self, topology: Topology, cuts: Sequence[tuple[int, str, Cut]]) -> None:
        types = [name for _, name, _ in cuts]
        self.topology, self.cuts = topology, sorted(cuts, key=lambda cut: types.index(cut[1]))

    def _numbered(self) -> Iterator[tuple[Block, Cut, int]]:
        """Each cut with its block, and the number of its first cell."""
        start = 0
        for k, _, cut in self.cuts:
            yield (block := self.topology.blocks[k]), cut, start
            start += len(block.nodes) * len(cut.corners)

    def nodes(
        self, lattices: Sequence[np.ndarray], tables: Sequence[np.ndarray]
    ) -> dict[str, Int[np.ndarray, "child node"]]:
        """By type, from each block's reference points and their numbers in each of its cells."""
        found = defaultdict(list)
        for k, name, cut in self.cuts:
            local = positions_in(lattices[k], cut.nodes(geometry_element(name).nodes))
            found[name].append(tables[k][:, local].reshape(-1, local.shape[1]))
        return {name: np.concatenate(parts) for name, parts in found.items()}

    def parents(self) -> Int[np.ndarray, " child"]:
        found = [
            np.repeat(block.start + np.arange(len(block.nodes)), len(cut.corners))
            for block, cut, _ in self._numbered()
        ]
        return np.concatenate(found)

    def cells(self, cells: Int[np.ndarray, " cell"]) -> Int[np.ndarray, " child"]:
        """Those of these cells."""
        found = []
        for block, cut, start in self._numbered():
            (_, own, _), count = block.among(cells * SIDES), len(cut.corners)
            found.append((start + own[:, None] * count + np.arange(count)).ravel())
        return np.concatenate(found)

    def sides(self, sides: Int[np.ndarray, " facet"]) -> Int[np.ndarray, " part"]:
        """The sides that these split into."""
        found = []
        for block, cut, start in self._numbered():
            _, cells, local = block.among(sides)
            which, child, side = np.nonzero(parent_facets(block.cell, cut) == local[:, None, None])
            found.append((start + cells[which] * len(cut.corners) + child) * SIDES + side)
        return np.sort(np.concatenate(found))

    def edges(self, edges: EdgeKeys, fine: Topology) -> EdgeKeys:
        """The edges of the `fine` cells that these split into."""
        found = []
        for block, cut, start in self._numbered():
            cells, count = np.flatnonzero(np.isin(edges_of(block), edges).any(1)), len(cut.corners)
            own = next(b for b in reversed(fine.blocks) if b.start <= start)
            children = (start - own.start + cells[:, None] * count + np.arange(count)).ravel()
            corners = np.tile(cut.corners, (len(cells), 1, 1))
            found.append(
                parts_of_edges(edges, (block, cells.repeat(count)), (own, children), corners)
            )
        return np.unique(np.concatenate(found))


def refine(
    topology: Topology, groups: Groups, moved: AnyArray | None, times: int
) -> tuple[Topology, Groups, AnyArray | None]:
    """Without pyramids, cell i becomes the cells from i * 2ᵈ on, `times` over."""
    nodes = sum(block.nodes.size for block in topology.blocks)
    check_size(nodes * 2 ** (topology.dim * min(times, 64)), "cell nodes", MeshError)
    degree = max(block.element.degree for block in topology.blocks)
    for _ in range(times):
        cuts = [
            (k, type_name(cut.cell, degree), cut)
            for k, block in enumerate(topology.blocks)
            for cut in halves(block.cell)
        ]
        topology, moved = _split(children := Children(topology, cuts), degree, moved)
        groups = inherited(children, groups, topology)
    return topology, groups, moved


def _split(
    children: Children, degree: int, moved: AnyArray | None
) -> tuple[Topology, AnyArray | None]:
    topology = children.topology
    blocks = topology.blocks
    if len({block.cell for block in blocks}) < len(blocks):
        raise MeshError("cannot refine a mesh that has one shape of cell in two types.")
    lattices = [lagrange_nodes(block.cell, 2 * degree, "equispaced") for block in blocks]
    node_sets = [(X, nodes_by_entity(block.cell, X)) for block, X in zip(blocks, lattices)]
    tables, count = number_nodes(topology, node_sets)
    number = mesh_points_at(topology, node_sets, tables, count)
    is_new = number < 0
    number[is_new] = len(topology.points) + np.arange(is_new.sum())
    source = np.empty(count, np.int64)
    every = np.concatenate([table.ravel() for table in tables])
    source[every] = np.arange(len(every))

    def carry(points: AnyArray) -> AnyArray:
        xp = namespace(points)
        mapped = [
            positions(points[block.nodes], block.element.tabulate(X)).reshape(-1, points.shape[1])
            for block, X in zip(blocks, lattices)
        ]
        return xp.concatenate([points, xp.concatenate(mapped)[source[is_new]]])

    cells = children.nodes(lattices, [number[table] for table in tables])
    fine = Topology(
        frozen(carry(topology.points)), {n: frozen(c, np.int32) for n, c in cells.items()}
    )
    signs = np.concatenate(topology.signs)[children.parents()]
    fine.signs = np.split(signs, [block.start for block in fine.blocks[1:]])
    return fine, None if moved is None else carry(moved)


def inherited(children: Descendants, groups: Groups, fine: Topology) -> Groups:
    """A point group gains the new vertices of the facets and the edges that it spans."""
    members: dict[str, dict[GroupName, np.ndarray]] = {
        kind: {name: frozen(rule(old), np.int64) for name, old in groups.members[kind].items()}
        for kind, rule in (("cell", children.cells), ("facet", children.sides))
    }
    members["point"], spans = {}, {}
    for name, old in groups.members["point"].items():
        given, edges, sides = groups.span(children.topology, name)
        edges = children.edges(edges, fine) if len(edges) else edges
        spans[name] = Span(given, edges, sides := children.sides(sides))
        new = np.setdiff1d(np.append(edge_ends(edges), fine.side_vertices(sides)), old)
        members["point"][name] = frozen(np.concatenate([old, new]), np.int64)
    return Groups(members, groups.numbers, groups.source, spans)
