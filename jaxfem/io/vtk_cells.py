"""VTK's cell types, node orders and grids, which its legacy and XML formats share."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfem.core import MeshError, check_size
from jaxfem.io.contents import Contents, as_rows, reordered, rows_by_label
from jaxfem.io.source import Source
from jaxfem.mesh import family_cell, geometry_element, nested_nodes, type_name
from jaxfem.reference import MAX_DEGREE, ReferenceCell, is_simplex, mode_degrees, nodes_by_entity

NUMBERS = {
    "vertex": 1, "line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12, "wedge": 13,
    "pyramid": 14, "line3": 21, "triangle6": 22, "quad8": 23, "tetra10": 24, "hexahedron20": 25,
    "wedge15": 26, "pyramid13": 27, "quad9": 28, "hexahedron27": 29, "wedge18": 32, "line4": 35,
}  # fmt: skip
LAGRANGE = {"line": 68, "triangle": 69, "quad": 70, "tetra": 71, "hexahedron": 72, "wedge": 73}
_NAMES = {number: name for name, number in NUMBERS.items()}
POLY_VERTEX, POLY_LINE, STRIP, POLYGON = 2, 4, 6, 7
_MOST_FANS = 16  # Vertices of a polygon that are tried as the hub of its triangles.
_TETRA = {"tetra": ("01 12 20 03 13 23", "013 231 032 021")}


def lagrange_order(cell: ReferenceCell, degree: int, old: bool) -> Float[np.ndarray, "node ref"]:
    """The nodes of a Lagrange cell. XML files before version 2.1 swap two edges of a hexahedron."""
    if is_simplex(cell):
        return nested_nodes(cell, degree, _TETRA)
    lattice = mode_degrees(cell, degree) / degree
    lattice = lattice[np.lexsort(lattice.T)]
    entities = nodes_by_entity(cell, lattice)
    if cell.name == "wedge":  # Its third side runs from the third vertex to the first.
        for own in entities[1][2], entities[1][5], entities[2][4]:
            own.sort(key=lambda node: (lattice[node, 2], -lattice[node, 1]))
    if old and cell.name == "hexahedron":
        entities[1][10], entities[1][11] = entities[1][11], entities[1][10]
    return lattice[[n for of_dim in entities.values() for own in of_dim.values() for n in own]]


def from_lagrange(family: str, nodes: np.ndarray, old: bool) -> tuple[str, np.ndarray]:
    cell = family_cell(family)
    for degree in range(1, MAX_DEGREE[cell.dim] + 1):
        if len(mode_degrees(cell, degree)) == nodes.shape[1]:
            name = type_name(cell, degree)
            return name, reordered(nodes, name, lagrange_order(cell, degree, old))
    raise MeshError(f"unsupported cell type: a Lagrange {family} of {nodes.shape[1]} nodes.")


def from_polygons(
    points: Float[np.ndarray, "point dim"], nodes: Int[np.ndarray, "cell node"]
) -> tuple[str, np.ndarray, np.ndarray]:
    """The type, the cells, and the polygon that each is of. Past four vertices they are fans."""
    count, width = nodes.shape
    if width <= 4:
        return ("vertex", "line", "triangle", "quad")[width - 1], nodes, np.arange(count)
    fan = np.stack([np.zeros(width - 2, int), np.arange(1, width - 1), np.arange(2, width)], axis=1)
    cells, left = np.empty((count, *fan.shape), int), np.arange(count)
    for hub in range(min(width, _MOST_FANS)):
        cells[left] = nodes[left][:, (fan + hub) % width]
        x = np.pad(points[cells[left]].astype(float), [(0, 0)] * 3 + [(0, 3 - points.shape[1])])
        areas = np.cross(x[:, :, 1] - x[:, :, 0], x[:, :, 2] - x[:, :, 0])
        whole = areas.sum(1, keepdims=True)
        if not len(left := left[((areas * whole).sum(2) <= 1e-9 * (whole**2).sum(2)).any(1)]):
            return "triangle", cells.reshape(-1, 3), np.repeat(np.arange(count), width - 2)
    raise MeshError(
        f"unsupported cell type: a polygon of {width} vertices that is far from convex. "
        "Triangulate it."
    )


def _from_chains(number: int, nodes: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
    """Each run of one, two or three nodes is a cell, unless it repeats a node to turn a corner."""
    name, size = {POLY_VERTEX: ("vertex", 1), POLY_LINE: ("line", 2), STRIP: ("triangle", 3)}[
        number
    ]
    runs = np.arange(max(nodes.shape[1] - size + 1, 0))[:, None] + np.arange(size)
    if number == STRIP:
        runs[1::2, :2] = runs[1::2, 1::-1]
    cells = nodes[:, runs]
    rows, run = np.nonzero((size == 1) | (cells != np.roll(cells, 1, axis=2)).all(2))
    return name, cells[rows, run], rows


def _block(
    number: int, points: np.ndarray, nodes: np.ndarray, old: bool
) -> tuple[str, np.ndarray, np.ndarray | slice]:
    """Our type and cells, and the row of `nodes` that each comes from."""
    if number == POLYGON:
        return from_polygons(points, nodes)
    if number in (POLY_VERTEX, POLY_LINE, STRIP):
        return _from_chains(number, nodes)
    for family, lagrange in LAGRANGE.items():
        if number == lagrange:
            return *from_lagrange(family, nodes, old), slice(None)
    if number in (8, 11):  # Pixels and voxels number their corners like a grid.
        order = [0, 1, 3, 2, 4, 5, 7, 6][: nodes.shape[1]]
        return "quad" if number == 8 else "hexahedron", nodes[:, order], slice(None)
    if number not in _NAMES:
        name = "polyhedron" if number == 42 else f"VTK's type {number}"
        raise MeshError(f"unsupported cell type: {name}.")
    return _NAMES[number], nodes, slice(None)


class Cells(NamedTuple):
    """Cell i has the type `types[i]` and the nodes `connectivity[starts[i]:ends[i]]`."""

    types: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    connectivity: np.ndarray


def unstructured(
    points: np.ndarray,
    sections: Sequence[Cells],
    on_cells: Mapping[str, np.ndarray],
    old: bool = False,
) -> Contents:
    """The arrays run through the cells of all the sections."""
    contents, count = Contents(points), sum(len(section.types) for section in sections)
    arrays = {name: as_rows(values, count, name) for name, values in on_cells.items()}
    contents.on_cells, first = {name: {} for name in arrays}, 0
    for types, starts, ends, table in sections:
        if len(types) != len(ends) or (
            len(ends) and (starts.min() < 0 or ends.max() > len(table) or (ends < starts).any())
        ):
            raise MeshError("its cell types, offsets and connectivity do not match: it is damaged.")
        widths = ends - starts
        kinds = rows_by_label(types.astype(np.int64).clip(0, 255) + 256 * widths)
        for _, rows in sorted(kinds, key=lambda kind: kind[1][0]):
            if number := int(types[rows[0]]):  # Type 0 is an empty cell.
                if not widths[rows[0]]:
                    raise MeshError("a cell has no nodes: it is damaged.")
                nodes = table[starts[rows, None] + np.arange(widths[rows[0]])]
                name, nodes, origins = _block(number, points, nodes, old)
                for title, values in arrays.items():
                    contents.on_cells[title][len(contents.blocks)] = values[first + rows[origins]]
                contents.blocks.append((name, nodes))
        first += len(types)
    return contents


def from_extent(text: str) -> tuple[list[int], list[int]]:
    """The first index and the number of points along each axis, from its first and last index."""
    ends = list(map(int, text.split()))
    return ends[::2], [last - first + 1 for first, last in zip(ends[::2], ends[1::2])]


def grid_sizes(counts: Sequence[int], source: Source) -> tuple[int, int]:
    """How many points and cells a structured grid has, if that is within the limits."""
    if len(counts) != 3 or min(counts) < 1:
        raise MeshError(f"its grid has {' by '.join(map(str, counts))} points.")
    cells = math.prod(max(n - 1, 1) for n in counts)
    source.check_grid(cells)
    check_size(8 * cells, "cell nodes", MeshError)
    return math.prod(counts), cells


def structured(
    counts: Sequence[int], points: np.ndarray, on_cells: Mapping[str, np.ndarray]
) -> Contents:
    """A grid of this many points along each axis, the first of which runs fastest."""
    if len(points) != math.prod(counts):
        raise MeshError(f"its grid needs {math.prod(counts):,} points, but has {len(points):,}.")
    if not (axes := [n for n in counts if n > 1]):
        return Contents(points)
    cell = ReferenceCell(("interval", "quad", "hexahedron")[len(axes) - 1])
    numbers = np.arange(len(points), dtype=np.int32).reshape(axes[::-1])
    corners = (cell.vertices @ np.cumprod([1, *axes[:-1]])).astype(np.int32)
    nodes = numbers[(slice(-1),) * len(axes)].reshape(-1, 1) + corners
    arrays = {name: {0: as_rows(values, len(nodes), name)} for name, values in on_cells.items()}
    return Contents(points, [(type_name(cell, 1), nodes)], on_cells=arrays, is_image=True)


def rectilinear_points(
    counts: Sequence[int], axes: Sequence[np.ndarray]
) -> Float[np.ndarray, "point 3"]:
    if list(map(len, axes)) != list(counts):
        raise MeshError(f"its grid needs {counts} coordinates, but has {list(map(len, axes))}.")
    z, y, x = np.meshgrid(*axes[::-1], indexing="ij", copy=False)
    return np.stack([x, y, z], axis=-1).reshape(-1, 3)


def image_points(
    first: Sequence[int], counts: Sequence[int], vector: Callable[[str, str], np.ndarray]
) -> Float[np.ndarray, "point 3"]:
    """`vector` gives the numbers of a setting, from its name and its default."""
    spacing, turn = vector("Spacing", "1 1 1"), vector("Direction", "1 0 0 0 1 0 0 0 1")
    axes = [(a + np.arange(n)) * h for a, n, h in zip(first, counts, spacing, strict=True)]
    return (
        vector("Origin", "0 0 0").reshape(3)
        + rectilinear_points(counts, axes) @ turn.reshape(3, 3).T
    )


def written_type(name: str) -> tuple[int, Float[np.ndarray, "node ref"]]:
    """The VTK type that draws a cell exactly, and its nodes in a VTK file of version 1.0."""
    element = geometry_element(name)
    if element.degree <= 2:
        return NUMBERS[name], element.nodes
    return LAGRANGE[name.rstrip("0123456789")], lagrange_order(element.cell, element.degree, True)
