"""A drawing as the bytes of VTU, PVD and XDMF files."""

import base64
import io
import os
import re
import uuid
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element
from xml.sax.saxutils import escape

import numpy as np

from jaxfem.io import xml
from jaxfem.io.drawing import Drawing, Frame
from jaxfem.io.vtk_cells import written_type
from jaxfem.io.xdmf import TYPES
from jaxfem.mesh import geometry_element
from jaxfem.reference import positions_in

Records = Mapping[str, np.ndarray]  # The bytes of each, by name.
_BLOCK = 2**20
_OWNER = "jaxfem_owner"  # The attribute by which a file says that it is a part of another.


def vtu(drawing: Drawing, frame: Frame, records: Records, owner: str | None = None) -> bytes:
    """A whole file, or a step of the series `owner`. Its VTK version is 1.0, which meshio reads."""
    root = Element(
        "VTKFile",
        type="UnstructuredGrid",
        version="1.0",
        byte_order="LittleEndian",
        header_type="UInt64",
        compressor="vtkZLibDataCompressor",
        attrib={} if owner is None else {_OWNER: _mark(owner)},
    )
    widths = np.concatenate([np.full(len(nodes), nodes.shape[1]) for _, nodes in drawing.blocks])
    grid = xml.child(root, "UnstructuredGrid")
    notes = xml.child(grid, "FieldData")
    for name, values in records.items():
        _add_array(notes, name, values).set("NumberOfTuples", str(len(values)))
    piece = xml.child(grid, "Piece", NumberOfPoints=len(drawing.points), NumberOfCells=len(widths))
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
            _add_array(section, name, values)
    return xml.serialise(root)


def _add_array(section: Element, name: str, values: np.ndarray) -> Element:
    kind = values.dtype.name.capitalize().replace("Uint", "UInt")
    shape = {"NumberOfComponents": values.shape[1]} if values.ndim > 1 else {}
    text = _compressed(values)
    return xml.child(section, "DataArray", text, type=kind, Name=name, format="binary", **shape)


def _compressed(values: np.ndarray) -> str:
    data = values.astype(values.dtype.newbyteorder("<")).tobytes()
    blocks = [zlib.compress(data[i : i + _BLOCK], 1) for i in range(0, len(data), _BLOCK)]
    header = np.array([len(blocks), _BLOCK, len(data) % _BLOCK or _BLOCK, *map(len, blocks)], "<u8")
    return (base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))).decode()


def pvd(names: Sequence[str], times: np.ndarray) -> bytes:
    """The `.pvd` file that makes one data set of a series."""
    root = Element("VTKFile", type="Collection", version="0.1")
    series = xml.child(root, "Collection")
    for name, time in zip(names, times.tolist()):
        xml.child(series, "DataSet", timestep=time, file=name)
    return xml.serialise(root)


def xdmf(
    drawing: Drawing,
    steps: Iterable[tuple[Drawing, Frame, Records]],
    times: np.ndarray | None,
    owner: str,
) -> tuple[Callable[[Sequence[str]], bytes], bytes]:
    """The XML, for any name of the HDF5 file, and that file. All steps have these cells."""
    import h5py

    root, buffer, stand_in = Element("Xdmf", Version="3.0"), io.BytesIO(), uuid.uuid4().hex
    parent = xml.child(root, "Domain")
    if times is not None:
        parent = xml.child(
            parent, "Grid", Name="series", GridType="Collection", CollectionType="Temporal"
        )
    count = len(drawing.parents)
    if len(drawing.blocks) == 1:
        ((name, table),) = drawing.blocks
        shape: dict[str, str] = {
            "TopologyType": TYPES[name][0],
            "NodesPerElement": str(table.shape[1]),
        }
    else:
        shape, parts = {"TopologyType": "Mixed"}, []
        for name, nodes in drawing.blocks:
            head = TYPES[name][1:] if name == "line" else TYPES[name][1:2]
            parts.append(np.column_stack([np.tile(head, (len(nodes), 1)), nodes]).ravel())
        table = np.concatenate(parts)

    with h5py.File(buffer, "w") as file:
        file.attrs[_OWNER] = _mark(owner)
        stored: dict[int, tuple[str, np.ndarray]] = {}

        def store(values: np.ndarray) -> str:
            if id(values) not in stored:  # What the steps of a series share is stored once.
                stored[id(values)] = f"data{len(stored)}", values
                file[stored[id(values)][0]] = values
            return f"{stand_in}:/{stored[id(values)][0]}"

        def item(parent: Element, values: np.ndarray) -> None:
            kind = "Float" if values.dtype.kind == "f" else "Int"
            text, size = store(values), " ".join(map(str, values.shape))
            xml.child(
                parent,
                "DataItem",
                text,
                DataType=kind,
                Precision=values.itemsize,
                Dimensions=size,
                Format="HDF",
            )

        for k, (now, frame, records) in enumerate(steps):
            # Other readers pass over an attribute that they do not know, but not over an element.
            notes = {name: store(values) for name, values in records.items()}
            grid = xml.child(parent, "Grid", Name="mesh", GridType="Uniform", **notes)
            if times is not None:
                xml.child(grid, "Time", Value=float(times[k]))
            item(xml.child(grid, "Topology", NumberOfElements=count, **shape), table)
            item(xml.child(grid, "Geometry", GeometryType="XYZ"), now.points)
            for centre, arrays in ("Node", frame.on_points), ("Cell", frame.on_cells):
                for title, values in arrays.items():
                    kind = {(): "Scalar", (3,): "Vector", (9,): "Tensor"}.get(
                        values.shape[1:], "Matrix"
                    )
                    item(
                        xml.child(grid, "Attribute", Name=title, AttributeType=kind, Center=centre),
                        values,
                    )
    whole = xml.serialise(root)

    def naming(heavy: Sequence[str]) -> bytes:
        return whole.replace(stand_in.encode(), escape(heavy[0], {'"': "&quot;"}).encode())

    return naming, buffer.getvalue()


def _mark(owner: str) -> str:
    return f"{zlib.crc32(os.fsencode(owner)):08x}"


def is_part_of(owner: Path, file: Path) -> bool:
    """Whether `write` made this file for that one, and it holds nothing else.

    The first two releases left no mark on such a file, which is then known by the owner's word.
    """
    import h5py

    if file.is_dir():
        return False
    named = owner.is_file() and escape(file.name).encode() in owner.read_bytes()
    if file.suffix == ".vtu":
        with file.open("rb") as stream:
            return named or f'{_OWNER}="{_mark(owner.name)}"'.encode() in stream.read(500)
    try:
        with h5py.File(file, "r") as data:
            is_plain = all(re.fullmatch(r"data\d+", name) for name in data)
            return is_plain and (named or data.attrs.get(_OWNER) == _mark(owner.name))
    except OSError:
        return False
