"""The reference cells and their sub-entities."""

from functools import cache, cached_property

import numpy as np
from jaxtyping import Float, Int

from jaxfem.core import AnyArray, Static, frozen, namespace, total

# The bounds, vertices, edges and faces of each cell. Each word is one bound's coefficients, one
# vertex's coordinates, or one entity's vertices. The order is VTK's, and faces turn outward.
_CELLS = {
    "point": ("", "", "", ""),
    "interval": ("1", "0 1", "", ""),
    "triangle": ("11", "00 10 01", "01 12 20", ""),
    "quad": ("10 01", "00 10 11 01", "01 12 23 30", ""),
    "tetra": ("111", "000 100 010 001", "01 12 20 03 13 23", "013 123 203 021"),
    "hexahedron": (
        "100 010 001",
        "000 100 110 010 001 101 111 011",
        "01 12 23 30 45 56 67 74 04 15 26 37",
        "0473 1265 0154 3762 0321 4567",
    ),
    "wedge": (
        "110 001",
        "000 100 010 001 101 011",
        "01 12 20 34 45 53 03 14 25",
        "021 345 0143 1254 2035",
    ),
    "pyramid": (
        "101 011",
        "000 100 110 010 001",
        "01 12 23 30 04 14 24 34",
        "0321 014 124 234 304",
    ),
}


def digits(words: str) -> tuple[tuple[int, ...], ...]:
    """`"01 12"` as `((0, 1), (1, 2))`."""
    return tuple(tuple(map(int, word)) for word in words.split())


class ReferenceCell(Static):
    """A cell with its corners at 0 and 1, which is mapped onto each cell of a mesh.

    Args:
        name: `"interval"`, `"triangle"`, `"quad"`, `"tetra"`, `"hexahedron"`, `"wedge"` or
            `"pyramid"`.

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
        bounds, corners, edges, faces = map(digits, _CELLS[name])
        self.name = name
        self.vertices = frozen(corners or [[]], float)
        self.dim: int = self.vertices.shape[1]
        every = range(len(self.vertices))
        entities = [tuple((v,) for v in every), edges, faces][: self.dim]
        self.topology = dict(enumerate([*entities, (tuple(every),)]))
        self._bounds = frozen(bounds or [[]], int)

    def content(self) -> tuple[object, ...]:
        return (self.name,)

    def __repr__(self) -> str:
        return f"ReferenceCell({self.name!r})"

    @cached_property
    def facets(self) -> np.ndarray:
        """The vertices of each sub-entity one dimension down.

        Beside quads, a triangle repeats its last vertex.
        """
        facets = self.topology[self.dim - 1]
        width = max(map(len, facets))
        return frozen([facet + facet[-1:] * (width - len(facet)) for facet in facets])


def as_cell(cell: ReferenceCell | str) -> ReferenceCell:
    return cell if isinstance(cell, ReferenceCell) else ReferenceCell(cell)


def bounds(cell: ReferenceCell) -> Int[np.ndarray, "bound ref"]:
    """The cell is where X ≥ 0 and `bounds @ X` ≤ 1."""
    return cell._bounds


def narrowing(cell: ReferenceCell) -> Int[np.ndarray, "ref ref"]:
    """Entry [j, k] is 1 if the cell narrows in direction j as the later coordinate k grows."""
    return np.triu(bounds(cell).T @ bounds(cell), 1)


def is_simplex(cell: ReferenceCell) -> bool:
    return len(cell.vertices) == cell.dim + 1


def is_cube(cell: ReferenceCell) -> bool:
    return len(cell.vertices) == 2**cell.dim


def volume(cell: ReferenceCell) -> float:
    return 1 / float(np.prod(1 + narrowing(cell).sum(0)))


def centre(cell: ReferenceCell) -> Float[np.ndarray, " ref"]:
    """The centre of mass."""
    return np.array([3, 3, 2]) / 8 if cell.name == "pyramid" else cell.vertices.mean(0)


@cache
def entity_cell(dim: int, vertices: int) -> ReferenceCell:
    """The reference cell of a vertex, an edge or a face with this many vertices."""
    return ReferenceCell(["point", "interval", "triangle" if vertices == 3 else "quad"][dim])


def facet_shapes(cell: ReferenceCell) -> dict[ReferenceCell, list[int]]:
    """Each shape that the facets have, with the sides that have it."""
    shapes: dict[ReferenceCell, list[int]] = {}
    for side, vertices in enumerate(cell.topology[cell.dim - 1]):
        shapes.setdefault(entity_cell(cell.dim - 1, len(vertices)), []).append(side)
    return shapes


def facet_shape(cell: ReferenceCell, side: int) -> ReferenceCell:
    return entity_cell(cell.dim - 1, len(cell.topology[cell.dim - 1][side]))


def across_pyramid(x: AnyArray, z: AnyArray) -> AnyArray:
    """x / (1 − z), which runs from 0 to 1 at each height. At the apex, that of the centre line."""
    xp, width = namespace(x, z), 1 - z
    near = xp.abs((x - width / 2).real) < 2 * xp.abs(width.real)
    return xp.where(near, x / xp.where(near, width, 1), 0.5)


def vertex_weights(cell: ReferenceCell, X: Float[np.ndarray, "... ref"]) -> np.ndarray:
    """The basis of degree 1: each point as a mean of the cell's vertices."""
    if is_simplex(cell):
        return np.concatenate([1 - X.sum(-1, keepdims=True), X], axis=-1)
    if cell.name == "pyramid":
        z = X[..., 2:]
        base = vertex_weights(ReferenceCell("quad"), np.asarray(across_pyramid(X[..., :2], z)))
        return np.concatenate([base * (1 - z), z], axis=-1)
    weights = np.ones(1)
    for bound in bounds(cell):  # The others are products of simplices.
        own = cell.vertices * bound
        weights = weights * np.where(own.any(1), X @ own.T, 1 - X @ bound[:, None])
    return weights


def on_facets(
    cell: ReferenceCell, shape: ReferenceCell, X: Float[np.ndarray, "point sub"]
) -> Float[np.ndarray, "facet point ref"]:
    """Points of a reference facet carried onto each facet. Only those of its shape are of use."""
    return vertex_weights(shape, X) @ cell.vertices[cell.facets[:, : len(shape.vertices)]]


@cache
def facet_ways(cell: ReferenceCell, shape: ReferenceCell) -> Int[np.ndarray, "way vertex"]:
    """Every way in which the vertices of a reference facet can lie on those of a cell's facet."""
    facets = [facet for facet in cell.topology[cell.dim - 1] if len(facet) == len(shape.vertices)]
    turned = {own[k:] + own[:k] for f in facets for own in (f, f[::-1]) for k in range(len(f))}
    return frozen(sorted(turned))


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
    if is_cube(cell):
        return xp.clip(X, 0, 1)
    X, excess = xp.maximum(X, 0), xp.ones_like(X)
    for bound in bounds(cell):
        level = total(X[..., k] for k in np.flatnonzero(bound))
        excess = xp.maximum(excess, xp.stack([level * int(b) for b in bound], axis=-1))
    return X / excess
