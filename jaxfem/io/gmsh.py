"""Gmsh's MSH format, versions 1, 2 and 4.0 to 4.2, as text or binary."""

import re
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxfem.core import MeshError
from jaxfem.io.contents import Contents, by_block, family, joined, reordered
from jaxfem.io.parsing import Cursor, Labels, as_integers, as_text, parse_numbers
from jaxfem.io.series import Part, in_steps
from jaxfem.io.source import OBJECT, Source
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
_QUADRATIC = (
    "tetra10", "hexahedron20", "hexahedron27", "wedge15", "wedge18", "pyramid13", "pyramid14",
)  # fmt: skip
_Entity = tuple[int, int]  # Its dimension and tag.
_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")
_LINE = re.compile(rb"\s*([^\n]*)\n")


class _Block(NamedTuple):
    type: str
    tags: np.ndarray
    nodes: np.ndarray
    groups: _Entity | np.ndarray  # Or, before version 4, each cell's physical group.


class _View(NamedTuple):
    """One step of a field, or one partition's share of that."""

    name: str
    step: int
    time: float
    on_nodes: bool
    tags: np.ndarray
    values: np.ndarray


def _cell_type(number: int) -> tuple[str, int]:
    if (name := _TYPES.get(int(number))) is None:
        raise MeshError(f"unsupported cell type: Gmsh's type {number}.")
    digits = re.search(r"\d+", name)
    return name, int(digits[0]) if digits else family(name)[1]


def in_our_order(name: str, nodes: np.ndarray) -> np.ndarray:
    """Only quadratic solids differ."""
    if name not in _QUADRATIC:
        return nodes
    return reordered(nodes, name, gmsh_nodes(geometry_element(name).cell, 2)[: nodes.shape[1]])


def read(source: Source) -> Iterator[Contents]:
    file = _File(source)
    if file.version is None:
        raise MeshError("it has no $MeshFormat section, so it is not a Gmsh file.")
    if not file.points or not file.blocks:
        raise MeshError(
            f"it has no {'$Elements' if file.points else '$Nodes'}: it is empty or cut short."
        )
    contents = Contents(np.concatenate(file.points), numbers=file.names)
    for k, (name, _, nodes, groups) in enumerate(file.blocks):
        contents.blocks.append((name, in_our_order(name, file.nodes(nodes))))
        dim = family(name)[0]
        if isinstance(groups, np.ndarray):
            contents.add_physical(k, dim, groups)
            continue
        tags = file.physical.get(groups, [])
        source.spend(len(tags) * (OBJECT + 8 * len(nodes)))
        for tag in filter(None, map(abs, tags)):
            contents.sets[file.names.get((dim, tag), tag)].append((k, slice(None)))
    return in_steps(contents, list(_parts(file, contents.block_starts())), source)


def _parts(file: "_File", starts: np.ndarray) -> Iterator[Part]:
    """A view may cover more than was saved. If it also covers less, it is numbered otherwise."""
    for name, step, time, on_nodes, tags, values in file.views:
        found = (file.nodes if on_nodes else file.elements).find(tags)
        strays, found, values = tags[found < 0], found[found >= 0], values[found >= 0]
        parts = [Part(name, step, time, None, found, values)] if len(found) else []
        if not on_nodes:
            blocks = by_block(starts, found)
            parts = [Part(name, step, time, k, rows, values[which]) for k, which, rows in blocks]
        sizes = [
            file.nodes.count if p.block is None else len(file.blocks[p.block].tags) for p in parts
        ]
        if len(strays) and not sum(sizes) == len(found) > 0:
            what = "node" if on_nodes else "element"
            raise MeshError(f"the field {name!r} names {what} {strays[0]}, which is not defined.")
        yield from parts


