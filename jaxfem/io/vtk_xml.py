"""VTK's XML formats: each kind of grid, in one file or in pieces, and series of them."""

import base64
import bisect
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Literal
from xml.etree.ElementTree import Element

import numpy as np

from jaxfem.core import MeshError
from jaxfem.io import vtk_cells, xml
from jaxfem.io.contents import Contents, as_rows
from jaxfem.io.parsing import Cursor, as_integers, parse_numbers
from jaxfem.io.pieces import side_by_side, without_ghosts
from jaxfem.io.record import FIELDS, wanted
from jaxfem.io.series import in_order
from jaxfem.io.source import OBJECT, Source
from jaxfem.io.vtk_cells import Cells

_INFLATERS: dict[str, Callable[[], "zlib._Decompress | lzma.LZMADecompressor"]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lambda: lzma.LZMADecompressor(memlimit=2**28),
}
# In the order of their cell data.
_POLYDATA = {
    "Verts": vtk_cells.POLY_VERTEX,
    "Lines": vtk_cells.POLY_LINE,
    "Polys": vtk_cells.POLYGON,
    "Strips": vtk_cells.STRIP,
}
_STRUCTURED = ("ImageData", "RectilinearGrid", "StructuredGrid")
_KINDS = ("UnstructuredGrid", "PolyData", *_STRUCTURED)
_NUMBERS = re.compile(r"U?Int(8|16|32|64)|Float(32|64)", re.I)


def read(source: Source) -> Iterator[Contents]:
    file = _File(source)
    if file.root.find("Collection") is None:
        yield _whole(file.pieces())
        return
    steps: dict[float | None, list[str]] = {}
    for entry in file.root.iterfind("Collection/DataSet"):
        time = float(entry.attrib["timestep"]) if entry.get("timestep") else None
        steps.setdefault(time, []).append(entry.attrib["file"])
    for time, names in in_order(steps):
        # A program that is run again may list a step again.
        files = (_File(source.beside(name)) for name in dict.fromkeys(names))
        pieces = [piece for file in files for piece in file.pieces()]
        yield replace(_whole(pieces), time=time)


def _whole(pieces: list[Contents]) -> Contents:
    if not pieces:
        raise MeshError("it holds no cells.")
    return side_by_side([without_ghosts(piece, len(pieces) > 1) for piece in pieces], weld=True)


