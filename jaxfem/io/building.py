"""The mesh that a file's contents mean."""

import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfem.core import MeshError, frozen
from jaxfem.io.contents import Contents, family, joined
from jaxfem.io.labels import add_groups
from jaxfem.mesh import (
    KINDS,
    SIDES,
    DuplicateCells,
    GroupName,
    Groups,
    Mesh,
    Span,
    Topology,
    geometry_element,
    regrouped,
    row_keys,
    topology_of,
    unsupported,
    widened,
)

CellNumbers = dict[int, Int[np.ndarray, " row"]]  # The mesh's cell that each row of a block is.
Parts = dict[GroupName, list[np.ndarray]]


class Built(NamedTuple):
    mesh: Mesh  # Its points are numbered as those of the contents.
    numbers: CellNumbers


def build(contents: Contents, source: str) -> Built:
    contents = replace(
        contents,
        sets=defaultdict(list, {name: list(parts) for name, parts in contents.sets.items()}),
        sides=defaultdict(list, {name: list(parts) for name, parts in contents.sides.items()}),
        point_sets=dict(contents.point_sets),
    )
    dims = [family(name)[0] if len(nodes) else -1 for name, nodes in contents.blocks]
    if (top := max(dims, default=0)) < 1:
        raise MeshError("it holds no cells.")
    by_type: dict[str, list[int]] = defaultdict(list)
    for k, (name, _) in enumerate(contents.blocks):
        if dims[k] == top:
            if not family(name)[1]:
                raise unsupported(name)
            by_type[name].append(k)
    add_groups(contents)

    points = _flattened(np.asarray(contents.points), top)
    try:
        cells, numbers = _cells(contents, by_type, contents.repeats)
        mesh = Mesh(points, cells)
    except DuplicateCells:
        if sum(any(dims[k] == top for k, _ in parts) for parts in contents.sets.values()) < 2:
            raise
        cells, numbers = _cells(contents, by_type, repeated=True)
        mesh = Mesh(points, cells)

    topology = topology_of(mesh)
    parts = _group_parts(contents, dims, topology, numbers)
    members = {
        "cell": _members(parts["cell"], mesh.num_cells, "cell"),
        "facet": _find_facets(topology, parts["facet"]),
        "point": _members(parts["point"], len(points), "node"),
    }
    kinds = {top: "cell", top - 1: "facet"}
    ordered = sorted(contents.numbers.items(), key=lambda item: -item[0][0])
    aliases = {(kinds.get(dim, "point"), number): name for (dim, number), name in ordered}
    spans = {
        name: Span.of_curve(members["point"][name], np.concatenate(segments))
        for name, segments in parts["edge"].items()
    }
    return Built(regrouped(mesh, Groups(members, aliases, source, spans)), numbers)


def _flattened(points: Float[np.ndarray, "point dim"], least: int) -> np.ndarray:
    """Without trailing coordinates that are zero, or only the rounding of a rotation."""
    noise = max(1e-13, 2 * np.finfo(points.dtype).eps if points.dtype.kind == "f" else 0)
    while points.ndim == 2 and points.shape[1] > least:
        *kept, last = points.T
        if last.any() and not np.abs(last).max() <= noise * max(map(np.ptp, kept)):
            break
        points = np.stack(kept, axis=1)  # NumPy copies short rows slowly.
    return points


def _cells(
    contents: Contents, by_type: Mapping[str, list[int]], repeated: bool
) -> tuple[dict[str, np.ndarray], CellNumbers]:
    """The cells of each type. If cells are `repeated`, the first of each stays."""
    cells, numbers, count = {}, CellNumbers(), 0
    for name, ks in by_type.items():
        tables = [contents.blocks[k][1] for k in ks]
        nodes = joined(tables)
        number: np.ndarray = np.arange(count, count + len(nodes), dtype=np.int32)
        if repeated:
            _, first, which = np.unique(row_keys(nodes[:, : family(name)[1]]), True, True)
            nodes, number = nodes[np.sort(first)], count + np.argsort(np.argsort(first))[which]
        numbers.update(zip(ks, np.split(number, np.cumsum(list(map(len, tables)))[:-1])))
        cells[name], count = nodes, count + len(nodes)
    return cells, numbers


