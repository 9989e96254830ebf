"""Local refinement of simplices, by Rivara's bisection of the longest edge.

A cell that is left with a point in one of its edges is bisected in turn, until none is. Edges have
one strict order, so two cells cut the facet between them alike. Unlike newest-vertex bisection it
keeps no marks, and so goes on from any mesh, such as one that was written and read again.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfem.core import AnyArray, MeshError, check_size, frozen, namespace, small
from jaxfem.mesh.cell_types import type_name
from jaxfem.mesh.entities import number_nodes
from jaxfem.mesh.places import Groups
from jaxfem.mesh.refinement import inherited
from jaxfem.mesh.spans import EdgeKeys, edge_ends, edge_keys, edges_of, parts_of_edges
from jaxfem.mesh.topology import SIDES, Block, Topology
from jaxfem.reference import ReferenceCell, is_simplex, vertex_weights

_SMALLEST = 2.0**-40  # An edge, beside its coordinates, whose midpoint still has a few digits.


class _Cells(NamedTuple):
    vertices: Int[np.ndarray, "cell vertex"]
    parents: Int[np.ndarray, " cell"]
    corners: Float[np.ndarray, "cell vertex ref"]  # In the parent's reference cell.
    owed: Int[np.ndarray, " cell"]  # The bisections that are still asked for.

    def subset(self, chosen: np.ndarray) -> "_Cells":
        return _Cells(*(x[chosen] for x in self))

    def half(self, moved: np.ndarray, ends: np.ndarray, midpoints: np.ndarray) -> "_Cells":
        """With one end of an edge moved to its middle, which keeps the orientation."""
        every, vertices, corners = np.arange(len(ends)), self.vertices.copy(), self.corners.copy()
        vertices[every, moved] = midpoints
        corners[every, moved] = corners[every[:, None], ends].mean(1)
        return _Cells(vertices, self.parents, corners, self.owed - 1)


class _Bisected(NamedTuple):
    """The `Descendants` of a mesh of one block, in the order of their parents."""

    topology: Topology
    fine: _Cells

    def cells(self, cells: Int[np.ndarray, " cell"]) -> Int[np.ndarray, " child"]:
        return np.flatnonzero(np.isin(self.fine.parents, cells))

    def sides(self, sides: Int[np.ndarray, " facet"]) -> Int[np.ndarray, " part"]:
        cell, children = self.topology.blocks[0].cell, self.cells(sides // SIDES)
        weights = vertex_weights(cell, self.fine.corners[children])[:, cell.facets].sum(2)
        opposite = np.arange(cell.dim + 1).sum() - cell.facets.sum(1)
        child, side, parent_side = np.nonzero(weights[..., opposite] == 0)
        inside = np.isin(self.fine.parents[children[child]] * SIDES + parent_side, sides)
        return (children[child] * SIDES + side)[inside]

    def edges(self, edges: EdgeKeys, fine: Topology) -> EdgeKeys:
        block = self.topology.blocks[0]
        own = self.cells(np.flatnonzero(np.isin(edges_of(block), edges).any(1)))
        parents, corners = self.fine.parents[own], self.fine.corners[own]
        return np.unique(parts_of_edges(edges, (block, parents), (fine.blocks[0], own), corners))


def refine_locally(
    topology: Topology, groups: Groups, moved: AnyArray | None, cells: np.ndarray, times: int
) -> tuple[Topology, Groups, AnyArray | None]:
    """Each of the cells becomes 2ᵈ or more, `times` over. Old points keep their numbers."""
    block = topology.blocks[0]
    if len(topology.blocks) > 1 or not is_simplex(block.cell):
        raise MeshError(
            f"cells= refines intervals, triangles or tetrahedra of one type, but this mesh has "
            f"{topology}. Leave it out to refine all cells."
        )
    nodes = len(cells) * block.nodes.shape[1]
    check_size(nodes * 2 ** (topology.dim * min(times, 64)), "cell nodes", MeshError)
    owed, every = np.zeros(len(block.nodes), int), np.arange(len(block.nodes))
    owed[cells] = topology.dim * times
    corners = np.broadcast_to(block.cell.vertices, (len(every), *block.cell.vertices.shape))
    start = _Cells(block.vertices.astype(np.int64), every, corners, owed)
    points, children = _bisect(block.cell, topology.points, start)
    children = children.subset(np.argsort(children.parents, kind="stable"))
    table, parents, X = _nodes(block, len(topology.points), points, children)

    weights, nodes = block.element.tabulate(X), block.nodes[parents]
    weights = np.where(np.abs(weights) < 1e-14, 0, weights)

    def carry(old: AnyArray) -> AnyArray:
        """From the nearest node, so that a point of a flat side stays on it to the last bit."""
        nearest = old[nodes[np.arange(len(nodes)), weights.argmax(1)]]
        offsets = small.product(weights[:, None], old[nodes] - nearest[:, None])
        return namespace(old).concatenate([old, nearest + offsets[:, 0]])

    fine = Topology(frozen(carry(topology.points)), {block.type: frozen(table, np.int32)})
    fine.signs = [topology.signs[0][children.parents]]
    groups = inherited(_Bisected(topology, children), groups, fine)
    return fine, groups, None if moved is None else carry(moved)


def _bisect(
    cell: ReferenceCell, points: Float[np.ndarray, "point dim"], cells: _Cells
) -> tuple[np.ndarray, _Cells]:
    """With the new vertices as they would lie on straight edges."""
    edges = np.array(cell.topology[1])
    cut, midpoints = np.array([np.iinfo(np.int64).max]), np.array([-1])  # Sorted, with an end.
    while True:
        keys = edge_keys(cells.vertices[:, edges])
        chosen = (cells.owed > 0) | (cut[np.searchsorted(cut, keys)] == keys).any(1)
        if not chosen.any():
            return points, cells
        longest = _longest(points, keys[chosen])
        halved = keys[chosen, longest]
        new = np.setdiff1d(halved, cut)
        at = np.searchsorted(cut, new)
        cut, midpoints = (
            np.insert(cut, at, new),
            np.insert(midpoints, at, len(points) + np.arange(len(new))),
        )
        points = np.concatenate([points, points[edge_ends(new)].mean(0)])
        middle, own = midpoints[np.searchsorted(cut, halved)], edges[longest]
        halves = (cells.subset(chosen).half(end, own, middle) for end in own.T)
        cells = _Cells(*map(np.concatenate, zip(cells.subset(~chosen), *halves)))


def _longest(points: np.ndarray, keys: Int[np.ndarray, "cell edge"]) -> Int[np.ndarray, " cell"]:
    """Among edges that are as long but for rounding, the one with the oldest points."""
    first, second = points[edge_ends(keys)]
    lengths = small.length(first - second)
    if (lengths.max(1) < _SMALLEST * np.abs(first).max((1, 2))).any():
        raise MeshError("a cell is too small to be halved again, for the digits of its points.")
    rounded = np.rint(2**20 * np.log2(lengths) + 0.123)
    return np.where(rounded == rounded.max(1, keepdims=True), keys, keys.max() + 1).argmin(1)


def _nodes(
    block: Block, known: int, points: np.ndarray, children: _Cells
) -> tuple[Int[np.ndarray, "child node"], np.ndarray, Float[np.ndarray, "new ref"]]:
    """The children's nodes, and for each new point a parent and its place in that."""
    element = block.element
    straight = Topology(points, {type_name(block.cell, 1): children.vertices})
    (table,), count = number_nodes(straight, [(element.nodes, element.entity_nodes)])
    slots = np.empty(count, np.int64)
    slots[table.ravel()] = np.arange(table.size)
    child, node = np.divmod(slots, table.shape[1])
    weights, parents = vertex_weights(block.cell, element.nodes)[node], children.parents[child]
    X = np.einsum("nv,nvr->nr", weights, children.corners[child])
    # An old point lies on the parent's lattice. No new one is as near to that as rounding.
    lattice = np.rint(X * element.degree)
    is_old = (np.abs(X * element.degree - lattice) < 1e-14).all(1)
    digits = (element.degree + 1) ** np.arange(block.cell.dim)
    local = np.zeros(digits[-1] * (element.degree + 1), int)
    local[np.rint(element.nodes * element.degree).astype(int) @ digits] = range(len(element.nodes))
    number = known + np.cumsum(~is_old) - 1
    number[is_old] = block.nodes[parents[is_old], local[lattice[is_old].astype(int) @ digits]]
    return number[table], parents[~is_old], X[~is_old]