class _File:
    def __init__(self, source: Source) -> None:
        self.source, data = source, source.read()
        self.appended, self.raw = b"", False
        if (start := data.find(b"<AppendedData")) >= 0:
            opening = re.compile(rb"[^>]*>\s*_").match(data, start)
            if opening is None or (end := data.rfind(b"</AppendedData>")) < 0:
                raise MeshError("it is cut short in its appended data.")
            self.appended, self.raw = data[opening.end() : end], b"raw" in opening[0]
            data = data[:start] + b"</VTKFile>"
        self.root = xml.parse(data, "VTKFile")
        self.order: Literal["<", ">"] = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.header = "u8" if self.root.get("header_type") == "UInt64" else "u4"
        self.compressor = self.root.get("compressor")
        self.offsets = sorted(int(a.get("offset", 0)) for a in self.root.iter())

    def pieces(self) -> list[Contents]:
        """Its own, or those of the files that it names."""
        for kind in _KINDS:
            if (grid := self.root.find(f"P{kind}")) is not None:
                names = (piece.get("Source") for piece in grid.iterfind("Piece"))
                files = (_File(self.source.beside(name)) for name in names if name)
                return [piece for file in files for piece in file.pieces()]
            if (grid := self.root.find(kind)) is not None:
                pieces = [self._piece(grid, piece) for piece in grid.iterfind("Piece")]
                return [piece for piece in pieces if piece]
        if self.root.find("Collection") is not None:
            raise MeshError(f"its step {self.source.path.name} is a series itself.")
        raise MeshError(f"VTK's type {self.root.get('type')} is not supported. Save it as .vtu.")

    def _piece(self, grid: Element, piece: Element) -> Contents | None:
        self.source.spend(OBJECT)
        contents = (self._structured if grid.tag in _STRUCTURED else self._unstructured)(
            grid, piece
        )
        if contents is not None:
            count = len(contents.points)
            for name, values in self._fields(piece, "PointData", count).items():
                contents.on_points[name] = as_rows(values, count, name)
            for array in grid.iterfind("FieldData/DataArray"):
                if (name := array.get("Name", "")) in wanted(self.source):
                    contents.record[name] = self._array(array, on_field=name == FIELDS).tobytes()
        return contents

    def _points(self, piece: Element, count: int | None) -> np.ndarray:
        array = xml.find(piece, "Points/DataArray")
        width = int(array.get("NumberOfComponents", 3))
        points = self._array(array).reshape(-1, width)
        _check_count(count, len(points), "points")
        return points

    def _unstructured(self, grid: Element, piece: Element) -> Contents | None:
        def claimed(what: str) -> int | None:
            return int(piece.attrib[key]) if (key := f"NumberOf{what}") in piece.attrib else None

        if claimed("Points") == 0:
            return None
        points, sections = self._points(piece, claimed("Points")), []
        for tag in _POLYDATA if grid.tag == "PolyData" else ["Cells"]:
            if claimed(tag) == 0 or (tag != "Cells" and piece.find(f"{tag}/DataArray") is None):
                continue
            arrays = {a.get("Name"): a for a in piece.iterfind(f"{tag}/DataArray")}
            ends, table = (as_integers(self._array(arrays[n])) for n in ("offsets", "connectivity"))
            _check_count(claimed(tag), len(ends), "cells")
            if tag in _POLYDATA:
                types = np.full(len(ends), _POLYDATA[tag])
            else:
                types = as_integers(self._array(arrays["types"]))
            sections.append(Cells(types, np.append(0, ends)[:-1], ends, table))
        on_cells = self._fields(piece, "CellData", sum(len(s.types) for s in sections))
        old = float(self.root.get("version", 0)) < 2.1
        return vtk_cells.unstructured(points, sections, on_cells, old)

    def _structured(self, grid: Element, piece: Element) -> Contents | None:
        first, counts = vtk_cells.from_extent(piece.get("Extent") or grid.attrib["WholeExtent"])
        if 0 in counts:
            return None
        count, cells = vtk_cells.grid_sizes(counts, self.source)
        on_cells = self._fields(piece, "CellData", cells)
        if grid.tag == "ImageData":
            points = vtk_cells.image_points(
                first, counts, lambda name, default: parse_numbers(grid.get(name, default).encode())
            )
        elif grid.tag == "RectilinearGrid":
            axes = [self._array(array) for array in piece.iterfind("Coordinates/DataArray")]
            points = vtk_cells.rectilinear_points(counts, axes)
        else:
            points = self._points(piece, count)
        return vtk_cells.structured(counts, points, on_cells)

    def _fields(self, piece: Element, tag: str, count: int) -> dict[str, np.ndarray]:
        """Unless all are wanted, the integer fields of one component, which alone can be groups."""
        fields = {}
        for array in piece.iterfind(f"{tag}/DataArray"):
            name, kind = array.get("Name", ""), array.get("type", "")
            width = int(array.get("NumberOfComponents") or 1)
            if not _NUMBERS.fullmatch(kind):
                if self.source.with_fields:
                    self.source.warn(f"the field {name!r} is left out, since it holds {kind}s.")
            elif self.source.with_fields or (width == 1 and "int" in kind.lower()):
                if name in fields and self.source.with_fields:
                    raise MeshError(f"two fields are named {name!r}.")
                fields[name] = self._array(array, count * width, on_field=True)
        return fields

    def _array(
        self, array: Element, count: int | None = None, on_field: bool = False
    ) -> np.ndarray:
        """One that holds other than `count` numbers is refused before it is inflated."""
        if not _NUMBERS.fullmatch(kind := array.attrib["type"]):
            raise MeshError(f"an array holds {kind}s where numbers belong.")
        dtype = np.dtype(kind.lower()).newbyteorder(self.order)

        def admit(size: int) -> None:
            _check_count(count, size // dtype.itemsize, f"values for {array.get('Name')!r}")
            self.source.spend(size, on_field)

        if array.get("format", "ascii") != "ascii":
            return np.frombuffer(self._inflated(self._encoded(array), admit), dtype)
        values = parse_numbers(_text(array), float if dtype.kind == "f" else int)
        admit(len(values) * dtype.itemsize)
        return values

    def _encoded(self, array: Element) -> bytes:
        is_appended = array.get("format") == "appended"
        if is_appended:
            start = int(array.attrib["offset"])
            after = bisect.bisect(self.offsets, start)
            text = self.appended[start : self.offsets[after] if after < len(self.offsets) else None]
            self.source.spend(len(text))  # Many arrays may name the same bytes.
        else:
            text = _text(array)
        if is_appended and self.raw:
            return text
        # The header and the data may be encoded apart, each with its own padding.
        return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", text.strip())))

    def _inflated(self, data: bytes, admit: Callable[[int], None]) -> bytes:
        cursor = Cursor(data, 0, self.order)
        if not self.compressor:
            payload = cursor.read(cursor.one(self.header), "V1").tobytes()
            admit(len(payload))
            return payload
        if self.compressor not in _INFLATERS:
            raise MeshError(f"{self.compressor} is not supported. Save it with zlib.")
        blocks, size, last = cursor.read(3, self.header).tolist()
        lengths = cursor.read(blocks, self.header).tolist()
        sizes = [*[size] * (blocks - 1), last or size][:blocks]
        if min(sizes, default=1) < 1:
            raise MeshError("a compressed block has no size: it is damaged.")
        admit(sum(sizes))
        parts = []
        for length, size in zip(lengths, sizes):
            inflater = _INFLATERS[self.compressor]()
            parts.append(inflater.decompress(cursor.read(length, "V1").tobytes(), size + 1))
            if len(parts[-1]) != size or not inflater.eof:
                raise MeshError("a compressed block is not of the size that its header claims.")
        return b"".join(parts)


def _text(array: Element) -> bytes:
    """Its own, before and after any notes inside it."""
    return "".join([array.text or "", *(child.tail or "" for child in array)]).encode()


def _check_count(claimed: int | None, found: int, what: str) -> None:
    if claimed not in (None, found):
        raise MeshError(f"its header claims {claimed:,} {what}, but it holds {found:,}.")
