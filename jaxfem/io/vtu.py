"""VTK's XML format for unstructured grids."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Literal
from xml.etree.ElementTree import Element

import numpy as np

from jaxfem.core import MeshError
from jaxfem.io import xml
from jaxfem.io.contents import Contents
from jaxfem.io.drawing import Drawing, Frame
from jaxfem.io.parsing import Cursor, as_integers, parse_numbers
from jaxfem.io.vtk_cells import contents_of, written_type
from jaxfem.mesh import geometry_element
from jaxfem.reference import positions_in

_INFLATERS: dict[str, Callable[[], "zlib._Decompress | lzma.LZMADecompressor"]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
_BLOCK = 2**20


class _File:
    def __init__(self, data: bytes) -> None:
        self.appended, self.raw = b"", False
        if opening := re.search(rb"<AppendedData([^>]*)>\s*_", data):
            if (end := data.rfind(b"</AppendedData>")) < 0:
                raise MeshError("it is cut short in its appended data.")
            self.appended, self.raw = data[opening.end() : end], b"raw" in opening[1]
            data = data[: opening.start()] + b"</VTKFile>"
        self.root = xml.parse(data, "VTKFile")
        self.order: Literal["<", ">"] = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.header = "u8" if self.root.get("header_type") == "UInt64" else "u4"
        self.compressor = self.root.get("compressor")
        if self.compressor and self.compressor not in _INFLATERS:
            raise MeshError(f"{self.compressor} is not supported. Save it with zlib.")
        self.offsets = sorted(int(a.get("offset", 0)) for a in self.root.iter("DataArray"))

    def array(self, element: Element) -> np.ndarray:
        dtype, encoding = np.dtype(element.attrib["type"].lower()), element.get("format", "ascii")
        text = (element.text or "").encode()
        if encoding == "ascii":
            return parse_numbers(text, float if dtype.kind == "f" else int)
        if encoding == "appended":
            start = int(element.attrib["offset"])
            text = self.appended[start : next((o for o in self.offsets if o > start), None)]
        if encoding != "appended" or not self.raw:
            # The header and the data may be encoded apart, each with its own padding.
            text = b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", text.strip())))
        cursor = Cursor(text, 0, self.order)
        if not self.compressor:
            payload = cursor.read(cursor.one(self.header), "V1").tobytes()
        else:
            blocks, size, _ = cursor.read(3, self.header).tolist()
            packed = (cursor.read(n, "V1").tobytes() for n in cursor.read(blocks, self.header))
            inflater = _INFLATERS[self.compressor]
            payload = b"".join(inflater().decompress(block, max(size, 1)) for block in packed)
        return np.frombuffer(payload, dtype.newbyteorder(self.order))

    def labels(self, piece: Element, tag: str) -> dict[str, np.ndarray]:
        """The integer fields of one component, which alone can be groups."""
        arrays = (a for a in piece.findall(f"{tag}/DataArray") if "Int" in a.get("type", ""))
        return {
            a.get("Name", ""): self.array(a)
            for a in arrays
            if a.get("NumberOfComponents", "1") == "1"
        }


def read(data: bytes, folder: Path) -> Contents:
    file = _File(data)
    pieces = file.root.findall("UnstructuredGrid/Piece")
    points, tables, on_cells, on_points = [], [], [], []
    if not pieces:
        raise MeshError("it holds no UnstructuredGrid.")
    nodes = entries = 0
    for piece in pieces:
        coordinates = xml.find(piece, "Points/DataArray")
        points.append(
            file.array(coordinates).reshape(-1, int(coordinates.get("NumberOfComponents", 3)))
        )
        cells = {a.get("Name"): a for a in piece.findall("Cells/DataArray")}
        types, ends, table = (
            as_integers(file.array(cells[n])) for n in ("types", "offsets", "connectivity")
        )
        for what, found in ("Points", len(points[-1])), ("Cells", len(types)):
            if (claimed := int(piece.get(f"NumberOf{what}", found))) != found:
                raise MeshError(
                    f"its header claims {claimed:,} {what.lower()}, but it holds {found:,}."
                )
        tables.append((types, np.append(0, ends)[:-1] + entries, ends + entries, table + nodes))
        on_cells.append(file.labels(piece, "CellData"))
        on_points.append(file.labels(piece, "PointData"))
        nodes, entries = nodes + len(points[-1]), entries + len(table)
    cell_data, point_data = (
        {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        for parts in (on_cells, on_points)
    )
    types, starts, ends, table = map(np.concatenate, zip(*tables))
    old = float(file.root.get("version", 0)) < 2.1
    return contents_of(
        np.concatenate(points), types, starts, ends, table, cell_data, point_data, old
    )


def encode(drawing: Drawing, frame: Frame) -> bytes:
    """A whole file. It is of version 1, which meshio reads too."""
    root = Element(
        "VTKFile",
        type="UnstructuredGrid",
        version="1.0",
        byte_order="LittleEndian",
        header_type="UInt64",
        compressor="vtkZLibDataCompressor",
    )
    widths = np.concatenate([np.full(len(nodes), nodes.shape[1]) for _, nodes in drawing.blocks])
    piece = xml.child(
        xml.child(root, "UnstructuredGrid"),
        "Piece",
        NumberOfPoints=len(drawing.points),
        NumberOfCells=len(widths),
    )
    types, tables = [], []
    for name, nodes in drawing.blocks:
        number, order = written_type(name)
        types.append(np.full(len(nodes), number, np.uint8))
        tables.append(nodes[:, positions_in(geometry_element(name).nodes, order)].ravel())
    cells = {
        "connectivity": np.concatenate(tables),
        "offsets": np.cumsum(widths),
        "types": np.concatenate(types),
    }
    sections = {
        "Points": {"Points": drawing.points},
        "Cells": cells,
        "PointData": frame.on_points,
        "CellData": frame.on_cells,
    }
    for tag, arrays in sections.items():
        section = xml.child(piece, tag)
        for name, values in arrays.items():
            kind = values.dtype.name.capitalize().replace("Uint", "UInt")
            shape = {"NumberOfComponents": values.shape[1]} if values.ndim > 1 else {}
            xml.child(
                section,
                "DataArray",
                _compressed(values),
                type=kind,
                Name=name,
                format="binary",
                **shape,
            )
    return xml.serialise(root)


def _compressed(values: np.ndarray) -> str:
    data = values.astype(values.dtype.newbyteorder("<")).tobytes()
    blocks = [zlib.compress(data[i : i + _BLOCK], 1) for i in range(0, len(data), _BLOCK)]
    header = np.array([len(blocks), _BLOCK, len(data) % _BLOCK or _BLOCK, *map(len, blocks)], "<u8")
    return (base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))).decode()


def collection(names: list[str], times: np.ndarray) -> bytes:
    """The `.pvd` file that makes one data set of a series."""
    root = Element("VTKFile", type="Collection", version="0.1")
    series = xml.child(root, "Collection")
    for name, time in zip(names, times.tolist()):
        xml.child(series, "DataSet", timestep=time, file=name)
    return xml.serialise(root)
