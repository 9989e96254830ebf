"""Cell types by meshio's names, and the element that maps each from its reference cell."""

import functools
import re

import numpy as np
from jaxtyping import Float

from jaxfem.core import MeshError
from jaxfem.reference import (
    MAX_DEGREE,
    FiniteElement,
    ReferenceCell,
    SerendipityElement,
    centre,
    digits,
    entity_cell,
    is_cube,
    lagrange_nodes,
    mode_degrees,
    vertex_weights,
)

_FAMILIES = ("line", "triangle", "quad", "tetra", "hexahedron", "wedge", "pyramid")
_SERENDIPITY = ("quad8", "hexahedron20", "wedge15", "pyramid13")
# Widths that two types in 3D have: a node in the middle of the first edge, and with and without it.
_BY_MIDPOINT = {
    6: (3, "triangle6", "wedge"),
    15: (4, "triangle15", "wedge15"),
    20: (8, "hexahedron20", "tetra20"),
}
# The edges and faces of a solid in the order and direction in which Gmsh numbers their nodes.
_GMSH_ENTITIES = {
    "tetra": ("01 12 20 30 32 31", "021 013 032 312"),
    "hexahedron": ("01 03 04 12 15 23 26 37 45 47 56 67", "0321 0154 0473 1265 2376 4567"),
    "wedge": ("01 02 03 12 14 25 34 35 45", "021 345 0143 0352 1254"),
    "pyramid": ("01 03 04 12 14 23 24 34", "014 304 124 234 0321"),
}


def unsupported(name: str) -> MeshError:
    return MeshError(
        f"unsupported cell type: {name}. Lines, triangles, quads, tetrahedra, hexahedra, wedges "
        "and pyramids are supported."
    )


def type_name(cell: ReferenceCell, degree: int) -> str:
    family = "line" if cell.dim == 1 else cell.name
    return family if degree == 1 else f"{family}{len(mode_degrees(cell, degree))}"


def family_cell(family: str) -> ReferenceCell:
    return ReferenceCell("interval" if family == "line" else family)


@functools.lru_cache(64)
def geometry_element(name: str) -> FiniteElement:
    """The element whose nodes are those of a cell of this type, in meshio's order.

    That is VTK's order up to degree 2. meshio knows higher types only from Gmsh, in its order.
    """
    family = re.sub(r"\d+$", "", str(name))
    if family not in _FAMILIES:
        raise unsupported(name)
    cell = family_cell(family)
    if name in _SERENDIPITY:
        return SerendipityElement(
            cell, 2, lagrange_nodes(cell, 2, "equispaced")[: int(name.removeprefix(family))]
        )
    for degree in range(1, MAX_DEGREE[cell.dim] + 1):
        if type_name(cell, degree) == name:
            if degree <= 2:
                return FiniteElement(cell, degree, lagrange_nodes(cell, degree, "equispaced"))
            return FiniteElement(cell, degree, gmsh_nodes(cell, degree))
    raise unsupported(name)


def gmsh_nodes(cell: ReferenceCell, degree: int) -> Float[np.ndarray, "node ref"]:
    return nested_nodes(cell, degree, _GMSH_ENTITIES)


def nested_nodes(
    cell: ReferenceCell, degree: int, solids: dict[str, tuple[str, str]]
) -> Float[np.ndarray, "node ref"]:
    """Equispaced nodes by entity, the inside of each numbered like a smaller cell of its kind."""
    if degree == 0:
        return centre(cell)[None]
    if cell.dim == 1:
        return lagrange_nodes(cell, degree, "equispaced")
    entities = dict(cell.topology)
    if cell.dim == 3:
        entities[1], entities[2] = map(digits, solids[cell.name])
    nodes = [cell.vertices]
    for dim in range(1, cell.dim + 1):
        for vertices in entities[dim]:
            kind = cell if dim == cell.dim else entity_cell(dim, len(vertices))
            weights = vertex_weights(kind, _inside(kind, degree, solids) / degree)
            nodes.append(weights @ cell.vertices[list(vertices)])
    return np.rint(np.concatenate(nodes) * degree) / degree


def _inside(
    cell: ReferenceCell, degree: int, solids: dict[str, tuple[str, str]]
) -> Float[np.ndarray, "node ref"]:
    """The nodes that are not on the boundary, in steps of the lattice."""

    def nested(kind: ReferenceCell) -> np.ndarray:
        inner = degree - (2 if is_cube(kind) else 4 if kind.name == "tetra" else 3)
        return 1 + inner * nested_nodes(kind, inner, solids) if inner >= 0 else kind.vertices[:0]

    if cell.dim == 1:
        return np.arange(1.0, degree)[:, None]
    if cell.name != "wedge":
        return nested(cell)
    base, heights = nested(ReferenceCell("triangle")), nested(ReferenceCell("interval"))
    return np.array([[*x, *z] for x in base for z in heights]).reshape(-1, 3)


def infer_type(points: np.ndarray, cells: np.ndarray) -> str:
    """The type that a bare array of cells means, from its width and the dimension."""
    dim, width = points.shape[1], cells.shape[1]
    if width == 2 or (dim == 1 and width > 2):
        return "line" if width == 2 else f"line{width}"
    if dim == 3 and width in _BY_MIDPOINT:
        node, with_it, without = _BY_MIDPOINT[width]
        return with_it if _has_midpoint(points, cells, node) else without
    if (dim, width) in ((2, 8), (3, 13)):
        return "quad8" if dim == 2 else "pyramid13"
    flat = ("triangle", "quad")
    for family in flat if dim == 2 else ("tetra", "hexahedron", *flat, "wedge", "pyramid"):
        cell = family_cell(family)
        for degree in range(1, MAX_DEGREE[cell.dim] + 1):
            if len(mode_degrees(cell, degree)) == width:
                return type_name(cell, degree)
    raise MeshError(
        f"no cell in {dim}D has {width} nodes. Give one row for each cell, or name the type as in "
        '{"triangle": cells}.'
    )


def _has_midpoint(points: np.ndarray, cells: np.ndarray, node: int) -> bool:
    """Whether that node mostly lies near the middle of the first edge."""
    x = points[cells[:100, :].clip(0, len(points) - 1)]
    offset = np.linalg.norm(x[:, node] - x[:, :2].mean(1), axis=1)
    return bool(np.mean(offset < 0.4 * np.linalg.norm(x[:, 1] - x[:, 0], axis=1)) > 0.5)