class _File:
    def __init__(self, source: Source) -> None:
        self.source, self.data = source, source.read()
        self.version: float | None = None
        self.binary, self.order, self.size = False, "<", "u8"
        self.names: dict[tuple[int, int], GroupName] = {}
        self.physical: dict[_Entity, list[int]] = {}
        self.tags: list[np.ndarray] = []
        self.points: list[np.ndarray] = []
        self.blocks: list[_Block] = []
        self.views: list[_View] = []
        self._seen: dict[str, memoryview] = {}
        position = 0
        while section := _SECTION.search(self.data, position):
            position = self._section(section[1].decode(), section.end())

    @cached_property
    def nodes(self) -> Labels:
        return Labels(np.concatenate(self.tags), "node")

    @cached_property
    def elements(self) -> Labels:
        return Labels(np.concatenate([block.tags for block in self.blocks]), "element")

    def _parser(self, name: str) -> Callable[[Cursor], None] | None:
        if name in ("nod", "noe") and self.version is None:
            self.version = 1
        if self.version is None:
            return None
        if self.version < 4:
            return {
                **dict.fromkeys(["nodes", "nod", "noe"], self._nodes2),
                **dict.fromkeys(["elements", "elm"], self._elements2),
            }.get(name)
        return {
            "entities": self._entities4,
            "partitionedentities": self._partitioned4,
            "nodes": self._nodes4,
            "elements": self._elements4,
        }.get(name)

    def _section(self, title: str, start: int) -> int:
        """Read one, and give the position after it."""
        data, name = self.data, title.lower()
        parse, closing = self._parser(name), re.compile(rb"\$end" + title.encode(), re.I)
        if name in self._seen and data.startswith(self._seen[name], start):
            return start + len(self._seen[name])  # Each view that is appended repeats the mesh.
        body = start
        if name in ("nodedata", "elementdata", "elementnodedata") and self.source.with_fields:
            body, parse = self._view(name, start)
        cursor = None
        if parse and self.binary:
            parse(cursor := Cursor(data, body, self.order))
        end = closing.search(data, cursor.position if cursor else max(data.find(b"$", body), body))
        if end is None:
            raise MeshError(f"it is cut short: ${title} has no $End{title}.")
        if cursor:
            if data[cursor.position : end.start()].strip():
                raise MeshError(f"${title} holds more than its header announces.")
        elif parse:
            kind = int if name in ("elements", "elm") else float
            parse(cursor := Cursor(parse_numbers(data[body : end.start()], kind)))
            cursor.finish()
        elif name == "meshformat":
            self._format(data[start : end.start()])
        elif name == "physicalnames":
            self._names(data[start : end.start()])
        self._seen[name] = memoryview(data)[start : end.end()]
        return end.end()

    def _names(self, body: bytes) -> None:
        """Before version 2.1 a name has no dimension, and holds for all."""
        for line in body.splitlines():
            if match := re.match(rb"\s*(?:(\d)\s+)?(\d+)\s+(\S.*)", line):
                quoted, tag = re.match(rb'"(.*)"', match[3]), int(match[2])
                for dim in [int(match[1])] if match[1] else range(4):
                    self.names[dim, tag] = as_text(quoted[1] if quoted else match[3].strip()) or tag

    def _view(self, section: str, position: int) -> tuple[int, Callable[[Cursor], None] | None]:
        """Where a field's numbers begin, and their parser. Its header is always text."""

        def line() -> bytes:
            nonlocal position
            if (match := _LINE.match(self.data, position)) is None:
                raise MeshError("it is cut short in the header of a field.")
            position = match.end()
            return match[1].strip()

        strings, reals, integers = ([line() for _ in range(int(line()))] for _ in range(3))
        name = as_text(strings[0]).strip('"') if strings else section
        step, width, count = map(int, integers[:3])
        if section == "elementnodedata":
            self.source.warn(f"the field {name!r} is left out: it has several values in a cell.")
            return position, None
        time = float(parse_numbers(reals[0])[0]) if reals else 0.0

        def parse(cursor: Cursor) -> None:
            rows = self._rows(cursor, count, width)
            self.views.append(_View(name, step, time, section == "nodedata", *rows))

        return position, parse

    def _rows(self, cursor: Cursor, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Each is a tag, and then floats."""
        if width < 1:
            raise MeshError(f"a header claims rows of {width} numbers.")
        if not self.binary:
            table = cursor.read(count * (1 + width), "f8").reshape(count, 1 + width)
            return as_integers(table[:, 0]), table[:, 1:]
        table = cursor.read(count * (1 + 2 * width), "f4")
        rows = table.view(f"{self.order}i4, ({width},){self.order}f8")
        return as_integers(rows["f0"]), rows["f1"]

    def _format(self, body: bytes) -> None:
        line, _, rest = body.lstrip().partition(b"\n")
        version, binary, size = parse_numbers(line)
        if not (1 < version < 3 or version in (4, 4.1, 4.2)):
            raise MeshError(f"Gmsh's format {version:g} is not supported. Save it as 4.1 or 2.2.")
        self.version, self.binary, self.size = float(version), bool(binary), f"u{int(size)}"
        self.order = ">" if rest.startswith(b"\0\0\0\1") else "<"

    def _count2(self, cursor: Cursor) -> int:
        """Before version 4 a count is text even in a binary file."""
        if not isinstance(cursor.data, bytes):
            return cursor.one("i4")
        start, cursor.position = cursor.position, cursor.data.index(b"\n", cursor.position) + 1
        return int(cursor.data[start : cursor.position])

    def _nodes2(self, cursor: Cursor) -> None:
        tags, points = self._rows(cursor, self._count2(cursor), 3)
        self.tags.append(tags)
        self.points.append(points)

    def _elements2(self, cursor: Cursor) -> None:
        by_type: dict[str, list[tuple[np.ndarray, ...]]] = {}
        for name, *columns in self._runs2(cursor, self._count2(cursor)):
            by_type.setdefault(name, []).append(tuple(columns))
        for name, runs in by_type.items():
            tags, nodes, physical = (joined(list(column)) for column in zip(*runs))
            self.blocks.append(_Block(name, tags, nodes, physical))

    def _runs2(
        self, cursor: Cursor, left: int
    ) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
        """Stretches of rows of one shape, as their type, tags, nodes and physical groups.

        A binary header is (type, rows, labels), and each row (tag, labels…, nodes…). A line of text
        is (tag, type, labels, labels…, nodes…). In version 1 it always has three labels, uncounted.
        """
        window, unit = 16, 4 if self.binary else 1
        lead = 1 if self.binary else 2 if self.version == 1 else 3
        shape = slice(0, 3) if self.binary else slice(1, lead)
        while left > 0:
            start, header = cursor.position, cursor.read(3, "i4")
            cursor.position = start
            name, width = _cell_type(header[shape][0])
            labels, each = (
                3 if self.version == 1 else int(header[2]),
                int(header[1]) if self.binary else 1,
            )
            if labels < 0 or not 0 < each <= left:
                raise MeshError("a header in $Elements claims more than the file holds.")
            length = 3 * self.binary + each * (lead + labels + width)
            room = (len(cursor.data) - start) // unit // length
            rows = cursor.read(max(1, min(window, room, left // each)) * length, "i4")
            rows = rows.reshape(-1, length)
            alike = (rows[:, shape] == header[shape]).all(1)
            count = len(rows) if alike.all() else int(alike.argmin())
            cursor.position = start + count * length * unit
            left, window = left - count * each, 4 * count
            rows = rows[:count, 3 * self.binary :].reshape(count * each, -1)
            yield name, rows[:, 0], rows[:, -width:], rows[:, lead] * bool(labels)

    def _entities4(self, cursor: Cursor, partitioned: bool = False) -> None:
        def listed() -> list[int]:
            return cursor.read(cursor.one(self.size), "i4").tolist()

        for dim, count in enumerate(cursor.read(4, self.size)):
            for _ in range(count):
                tag, parent_dim = cursor.one("i4"), dim
                if partitioned:
                    parent_dim, _ = cursor.read(2, "i4")
                    listed()
                cursor.read(6 if dim or self.version == 4 else 3, "f8")
                physical = listed()
                # A cut between partitions inherits the groups of the region that it cuts.
                self.physical[dim, tag] = physical if parent_dim == dim else []
                if dim:
                    listed()
                if dim and self.version == 4.2:  # The dimension and tag of what is embedded in it.
                    cursor.read(2 * cursor.one(self.size), "i4")

    def _partitioned4(self, cursor: Cursor) -> None:
        cursor.one(self.size)
        cursor.read(2 * cursor.one(self.size), "i4")
        self._entities4(cursor, partitioned=True)

    def _blocks4(self, cursor: Cursor, what: str) -> Iterator[tuple[int, int, int, int]]:
        is_early = self.version == 4
        blocks, announced, *_ = cursor.read(2 if is_early else 4, self.size).tolist()
        found = 0
        for _ in range(blocks):
            first, second, detail = cursor.read(3, "i4").tolist()
            found += (count := cursor.one(self.size))
            yield (second, first, detail, count) if is_early else (first, second, detail, count)
        if found != announced:
            raise MeshError(f"its header claims {announced:,} {what}, but it holds {found:,}.")

    def _nodes4(self, cursor: Cursor) -> None:
        for dim, _, parametric, count in self._blocks4(cursor, "nodes"):
            width = 3 + dim * bool(parametric)
            if self.version == 4:
                tags, rows = self._rows(cursor, count, width)
            else:
                tags, rows = cursor.read(count, self.size), cursor.read(count * width, "f8")
            self.tags.append(tags)
            self.points.append(rows.reshape(count, width)[:, :3])

    def _elements4(self, cursor: Cursor) -> None:
        for dim, entity, number, count in self._blocks4(cursor, "elements"):
            name, width = _cell_type(number)
            rows = cursor.read(count * (1 + width), "i4" if self.version == 4 else self.size)
            rows = rows.reshape(count, 1 + width)
            self.blocks.append(_Block(name, rows[:, 0], rows[:, 1:], (dim, entity)))
