"""A mesh and its fields as the points, cells and arrays that a viewer draws."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxfem.core import AnyArray, replace
from jaxfem.io.contents import in_3d
from jaxfem.io.labels import group_field
from jaxfem.mesh import (
    SIDES,
    Block,
    Children,
    Mesh,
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
    Cut,
    as_simplices,
    lagrange_nodes,
    nodes_by_entity,
    positions_in,
    subdivide,
)
from jaxfem.spaces import Function, Numbering, nodal_values, numbering_of, sample_on_host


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
        parts = degree - 1 if highest and degree > highest else 1
        degree = min(degree, highest or degree)
        as_given = needed <= 1 and all(block.element.degree == degree for block in blocks)
        names, cuts, self.X = zip(*(_drawn(b, degree, parts, as_given) for b in blocks))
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

        self._point_of = point_of
        self.points = self._points(mesh)
        # The cells of one type come together, as they do when the file is read.
        children = Children(topology, list(zip(range(len(blocks)), names, cuts)))
        self.blocks = list(children.nodes(self.X, self.tables).items())
        self.parents = children.parents()

        self.groups = Frame({}, {})
        named = groups_of(mesh).members
        for key, members in named["point"].items():
            inside = np.isin(point_of, members)
            self.groups.on_points[group_field("point", key)] = inside.astype(np.int32)
        for key, members in named["cell"].items():
            inside = np.isin(self.parents, members)
            self.groups.on_cells[group_field("cell", key)] = inside.astype(np.int32)
        for key, members in named["facet"].items():
            cells, sides = np.divmod(children.sides(members), SIDES)
            bits = np.bincount(cells, 1 << sides, len(self.parents))
            self.groups.on_cells[group_field("facet", key)] = bits.astype(np.int32)

    def moved(self, mesh: Mesh) -> "Drawing":
        """On other points of the same cells."""
        return replace(self, points=self._points(mesh))

    def _points(self, mesh: Mesh) -> np.ndarray:
        x, blocks, point_of = (
            np.asarray(coordinates(mesh)),
            topology_of(mesh).blocks,
            self._point_of,
        )
        points = self._nodal(
            [positions(x[b.nodes], b.element.tabulate(X)) for b, X in zip(blocks, self.X)]
        )
        points[point_of >= 0] = x[point_of[point_of >= 0]]
        return in_3d(points)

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
                frame.on_cells[name] = in_3d(values[self.parents])
            else:
                samples = [_sampled(u, k, X) for k, X in enumerate(self.X)]
                frame.on_points[name] = in_3d(self._nodal(samples))
        return Frame(*(own | groups for own, groups in zip(frame, self.groups)))


def _drawn(block: Block, degree: int, parts: int, as_given: bool) -> tuple[str, Cut, np.ndarray]:
    """The type that stands for a block's cells, how they are cut into it, and all the nodes."""
    cell = block.cell
    name = block.type if as_given else type_name(cell, degree)
    if cell.name == "pyramid" and name not in ("pyramid", "pyramid13"):
        cut = as_simplices(cell, parts)  # Viewers have no other pyramids.
    elif parts > 1:
        cut = subdivide(cell, parts)
    else:
        return name, subdivide(cell, 1), geometry_element(name).nodes
    return type_name(cut.cell, degree), cut, lagrange_nodes(cell, degree * parts, "equispaced")


def _sampled(u: Function, block: int, X: np.ndarray) -> np.ndarray:
    """In each cell. At the field's own nodes, these are its values to the last bit."""
    numbering = numbering_of(u.space)
    at = positions_in(numbering.elements[block].nodes, X)
    if (at < 0).any():
        return sample_on_host(u, block, X)
    return np.asarray(nodal_values(u), float)[numbering.cell_nodes[block][:, at]]
