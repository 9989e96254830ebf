"""VTK's cell types and node orders, which the legacy and XML formats share."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxfem.core import MeshError
from jaxfem.io.contents import Contents, reordered
from jaxfem.mesh import family_cell, geometry_element, nested_nodes, type_name
from jaxfem.reference import MAX_DEGREE, ReferenceCell, is_simplex, mode_degrees, nodes_by_entity

NUMBERS = {
    "vertex": 1, "line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12, "wedge": 13,
    "pyramid": 14, "line3": 21, "triangle6": 22, "quad8": 23, "tetra10": 24, "hexahedron20": 25,
    "wedge15": 26, "pyramid13": 27, "quad9": 28, "hexahedron27": 29, "wedge18": 32, "line4": 35,
}  # fmt: skip
LAGRANGE = {"line": 68, "triangle": 69, "quad": 70, "tetra": 71, "hexahedron": 72, "wedge": 73}
_NAMES = {number: name for name, number in NUMBERS.items()} | {2: "vertex"}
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


def _block(number: int, nodes: np.ndarray, old: bool) -> tuple[str, np.ndarray]:
    width = nodes.shape[1]
    for family, lagrange in LAGRANGE.items():
        if number == lagrange:
            return from_lagrange(family, nodes, old)
    if number in (8, 11):  # Pixels and voxels number their corners like a grid.
        return "quad" if number == 8 else "hexahedron", nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][:width]]
    if number in (4, 7):
        return {(4, 2): "line", (7, 3): "triangle", (7, 4): "quad"}.get(
            (number, width), "polygon"
        ), nodes
    if number not in _NAMES:
        raise MeshError(f"unsupported cell type: VTK's type {number}.")
    return _NAMES[number], nodes


def contents_of(
    points: np.ndarray,
    types: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    connectivity: np.ndarray,
    on_cells: Mapping[str, np.ndarray],
    on_points: Mapping[str, np.ndarray],
    old: bool = False,
) -> Contents:
    """Cell i has the type `types[i]` and the nodes `connectivity[starts[i]:ends[i]]`."""
    widths = ends - starts
    if len(types) != len(ends) or (
        len(ends) and (widths.min() < 1 or starts.min() < 0 or ends.max() > len(connectivity))
    ):
        raise MeshError("its cell types, offsets and connectivity do not match: it is damaged.")
    if any(len(values) != len(types) for values in on_cells.values()):
        raise MeshError("a field does not have one value for each cell.")
    contents, chosen = Contents(points), []
    kinds = types + 256 * widths
    for first in np.sort(np.unique(kinds, return_index=True)[1]):
        chosen.append(rows := np.flatnonzero(kinds == kinds[first]))
        nodes = connectivity[starts[rows, None] + np.arange(widths[first])]
        contents.blocks.append(_block(int(types[first]), nodes, old))
    if chosen:
        contents.add_fields(
            {k: [v[rows] for rows in chosen] for k, v in on_cells.items()}, on_points
        )
    return contents


def written_type(name: str) -> tuple[int, Float[np.ndarray, "node ref"]]:
    """The VTK type that draws a cell exactly, and its nodes in a file of version 1."""
    element = geometry_element(name)
    if element.degree <= 2:
        return NUMBERS[name], element.nodes
    return LAGRANGE[name.rstrip("0123456789")], lagrange_order(element.cell, element.degree, True)
