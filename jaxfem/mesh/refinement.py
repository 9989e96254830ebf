"""Uniform refinement that keeps the geometry, the groups and the numbers of the old points."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxfem.core import AnyArray, MeshError, check_size, frozen, namespace
from jaxfem.mesh.cell_types import geometry_element, type_name
from jaxfem.mesh.entities import mesh_points_at, number_nodes
from jaxfem.mesh.geometry import positions
from jaxfem.mesh.places import Groups
from jaxfem.mesh.topology import SIDES, Topology
from jaxfem.reference import (
    Cut,
    halves,
    lagrange_nodes,
    nodes_by_entity,
    parent_facets,
    positions_in,
)


class Children(NamedTuple):
    """The cells that cuts of blocks make. They are numbered cut by cut, then parent by parent."""

    topology: Topology
    cuts: Sequence[tuple[int, Cut]]  # With the number of the block that each is of.

    def parents(self) -> Int[np.ndarray, " child"]:
        blocks = [(self.topology.blocks[k], len(cut.corners)) for k, cut in self.cuts]
        return np.concatenate([np.repeat(b.start + np.arange(len(b.nodes)), n) for b, n in blocks])

    def cells(self, cells: Int[np.ndarray, " cell"]) -> Int[np.ndarray, " child"]:
        """Those of these cells."""
        found, start = [], 0
        for k, cut in self.cuts:
            block, count = self.topology.blocks[k], len(cut.corners)
            _, own, _ = block.among(cells * SIDES)
            found.append((start + own[:, None] * count + np.arange(count)).ravel())
            start += len(block.nodes) * count
        return np.concatenate(found)

    def sides(self, sides: Int[np.ndarray, " facet"]) -> Int[np.ndarray, " part"]:
        """The sides that these split into."""
        found, start = [], 0
        for k, cut in self.cuts:
            block, count = self.topology.blocks[k], len(cut.corners)
            _, cells, local = block.among(sides)
            which, child, side = np.nonzero(parent_facets(block.cell, cut) == local[:, None, None])
            found.append((start + cells[which] * count + child) * SIDES + side)
            start += len(block.nodes) * count
        return np.sort(np.concatenate(found))


def refine(
    topology: Topology, groups: Groups, moved: AnyArray | None, times: int
) -> tuple[Topology, Groups, AnyArray | None]:
    """Without pyramids, cell i becomes the cells from i * 2ᵈ on, `times` over."""
    nodes = sum(block.nodes.size for block in topology.blocks)
    check_size(nodes * 2 ** (topology.dim * min(times, 64)), "cell nodes", MeshError)
    for _ in range(times):
        cuts = [(k, cut) for k, block in enumerate(topology.blocks) for cut in halves(block.cell)]
        shapes = [cut.cell for _, cut in cuts]
        children = Children(topology, sorted(cuts, key=lambda item: shapes.index(item[1].cell)))
        topology, moved = _split(children, moved)
        groups = _inherit(children, groups, topology)
    return topology, groups, moved


def _split(children: Children, moved: AnyArray | None) -> tuple[Topology, AnyArray | None]:
    topology = children.topology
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

    cells, signs = defaultdict(list), defaultdict(list)
    for k, cut in children.cuts:
        name = type_name(cut.cell, degree)
        local = positions_in(lattices[k], cut.nodes(geometry_element(name).nodes))
        cells[name].append(number[tables[k][:, local]].reshape(-1, local.shape[1]))
        signs[name].append(np.repeat(topology.signs[k], len(local)))
    joined = {name: frozen(np.concatenate(parts), np.int32) for name, parts in cells.items()}
    fine = Topology(frozen(carry(topology.points)), joined)
    fine.signs = list(map(np.concatenate, signs.values()))
    return fine, None if moved is None else carry(moved)


def _inherit(children: Children, groups: Groups, fine: Topology) -> Groups:
    def points(members: np.ndarray) -> np.ndarray:
        """A point group stands for the exterior facets in it, so it gains their new vertices."""
        vertices, sides = children.topology.boundary
        inside = children.sides(sides[np.isin(vertices, members).all(1)])
        return np.union1d(members, fine.side_vertices(inside))

    rules = {"cell": children.cells, "facet": children.sides, "point": points}
    members = {
        kind: {name: frozen(rules[kind](old), np.int64) for name, old in named.items()}
        for kind, named in groups.members.items()
    }
    return Groups(members, groups.numbers, groups.source)
