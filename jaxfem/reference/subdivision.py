"""A reference cell cut into smaller ones, for refinement, pictures and files."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfem.core import AnyArray
from jaxfem.reference.cells import ReferenceCell, digits, is_cube, is_simplex, vertex_weights

# What is left of a halved pyramid beside the five at its corners, in halves of its edges.
_UPSIDE_DOWN = "111 101 001 011 110"
_BETWEEN = ("100 110 001 101", "210 110 101 111", "120 110 111 011", "010 110 011 001")


class Cut(NamedTuple):
    """Smaller cells of one shape in a reference cell, each oriented like it."""

    cell: ReferenceCell
    corners: Float[np.ndarray, "child vertex ref"]

    def nodes(self, X: Float[np.ndarray, "node ref"]) -> Float[np.ndarray, "child node ref"]:
        """Points of the children's reference cell, carried into each child."""
        return vertex_weights(self.cell, X) @ self.corners


@functools.lru_cache(64)
def subdivide(cell: ReferenceCell, parts: int) -> Cut:
    """partsᵈ children of the same shape. A pyramid has none but itself."""
    if parts == 1:
        return Cut(cell, cell.vertices[None])
    assert cell.name != "pyramid"
    if cell.name == "wedge":
        bases = subdivide(ReferenceCell("triangle"), parts).corners[:, [0, 1, 2, 0, 1, 2]]
        layers = (np.insert(bases, 2, (k + cell.vertices[:, 2]) / parts, 2) for k in range(parts))
        return Cut(cell, np.concatenate(list(layers)))
    origins = np.array(list(itertools.product(range(parts), repeat=cell.dim)))[:, ::-1]
    if not is_simplex(cell):
        return Cut(cell, (origins[:, None] + cell.vertices) / parts)
    # Freudenthal's triangulation of the simplex x ≥ y ≥ z, sheared onto the reference one.
    corners = (origins[:, None, None] + kuhn_simplices(cell.dim)).reshape(-1, *cell.vertices.shape)
    corners[..., :-1] -= corners[..., 1:].copy()
    return Cut(cell, corners[(corners >= 0).all((1, 2))] / parts)


def halves(cell: ReferenceCell) -> list[Cut]:
    """The children when every edge is halved. A pyramid has six pyramids and four tetrahedra."""
    if cell.name != "pyramid":
        return [subdivide(cell, 2)]
    pyramids = np.array([*(cell.vertices[:, None] + cell.vertices), digits(_UPSIDE_DOWN)])
    tetrahedra = np.array(list(map(digits, _BETWEEN)))
    return [Cut(cell, pyramids / 2), Cut(ReferenceCell("tetra"), tetrahedra / 2)]


def as_simplices(cell: ReferenceCell, parts: int) -> Cut:
    """Simplices between the points of a lattice, with `parts` steps along each edge."""
    simplex = ReferenceCell(["point", "interval", "triangle", "tetra"][cell.dim])
    if is_cube(cell):
        whole = kuhn_simplices(cell.dim)
    elif is_simplex(cell):
        whole = cell.vertices[None]
    else:  # Cones from the first vertex, over the triangles of the faces that do not hold it.
        far = [face for face in cell.topology[2] if 0 not in face]
        whole = cell.vertices[[(0, f[0], a, b) for f in far for a, b in itertools.pairwise(f[1:])]]
    corners = vertex_weights(simplex, subdivide(simplex, parts).corners) @ whole[:, None]
    return Cut(simplex, corners.reshape(-1, *simplex.vertices.shape))


def kuhn_simplices(dim: int) -> Int[np.ndarray, "simplex vertex dim"]:
    """The unit cube as positively oriented simplices around its diagonal."""
    simplices = []
    for axes in itertools.permutations(range(dim)):
        steps = np.eye(dim, dtype=int)[list(axes)]
        path = np.cumsum([np.zeros(dim, int), *steps], axis=0)
        if np.linalg.det(steps) < 0:
            # Swapping these two keeps the inner diagonal, so refinement never degrades shapes.
            path[[0, 2]] = path[[2, 0]]
        simplices.append(path)
    return np.array(simplices)


def parent_facets(cell: ReferenceCell, cut: Cut) -> Int[np.ndarray, "child facet"]:
    """The parent's facet that each facet of each child lies in, or −1."""
    weights = vertex_weights(cell, cut.corners[:, cut.cell.facets].mean(2))
    shares = [weights[..., list(facet)].sum(-1) for facet in cell.topology[cell.dim - 1]]
    inside = np.stack(shares, axis=-1) > 1 - 1e-9
    return np.where(inside.any(-1), inside.argmax(-1), -1)


def positions_in(
    nodes: Float[np.ndarray, "node ref"], points: Float[AnyArray, "... ref"]
) -> Int[np.ndarray, "..."]:
    """The index of each point among the nodes, or −1."""

    def key(X: AnyArray) -> Iterator[tuple[float, ...]]:
        return map(tuple, np.rint(X * 1e8 + 0.123).reshape(-1, X.shape[-1]).tolist())

    index = {node: i for i, node in enumerate(key(nodes))}
    return np.array([index.get(point, -1) for point in key(points)]).reshape(points.shape[:-1])
