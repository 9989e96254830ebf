"""What a file holds, in any format, and the mesh that it means."""

import functools
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from jaxfem.core import MeshError, frozen
from jaxfem.mesh import (
    SIDES,
    DuplicateCells,
    GroupName,
    Groups,
    Mesh,
    Topology,
    geometry_element,
    groups_of,
    regrouped,
    row_keys,
    topology_of,
    unsupported,
    widened,
)
from jaxfem.reference import positions_in

# Each family's dimension and number of vertices.
_FAMILIES = {
    "vertex": (0, 1), "line": (1, 2), "triangle": (2, 3), "quad": (2, 4), "polygon": (2, 0),
    "tetra": (3, 4), "hexahedron": (3, 8), "wedge": (3, 6), "pyramid": (3, 5),
}  # fmt: skip
_MATERIALS = re.compile(r"physical|material|mat_?id|ref$|region|marker|tag|entity|attribute", re.I)
_MOST_LABELS = 1000  # An integer field with more values than this is an index, not a grouping.


def family(name: str) -> tuple[int, int]:
    return _FAMILIES.get(name.rstrip("0123456789"), (3, 0))


def reordered(nodes: np.ndarray, name: str, given: np.ndarray) -> np.ndarray:
    """Cells whose nodes lie at the `given` reference points, in the order of the type `name`."""
    order = positions_in(given, geometry_element(name).nodes)
    return nodes if (np.diff(order) == 1).all() else nodes[:, order]


def group_field(kind: str, name: GroupName) -> str:
    """The name of the array that carries a group through VTU and XDMF."""
    return f"{kind}_group{'#' if isinstance(name, int) else ':'}{name}"


def _group_in(title: str) -> GroupName | None:
    """The name of the group that an array carries, or None if it is not one of ours."""
    match = re.fullmatch(r"(?:cell|facet|point)_group([:#])(.*)", title, re.S)
    return None if match is None else int(match[2]) if match[1] == "#" else match[2]


def _is_label(values: np.ndarray) -> bool:
    return values.dtype.kind in "iub" and values.ndim > 0 and values.size == len(values)


