"""A reference cell cut into equal smaller ones, for refinement, pictures and files."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from jaxfem.core import AnyArray
from jaxfem.reference.cells import ReferenceCell, is_simplex, vertex_weights


@functools.lru_cache(64)
def subdivide(cell: ReferenceCell, parts: int) -> Float[np.ndarray, "child vertex ref"]:
    """The corners of partsᵈ children, each oriented like the parent."""
    origins = np.array(list(itertools.product(range(parts), repeat=cell.dim)))[:, ::-1]
    if not is_simplex(cell):
        return (origins[:, None] + cell.vertices) / parts
    # Freudenthal's triangulation of the simplex x ≥ y ≥ z, sheared onto the reference one.
    corners = (origins[:, None, None] + kuhn_simplices(cell.dim)).reshape(-1, *cell.vertices.shape)
    corners[..., :-1] -= corners[..., 1:].copy()
    return corners[(corners >= 0).all((1, 2))] / parts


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


def parent_facets(cell: ReferenceCell, parts: int) -> Int[np.ndarray, "child facet"]:
    """The parent's facet that each facet of each child lies in, or −1."""
    centres = subdivide(cell, parts)[:, cell.facets].mean(2)
    inside = vertex_weights(cell, centres)[..., cell.facets].sum(-1) > 1 - 1e-9
    return np.where(inside.any(-1), inside.argmax(-1), -1)


def positions_in(
    nodes: Float[np.ndarray, "node ref"], points: Float[AnyArray, "... ref"]
) -> Int[np.ndarray, "..."]:
    """The index of each point among the nodes, or −1."""

    def key(X: AnyArray) -> Iterator[tuple[float, ...]]:
        return map(tuple, np.rint(X * 1e8 + 0.123).reshape(-1, X.shape[-1]).tolist())

    index = {node: i for i, node in enumerate(key(nodes))}
    return np.array([index.get(point, -1) for point in key(points)]).reshape(points.shape[:-1])
