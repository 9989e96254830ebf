"""Nested dissection: the order in which unknowns are eliminated, as a tree of fronts.

Each part of the graph is halved along a coordinate. The fewest nodes that cover the edges between
its halves are a front, whose children are the fronts of the halves. That finds thin separators at
any degree, where a cut through the nodes alone would take a whole layer of cells.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxfem.linalg.pattern import Pattern

Nodes = Int[np.ndarray, " node"]
Edges = Int[np.ndarray, "2 edge"]
_LEAF = 24  # A part with no more unknowns than this is one front.
_RELUCTANCE = 1.5  # To cut along the rows' order, which leaves parts of a worse shape.


class Tree(NamedTuple):
    """Fronts are numbered from the root down. A node is a set of rows with equal neighbours."""

    parents: Int[np.ndarray, " front"]  # Negative where nothing is passed up.
    node_of: Int[np.ndarray, " row"]
    front_of: Nodes
    boundaries: sparse.csr_array  # For each front, the later nodes that its own are coupled to.

    @property
    def pivot_counts(self) -> Int[np.ndarray, " front"]:
        return np.bincount(self.front_of[self.node_of], minlength=len(self.parents))

    @property
    def boundary_counts(self) -> Int[np.ndarray, " front"]:
        return self.boundaries @ np.bincount(self.node_of)

    def boundary_rows(self) -> sparse.csr_array:
        return self.boundaries @ _members(self.node_of, len(self.front_of))


def dissect(pattern: Pattern, points: Float[np.ndarray, "row dim"], block: int) -> Tree:
    """For a symmetric pattern whose rows lie at these points, and hold `block` unknowns each."""
    matrix = pattern.to_scipy()
    fingerprints = matrix @ np.random.default_rng(0).integers(2**40, size=len(points))
    _, leaders, node_of = np.unique(fingerprints, return_index=True, return_inverse=True)
    leaders, node_of = np.sort(leaders), np.argsort(np.argsort(leaders))[node_of]
    graph = matrix if len(leaders) == len(points) else matrix[leaders][:, leaders]
    # The rows' own order follows the graph, and so can cut what no coordinate does.
    axes = [*map(_ranks, points[leaders].T), np.arange(len(leaders))]
    edges = np.stack(sparse.triu(graph, 1, "coo").coords)
    front_of, levels = _halve_repeatedly(edges, axes, block * np.bincount(node_of))
    boundaries = _boundaries(graph, front_of, levels)
    parents = np.where(np.diff(boundaries.indptr) > 0, np.concatenate(levels), -1)
    return Tree(parents, node_of, front_of, boundaries)


def _ranks(x: Float[np.ndarray, " node"]) -> Nodes:
    """Equal for the nodes of one plane of a grid, whatever their rounding."""
    order, ranks = np.argsort(x), np.empty(len(x), np.int64)
    ranks[order] = np.cumsum(np.diff(x[order], prepend=x.min()) > 1e-9 * np.ptp(x))
    return ranks


def _halve_repeatedly(
    edges: Edges, axes: list[Nodes], weights: Nodes
) -> tuple[Nodes, list[Int[np.ndarray, " front"]]]:
    """Each node's front, and the parents of the fronts of each level."""
    front_of, nodes = np.zeros(len(weights), np.int64), np.arange(len(weights))
    parts, levels, start = np.zeros(len(weights), np.int64), [np.array([-1])], 0
    while True:
        front_of[nodes] = start + parts
        large = (np.bincount(parts, weights) > _LEAF) & (np.bincount(parts) > 1)
        if not large.any():
            return front_of, levels
        upper = _best_halves(edges, axes, weights, parts)
        stays = large[parts] & ~_cover(edges[:, upper[edges[0]] != upper[edges[1]]], upper)
        halves, parts = np.unique((2 * parts + upper)[stays], return_inverse=True)
        levels.append(start + halves // 2)
        start += len(levels[-2])
        renumbered = np.cumsum(stays, dtype=np.int32) - 1
        edges = renumbered[edges[:, stays[edges[0]] & stays[edges[1]]]]
        nodes, weights, axes = nodes[stays], weights[stays], [x[stays] for x in axes]


def _best_halves(
    edges: Edges, axes: list[Nodes], weights: Nodes, parts: Nodes
) -> Bool[np.ndarray, " node"]:
    """Whether each node is past its part's median, on the axis where the cut looks smallest."""
    counts, sides = np.bincount(parts), np.zeros(len(parts), np.uint8)
    firsts = np.cumsum(counts) - counts
    for k, ranks in enumerate(axes):
        ordered = np.sort(parts << 32 | ranks) & (2**32 - 1)
        medians = np.maximum(ordered[firsts + counts // 2], ordered[firsts] + 1)
        sides |= (ranks >= medians[parts]).view(np.uint8) << k
    crossings = sides[edges[0]] ^ sides[edges[1]]
    edges, crossings = edges[:, crossings > 0], crossings[crossings > 0]

    def badness(k: int) -> Float[np.ndarray, " part"]:
        halves, exposed = 2 * parts + (sides >> k & 1), np.zeros(len(parts))
        exposed[edges[:, (crossings >> k & 1) > 0]] = 1
        whole, cut = (
            np.bincount(halves, w, 2 * len(counts)).reshape(-1, 2).min(1)
            for w in (weights, weights * exposed)
        )
        return np.where(whole > 0, (cut + 1) / np.maximum(whole, 1), np.inf)

    scores = [badness(k) for k in range(len(axes))]
    best = np.argmin([*scores[:-1], _RELUCTANCE * scores[-1]], axis=0)
    return (sides >> best[parts] & 1) > 0


def _cover(edges: Edges, upper: Bool[np.ndarray, " node"]) -> Bool[np.ndarray, " node"]:
    """The fewest nodes that touch all these edges between the halves, by König's theorem."""
    from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

    n, flipped = len(upper), upper[edges[1]]
    high, low = np.where(flipped, edges[::-1], edges)
    partners = maximum_bipartite_matching(_graph(high, low, n), "column")
    matched, ends = np.flatnonzero(partners >= 0), np.zeros(n, bool)
    ends[edges] = True
    lone = np.flatnonzero(ends & upper & (partners < 0))
    # From the unmatched upper nodes, down any edge and up a matched one.
    tails = np.concatenate([np.full(len(lone), n), high, partners[matched]])
    paths = _graph(tails, np.concatenate([lone, low, matched]), n + 1)
    reached = np.zeros(n + 1, bool)
    reached[breadth_first_order(paths, n, return_predecessors=False)] = True
    return ends & (upper != reached[:n])


def _graph(tails: np.ndarray, heads: np.ndarray, count: int) -> sparse.csr_array:
    ends = tails.astype(np.int32), heads.astype(np.int32)
    return sparse.csr_array((np.ones(len(tails), bool), ends), shape=(count, count))


def _members(labels: np.ndarray, count: int) -> sparse.csr_array:
    """For each of `count` labels, the items that have it."""
    entries = np.ones(len(labels), bool), (labels, np.arange(len(labels)))
    return sparse.csr_array(entries, shape=(count, len(labels)))


def _boundaries(
    graph: sparse.csr_array, front_of: Nodes, levels: list[Int[np.ndarray, " front"]]
) -> sparse.csr_array:
    starts = np.cumsum([0, *map(len, levels)])
    neighbours, found = _members(front_of, starts[-1]) @ graph, list[sparse.csr_array]()
    for k in reversed(range(len(levels))):
        reached = neighbours[starts[k] : starts[k + 1]]
        if found:
            reached += _members(levels[k + 1] - starts[k], len(levels[k])) @ found[-1]
        reached.data = front_of[reached.indices] < starts[k]
        reached.eliminate_zeros()
        found.append(reached)
    return sparse.vstack(found[::-1], "csr")
