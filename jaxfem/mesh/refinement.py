"""Uniform refinement that keeps the geometry, the groups and the numbers of the old points."""

import numpy as np

from jaxfem.core import AnyArray, MeshError, check_size, frozen, namespace
from jaxfem.mesh.cell_types import geometry_element, type_name
from jaxfem.mesh.entities import mesh_points_at, number_nodes
from jaxfem.mesh.geometry import positions
from jaxfem.mesh.places import Groups
from jaxfem.mesh.topology import SIDES, Topology
from jaxfem.reference import (
    lagrange_nodes,
    nodes_by_entity,
    parent_facets,
    positions_in,
    subdivide,
    vertex_weights,
)


def refine(
    topology: Topology, groups: Groups, moved: AnyArray | None, times: int
) -> tuple[Topology, Groups, AnyArray | None]:
    """Cell i becomes the cells from i * 2ᵈ on, `times` over."""
    nodes = sum(block.nodes.size for block in topology.blocks)
    check_size(nodes * 2 ** (topology.dim * min(times, 64)), "cell nodes", MeshError)
    for _ in range(times):
        fine, moved = _split(topology, moved)
        topology, groups = fine, _inherit(topology, groups, fine)
    return topology, groups, moved


def _split(topology: Topology, moved: AnyArray | None) -> tuple[Topology, AnyArray | None]:
    blocks = topology.blocks
    if len({block.cell for block in blocks}) < len(blocks):
        raise MeshError("cannot refine a mesh that has one shape of cell in two types.")
    degree = max(block.element.degree for block in blocks)
    lattices = [lagrange_nodes(block.cell, 2 * degree, "equispaced") for block in blocks]
    node_sets = [(X, nodes_by_entity(block.cell, X)) for block, X in zip(blocks, lattices)]
    tables, count = number_nodes(topology, node_sets)
    number = mesh_points_at(topology, node_sets, tables, count)
    is_new = number < 0
    number[is_new] = len(topology.points) + np.arange(is_new.sum())
    source = np.empty(count, np.int64)
    every = np.concatenate([table.ravel() for table in tables])
    source[every] = np.arange(len(every))

    def carry(points: AnyArray) -> AnyArray:
        xp = namespace(points)
        mapped = [
            positions(points[block.nodes], block.element.tabulate(X)).reshape(-1, points.shape[1])
            for block, X in zip(blocks, lattices)
        ]
        return xp.concatenate([points, xp.concatenate(mapped)[source[is_new]]])

    cells = {}
    for block, X, table in zip(blocks, lattices, tables):
        name = type_name(block.cell, degree)
        weights = vertex_weights(block.cell, geometry_element(name).nodes)
        children = positions_in(X, weights @ subdivide(block.cell, 2))
        cells[name] = frozen(number[table[:, children]].reshape(-1, len(weights)), np.int32)
    fine = Topology(frozen(carry(topology.points)), cells)
    fine.signs = [np.repeat(signs, 2**topology.dim) for signs in topology.signs]
    return fine, None if moved is None else carry(moved)


def child_sides(topology: Topology, sides: np.ndarray, parts: int) -> np.ndarray:
    """The sides that these split into, when each cell becomes partsᵈ consecutive ones."""
    found = []
    for block in topology.blocks:
        _, cells, local = block.among(sides)
        parent = parent_facets(block.cell, parts)
        which, child, side = np.nonzero(parent == local[:, None, None])
        found.append(((block.start + cells[which]) * len(parent) + child) * SIDES + side)
    return np.sort(np.concatenate(found))


def _inherit(topology: Topology, groups: Groups, fine: Topology) -> Groups:
    children = np.arange(2**topology.dim)

    def points(members: np.ndarray) -> np.ndarray:
        """A point group stands for the exterior facets in it, so it gains their new vertices."""
        vertices, sides = topology.boundary
        inside = child_sides(topology, sides[np.isin(vertices, members).all(1)], 2)
        return np.union1d(members, fine.side_vertices(inside))

    rules = {
        "cell": lambda cells: (cells[:, None] * len(children) + children).ravel(),
        "facet": lambda sides: child_sides(topology, sides, 2),
        "point": points,
    }
    members = {
        kind: {name: frozen(rules[kind](old), np.int64) for name, old in named.items()}
        for kind, named in groups.members.items()
    }
    return Groups(members, groups.numbers, groups.source)
