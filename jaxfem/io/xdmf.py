"""XDMF 2 and 3: grids on shared points, partitions, bodies and series."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar
from xml.etree.ElementTree import Element

import numpy as np

from jaxfem.core import Cache, MeshError, digest
from jaxfem.io.contents import Contents, as_rows, family, in_3d
from jaxfem.io.parsing import as_integers
from jaxfem.io.pieces import side_by_side
from jaxfem.io.record import FIELDS, wanted
from jaxfem.io.series import in_order
from jaxfem.io.source import OBJECT, Source
from jaxfem.io.vtk_cells import NUMBERS, POLY_LINE, POLY_VERTEX, POLYGON, Cells, unstructured
from jaxfem.io.xdmf_items import Document, setting

# Each type's name in XDMF, its number in a mixed topology, and its number of nodes.
TYPES = {
    "vertex": ("Polyvertex", 1, 1),
    "line": ("Polyline", 2, 2),
    "triangle": ("Triangle", 4, 3),
    "quad": ("Quadrilateral", 5, 4),
    "tetra": ("Tetrahedron", 6, 4),
    "pyramid": ("Pyramid", 7, 5),
    "wedge": ("Wedge", 8, 6),
    "hexahedron": ("Hexahedron", 9, 8),
    "line3": ("Edge_3", 34, 3),
    "quad9": ("Quadrilateral_9", 35, 9),
    "triangle6": ("Triangle_6", 36, 6),
    "quad8": ("Quadrilateral_8", 37, 8),
    "tetra10": ("Tetrahedron_10", 38, 10),
    "pyramid13": ("Pyramid_13", 39, 13),
    "wedge15": ("Wedge_15", 40, 15),
    "wedge18": ("Wedge_18", 41, 18),
    "hexahedron20": ("Hexahedron_20", 48, 20),
    "hexahedron27": ("Hexahedron_27", 50, 27),
}
# Those of any length, with their number in a mixed topology, VTK's, and their usual length.
_CHAINS = {
    "polyvertex": (1, POLY_VERTEX, 1),
    "polyline": (2, POLY_LINE, 2),
    "polygon": (3, POLYGON, 0),
}
Key = TypeVar("Key")


class _Grid(NamedTuple):
    element: Element
    time: float | None
    within: Element | None  # The spatial collection that it is a partition of.


class _Body(NamedTuple):
    contents: Contents
    grid: _Grid  # The first on its points.
    starts: dict[bytes, int]  # The first block of each topology.
    dims: set[int]  # Those of its cells.


def read(source: Source) -> Iterator[Contents]:
    reader = _Reader(source)
    steps: dict[float | None, list[_Grid]] = defaultdict(list)
    for domain in reader.document.children(reader.document.root, "Domain"):
        for grid in reader.grids(domain, None, None):
            steps[grid.time].append(grid)
    for time, grids in in_order(steps):
        yield replace(reader.contents(grids), time=time)


class _Reader:
    def __init__(self, source: Source) -> None:
        self.source, self.document = source, Document(source)
        self.shared = Cache(8)  # What the steps of a series have in common.

    def grids(self, parent: Element, time: float | None, within: Element | None) -> Iterator[_Grid]:
        """The uniform ones, at any depth."""
        children = self.document.children(parent, "Grid")
        is_series = setting(parent, "CollectionType") == "temporal"
        listed = self._times(parent, len(children)) if is_series else []
        for k, grid in enumerate(children):
            self.source.spend(OBJECT)
            if is_series:
                time = float([*self._times(grid, 1)[:1], *listed[k : k + 1], k][0])
            if setting(grid, "GridType") not in ("collection", "tree"):
                yield _Grid(grid, time, within)
            elif setting(grid, "CollectionType") == "temporal":
                yield from self.grids(grid, time, within)
            else:
                yield from self.grids(grid, time, grid if within is None else within)

    def _times(self, grid: Element, count: int) -> list[float]:
        for time in self.document.children(grid, "Time"):
            if time.get("Value"):
                return [float(time.attrib["Value"])] if count == 1 else []
            values = self.document.array(self.document.children(time, "DataItem")[0]).tolist()
            if setting(time, "TimeType", "Type") == "hyperslab":
                return [values[0] + k * values[1] for k in range(count)]
            return values
        return []

    def contents(self, grids: list[_Grid]) -> Contents:
        """Grids on the same points are one body. One with no geometry is on the first's."""
        self.source.spend(OBJECT * len(grids))
        bodies: dict[bytes, _Body] = {}
        key = digest if grids[1:] else lambda *_: b""  # One grid has no other to be compared with.
        for grid in grids:
            topology, geometry = (self._first(grid, tag) for tag in ("Topology", "Geometry"))
            if topology is None or _is_particles(topology) or (geometry is None and not bodies):
                continue
            if geometry is None:
                body = next(iter(bodies.values()))
            else:
                points = self._points(geometry)
                body = bodies.setdefault(key(points), _Body(Contents(points), grid, {}, set()))
            cells = self._cells(topology)
            self._add(body, grid, cells, key(*cells))
        if not bodies:
            raise MeshError("it holds no grid with a Topology and a Geometry.")
        return self._joined(list(bodies.values()))

    def _first(self, grid: _Grid, tag: str) -> Element | None:
        return next(iter(self.document.children(grid.element, tag)), None)

    def _joined(self, bodies: list[_Body]) -> Contents:
        partitions: dict[Element, list[Contents]] = defaultdict(list)
        for contents, grid, *_ in bodies:
            partitions[grid.element if grid.within is None else grid.within].append(contents)
        wholes = [side_by_side(pieces, weld=True) for pieces in partitions.values()]
        dims = [max((family(name)[0] for name, _ in whole.blocks), default=0) for whole in wholes]
        top = max(dims)
        wholes = [whole for whole, dim in zip(wholes, dims) if dim == top]
        self.source.spend(OBJECT * len(wholes) ** 2 // 10)
        if len(wholes) < len(dims) or any(
            _overlap(*pair) for pair in itertools.combinations(wholes, 2)
        ):
            self.source.warn(
                "it holds grids that overlap or differ in dimension, each on points of its own, "
                "so they are not one mesh. Only the first of the highest dimension is read."
            )
            return wholes[0]
        return side_by_side(wholes, weld=False)

    def _array(self, item: Element) -> np.ndarray:
        key = item if len(item) else (item.text, *item.items())
        return self.shared.get(key, lambda: self.document.array(item))

    def _points(self, geometry: Element) -> np.ndarray:
        layout = setting(geometry, "GeometryType", "Type", default="xyz")
        if layout not in ("x", "xy", "xyz", "x_y", "x_y_z"):
            raise MeshError(f"the geometry type {layout.upper()} is not supported.")
        columns = list(map(self._array, self.document.children(geometry, "DataItem")))
        return np.stack(columns, axis=1) if "_" in layout else columns[0].reshape(-1, len(layout))

    def _cells(self, topology: Element) -> Cells:
        title = setting(topology, "TopologyType", "Type")
        name = next((name for name, row in TYPES.items() if _short(row[0]) == _short(title)), None)
        if name is None and title not in ("mixed", "polygon"):
            raise MeshError(f"unsupported cell type: {title}.")
        item = self.document.children(topology, "DataItem")[0]
        table = as_integers(self._array(item))
        if title == "mixed":
            types, starts, ends = _mixed(table.tolist())
        else:
            number, width = (NUMBERS[name], TYPES[name][2]) if name else (0, 0)
            if title in _CHAINS:
                _, number, width = _CHAINS[title]
                width = int(topology.get("NodesPerElement", width))
            starts = np.arange(0, len(table), width)
            types, ends = np.full(len(starts), number), starts + width
        if (claimed := int(topology.get("NumberOfElements", len(types)))) != len(types):
            raise MeshError(f"its header claims {claimed:,} cells, but it holds {len(types):,}.")
        return Cells(types, starts, ends, table - int(topology.get("BaseOffset", 0)))

    def _add(self, body: _Body, grid: _Grid, cells: Cells, key: bytes) -> None:
        """A grid's cells unless the body has them, and its attributes."""
        whole = body.contents
        self.source.spend(cells.connectivity.nbytes, on_field=True)  # Again at each step.
        # DOLFINx gives tags a grid of their own, on borrowed points, and does not state their type.
        has_tags = grid.time is None and grid.element is not body.grid.element
        counts = {"cell": len(cells.types), "node": len(whole.points)}
        fields = self._attributes(grid.element, counts, has_tags)
        own = unstructured(whole.points, [cells], fields["cell"])
        if key not in body.starts:
            body.starts[key] = len(whole.blocks)
            dims = {family(name)[0] for name, _ in own.blocks}
            whole.repeats |= bool(dims & body.dims)
            body.dims.update(dims)
            whole.blocks += own.blocks
        for name, parts in own.on_cells.items():
            for k, part in parts.items():
                self._put(whole.on_cells.setdefault(name, {}), body.starts[key] + k, part, name)
        for name, values in fields["node"].items():
            self._put(whole.on_points, name, values, name)
        for name in wanted(self.source):
            if address := grid.element.get(name):
                load = functools.partial(self.document.heavy, address, on_field=name == FIELDS)
                whole.record[name] = self.shared.get(address, load).tobytes()

    def _put(self, arrays: dict[Key, np.ndarray], key: Key, values: np.ndarray, name: str) -> None:
        if key in arrays and not np.array_equal(arrays[key], values, equal_nan=True):
            self.source.warn(f"the field {name!r} is given twice at one time. The last is read.")
        arrays[key] = values

    def _attributes(
        self, grid: Element, counts: dict[str, int], has_tags: bool
    ) -> dict[str, dict[str, np.ndarray]]:
        fields: dict[str, dict[str, np.ndarray]] = {"cell": {}, "node": {}}
        document, wants_all = self.document, self.source.with_fields
        for attribute in document.children(grid, "Attribute"):
            name, centre = attribute.get("Name", ""), setting(attribute, "Center", default="node")
            items = document.children(attribute, "DataItem")
            if centre not in fields or len(items) != 1 or not document.is_plain(items[0]):
                if wants_all:
                    self.source.warn(
                        f"the field {name!r} is left out: it is no point or cell data."
                    )
                continue
            is_tag = has_tags and not setting(items[0], "NumberType", "DataType")
            is_tag &= setting(items[0], "Format") != "hdf"
            if wants_all or is_tag or document.holds_integers(items[0]):
                values = document.array(items[0], on_field=True)
                if is_tag and (values == np.rint(values)).all():
                    values = as_integers(values)
                if wants_all or len(values) == counts[centre]:
                    fields[centre][name] = as_rows(values, counts[centre], name)
        return fields


def _is_particles(topology: Element) -> bool:
    return setting(topology, "TopologyType", "Type") == "polyvertex" and not len(topology)


def _overlap(first: Contents, second: Contents) -> bool:
    """Whether their bounding boxes do more than touch."""
    a, b = in_3d(first.points), in_3d(second.points)
    common = np.minimum(a.max(0), b.max(0)) - np.maximum(a.min(0), b.min(0))
    size = np.minimum(np.ptp(a, axis=0), np.ptp(b, axis=0))
    return bool((common >= 1e-6 * size).all())


def _short(title: str) -> str:
    """Writers abbreviate, as in Tri_6."""
    return title[:3].lower() + title.partition("_")[2] if "_" in title else title.lower()


def _mixed(table: list[int]) -> tuple[np.ndarray, ...]:
    known = {number: (NUMBERS[name], width) for name, (_, number, width) in TYPES.items()}
    known |= {number: (kind, 0) for number, kind, _ in _CHAINS.values()}
    rows, at = [], 0
    while at < len(table):
        if table[at] not in known:
            raise MeshError(f"unsupported cell type: XDMF's type {table[at]}.")
        kind, width = known[table[at]]
        at += 1
        if not width:  # It states its length.
            width, at = max(table[at], 0), at + 1
        rows.append((kind, at, at := at + width))
    return tuple(np.array(rows, np.int64).reshape(-1, 3).T)
