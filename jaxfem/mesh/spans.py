"""What a point group holds between its points, at any degree and after any refinement."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxfem.mesh.topology import Block, Topology
from jaxfem.reference import vertex_weights

EdgeKeys = Int[np.ndarray, "*edge"]  # One number for the two vertices of each.


class Span(NamedTuple):
    given: int  # How many of the group's points, which come first, were not added by refinement.
    edges: EdgeKeys
    sides: Int[np.ndarray, " facet"]

    @staticmethod
    def of_points(topology: Topology, members: Int[np.ndarray, " point"]) -> "Span":
        """The exterior facets and the exterior edges of a solid that lie between them."""
        marked = np.zeros(len(topology.points), bool)
        marked[members] = True
        vertices, sides = topology.boundary
        edges = [np.zeros(0, np.int64)]
        for block in topology.blocks if topology.dim == 3 else []:
            nodes = block.nodes[marked[block.vertices].sum(1) >= 2]
            for k, ends in enumerate(block.cell.topology[1]):
                own = nodes[:, [*ends, *block.element.entity_nodes[1][k]]]
                edges.append(edge_keys(own[marked[own].all(1), :2]))
        exterior = edge_keys(np.stack([vertices, np.roll(vertices, 1, axis=1)], axis=-1))
        between = np.intersect1d(np.concatenate(edges), exterior)
        return Span(len(members), between, sides[marked[vertices].all(1)])

    @staticmethod
    def of_curve(members: np.ndarray, segments: Int[np.ndarray, "edge 2"]) -> "Span":
        return Span(len(members), np.unique(edge_keys(segments)), np.zeros(0, np.int64))


def edge_keys(ends: Int[np.ndarray, "*edge 2"]) -> EdgeKeys:
    return ends.min(-1).astype(np.int64) << 32 | ends.max(-1)


def edge_ends(keys: EdgeKeys) -> Int[np.ndarray, "2 *edge"]:
    return np.stack([keys >> 32, keys & (2**32 - 1)])


def edges_of(block: Block, cells: np.ndarray | slice = slice(None)) -> EdgeKeys:
    """A row for each cell, in the order of the reference cell's edges."""
    return edge_keys(block.nodes[cells][:, np.array(block.cell.topology[1])])


def parts_of_edges(
    edges: EdgeKeys,
    parents: tuple[Block, Int[np.ndarray, " child"]],
    children: tuple[Block, Int[np.ndarray, " child"]],
    corners: np.ndarray,
) -> EdgeKeys:
    """The children's edges that lie on these. `corners` are their vertices in their parents."""
    (coarse, cells), (fine, own) = parents, children
    support = vertex_weights(coarse.cell, corners) > 1e-12
    spanned = np.asarray(support[:, np.array(fine.cell.topology[1])].any(2))
    child, edge = np.nonzero(spanned.sum(2) == 2)
    ends = coarse.vertices[cells[child]][spanned[child, edge]].reshape(-1, 2)
    return edges_of(fine, own)[child, edge][np.isin(edge_keys(ends), edges)]
