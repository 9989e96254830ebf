"""Abaqus input decks: nodes, elements, sets and surfaces, in parts and instances or without."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxfem.core import MeshError
from jaxfem.io.contents import Contents, family
from jaxfem.io.parsing import Labels, as_integers, as_text, as_utf8, parse_numbers

_SHAPES = (
    (
        r"[A-Z]*C3D(\d+)|COH3D(\d+)|Q3D(\d+)|SC(\d)",
        {4: "tetra", 10: "tetra10", 8: "hexahedron", 20: "hexahedron20", 27: "hexahedron27"}
        | {5: "pyramid", 6: "wedge", 15: "wedge15"},
    ),
    (
        r"(?:CP[ES]G?|[A-Z]*C(?:2D|G?AX)|COH2D|(?:SF)?M3D|R3D|STRI|D?S)(\d)",
        {3: "triangle", 6: "triangle6", 4: "quad", 8: "quad8", 9: "quad9"},
    ),
    (r"(?:T[23]D|DCC?1D|AC1D|R2D)(\d)", {2: "line", 3: "line3"}),
)
_BEAMS = r"(?:B|PIPE)[23]([123])"
_SHAPELESS = r"MASS|ROTARYI|SPRING|DASHPOT|CONN|HEATCAP|GAP|DCOUP"
_ORDER = {"line3": [0, 2, 1], "hexahedron27": [*range(20), 26, 24, 23, 25, 21, 22, 20]}
# The side of our cell that each of S1, S2, ... is.
_SIDES = {"tetra": (3, 0, 1, 2), "hexahedron": (4, 5, 2, 1, 3, 0), "wedge": range(5)}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    body: bytes

    @property
    def rows(self) -> list[list[str]]:
        return [words for line in as_text(self.body).splitlines() if (words := _words(line))]


def _words(line: str) -> list[str]:
    words = (word.replace('"', "").strip() for word in re.findall(r'(?:"[^"]*"|[^,])+', line))
    return list(filter(None, words))


def _text(data: bytes, folder: Path, depth: int = 0) -> bytes:
    """Without comments, with continued keyword lines joined and included files in place."""
    text = (b"\n" + data).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    text = re.sub(rb"\n[ \t]*\*\*[^\n]*", b"", text)
    text = re.sub(rb"(\*[^\n]*,)[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=)", rb"\1", text)

    def include(match: re.Match[bytes]) -> bytes:
        if depth >= 8:
            raise MeshError("its included files include each other.")
        path = folder / as_text(match[2]).strip().strip('"').replace("\\", "/")
        if not path.is_file():
            raise MeshError(f"it includes {path.name}, which is missing.")
        keyword = b"" if match[1].lower().startswith(b"*include") else match[1] + match[3]
        return keyword + _text(as_utf8(path.read_bytes()), path.parent, depth + 1)

    pattern = (
        rb"(\*(?i:include|node|element)[ \t]*(?:,[^\n]*?)?)"
        rb',[ \t]*(?i:input)[ \t]*=("[^"]*"|[^,\n]*)([^\n]*)'
    )
    return re.sub(pattern, include, text)


def _cards(text: bytes) -> Iterator[_Card]:
    for chunk in re.split(rb"\n[ \t]*\*", text)[1:]:
        line, _, body = chunk.partition(b"\n")
        keyword, *rest = _words(as_text(line)) or [""]
        pairs = (word.partition("=") for word in rest)
        options = {name.strip().upper(): value.strip() for name, _, value in pairs}
        yield _Card("".join(keyword.upper().split()), options, body)


def _element_type(name: str) -> tuple[str, int] | None:
    if re.match(_SHAPELESS, name):
        return None
    if beam := re.match(_BEAMS, name):
        return ("line3", 3) if beam[1] == "2" else ("line", 2)
    for pattern, types in _SHAPES:
        if (match := re.match(pattern, name)) and (
            width := int(match[match.lastindex or 0])
        ) in types:
            return types[width], width
    raise MeshError(f"unsupported cell type: {name}.")


def _table(card: _Card) -> np.ndarray:
    """Node lines as rows of label, x, y and z. Coordinates that are left out are zero."""
    lines = card.body.strip().split(b"\n")
    numbers, width = parse_numbers(card.body.replace(b",", b" ")), len(parse_numbers(lines[0]))
    if len(numbers) == len(lines) * width and not re.search(rb",[ \t]*,", card.body):
        return np.pad(numbers.reshape(len(lines), width)[:, :4], ((0, 0), (0, max(0, 4 - width))))
    rows = [parse_numbers(re.sub(rb",(?=[ \t]*,)", b",0", x.strip(b", \t"))) for x in lines]
    return np.array([np.pad(row, (0, 4))[:4] for row in rows if len(row)])


def _placed(points: np.ndarray, card: _Card | None) -> np.ndarray:
    """An instance is translated, and then turned about the axis through two points."""
    lines = [
        parse_numbers(line) for line in (card.body if card else b"").split(b"\n") if line.strip()
    ]
    if lines:
        points = points + np.pad(lines[0], (0, 3))[:3]
    if len(lines) > 1:
        from scipy.spatial.transform import Rotation

        start, axis, angle = lines[1][:3], lines[1][3:6] - lines[1][:3], np.radians(lines[1][6])
        points = start + Rotation.from_rotvec(angle * axis / np.linalg.norm(axis)).apply(
            points - start
        )
    return points


def read(data: bytes, folder: Path) -> Contents:
    cards = list(_cards(_text(data, folder)))
    if not any(card.keyword == "NODE" for card in cards):
        raise MeshError("it has no *NODE block, so it is not an Abaqus mesh.")
    parts: dict[str, list[_Card]] = {}
    instances: list[tuple[_Card, list[_Card]]] = []
    current = top = list[_Card]()
    for card in cards:
        if card.keyword in _GENERATORS or (card.keyword == "SYSTEM" and card.rows):
            raise MeshError(f"*{card.keyword} is not supported. Write the mesh out in full.")
        if card.keyword == "PART":
            current = parts[card.options["NAME"].upper()] = []
        elif card.keyword == "INSTANCE":
            instances.append((card, current := list(parts[card.options["PART"].upper()])))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = top
        else:
            current.append(card)
    keywords = [card.keyword for card in cards]
    for name in "PART", "INSTANCE", "ASSEMBLY":
        if keywords.count(name) > keywords.count(f"END{name}"):
            raise MeshError(f"it is cut short: *{name} has no *END {name}.")
    instances = instances or [(_Card("", {"NAME": name}, b""), own) for name, own in parts.items()]
    deck = _Deck()
    for instance, own in instances:
        deck.add(instance.options["NAME"], own, instance)
    deck.add("", top, None)
    return deck.contents(qualify=len(instances) > 1)


class _Deck:
    """Nodes and elements numbered across all instances. A scope is an instance's name, or ""."""

    def __init__(self) -> None:
        self.points = np.zeros((0, 3))
        self.blocks: list[tuple[str, np.ndarray]] = []
        self.labels: dict[tuple[str, str], tuple[Labels, int]] = {}
        self.sets: dict[tuple[str, str, str], np.ndarray] = {}  # By (kind, scope, name).
        self.spelling: dict[str, str] = {}
        self.shapeless = False

    def add(self, scope: str, cards: list[_Card], instance: _Card | None) -> None:
        scope = self._key(scope)
        tables = [
            (card, _table(card)) for card in cards if card.keyword == "NODE" and card.body.strip()
        ]
        if any(card.options.get("SYSTEM", "R").upper() != "R" for card, _ in tables):
            raise MeshError("only Cartesian nodes are supported.")
        table = np.concatenate([np.zeros((0, 4)), *(table for _, table in tables)])
        nodes, start = Labels(as_integers(table[:, 0]), "node"), len(self.points)
        self.labels["NSET", scope] = nodes, start
        self.points = np.concatenate([self.points, _placed(table[:, 1:], instance)])
        for card, rows in tables:
            self._extend(
                "NSET", scope, card.options.get("NSET"), start + nodes(as_integers(rows[:, 0]))
            )

        first = count = sum(len(cells) for _, cells in self.blocks)
        labels = [np.zeros(0, np.int64)]
        for card in (card for card in cards if card.keyword == "ELEMENT"):
            kind = _element_type(card.options["TYPE"].upper())
            numbers = parse_numbers(card.body.replace(b",", b" "), int) if kind else labels[0]
            name, width = kind or ("vertex", 1)
            self.shapeless |= kind is None
            if len(numbers) % (1 + width):
                raise MeshError(f"a {card.options['TYPE']} needs {width} nodes: one is cut short.")
            rows = numbers.reshape(-1, 1 + width)
            self.blocks.append((name, start + nodes(rows[:, 1:])[:, _ORDER.get(name, slice(None))]))
            self._extend("ELSET", scope, card.options.get("ELSET"), count + np.arange(len(rows)))
            labels.append(rows[:, 0])
            count += len(rows)
        self.labels["ELSET", scope] = Labels(np.concatenate(labels), "element"), first

        for card in cards:
            if card.keyword in ("NSET", "ELSET"):
                self._extend(
                    card.keyword, scope, card.options[card.keyword], self._set(card, scope)
                )
            elif card.keyword == "SURFACE":
                self._surface(card, scope)

    def _key(self, name: str) -> str:
        """Names ignore case, and keep their first spelling."""
        self.spelling.setdefault(name.upper(), name)
        return name.upper()

    def _extend(self, kind: str, scope: str, name: str | None, members: np.ndarray) -> None:
        if name:
            key = kind, scope, self._key(name)
            self.sets[key] = np.concatenate([self.sets.get(key, members[:0]), members])

    def _set(self, card: _Card, scope: str) -> np.ndarray:
        kind, scope = card.keyword, card.options.get("INSTANCE", scope).upper()
        if kind == "NSET" and "ELSET" in card.options:
            cells = self._members("ELSET", scope, [card.options["ELSET"]])
            return np.concatenate(
                [self.blocks[k][1][rows].ravel() for k, rows in self._split(cells)]
            )
        if "GENERATE" not in card.options:
            return self._members(kind, scope, [word for row in card.rows for word in row])
        labels, start = self.labels[kind, scope]
        known = np.arange(1, labels.count + 1) if labels.consecutive else labels.sorted
        chosen = np.zeros(len(known), bool)
        for row in card.rows:
            low, high, step = [*parse_numbers(" ".join(row).encode(), int), 1][:3]
            chosen |= (known >= low) & (known <= high) & ((known - low) % max(step, 1) == 0)
        return start + labels(known[chosen])

    def _members(self, kind: str, scope: str, words: list[str]) -> np.ndarray:
        """Labels and names of sets, either of which may be prefixed with an instance."""
        found, numbers = [np.zeros(0, np.int64)], dict[str, list[int]]()
        for word in map(str.upper, words):
            prefix, _, rest = word.partition(".")
            where, word = (
                (prefix, rest) if rest and (kind, prefix) in self.labels else (scope, word)
            )
            if word.isdigit():
                numbers.setdefault(where, []).append(int(word))
            elif (kind, where, word) in self.sets:
                found.append(self.sets[kind, where, word])
            else:
                raise MeshError(f"the set {word} is used but not defined.")
        for where, given in numbers.items():
            labels, start = self.labels[kind, where]
            lenient = kind == "ELSET" and self.shapeless
            at = labels.find(np.array(given)) if lenient else labels(np.array(given), "a set")
            found.append(start + at[at >= 0])
        return np.concatenate(found)

    def _surface(self, card: _Card, scope: str) -> None:
        kind, name = card.options.get("TYPE", "ELEMENT").upper(), card.options["NAME"]
        faces: dict[str, list[str]] = {}
        for row in card.rows if kind in ("ELEMENT", "NODE") else ():
            faces.setdefault(row[1].upper() if row[1:] and kind != "NODE" else "", []).append(
                row[0]
            )
        for face, words in faces.items():
            if kind == "NODE":
                self._extend("NSET", scope, name, self._members("NSET", scope, words))
            else:
                as_cells = face in ("SPOS", "SNEG")
                self._extend(
                    "ELSET" if as_cells else f"FACE{face[1:]}",
                    scope,
                    name,
                    self._members("ELSET", scope, words),
                )

    def _split(self, cells: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        start = 0
        for k, (_, nodes) in enumerate(self.blocks):
            if len(rows := cells[(cells >= start) & (cells < start + len(nodes))] - start):
                yield k, rows
            start += len(nodes)

    def contents(self, qualify: bool) -> Contents:
        contents = Contents(self.points, self.blocks)
        for (kind, scope, key), members in self.sets.items():
            names = [self.spelling[key]] + [f"{self.spelling[scope]}.{self.spelling[key]}"] * bool(
                qualify and scope
            )
            for name in names:
                if kind == "NSET":
                    contents.point_sets[name] = np.union1d(
                        contents.point_sets.get(name, members), members
                    )
                elif kind == "ELSET":
                    contents.sets[name] += self._split(members)
                else:
                    contents.sides[name] += self._faces(members, kind.removeprefix("FACE"))
        return contents

    def _faces(self, cells: np.ndarray, face: str) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """One numbered face of each cell or, with no number, all their faces that are free."""
        for k, rows in self._split(cells):
            name = self.blocks[k][0]
            sides = _SIDES.get(name.rstrip("0123456789"), range(family(name)[1]))
            if not sides:
                continue  # The cell's type is refused later, by name.
            if face:
                yield k, rows, np.full(len(rows), sides[int(face) - 1])
            else:
                yield k, np.repeat(rows, len(sides)), ~np.tile(np.array(sides), len(rows))
