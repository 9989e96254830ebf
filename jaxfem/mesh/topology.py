"""How cells connect: everything about a mesh that stays when its points move."""

import functools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfem.core import AnyArray, Static, in_chunks, namespace, total
from jaxfem.mesh.cell_types import geometry_element
from jaxfem.reference import FiniteElement, ReferenceCell, centre, facet_shapes

# A facet is known as one side of one cell, by the number cell * SIDES + side.
SIDES = 6


class Block(NamedTuple):
    """The cells of one type. They are numbered from `start` on."""

    type: str
    element: FiniteElement
    nodes: Int[np.ndarray, "cell node"]
    start: int

    @property
    def cell(self) -> ReferenceCell:
        return self.element.cell

    @property
    def vertices(self) -> Int[np.ndarray, "cell vertex"]:
        return self.nodes[:, : len(self.cell.vertices)]

    def among(self, sides: Int[np.ndarray, " facet"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which of the sides lie in this block, with the cell in it and the side of that cell."""
        cells = sides // SIDES - self.start
        here = np.flatnonzero((cells >= 0) & (cells < len(self.nodes)))
        return here, cells[here], sides[here] % SIDES


class Facets(NamedTuple):
    """Facets by their vertices, with the side of a cell that each is.

    In a mesh with facets of both shapes, a triangle repeats its last vertex.
    """

    vertices: Int[np.ndarray, "facet vertex"]
    sides: Int[np.ndarray, " facet"]


class Topology(Static):
    """The cells of a mesh, with its points as first built."""

    signs: list[Int[np.ndarray, " cell"]]  # Each block's orientations, set once they are checked.

    def __init__(
        self, points: Float[np.ndarray, "point dim"], cells: Mapping[str, np.ndarray]
    ) -> None:
        self.points = points
        self.cells = dict(cells)
        self.blocks: list[Block] = []
        self.num_cells = 0
        for name, nodes in cells.items():
            if points.shape[1] == 1 and nodes.shape[1] > 2:
                nodes = _ends_first(points[:, 0], nodes)
            self.blocks.append(Block(name, geometry_element(name), nodes, self.num_cells))
            self.num_cells += len(nodes)
        self.dim = self.blocks[0].cell.dim
        shapes = {shape for block in self.blocks for shape in facet_shapes(block.cell)}
        self.facet_widths = sorted(len(shape.vertices) for shape in shapes)

    def content(self) -> tuple[object, ...]:
        return self.points, list(self.cells.items())

    def __repr__(self) -> str:
        cells = ", ".join(f"{len(block.nodes)} {block.type}" for block in self.blocks)
        return f"{len(self.points)} points in {self.points.shape[1]}D, {cells}"

    @cached_property
    def centroids(self) -> Float[np.ndarray, "cell dim"]:
        return np.asarray(centroids(self.blocks, self.points))

    @cached_property
    def local_order(self) -> list[Int[np.ndarray, " cell"]]:
        """Each block's cells along a space-filling curve, so that neighbours are near in memory."""
        return [
            _z_order(self.centroids[block.start : block.start + len(block.nodes)])
            for block in self.blocks
        ]

    def sides_among(self, marked: Bool[np.ndarray, " point"] | None = None) -> Facets:
        """Every side of a cell whose vertices are all marked. An interior facet appears twice."""
        found = []
        for block in self.blocks:
            facets = widened(block.cell.facets, self.facet_widths[-1])
            if marked is None:
                cells = np.arange(len(block.nodes))
            else:
                counts = in_chunks(functools.partial(_count_marked, marked), block.vertices)
                cells = np.flatnonzero(counts >= self.facet_widths[0])
            vertices = block.nodes[cells][:, facets].reshape(-1, facets.shape[1])
            sides = ((block.start + cells[:, None]) * SIDES + np.arange(len(facets))).ravel()
            keep = slice(None) if marked is None else marked[vertices].all(1)
            found.append((vertices[keep], sides[keep]))
        return Facets(*map(np.concatenate, zip(*found)))

    @cached_property
    def boundary(self) -> Facets:
        """The facets that belong to one cell only."""
        vertices, sides = self.sides_among()
        order, first = group_rows(self._comparable(vertices))
        alone = np.sort(order[first & np.append(first[1:], True)])
        return Facets(vertices[alone], sides[alone])

    @cached_property
    def neighbours(self) -> Int[np.ndarray, "facet 2"]:
        """The two sides of each interior facet."""
        vertices, sides = self.sides_among()
        order, first = group_rows(self._comparable(vertices))
        second = np.flatnonzero(~first)
        return sides[np.stack([order[second - 1], order[second]], axis=1)]

    def find_facets(self, rows: Int[np.ndarray, "facet vertex"]) -> Int[np.ndarray, " facet"]:
        """The lowest side that has each row's vertices, or −1."""
        marked = np.zeros(len(self.points), bool)
        marked[rows] = True
        rows = widened(rows, self.facet_widths[-1])
        vertices, sides = self.sides_among(marked)
        labels, count = label_rows(self._comparable(np.concatenate([vertices, rows])))
        side_of = np.full(count, -1)
        side_of[labels[: len(sides)][::-1]] = sides[::-1]
        return side_of[labels[len(sides) :]]

    def side_vertices(self, sides: Int[np.ndarray, " facet"]) -> Int[np.ndarray, "facet vertex"]:
        """The rows are as wide as the widest of these facets."""
        widths = self.facet_widths
        rows = np.zeros((len(sides), widths[-1]), np.int32)
        for block in self.blocks:
            here, cells, local = block.among(sides)
            rows[here] = block.nodes[cells[:, None], widened(block.cell.facets, widths[-1])[local]]
        return rows[:, :3] if widths[1:] and (rows[:, 2] == rows[:, 3]).all() else rows

    def _comparable(self, rows: Int[np.ndarray, "facet vertex"]) -> np.ndarray:
        """Rows with the same entries for the same facet, whichever vertex a triangle repeats."""
        if len(self.facet_widths) == 1:
            return rows
        a, b, c, d = sorted_columns(rows)
        return np.stack([a, np.where(a == b, c, b), np.where((a == b) | (b == c), d, c), d]).T

    @cached_property
    def pieces(self) -> Int[np.ndarray, " cell"]:
        """For each cell, the number of the connected piece that it lies in."""
        labels = connect([block.vertices for block in self.blocks], len(self.points))
        return np.concatenate([labels[block.nodes[:, 0]] for block in self.blocks])


def widened(rows: Int[np.ndarray, "row k"], width: int) -> Int[np.ndarray, "row width"]:
    """Each row with its last entry repeated."""
    return rows if rows.shape[1] == width else rows[:, np.arange(width).clip(max=rows.shape[1] - 1)]


def _count_marked(marked: Bool[np.ndarray, " point"], rows: np.ndarray) -> np.ndarray:
    flags = marked.view(np.int8)
    return np.asarray(total(flags.take(column, mode="clip") for column in rows.T))


def centroids(blocks: Sequence[Block], points: AnyArray) -> AnyArray:
    """The image of the reference cell's centre in each cell."""
    centres = []
    for block in blocks:
        weights = block.element.tabulate(centre(block.cell)[None])[0]
        first = points.take(block.nodes[:, 0], axis=0)
        offsets = (points.take(nodes, axis=0) - first for nodes in block.nodes.T[1:])
        centres.append(first + total(float(w) * x for w, x in zip(weights[1:], offsets)))
    return namespace(points).concatenate(centres)


def connect(tables: Sequence[np.ndarray], count: int) -> Int[np.ndarray, " count"]:
    """Label the numbers below `count`, alike if a chain of rows of the tables joins them."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    first = np.concatenate([np.repeat(table[:, 0], table.shape[1] - 1) for table in tables])
    rest = np.concatenate([table[:, 1:].ravel() for table in tables])
    graph = coo_array((np.ones(len(rest), bool), (first, rest)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def sorted_columns(rows: Int[np.ndarray, "row k"]) -> list[Int[np.ndarray, " row"]]:
    """The columns after sorting each row. For short rows this beats `np.sort` several times."""
    columns = list(np.ascontiguousarray(rows.T))
    for end in range(1, len(columns)):
        for k in range(end, 0, -1):
            a, b = columns[k - 1], columns[k]
            columns[k - 1], columns[k] = np.minimum(a, b), np.maximum(a, b)
    return columns


def row_keys(rows: Int[np.ndarray, "row k"]) -> Int[np.ndarray, " row"]:
    """One integer for each row, equal only for rows with the same entries in any order."""
    base = int(rows.max(initial=0)) + 1

    def encode(rows: np.ndarray) -> np.ndarray:
        first, *rest = sorted_columns(rows)
        keys, bound = first.astype(np.int64), base
        for column in rest:
            if bound * base >= 2**63:
                keys, bound = np.unique(keys, return_inverse=True)[1], len(rows)
            keys *= base
            keys += column
            bound *= base
        return keys

    return in_chunks(encode, rows) if base ** rows.shape[1] < 2**63 else encode(rows)


def group_rows(rows: Int[np.ndarray, "row k"]) -> tuple[np.ndarray, np.ndarray]:
    """An order that brings equal sets together, and which entries of it begin a new set."""
    keys = row_keys(rows)
    order = np.argsort(keys)
    return order, np.diff(keys[order], prepend=-1) != 0


def label_rows(rows: Int[np.ndarray, "row k"]) -> tuple[Int[np.ndarray, " row"], int]:
    """Number the distinct sets among the rows. Also gives how many there are."""
    order, first = group_rows(rows)
    labels = np.empty(len(rows), np.int64)
    labels[order] = np.cumsum(first) - 1
    return labels, int(first.sum())


def _ends_first(x: Float[np.ndarray, " point"], nodes: np.ndarray) -> np.ndarray:
    by_position = np.take_along_axis(nodes, np.argsort(x[nodes], axis=1), axis=1)
    return by_position[:, [0, -1, *range(1, nodes.shape[1] - 1)]]


def _z_order(x: Float[np.ndarray, "cell dim"]) -> Int[np.ndarray, " cell"]:
    dim = x.shape[1]
    if dim == 1:
        return np.argsort(x[:, 0])
    octets = 7 // dim
    spread = sum(((np.arange(256) >> bit) & 1) << (bit * dim) for bit in range(8))
    code = np.zeros(len(x), np.int64)
    for axis, values in enumerate(x.T):
        unit = (values - values.min()) / (np.ptp(values) or 1)
        grid = (unit * (256**octets - 1)).astype(np.int64)
        for octet in range(octets):
            code |= np.take(spread, (grid >> 8 * octet) & 255) << (8 * octet * dim + axis)
    return np.argsort(code)
