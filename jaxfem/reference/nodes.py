"""Where the nodes of Lagrange elements lie, and which sub-entity each belongs to."""

import functools

import numpy as np
from jaxtyping import Float, Int

from jaxfem.reference.cells import ReferenceCell, across_pyramid, bounds, centre, vertex_weights
from jaxfem.reference.polynomials import mode_degrees

EntityNodes = dict[int, dict[int, list[int]]]


@functools.cache
def _lobatto(degree: int) -> Float[np.ndarray, " node"]:
    if degree == 0:
        return np.array([0.5])
    inner = np.polynomial.Legendre.basis(degree).deriv().roots().real
    x = np.concatenate([[-1], np.sort(inner), [1]])
    return (2 + x - x[::-1]) / 4


def _recursive_node(index: tuple[int, ...]) -> Float[np.ndarray, " vertex"]:
    """Isaac's rule: a node is a weighted mean of its shadows on the facets of the simplex."""
    if len(index) == 1:
        return np.ones(1)
    degree = sum(index)
    weights = _lobatto(degree)[[degree - i for i in index]]
    shadows = [
        np.insert(_recursive_node(index[:k] + index[k + 1 :]), k, 0) for k in range(len(index))
    ]
    return weights @ np.array(shadows) / weights.sum()


def _on_simplex(lattice: Int[np.ndarray, "node ref"], degree: int) -> Float[np.ndarray, "node ref"]:
    if lattice.shape[1] == 1:
        return _lobatto(degree)[lattice]
    return np.array([_recursive_node((degree - sum(i), *i))[1:] for i in lattice.tolist()])


def _on_pyramid(lattice: Int[np.ndarray, "node 3"], degree: int) -> Float[np.ndarray, "node 3"]:
    """Each layer is spanned between the triangle's own nodes on the four sloping faces."""
    (x, front), (y, left) = (_on_simplex(lattice[:, [k, 2]], degree).T for k in (0, 1))
    z = front + left - _lobatto(degree)[lattice[:, 2]]
    a, b = across_pyramid(x, front), across_pyramid(y, left)
    return np.stack([a * (1 - z), b * (1 - z), z], axis=1)


def lagrange_nodes(cell: ReferenceCell, degree: int, spacing: str) -> Float[np.ndarray, "node ref"]:
    """The nodes entity by entity: vertices, edges from their first vertex on, faces, interior."""
    if spacing not in ("lobatto", "equispaced"):
        raise ValueError(f'nodes must be "lobatto" or "equispaced", but is {spacing!r}.')
    if degree == 0:
        return centre(cell)[None]
    lattice = mode_degrees(cell, degree)
    lattice = lattice[np.lexsort(lattice.T)]
    order = []
    for dim, entities in nodes_by_entity(cell, lattice / degree).items():
        for entity, members in entities.items():
            if dim == 1:
                start = cell.vertices[cell.topology[1][entity][0]] * degree
                members.sort(key=np.abs(lattice - start).sum(1).__getitem__)
            order += members
    lattice = lattice[order]
    if spacing == "equispaced" or degree <= 2:
        return lattice / degree
    if cell.name == "pyramid":
        return _on_pyramid(lattice, degree)
    return np.hstack([_on_simplex(lattice[:, bound == 1], degree) for bound in bounds(cell)])


def nodes_by_entity(cell: ReferenceCell, nodes: Float[np.ndarray, "node ref"]) -> EntityNodes:
    """Give each node to the sub-entity of lowest dimension that it lies on."""
    touches = np.abs(vertex_weights(cell, nodes)) > 1e-12
    left = np.ones(len(nodes), bool)
    result: EntityNodes = {}
    for dim, entities in cell.topology.items():
        result[dim] = {}
        for entity, vertices in enumerate(entities):
            members = left & ~np.delete(touches, vertices, axis=1).any(1)
            result[dim][entity] = np.flatnonzero(members).tolist()
            left &= ~members
    return result
