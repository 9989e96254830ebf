"""A mesh and its fields as the points, cells and arrays that a viewer draws."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxfem.core import AnyArray
from jaxfem.io.contents import group_field
from jaxfem.mesh import (
    SIDES,
    Mesh,
    child_sides,
    coordinates,
    geometry_element,
    groups_of,
    mesh_points_at,
    number_nodes,
    positions,
    topology_of,
    type_name,
)
from jaxfem.reference import (
    lagrange_nodes,
    nodes_by_entity,
    positions_in,
    subdivide,
    vertex_weights,
)
from jaxfem.spaces import Function, Numbering, numbering_of, sample_on_host


class Frame(NamedTuple):
    on_points: dict[str, np.ndarray]
    on_cells: dict[str, np.ndarray]


class Drawing:
    """Cells of a degree that holds every field exactly.

    For a format with no cells above `highest`, each is cut into smaller ones of that degree.
    Where a field jumps between cells, they share no points.
    """

    def __init__(self, mesh: Mesh, fields: Sequence[Numbering], highest: int | None = None) -> None:
        topology, blocks = topology_of(mesh), topology_of(mesh).blocks
        needed = max((numbering.degree for numbering in fields), default=0)
        degree = max(needed, *(block.element.degree for block in blocks))
        self.parts = degree - 1 if highest and degree > highest else 1
        degree = min(degree, highest or degree)
        as_given = needed <= 1 and all(block.element.degree == degree for block in blocks)
        names = [block.type if as_given else type_name(block.cell, degree) for block in blocks]
        self.X = [
            geometry_element(name).nodes
            if self.parts == 1
            else lagrange_nodes(block.cell, degree * self.parts, "equispaced")
            for name, block in zip(names, blocks)
        ]
        node_sets = [(X, nodes_by_entity(block.cell, X)) for block, X in zip(blocks, self.X)]
        if not all(numbering.degree == 0 or numbering.is_continuous for numbering in fields):
            for X, entities in node_sets:
                entities.update({dim: {e: [] for e in entities[dim]} for dim in entities})
                entities[topology.dim][0] = list(range(len(X)))
        self.tables, self.count = number_nodes(topology, node_sets)
        point_of = mesh_points_at(topology, node_sets, self.tables, self.count)
        order = np.argsort(np.where(point_of < 0, len(topology.points), point_of), kind="stable")
        point_of, number = point_of[order], np.argsort(order).astype(np.int32)
        self.tables = [number[table] for table in self.tables]

        x = np.asarray(coordinates(mesh))
        points = self._nodal(
            [positions(x[b.nodes], b.element.tabulate(X)) for b, X in zip(blocks, self.X)]
        )
        points[point_of >= 0] = x[point_of[point_of >= 0]]
        self.points = np.pad(points, ((0, 0), (0, 3 - mesh.dim)))
        self.cells: dict[str, np.ndarray] = {}
        for name, block, X, table in zip(names, blocks, self.X, self.tables):
            weights = vertex_weights(block.cell, geometry_element(name).nodes)
            corners = (
                subdivide(block.cell, self.parts) if self.parts > 1 else block.cell.vertices[None]
            )
            cells = table[:, positions_in(X, weights @ corners)].reshape(-1, len(weights))
            if name in self.cells and name != list(self.cells)[-1]:
                raise ValueError("cells of one shape must be next to each other in the mesh.")
            self.cells[name] = np.concatenate([self.cells.get(name, cells[:0]), cells])
        self.children = self.parts**topology.dim

        self.groups = Frame({}, {})
        named = groups_of(mesh).members
        for key, members in named["point"].items():
            self.groups.on_points[group_field("point", key)] = np.isin(point_of, members).astype(
                np.int32
            )
        for key, members in named["cell"].items():
            inside = np.isin(np.arange(mesh.num_cells), members).astype(np.int32)
            self.groups.on_cells[group_field("cell", key)] = np.repeat(inside, self.children)
        for key, sides in named["facet"].items():
            sides = child_sides(topology, sides, self.parts) if self.parts > 1 else sides
            bits = np.bincount(sides // SIDES, 1 << sides % SIDES, mesh.num_cells * self.children)
            self.groups.on_cells[group_field("facet", key)] = bits.astype(np.int32)

    def _nodal(self, samples: Sequence[AnyArray]) -> np.ndarray:
        values = np.empty((self.count, *samples[0].shape[2:]))
        for table, part in zip(self.tables, samples):
            values[table] = part
        return values

    def frame(self, fields: Mapping[str, Function]) -> Frame:
        frame = Frame({}, {})
        for name, u in fields.items():
            if numbering_of(u.space).degree == 0:
                nodes = np.concatenate(numbering_of(u.space).cell_nodes)[:, 0]
                values = np.asarray(u.values, float)[nodes]
                frame.on_cells[name] = _in_3d(np.repeat(values, self.children, axis=0))
            else:
                samples = [sample_on_host(u, k, X) for k, X in enumerate(self.X)]
                frame.on_points[name] = _in_3d(self._nodal(samples))
        return Frame(*(own | groups for own, groups in zip(frame, self.groups)))


def _in_3d(values: np.ndarray) -> np.ndarray:
    """Viewers know vectors of 3 components and tensors of 9."""
    if values.shape[1:] in ((1,), (2,), (2, 2)):
        values = np.pad(values, [(0, 0), *((0, 3 - n) for n in values.shape[1:])])
    return values.reshape(len(values), -1) if values.ndim > 1 else values