@dataclass
class Contents:
    """Blocks of cells of any dimension, with sets of their rows and of points."""

    points: np.ndarray
    blocks: list[tuple[str, np.ndarray]] = field(default_factory=list)
    sets: dict[GroupName, list[tuple[int, np.ndarray | slice]]] = field(
        default_factory=lambda: defaultdict(list)
    )
    # Sides of cells, as (block, rows, side). The side ~s stands for s where that is exterior.
    sides: dict[GroupName, list[tuple[int, np.ndarray, np.ndarray]]] = field(
        default_factory=lambda: defaultdict(list)
    )
    point_sets: dict[GroupName, np.ndarray] = field(default_factory=dict)
    numbers: dict[tuple[int, int], GroupName] = field(default_factory=dict)  # By (dim, number).

    def add_labels(
        self, block: int, labels: np.ndarray, name: Callable[[int], GroupName | None] = int
    ) -> None:
        """One set for each distinct label of a block's rows. A name of None is left out."""
        order = np.argsort(labels, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
            if len(rows) and (key := name(int(labels[rows[0]]))) is not None:
                self.sets[key].append((block, rows))

    def add_physical(self, block: int, dim: int, tags: np.ndarray) -> None:
        """Sets from Gmsh's numbers of physical groups, by name where they have one."""
        self.add_labels(block, np.abs(tags), lambda n: self.numbers.get((dim, n), n) if n else None)

    def add_fields(
        self, on_cells: Mapping[str, list[np.ndarray]], on_points: Mapping[str, np.ndarray]
    ) -> None:
        """Groups from our own arrays, and from integer fields such as a material number."""
        others = []
        for title, parts in on_cells.items():
            if not all(map(_is_label, parts)):
                continue
            parts = [part.ravel().astype(np.int64) for part in parts]
            if [len(part) for part in parts] != [len(nodes) for _, nodes in self.blocks]:
                raise MeshError(f"the field {title!r} does not have one value for each cell.")
            if (group := _group_in(title)) is None:
                others += [(title, parts)] * (len(np.unique(np.concatenate(parts))) <= _MOST_LABELS)
                continue
            for k, part in enumerate(parts):
                if title.startswith("facet"):
                    rows, sides = np.nonzero(part[:, None] >> np.arange(SIDES) & 1)
                    self.sides[group].append((k, rows, sides))
                else:
                    self.sets[group].append((k, np.flatnonzero(part)))
        others.sort(key=lambda other: not _MATERIALS.search(other[0]))
        for rank, (title, parts) in enumerate(others):
            for k, part in enumerate(parts):
                self.add_labels(k, part, functools.partial("{}={}".format, title) if rank else int)
        for title, values in on_points.items():
            if not _is_label(values) or title == "gmsh:dim_tags":
                continue
            if (group := _group_in(title)) is not None:
                self.point_sets[group] = np.flatnonzero(values)
            elif 1 < len(labels := np.unique(values)) <= min(_MOST_LABELS, len(values) / 2):
                self.point_sets |= {f"{title}={n}": np.flatnonzero(values == n) for n in labels}


def to_mesh(contents: Contents, source: str) -> Mesh:
    blocks = contents.blocks
    dims = [family(name)[0] if len(nodes) else -1 for name, nodes in blocks]
    if (top := max(dims, default=0)) < 1:
        raise MeshError("it holds no cells.")
    by_type: dict[str, list[int]] = defaultdict(list)
    for k, (name, _) in enumerate(blocks):
        if dims[k] == top:
            if not family(name)[1]:
                raise unsupported(name)
            by_type[name].append(k)

    points = np.asarray(contents.points)
    while points.ndim == 2 and points.shape[1] > top and not points[:, -1].any():
        points = np.stack(list(points.T[:-1]), axis=1)  # NumPy copies short rows slowly.
    try:
        cells, numbers = _cells(contents, by_type, repeated=False)
        mesh = Mesh(points, cells)
    except DuplicateCells:
        cells, numbers = _cells(contents, by_type, repeated=True)
        mesh = Mesh(points, cells)

    groups: dict[str, dict[GroupName, list[np.ndarray]]] = {
        kind: defaultdict(list) for kind in ("cells", "facets", "points")
    }
    for key, parts in contents.sets.items():
        has_points = key in contents.point_sets or any(dims[k] == 0 for k, _ in parts)
        for k, rows in parts:
            if dims[k] == top:
                groups["cells"][key].append(numbers[k][rows])
            elif dims[k] >= 0 and len(nodes := blocks[k][1][rows]):
                if dims[k] == top - 1:
                    groups["facets"][key].append(nodes[:, : family(blocks[k][0])[1]])
                if dims[k] < top - 1 or dims[k] == 0:
                    apart = dims[k] > 0 and has_points
                    groups["points"][f"{key} (edges)" if apart else key].append(nodes.ravel())
    for key, sides in contents.sides.items():
        for k, rows, side in sides:
            if dims[k] == top:
                if (side < 0).any():
                    side = ~side
                    free = np.isin(
                        numbers[k][rows] * SIDES + side, topology_of(mesh).boundary.sides
                    )
                    rows, side = rows[free], side[free]
                facets = geometry_element(blocks[k][0]).cell.facets[side]
                groups["facets"][key].append(blocks[k][1][rows[:, None], facets])
    for key, members in contents.point_sets.items():
        groups["points"][key].append(members)
    facets = _find_facets(topology_of(mesh), groups.pop("facets"))
    for kind, named in groups.items():
        mesh = mesh.with_groups(
            **{kind: {k: m for k, parts in named.items() if len(m := _joined(parts))}}
        )

    kinds = {top: "cell", top - 1: "facet"}
    ordered = sorted(contents.numbers.items(), key=lambda item: -item[0][0])
    aliases = {(kinds.get(dim, "point"), number): name for (dim, number), name in ordered}
    return regrouped(mesh, Groups(groups_of(mesh).members | {"facet": facets}, aliases, source))


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(arrays) if arrays[1:] else arrays[0]


def _cells(
    contents: Contents, by_type: Mapping[str, list[int]], repeated: bool
) -> tuple[dict[str, np.ndarray], dict[int, np.ndarray]]:
    """The cells of each type, and the number of the cell that each row of their blocks is.

    If cells are `repeated`, once for each of their groups, the first of each stays.
    """
    cells, numbers, count = {}, dict[int, np.ndarray](), 0
    for name, ks in by_type.items():
        tables = [contents.blocks[k][1] for k in ks]
        nodes = _joined(tables)
        number: np.ndarray = np.arange(count, count + len(nodes), dtype=np.int32)
        if repeated and sum(any(k in ks for k, _ in s) for s in contents.sets.values()) > 1:
            _, first, which = np.unique(row_keys(nodes[:, : family(name)[1]]), True, True)
            nodes, number = nodes[np.sort(first)], count + np.argsort(np.argsort(first))[which]
        numbers.update(zip(ks, np.split(number, np.cumsum(list(map(len, tables)))[:-1])))
        cells[name], count = nodes, count + len(nodes)
    return cells, numbers


def _find_facets(
    topology: Topology, groups: Mapping[GroupName, list[np.ndarray]]
) -> dict[GroupName, np.ndarray]:
    """The sides in each group, from rows of vertices. One search of the mesh serves them all."""
    none = np.zeros((0, topology.facet_widths[-1]), int)
    tables = []
    for name, parts in groups.items():
        fitting = (p for p in parts if p.shape[1] in topology.facet_widths)
        rows = np.concatenate([none, *(widened(p, none.shape[1]) for p in fitting)])
        if rows.size and not 0 <= rows.min() <= rows.max() < len(topology.points):
            raise MeshError(f"the group {name!r} names a node that is not defined.")
        tables.append(rows)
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
                stacklevel=4,
            )
        if len(sides):
            named[name] = frozen(np.unique(sides), np.int64)
    return named
