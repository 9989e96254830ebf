"""VTK's legacy format, as text or binary."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from jaxfem.core import MeshError
from jaxfem.io.contents import Contents
from jaxfem.io.parsing import Cursor, as_text, parse_numbers
from jaxfem.io.vtk_cells import contents_of

_KINDS = {
    "float": "f4", "double": "f8", "char": "i1", "signed_char": "i1", "unsigned_char": "u1",
    "short": "i2", "unsigned_short": "u2", "int": "i4", "unsigned_int": "u4", "long": "i8",
    "unsigned_long": "u8", "vtkidtype": "i4", "vtktypeint64": "i8", "vtktypeuint64": "u8",
    "vtktypeint32": "i4", "vtktypeuint32": "u4", "vtktypeint8": "i1", "vtktypeuint8": "u1",
}  # fmt: skip
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
_POLYDATA = {"VERTICES": 2, "LINES": 4, "POLYGONS": 7}
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_WORD_LINE = re.compile(rb"\n[ \t]*(?!(?i:nan|inf)\b)[^\s\d+.-]")


class _File:
    def __init__(self, data: bytes, position: int) -> None:
        self.data, self.position = data, position
        self.binary = self.words()[0].upper() == "BINARY"

    def words(self) -> list[str]:
        line = _LINE.match(self.data, self.position)
        assert line  # The pattern matches an empty text too.
        self.position = line.end()
        words = as_text(line[1]).split()
        if words and words[0].upper() == "METADATA":
            blank = re.compile(rb"\n[ \t\r]*\n").search(self.data, self.position - 1)
            self.position = blank.end() if blank else len(self.data)
            return self.words()
        return words

    def next_is(self, keyword: bytes) -> bool:
        return bool(re.compile(rb"\s*" + keyword, re.I).match(self.data, self.position))

    def array(self, count: int, kind: str) -> np.ndarray:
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


def read(data: bytes, folder: Path) -> Contents:
    header = re.match(
        rb"\s*# *vtk.*?\n.*?\n(?=\s*(ascii|binary))|\s*# *vtk.*?\n\s*.*\n", data, re.I
    )
    if not header:
        raise MeshError('it does not begin with "# vtk DataFile", so it is not a VTK file.')
    file = _File(data, header.end())
    points, types, cells = None, [], list[tuple[np.ndarray, ...]]()
    fields: dict[str, dict[str, np.ndarray]] = {"": {}, "CELL_DATA": {}, "POINT_DATA": {}}
    target, count = fields[""], 0
    while words := file.words():
        keyword = words[0].upper()
        if keyword == "DATASET":
            if words[1].upper() not in ("UNSTRUCTURED_GRID", "POLYDATA"):
                raise MeshError(f"{words[1]} is not supported. Save it as an unstructured grid.")
        elif keyword == "POINTS":
            points = file.array(3 * int(words[1]), words[2]).reshape(-1, 3)
        elif keyword == "CELLS" or keyword in _POLYDATA:
            starts, ends, table = file.cells(int(words[1]), int(words[2]))
            shift = sum(len(earlier[2]) for earlier in cells)
            cells.append((starts + shift, ends + shift, table))
            types += [np.full(len(starts), _POLYDATA[keyword])] if keyword in _POLYDATA else []
        elif keyword == "CELL_TYPES":
            types.append(file.array(int(words[1]), "int"))
        elif keyword in fields:
            target, count = fields[keyword], int(words[1])
        elif keyword == "FIELD":
            for _ in range(int(words[2])):
                name, width, length, kind = file.words()
                target[unquote(name)] = file.array(int(width) * int(length), kind).reshape(
                    -1, int(width)
                )
        elif keyword == "SCALARS" or keyword in _COMPONENTS:
            components = _COMPONENTS.get(keyword) or int([*words, "1"][3])
            if keyword == "SCALARS" and file.next_is(b"LOOKUP_TABLE"):
                file.words()
            target[unquote(words[1])] = file.array(count * components, words[2]).reshape(
                -1, components
            )
        elif keyword in ("LOOKUP_TABLE", "COLOR_SCALARS"):
            size = int(words[2]) * (4 if keyword == "LOOKUP_TABLE" else count)
            file.array(size, "unsigned_char" if file.binary else "float")
        elif keyword == "TEXTURE_COORDINATES":
            file.array(count * int(words[2]), words[3])
        else:
            raise MeshError(f"the section {words[0][:40]!r} is not supported.")
    if points is None or not types or not cells:
        raise MeshError("it lacks POINTS, CELLS or CELL_TYPES: it is empty or cut short.")
    starts, ends, table = map(np.concatenate, zip(*cells))
    return contents_of(
        points,
        np.concatenate(types),
        starts,
        ends,
        table,
        fields["CELL_DATA"],
        fields["POINT_DATA"],
    )
