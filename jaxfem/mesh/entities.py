"""Numbering the nodes of elements so that cells which meet agree on those they share."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from jaxfem.core import check_size
from jaxfem.mesh.topology import Topology, label_rows
from jaxfem.reference import EntityNodes, ReferenceCell, positions_in, vertex_weights

NodeSet = tuple[np.ndarray, EntityNodes]
CellNodes = list[Int[np.ndarray, "cell node"]]


def number_nodes(topology: Topology, node_sets: Sequence[NodeSet]) -> tuple[CellNodes, int]:
    """Global numbers for one set of reference nodes on each block, and how many there are.

    Vertices come first in the order of the points, then edges, triangles, quads and interiors.
    """
    blocks = topology.blocks
    sizes = [(len(block.nodes), len(nodes)) for block, (nodes, _) in zip(blocks, node_sets)]
    check_size(sum(map(math.prod, sizes)), "cell nodes")
    tables = [np.empty(size, np.int32) for size in sizes]
    count = 0
    for dim, size in ((0, 1), (1, 2), (2, 3), (2, 4)):
        if dim < topology.dim:
            count += _number_shared(topology, node_sets, tables, dim, size, count)
    for table, (_, entity_nodes) in zip(tables, node_sets):
        inner = entity_nodes[topology.dim][0]
        table[:, inner] = count + np.arange(len(table) * len(inner)).reshape(len(table), -1)
        count += len(table) * len(inner)
    return tables, count


def _number_shared(
    topology: Topology,
    node_sets: Sequence[NodeSet],
    tables: CellNodes,
    dim: int,
    size: int,
    start: int,
) -> int:
    """Fill in the nodes of the entities with `size` vertices. Gives how many there are."""
    slots = [
        (block, table, vertices, X[entity_nodes[dim][e]], entity_nodes[dim][e])
        for block, table, (X, entity_nodes) in zip(topology.blocks, tables, node_sets)
        for e, vertices in enumerate(block.cell.topology[dim])
        if len(vertices) == size
    ]
    if len(widths := {len(owned) for *_, owned in slots}) > 1:
        raise _asymmetric(dim)
    if not (width := max(widths, default=0)):
        return 0
    rows = [block.nodes[:, vertices] for block, _, vertices, *_ in slots]
    labels, entities = _label(np.concatenate(rows))
    firsts = np.split(start + width * labels, np.cumsum(list(map(len, rows)))[:-1])
    layouts: set[bytes] = set()
    for (block, table, vertices, X, owned), points, first in zip(slots, rows, firsts):
        table[:, owned] = first[:, None] + _ranks(block.cell, vertices, X, points, layouts)
    if len(layouts) > 1:
        raise _asymmetric(dim)
    return width * entities


def _label(rows: Int[np.ndarray, "row vertex"]) -> tuple[np.ndarray, int]:
    if rows.shape[1] > 1:
        return label_rows(rows)
    used = np.zeros(rows.max() + 1, bool)
    used[rows] = True
    return (np.cumsum(used) - 1)[rows[:, 0]], int(used.sum())


def _ranks(
    cell: ReferenceCell,
    vertices: tuple[int, ...],
    X: np.ndarray,
    points: Int[np.ndarray, "cell vertex"],
    layouts: set[bytes],
) -> Int[np.ndarray, "#cell node"]:
    """Each node's position in an order that every cell around the entity agrees on.

    A node is a mean of the entity's vertices. With the vertices sorted by their global numbers,
    its weights are the same from any cell. Adds each sorted set of weights to `layouts`.
    """
    weights = np.rint(vertex_weights(cell, X)[:, list(vertices)] * 1e8 + 0.123).astype(np.int64)
    if len(X) == 1 and (weights == weights[0, 0]).all():
        layouts.add(weights.tobytes())
        return np.zeros((1, 1), int)
    orders = np.argsort(points, axis=1)
    codes = orders @ len(vertices) ** np.arange(len(vertices))
    _, examples, which = np.unique(codes, return_index=True, return_inverse=True)
    ranks = []
    for order in orders[examples]:
        if len(order) == 4:  # Around a quad: the lowest vertex, its neighbours, then its opposite.
            order = order[np.argsort(order == (order[0] + 2) % 4, kind="stable")]
        sequence = np.lexsort(weights[:, order].T)
        layouts.add(weights[sequence][:, order].tobytes())
        ranks.append(np.argsort(sequence))
    return np.array(ranks)[which]


def _asymmetric(dim: int) -> ValueError:
    entity = ("vertex", "edge", "face")[dim]
    return ValueError(
        f"cells cannot share this element's nodes: every {entity} needs the same nodes, placed "
        "symmetrically. Move them, or give them to the cell's interior in entity_nodes."
    )


def mesh_points_at(
    topology: Topology, node_sets: Sequence[NodeSet], tables: CellNodes, count: int
) -> Int[np.ndarray, " node"]:
    """The mesh point that each numbered node lies on, or −1."""
    point_of = np.full(count, -1)
    for block, (nodes, _), table in zip(topology.blocks, node_sets, tables):
        position = positions_in(block.element.nodes, nodes)
        point_of[table[:, position >= 0]] = block.nodes[:, position[position >= 0]]
    return point_of
