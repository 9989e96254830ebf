"""Gmsh's MSH format, versions 2.2 and 4.1, as text or binary."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxfem.core import MeshError
from jaxfem.io.contents import Contents, family, reordered
from jaxfem.io.parsing import Cursor, Labels, as_integers, as_text, parse_numbers
from jaxfem.mesh import GroupName, geometry_element, gmsh_nodes

_TYPES = {
    int(number): name
    for number, name in re.findall(
        r"(\d+):(\w+)",
        """15:vertex 1:line 8:line3 26:line4 27:line5 28:line6 62:line7
        2:triangle 9:triangle6 21:triangle10 23:triangle15 25:triangle21 42:triangle28 20:triangle9
        3:quad 10:quad9 36:quad16 37:quad25 38:quad36 47:quad49 16:quad8 39:quad12
        4:tetra 11:tetra10 29:tetra20 30:tetra35 31:tetra56 71:tetra84 137:tetra16
        5:hexahedron 12:hexahedron27 92:hexahedron64 93:hexahedron125 94:hexahedron216
        17:hexahedron20 99:hexahedron32 6:wedge 13:wedge18 18:wedge15 90:wedge40 91:wedge75
        7:pyramid 14:pyramid14 19:pyramid13 118:pyramid30 119:pyramid55""",
    )
}
_Entity = tuple[int, int] | None  # Its dimension and tag. Version 2 has none.
_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")


def _cell_type(number: int) -> tuple[str, int]:
    if (name := _TYPES.get(int(number))) is None:
        raise MeshError(f"unsupported cell type: Gmsh's type {number}.")
    digits = re.search(r"\d+", name)
    return name, int(digits[0]) if digits else family(name)[1]


def read(data: bytes, folder: Path) -> Contents:
    file = _File(data)
    if file.version is None:
        raise MeshError("it has no $MeshFormat section, so it is not a Gmsh file.")
    if not file.points or not file.blocks:
        raise MeshError(
            f"it has no {'$Elements' if file.points else '$Nodes'}: it is empty or cut short."
        )
    index = Labels(np.concatenate(file.tags), "node")
    contents = Contents(np.concatenate(file.points), numbers=file.names)
    for k, (name, nodes, entity, physical) in enumerate(file.blocks):
        nodes, dim = index(nodes), family(name)[0]
        if dim == 3 and geometry_element(name).degree == 2:
            order = gmsh_nodes(geometry_element(name).cell, 2)[: nodes.shape[1]]
            nodes = reordered(nodes, name, order)
        contents.blocks.append((name, nodes))
        if physical is not None:
            contents.add_physical(k, dim, physical)
        for tag in filter(None, map(abs, file.physical.get(entity, ()))):
            contents.sets[file.names.get((dim, tag), tag)].append((k, slice(None)))
    return contents


class _File:
    def __init__(self, data: bytes) -> None:
        self.version: int | None = None
        self.binary, self.order, self.size = False, "<", "u8"
        self.names: dict[tuple[int, int], GroupName] = {}
        self.physical: dict[_Entity, list[int]] = {}
        self.tags: list[np.ndarray] = []
        self.points: list[np.ndarray] = []
        self.blocks: list[tuple[str, np.ndarray, _Entity, np.ndarray | None]] = []
        position = 0
        while section := _SECTION.search(data, position):
            position = self._section(data, section[1].decode(), section.end())

    def _section(self, data: bytes, title: str, start: int) -> int:
        name = title.lower()
        parse = getattr(self, f"_{name}{self.version}", None)
        closing = re.compile(rb"\$end" + name.encode(), re.I)
        cursor = None
        if parse and self.binary:
            parse(cursor := Cursor(data, start, self.order))
        end = closing.search(
            data, cursor.position if cursor else max(data.find(b"$", start), start)
        )
        if end is None:
            raise MeshError(f"it is cut short: ${title} has no $End{title}.")
        if cursor:
            if data[cursor.position : end.start()].strip():
                raise MeshError(f"${title} holds more than its header announces.")
        elif parse:
            cursor = Cursor(
                parse_numbers(data[start : end.start()], int if name == "elements" else float)
            )
            parse(cursor)
            cursor.finish()
        elif name == "meshformat":
            self._format(data[start : end.start()])
        elif name == "physicalnames":
            for dim, tag, text in re.findall(
                rb"(?m)^\s*(\d)[ \t]+(\d+)[ \t]+(.*\S)", data[start : end.start()]
            ):
                quoted = re.match(rb'"(.*)"', text)
                self.names[int(dim), int(tag)] = as_text(quoted[1] if quoted else text) or int(tag)
        return end.end()

    def _format(self, body: bytes) -> None:
        line, _, rest = body.lstrip().partition(b"\n")
        version, binary, size = parse_numbers(line)
        if not (2 <= version < 3 or version == 4.1):
            raise MeshError(f"Gmsh's format {version:g} is not supported. Save it as 4.1 or 2.2.")
        self.version, self.binary, self.size = int(version), bool(binary), f"u{int(size)}"
        self.order = ">" if rest.startswith(b"\0\0\0\1") else "<"

    def _count2(self, cursor: Cursor) -> int:
        """In version 2 a count is text even in a binary file."""
        if not isinstance(cursor.data, bytes):
            return cursor.one("i4")
        start, cursor.position = cursor.position, cursor.data.index(b"\n", cursor.position) + 1
        return int(cursor.data[start : cursor.position])

    def _nodes2(self, cursor: Cursor) -> None:
        count = self._count2(cursor)
        if self.binary:
            rows = cursor.read(7 * count, "f4").view(f"{self.order}i4, (3,){self.order}f8")
            tags, points = rows["f0"], rows["f1"]
        else:
            table = cursor.read(4 * count, "f8").reshape(-1, 4)
            tags, points = table[:, 0], table[:, 1:]
        self.tags.append(as_integers(tags))
        self.points.append(points)

    def _elements2(self, cursor: Cursor) -> None:
        by_type: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
        for name, tags, rows in self._runs2(cursor, self._count2(cursor)):
            physical = rows[:, 0] if tags else np.zeros(len(rows), int)
            by_type.setdefault(name, []).append((rows[:, tags:], physical))
        for name, runs in by_type.items():
            nodes, physical = map(np.concatenate, zip(*runs))
            self.blocks.append((name, nodes, None, physical))

    def _runs2(self, cursor: Cursor, left: int) -> Iterator[tuple[str, int, np.ndarray]]:
        """Stretches of rows of one shape, as (type, number of tags, tags and nodes)."""
        window = 16
        while left > 0:
            start, header = cursor.position, cursor.read(3, "i4")
            cursor.position = start
            (name, width), tags = _cell_type(header[0 if self.binary else 1]), int(header[2])
            each = int(header[1]) if self.binary else 1
            if tags < 0 or not 0 < each <= left:
                raise MeshError("a header in $Elements claims more than the file holds.")
            length = 3 + each * (self.binary + tags + width)
            room = (len(cursor.data) - start) // (4 if self.binary else 1) // length
            rows = cursor.read(max(1, min(window, room, left // each)) * length, "i4").reshape(
                -1, length
            )
            shape = slice(0 if self.binary else 1, 3)
            alike = (rows[:, shape] == header[shape]).all(1)
            count = len(rows) if alike.all() else int(alike.argmin())
            cursor.position = start + count * length * (4 if self.binary else 1)
            left, window = left - count * each, 4 * count
            yield name, tags, rows[:count, 3:].reshape(count * each, -1)[:, int(self.binary) :]

    def _entities4(self, cursor: Cursor, partitioned: bool = False) -> None:
        def listed() -> list[int]:
            return cursor.read(cursor.one(self.size), "i4").tolist()

        for dim, count in enumerate(cursor.read(4, self.size)):
            for _ in range(count):
                tag, parent_dim = cursor.one("i4"), dim
                if partitioned:
                    parent_dim, _ = cursor.read(2, "i4")
                    listed()
                cursor.read(6 if dim else 3, "f8")
                physical = listed()
                # A cut between partitions inherits the groups of the region that it cuts.
                self.physical[dim, tag] = physical if parent_dim == dim else []
                if dim:
                    listed()

    def _partitionedentities4(self, cursor: Cursor) -> None:
        cursor.one(self.size)
        cursor.read(2 * cursor.one(self.size), "i4")
        self._entities4(cursor, partitioned=True)

    def _blocks4(self, cursor: Cursor, what: str) -> Iterator[tuple[int, int, int, int]]:
        blocks, announced, _, _ = cursor.read(4, self.size).tolist()
        found = 0
        for _ in range(blocks):
            dim, entity, detail = cursor.read(3, "i4").tolist()
            found += (count := cursor.one(self.size))
            yield dim, entity, detail, count
        if found != announced:
            raise MeshError(f"its header claims {announced:,} {what}, but it holds {found:,}.")

    def _nodes4(self, cursor: Cursor) -> None:
        for dim, _, parametric, count in self._blocks4(cursor, "nodes"):
            width = 3 + dim * bool(parametric)
            self.tags.append(cursor.read(count, self.size))
            self.points.append(cursor.read(count * width, "f8").reshape(count, width)[:, :3])

    def _elements4(self, cursor: Cursor) -> None:
        for dim, entity, number, count in self._blocks4(cursor, "elements"):
            name, width = _cell_type(number)
            rows = cursor.read(count * (1 + width), self.size).reshape(count, 1 + width)
            self.blocks.append((name, rows[:, 1:], (dim, entity), None))
