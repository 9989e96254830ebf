"""XDMF 2 and 3, with its numbers in the XML or in an HDF5 file beside it."""

import io
import math
from collections.abc import Iterable
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from jaxfem.core import MeshError
from jaxfem.io import xml
from jaxfem.io.contents import Contents
from jaxfem.io.drawing import Drawing, Frame
from jaxfem.io.parsing import as_integers, parse_numbers
from jaxfem.io.vtk_cells import NUMBERS, contents_of

# Each type's name in XDMF, its number in a mixed topology, and its number of nodes.
_TYPES = {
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
_MOST_INFLATION = 2000  # No compression packs a data set more tightly than this.


def read(data: bytes, folder: Path) -> Contents:
    """The first grid. Later ones may add groups on the same points, as FEniCS writes its tags."""
    root = xml.parse(data, "Xdmf")
    grids = [g for g in root.iter("Grid") if g.find("Topology") is not None]
    if not grids or (geometry := grids[0].find("Geometry")) is None:
        raise MeshError("it holds no grid with a Topology and a Geometry.")
    for grid in root.iter("Grid"):
        if grid.get("CollectionType", "").lower() == "spatial" and len(grid.findall("Grid")) > 1:
            raise MeshError("a spatial collection is not supported. Merge its grids into one.")
    layout = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
    columns = [_array(item, folder) for item in geometry.findall("DataItem")]
    if layout not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
        raise MeshError(f"the geometry type {layout} is not supported.")
    points = np.stack(columns, axis=1) if "_" in layout else columns[0].reshape(-1, len(layout))
    contents = _grid(grids[0], points, folder)
    for grid in grids[1:]:
        if grid.find("Geometry") is None and (tags := _grid(grid, points, folder)).sets:
            for name, parts in tags.sets.items():
                contents.sets[name] += [(len(contents.blocks) + k, rows) for k, rows in parts]
            contents.blocks += tags.blocks
    return contents


def _grid(grid: Element, points: np.ndarray, folder: Path) -> Contents:
    topology = xml.find(grid, "Topology")
    table = as_integers(_array(xml.find(topology, "DataItem"), folder))
    title = (topology.get("TopologyType") or topology.attrib["Type"]).lower()
    if title == "mixed":
        types, starts, ends = _mixed(table.tolist())
    else:
        name = next((name for name, row in _TYPES.items() if _short(row[0]) == _short(title)), None)
        if name is None:
            raise MeshError(f"unsupported cell type: {title}.")
        starts = np.arange(0, len(table), _TYPES[name][2])
        types, ends = np.full(len(starts), NUMBERS[name]), starts + _TYPES[name][2]
    if (claimed := int(topology.get("NumberOfElements", len(types)))) != len(types):
        raise MeshError(f"its header claims {claimed:,} cells, but it holds {len(types):,}.")
    fields: dict[str, dict[str, np.ndarray]] = {"cell": {}, "node": {}}
    for attribute in grid.findall("Attribute"):
        centre, item = attribute.get("Center", "Node").lower(), attribute.find("DataItem")
        if centre in fields and item is not None and item.get("Reference") is None:
            values = _array(item, folder)
            if len(values) == (len(types) if centre == "cell" else len(points)):
                fields[centre][attribute.get("Name", "")] = values
    table = table - int(topology.get("BaseOffset", 0))
    return contents_of(points, types, starts, ends, table, fields["cell"], fields["node"])


def _short(title: str) -> str:
    """Writers abbreviate, as in Tri_6."""
    return title[:3].lower() + title.partition("_")[2] if "_" in title else title.lower()


def _mixed(table: list[int]) -> tuple[np.ndarray, ...]:
    known = {number: (NUMBERS[name], width) for name, (_, number, width) in _TYPES.items()}
    rows, at = [], 0
    while at < len(table):
        if table[at] not in known:
            raise MeshError(f"unsupported cell type: XDMF's type {table[at]}.")
        kind, width = known[table[at]]
        at += 1
        if width <= 2:  # Vertices and lines state their length.
            kind, width, at = kind + 1, max(table[at], 0), at + 1
        rows.append((kind, at, at := at + width))
    return tuple(np.array(rows, np.int64).reshape(-1, 3).T)


def _array(item: Element, folder: Path) -> np.ndarray:
    encoding, text = item.get("Format", "XML").upper(), (item.text or "").strip()
    if encoding == "XML":
        kind = (item.get("DataType") or item.get("NumberType") or "Float").lower()
        values = parse_numbers(text.encode(), float if kind == "float" else int)
    elif encoding == "HDF":
        import h5py

        name, _, inner = text.rpartition(":")
        if not (path := folder / name.replace("\\", "/")).is_file():
            raise MeshError(f"its numbers are in {name}, which is missing.")
        with h5py.File(path, "r") as file:
            if file[inner].nbytes > _MOST_INFLATION * path.stat().st_size:
                raise MeshError(f"{name} claims more than it holds.")
            values = file[inner][()].ravel()
    else:
        raise MeshError(f"data in the format {encoding} is not supported. Use HDF or XML.")
    claimed = math.prod(map(int, item.get("Dimensions", str(values.size)).split()))
    if claimed != values.size:
        raise MeshError(f"a header claims {claimed:,} numbers, but it holds {values.size:,}.")
    return values


def encode(
    drawing: Drawing, frames: Iterable[Frame], times: np.ndarray | None, heavy: str
) -> tuple[bytes, bytes]:
    """The XML, and the HDF5 file that it knows by the name `heavy`."""
    import h5py

    root, buffer = Element("Xdmf", Version="3.0"), io.BytesIO()
    parent = xml.child(root, "Domain")
    if times is not None:
        parent = xml.child(
            parent, "Grid", Name="series", GridType="Collection", CollectionType="Temporal"
        )
    count = len(drawing.parents)
    if len(drawing.blocks) == 1:
        ((name, table),) = drawing.blocks
        shape: dict[str, str] = {
            "TopologyType": _TYPES[name][0],
            "NodesPerElement": str(table.shape[1]),
        }
    else:
        shape, parts = {"TopologyType": "Mixed"}, []
        for name, nodes in drawing.blocks:
            head = _TYPES[name][1:] if name == "line" else _TYPES[name][1:2]
            parts.append(np.column_stack([np.tile(head, (len(nodes), 1)), nodes]).ravel())
        table = np.concatenate(parts)

    with h5py.File(buffer, "w") as file:
        stored: dict[int, tuple[str, np.ndarray]] = {}

        def item(parent: Element, values: np.ndarray) -> None:
            if id(values) not in stored:  # What the steps of a series share is stored once.
                stored[id(values)] = f"data{len(stored)}", values
                file[stored[id(values)][0]] = values
            kind = "Float" if values.dtype.kind == "f" else "Int"
            text, size = f"{heavy}:/{stored[id(values)][0]}", " ".join(map(str, values.shape))
            xml.child(
                parent,
                "DataItem",
                text,
                DataType=kind,
                Precision=values.itemsize,
                Dimensions=size,
                Format="HDF",
            )

        for k, frame in enumerate(frames):
            grid = xml.child(parent, "Grid", Name="mesh", GridType="Uniform")
            if times is not None:
                xml.child(grid, "Time", Value=float(times[k]))
            item(xml.child(grid, "Topology", NumberOfElements=count, **shape), table)
            item(xml.child(grid, "Geometry", GeometryType="XYZ"), drawing.points)
            for centre, arrays in ("Node", frame.on_points), ("Cell", frame.on_cells):
                for title, values in arrays.items():
                    kind = {(): "Scalar", (3,): "Vector", (9,): "Tensor"}.get(
                        values.shape[1:], "Matrix"
                    )
                    item(
                        xml.child(grid, "Attribute", Name=title, AttributeType=kind, Center=centre),
                        values,
                    )
    return xml.serialise(root), buffer.getvalue()
