"""The five reference cells and their sub-entities."""

import math
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxfem.core import AnyArray, Static, frozen, namespace

# Each word is one vertex's coordinates, or one entity's vertices. The order is VTK's.
_CELLS = {
    "point": ("", "", ""),
    "interval": ("0 1", "", ""),
    "triangle": ("00 10 01", "01 12 20", ""),
    "quad": ("00 10 11 01", "01 12 23 30", ""),
    "tetra": ("000 100 010 001", "01 12 20 03 13 23", "013 123 203 021"),
    "hexahedron": (
        "000 100 110 010 001 101 111 011",
        "01 12 23 30 45 56 67 74 04 15 26 37",
        "0473 1265 0154 3762 0321 4567",
    ),
}


def digits(words: str) -> tuple[tuple[int, ...], ...]:
    """`"01 12"` as `((0, 1), (1, 2))`."""
    return tuple(tuple(map(int, word)) for word in words.split())


class ReferenceCell(Static):
    """A cell with its corners at 0 and 1, which is mapped onto each cell of a mesh.

    Args:
        name: `"interval"`, `"triangle"`, `"quad"`, `"tetra"` or `"hexahedron"`.

    Attributes:
        name: The name.
        dim: The dimension.
        vertices: The coordinates of the corners, in VTK's order.
        topology: `topology[d][i]` lists the vertices of the i-th sub-entity of dimension d.

    Raises:
        ValueError: If there is no such cell.

    Examples:
        >>> fem.ReferenceCell("triangle").topology[1]
        ((0, 1), (1, 2), (2, 0))
    """

    def __init__(self, name: str) -> None:
        if name not in _CELLS:
            raise ValueError(f"no cell {name!r}. Cells: {', '.join(list(_CELLS)[1:])}.")
        corners, edges, faces = map(digits, _CELLS[name])
        self.name = name
        self.vertices = frozen(corners or [[]], float)
        self.dim: int = self.vertices.shape[1]
        every = range(len(self.vertices))
        entities = [tuple((v,) for v in every), edges, faces][: self.dim]
        self.topology = dict(enumerate([*entities, (tuple(every),)]))
        self._simplex = len(self.vertices) == self.dim + 1

    def content(self) -> tuple[object, ...]:
        return (self.name,)

    def __repr__(self) -> str:
        return f"ReferenceCell({self.name!r})"

    @cached_property
    def facets(self) -> np.ndarray:
        """The vertices of each sub-entity one dimension down."""
        return frozen(self.topology[self.dim - 1])


def as_cell(cell: ReferenceCell | str) -> ReferenceCell:
    return cell if isinstance(cell, ReferenceCell) else ReferenceCell(cell)


def is_simplex(cell: ReferenceCell) -> bool:
    return cell._simplex


def volume(cell: ReferenceCell) -> float:
    return 1 / math.factorial(cell.dim) if is_simplex(cell) else 1.0


def entity_cell(cell: ReferenceCell, dim: int) -> ReferenceCell:
    """The reference cell of the sub-entities of that dimension."""
    face = "triangle" if is_simplex(cell) else "quad"
    return ReferenceCell(["point", "interval", face, cell.name][dim])


def vertex_weights(cell: ReferenceCell, X: Float[AnyArray, "... ref"]) -> AnyArray:
    """Barycentric or multilinear coordinates: each point as a mean of the cell's vertices."""
    xp = namespace(X)
    if is_simplex(cell):
        return xp.concatenate([1 - X.sum(-1, keepdims=True), X], axis=-1)
    return xp.where(cell.vertices == 1, X[..., None, :], 1 - X[..., None, :]).prod(-1)


def on_facets(cell: ReferenceCell, X: Float[np.ndarray, "point sub"]) -> np.ndarray:
    """Points of the reference facet carried onto each facet: shape (facet, point, ref)."""
    return vertex_weights(entity_cell(cell, cell.dim - 1), X) @ cell.vertices[cell.facets]


def facet_normals(cell: ReferenceCell) -> Float[np.ndarray, "facet ref"]:
    """Outward normals, as long as the ratio of each facet's measure to the reference facet's."""
    corners = cell.vertices[cell.facets]
    if cell.dim == 1:
        return np.array([[-1.0], [1.0]])
    first = corners[:, 1] - corners[:, 0]
    if cell.dim == 2:
        return first[:, ::-1] * [1.0, -1.0]
    return np.cross(first, corners[:, -1] - corners[:, 0])


def pull_inside(cell: ReferenceCell, X: Float[AnyArray, "... ref"]) -> AnyArray:
    """A point of the cell near each given one. Points inside stay where they are."""
    xp = namespace(X)
    if not is_simplex(cell):
        return xp.clip(X, 0, 1)
    X = xp.maximum(X, 0)
    return X / xp.maximum(X.sum(-1, keepdims=True), 1)
