"""VTK's legacy format, as text or binary."""

import re
from collections.abc import Iterator
from urllib.parse import unquote

import numpy as np

from jaxfem.core import MeshError
from jaxfem.io import vtk_cells
from jaxfem.io.contents import Contents, as_rows
from jaxfem.io.parsing import Cursor, as_text, parse_numbers
from jaxfem.io.pieces import without_ghosts
from jaxfem.io.source import Source
from jaxfem.io.vtk_cells import Cells

_KINDS = {
    "float": "f4", "double": "f8", "char": "i1", "signed_char": "i1", "unsigned_char": "u1",
    "short": "i2", "unsigned_short": "u2", "int": "i4", "unsigned_int": "u4", "long": "i8",
    "unsigned_long": "u8", "vtkidtype": "i4", "vtktypeint64": "i8", "vtktypeuint64": "u8",
    "vtktypeint32": "i4", "vtktypeuint32": "u4", "vtktypeint8": "i1", "vtktypeuint8": "u1",
    "vtktypeint16": "i2", "vtktypeuint16": "u2", "bit": "u1",
}  # fmt: skip
_COMPONENTS = {
    "VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1,
    "EDGE_FLAGS": 1,
}  # fmt: skip
# In the order of their cell data, whichever order they are given in.
_POLYDATA = {
    "VERTICES": vtk_cells.POLY_VERTEX,
    "LINES": vtk_cells.POLY_LINE,
    "POLYGONS": vtk_cells.POLYGON,
    "TRIANGLE_STRIPS": vtk_cells.STRIP,
}
_SETTINGS = ("DATASET", "DIMENSIONS", "EXTENT", "ORIGIN", "SPACING", "ASPECT_RATIO", "DIRECTION")
_AXES = ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES")
_STRING = re.compile(rb"\s*(?!METADATA)\S+[ \t\r]*\n")
_BLANK = re.compile(rb"\n[ \t\r]*\n")
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_WORD_LINE = re.compile(rb"\n[ \t]*(?!(?i:nan|inf)\b)[^\s\d+.-]")