def _group_parts(
    contents: Contents, dims: list[int], topology: Topology, numbers: CellNumbers
) -> dict[str, Parts]:
    """For each kind and group, arrays of cells, of rows of vertices, or of points."""
    blocks, top = contents.blocks, topology.dim
    groups: dict[str, Parts] = {kind: defaultdict(list) for kind in (*KINDS, "edge")}
    for key, parts in contents.sets.items():
        has_points = key in contents.point_sets or any(dims[k] == 0 for k, _ in parts)
        for k, rows in parts:
            if dims[k] == top:
                groups["cell"][key].append(numbers[k][rows])
            elif dims[k] >= 0 and len(nodes := blocks[k][1][rows]):
                if dims[k] == top - 1:
                    groups["facet"][key].append(nodes[:, : family(blocks[k][0])[1]])
                if dims[k] < top - 1 or dims[k] == 0:
                    name = f"{key} (edges)" if dims[k] > 0 and has_points else key
                    groups["point"][name].append(nodes.ravel())
                    if dims[k] == 1:
                        groups["edge"][name].append(nodes[:, :2])
    for key, sides in contents.sides.items():
        for k, rows, side in sides:
            if dims[k] == top:
                if (side < 0).any():
                    free = _is_exterior(topology, numbers[k][rows].astype(int) * SIDES + ~side)
                    rows, side = rows[free], ~side[free]
                facets = geometry_element(blocks[k][0]).cell.facets[side]
                groups["facet"][key].append(blocks[k][1][rows[:, None], facets])
    for key, members in contents.point_sets.items():
        groups["point"][key].append(members)
    return groups


def _is_exterior(topology: Topology, sides: Int[np.ndarray, " facet"]) -> np.ndarray:
    exterior = topology.boundary.sides  # They are in ascending order.
    return np.searchsorted(exterior, sides) < np.searchsorted(exterior, sides, "right")


def _members(groups: Parts, count: int, what: str) -> dict[GroupName, np.ndarray]:
    named = {}
    for name, parts in groups.items():
        members = joined(parts)
        if not (members[1:] > members[:-1]).all():
            members = np.unique(members)
        if len(members):
            if members[0] < 0 or members[-1] >= count:
                raise MeshError(f"the group {name!r} names a {what} that is not defined.")
            named[name] = frozen(members, np.int64)
    return named


def _find_facets(topology: Topology, groups: Parts) -> dict[GroupName, np.ndarray]:
    """The sides in each group, from rows of vertices. One search of the mesh serves them all."""
    widths = topology.facet_widths
    none, tables = np.zeros((0, widths[-1]), int), []
    for name, parts in groups.items():
        fitting = (widened(part, widths[-1]) for part in parts if part.shape[1] in widths)
        tables.append(rows := np.concatenate([none, *fitting]))
        if rows.size and not 0 <= rows.min() <= rows.max() < len(topology.points):
            raise MeshError(f"the group {name!r} names a node that is not defined.")
    found = topology.find_facets(np.concatenate(tables)) if tables else none[:, 0]
    named = {}
    for (name, parts), sides in zip(
        groups.items(), np.split(found, np.cumsum([0, *map(len, tables)]))[1:]
    ):
        sides = sides[sides >= 0]
        if lost := sum(map(len, parts)) - len(sides):
            warnings.warn(
                f"{lost} member(s) of the group {name!r} are no facet of any cell, and are left "
                "out. In Gmsh, embed the curve or surface, and put every region in a physical "
                "group.",
                stacklevel=2,
            )
        if len(sides):
            named[name] = frozen(np.unique(sides), np.int64)
    return named