class _File:
    def __init__(self, data: bytes, position: int) -> None:
        self.data, self.position = data, position
        self.binary = self.words()[0].upper() == "BINARY"

    def line(self) -> list[str]:
        line = _LINE.match(self.data, self.position)
        assert line  # The pattern matches an empty text too.
        self.position = line.end()
        return as_text(line[1]).split()

    def words(self) -> list[str]:
        while (words := self.line()) and words[0].upper() == "METADATA":
            blank = _BLANK.search(self.data, self.position - 1)
            self.position = blank.end() if blank else len(self.data)
        return words

    def skip_strings(self, count: int) -> None:
        for _ in range(count):
            if self.binary:  # The top two bits of its length say how many bytes that has.
                cursor, size = (
                    Cursor(self.data, self.position),
                    8 >> (self.data[self.position] >> 6),
                )
                length = int.from_bytes(cursor.read(size, "V1").tobytes()) % 2 ** (8 * size - 2)
                cursor.read(length, "V1")
                self.position = cursor.position
            elif word := _STRING.match(self.data, self.position):
                self.position = word.end()
            else:
                return  # The others are empty.

    def next_is(self, keyword: bytes) -> bool:
        return bool(re.compile(rb"\s*" + keyword, re.I).match(self.data, self.position))

    def array(self, count: int, kind: str) -> np.ndarray:
        if self.binary and kind.lower() == "bit":
            return np.unpackbits(self.array(-(-count // 8), "unsigned_char"))[:count]
        kind = _KINDS[kind.lower()]
        if self.binary:
            cursor = Cursor(self.data, self.position, ">")
            values, self.position = cursor.read(count, kind), cursor.position
            return values
        end = _WORD_LINE.search(self.data, self.position - 1)
        start, self.position = self.position, end.start() if end else len(self.data)
        cursor = Cursor(
            parse_numbers(self.data[start : self.position], float if kind[0] == "f" else int)
        )
        values = cursor.read(count, kind)
        cursor.finish()
        return values

    def cells(self, count: int, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Starts, ends and connectivity."""
        if self.next_is(b"OFFSETS"):
            offsets = self.array(count, self.words()[1])
            return offsets[:-1], offsets[1:], self.array(size, self.words()[1])
        table = self.array(size, "int")
        if not 0 <= count <= size:
            raise MeshError(f"a header claims {count:,} cells, more than it holds.")
        if count and size == count * (table[0] + 1) and (table[:: table[0] + 1] == table[0]).all():
            heads = np.arange(count) * (table[0] + 1)
        else:
            heads, at, listed = np.zeros(count, np.int64), 0, table.tolist()
            for i in range(count):
                heads[i], at = at, at + 1 + max(listed[at], 0)
        return heads + 1, heads + 1 + table[heads], table


def read(source: Source) -> Iterator[Contents]:
    data = source.read()
    header = re.match(
        rb"\s*# *vtk.*?\n.*?\n(?=\s*(ascii|binary))|\s*# *vtk.*?\n\s*.*\n", data[:4096], re.I
    )
    if not header:
        raise MeshError('it does not begin with "# vtk DataFile", so it is not a VTK file.')
    sections = _Sections(_File(data, header.end()))
    contents = sections.mesh(source)
    for name, values in sections.fields["POINT_DATA"].items():
        contents.on_points[name] = as_rows(values, len(contents.points), name)
    yield without_ghosts(contents, is_partition=False)


class _Sections:
    def __init__(self, file: _File) -> None:
        self.settings: dict[str, str] = {}
        self.arrays: dict[str, np.ndarray] = {}
        self.cells: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        self.fields: dict[str, dict[str, np.ndarray]] = {"CELL_DATA": {}, "POINT_DATA": {}}
        self.counts: dict[str, int] = {}
        target, count = dict[str, np.ndarray](), 0
        while words := file.words():
            keyword = words[0].upper()
            if keyword in self.arrays or keyword in self.cells:
                raise MeshError(f"it has {keyword} twice.")
            if keyword in _SETTINGS:
                self.settings[keyword.replace("ASPECT_RATIO", "SPACING")] = " ".join(words[1:])
            elif keyword == "POINTS":
                self.arrays[keyword] = file.array(3 * int(words[1]), words[2]).reshape(-1, 3)
            elif keyword in _AXES or keyword == "CELL_TYPES":
                self.arrays[keyword] = file.array(int(words[1]), [*words, "int"][2])
            elif keyword == "CELLS" or keyword in _POLYDATA:
                self.cells[keyword] = file.cells(int(words[1]), int(words[2]))
            elif keyword in self.fields:
                target, count = self.fields[keyword], int(words[1])
                self.counts[keyword] = count
            else:
                target.update(_fields(file, words, count))

    def mesh(self, source: Source) -> Contents:
        kind, on_cells = self.settings.get("DATASET", "").upper(), self.fields["CELL_DATA"]
        if kind in ("STRUCTURED_POINTS", "RECTILINEAR_GRID", "STRUCTURED_GRID"):
            return self._grid(kind, source)
        sections = [
            Cells(np.full(len(self.cells[keyword][0]), number), *self.cells[keyword])
            for keyword, number in _POLYDATA.items()
            if keyword in self.cells
        ]
        if "CELLS" in self.cells and "CELL_TYPES" in self.arrays:
            sections.append(Cells(self.arrays["CELL_TYPES"], *self.cells["CELLS"]))
        if "POINTS" not in self.arrays or not sections:
            raise MeshError("it lacks POINTS, CELLS or CELL_TYPES: it is empty or cut short.")
        self._check_counts(len(self.arrays["POINTS"]), sum(len(s.types) for s in sections))
        return vtk_cells.unstructured(self.arrays["POINTS"], sections, on_cells)

    def _check_counts(self, points: int, cells: int) -> None:
        for keyword, found in ("POINT_DATA", points), ("CELL_DATA", cells):
            if self.fields[keyword] and self.counts[keyword] != found:
                raise MeshError(f"its {keyword} has {self.counts[keyword]:,} rows, not {found:,}.")

    def _grid(self, kind: str, source: Source) -> Contents:
        def vector(name: str, default: str) -> np.ndarray:
            return parse_numbers(self.settings.get(name.upper(), default).encode())

        first, counts = [0, 0, 0], list(map(int, self.settings.get("DIMENSIONS", "").split()))
        if extent := self.settings.get("EXTENT"):
            first, counts = vtk_cells.from_extent(extent)
        self._check_counts(*vtk_cells.grid_sizes(counts, source))
        if kind == "STRUCTURED_POINTS":
            points = vtk_cells.image_points(first, counts, vector)
        elif kind == "RECTILINEAR_GRID":
            points = vtk_cells.rectilinear_points(counts, [self.arrays[axis] for axis in _AXES])
        else:
            points = self.arrays["POINTS"]
        return vtk_cells.structured(counts, points, self.fields["CELL_DATA"])


def _fields(file: _File, words: list[str], count: int) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays of a section that holds data for `count` points or cells."""
    keyword = words[0].upper()
    if keyword == "FIELD":
        for _ in range(int(words[2])):
            if (words := file.words()) != ["NULL_ARRAY"]:
                name, width, length, kind = words
                if kind.lower().endswith("string"):
                    file.skip_strings(int(width) * int(length))
                elif count and int(length) != count:
                    raise MeshError(f"the field {name!r} has {length} rows, not {count:,}.")
                else:
                    yield unquote(name), file.array(int(width) * int(length), kind)
    elif keyword == "SCALARS" or keyword in _COMPONENTS:
        components = _COMPONENTS.get(keyword) or int([*words, "1"][3])
        if keyword == "SCALARS" and file.next_is(b"LOOKUP_TABLE"):
            file.words()
        yield unquote(words[1]), file.array(count * components, words[2])
    elif keyword == "TEXTURE_COORDINATES":
        yield unquote(words[1]), file.array(count * int(words[2]), words[3])
    elif keyword in ("LOOKUP_TABLE", "COLOR_SCALARS"):
        size = int(words[2]) * (4 if keyword == "LOOKUP_TABLE" else count)
        values = file.array(size, "unsigned_char" if file.binary else "float")
        if keyword == "COLOR_SCALARS":  # VTK writes any bytes so, and as text divides them by 255.
            yield unquote(words[1]), values if file.binary else np.rint(255 * values).astype(int)
    else:
        raise MeshError(f"the section {words[0][:40]!r} is not supported.")
