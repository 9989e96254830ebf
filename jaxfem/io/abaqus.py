"""Abaqus and CalculiX decks: nodes, elements, sets and surfaces, in instances or without."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from jaxfem.core import MeshError
from jaxfem.io.abaqus_cards import Card, cards, element_table, node_table
from jaxfem.io.contents import Contents, by_block, family, joined
from jaxfem.io.parsing import Labels, as_integers, parse_numbers
from jaxfem.io.source import OBJECT, Source

_SHAPES = (
    (
        r"(?:[A-Z]*C|F)3D(\d+)|COH3D(\d+)|Q3D(\d+)|SC(\d)",
        {4: "tetra", 10: "tetra10", 8: "hexahedron", 20: "hexahedron20", 27: "hexahedron27"}
        | {5: "pyramid", 13: "pyramid13", 6: "wedge", 15: "wedge15"},
    ),
    (
        r"(?:CP[ES]G?|[A-Z]*C(?:2D|G?AX)|COH2D|(?:SF)?M3D|R3D|STRI|D?S)(\d)",
        {3: "triangle", 6: "triangle6", 4: "quad", 8: "quad8", 9: "quad9"},
    ),
    (r"(?:T[23]D|DCC?1D|AC1D|R2D)(\d)", {2: "line", 3: "line3"}),
)
_BEAMS = r"(?:B|PIPE)[23]([123])"
_SHAPELESS = r"MASS|ROTARYI|SPRING|DASHPOT|CONN|HEATCAP|GAP|DCOUP|D$"
_SHELLS = r"(?:SF)?M3D|R3D|STRI|D?S\d"
_ORDER = {"line3": [0, 2, 1], "hexahedron27": [*range(20), 26, 24, 23, 25, 21, 22, 20]}
# The side of our cell that each of S1, S2, ... is. On others they are in our order.
_SIDES = {"tetra": (3, 0, 1, 2), "hexahedron": (4, 5, 2, 1, 3, 0), "wedge": (0, 1, 2, 3, 4)}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")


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


def _placed(points: np.ndarray, card: Card | None) -> np.ndarray:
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


def read(source: Source) -> Iterator[Contents]:
    every = cards(source)
    counts = Counter(card.keyword for card in every)
    if not counts["NODE"]:
        raise MeshError("it has no *NODE block, so it is not an Abaqus mesh.")
    for name in "INSTANCE", "ASSEMBLY":
        if counts[name] > counts[f"END{name}"]:
            raise MeshError(f"it is cut short: *{name} has no *END {name}.")
    parts: dict[str, list[Card]] = {}
    instances: list[tuple[Card, list[Card]]] = []
    current = top = list[Card]()
    for card in every:
        if card.keyword in _GENERATORS or (card.keyword == "SYSTEM" and card.rows):
            raise MeshError(f"*{card.keyword} is not supported. Write the mesh out in full.")
        if card.keyword == "PART":
            if (name := card.options.get("NAME", "Part")).upper() in parts:
                raise MeshError(f"two parts are named {name}.")
            current = parts[name.upper()] = []
        elif card.keyword == "INSTANCE":
            own = parts[card.options["PART"].upper()]
            source.spend(sum(OBJECT + len(card.body) // 2 for card in own))
            instances.append((card, current := list(own)))
        elif card.keyword in ("ENDPART", "ENDINSTANCE", "ASSEMBLY"):
            current = top
        else:
            current.append(card)
    instances = instances or [(Card("", {"NAME": name}, b""), own) for name, own in parts.items()]
    deck = _Deck(source)
    for instance, own in instances:
        deck.add(instance.options["NAME"], own, instance)
    deck.add("", top, None)
    contents = deck.contents(several=len(instances) > 1)
    if current is top and every[-1].keyword == "ELEMENT" and (count := contents.unused_points()):
        cells = deck.blocks[-1][1]  # Numbers after an element's last node explain unused ones.
        if sum(map(len, every[-1].rows)) == len(cells) + cells.size:
            source.warn(
                f"it ends among its elements with {count} unused node(s), so it may be cut short."
            )
    if current is not top and every[-1].keyword in ("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE"):
        _check_whole(contents, every[-1], source)
    yield contents


def _check_whole(contents: Contents, last: Card, source: Source) -> None:
    """Some programs never end a part, and then a deck looks like one that is cut short."""
    advice = "If it is whole, add that line."
    if last.keyword in ("NODE", "ELEMENT") and contents.unused_points():
        raise MeshError(
            f"it seems cut short: *PART has no *END PART, and some nodes are unused. {advice}"
        )
    source.warn(f"it ends in a *PART with no *END PART, so it may be cut short. {advice}")


class _Deck:
    """Nodes and elements numbered across all instances. A scope is an instance's name, or ""."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.points: list[np.ndarray] = []
        self.blocks: list[tuple[str, np.ndarray]] = []
        self.types: list[str] = []  # Abaqus's name for each block's.
        self.starts = np.zeros(0, int)  # The number of each block's first element.
        self.counts = {"NSET": 0, "ELSET": 0}
        self.labels: dict[tuple[str, str], tuple[Labels, int]] = {}
        # By (kind, scope, name). A kind is NSET, ELSET, or "FACE" and the label of a face.
        self.sets: dict[tuple[str, str, str], list[np.ndarray]] = {}
        self.spelling: dict[str, str] = {}
        self.shapeless = False

    def add(self, scope: str, cards: list[Card], instance: Card | None) -> None:
        if ("NSET", scope := self._key(scope)) in self.labels:
            raise MeshError(f"two instances are named {self.spelling[scope]!r}.")
        self._add_nodes(scope, [card for card in cards if card.keyword == "NODE"], instance)
        self._add_elements(scope, [card for card in cards if card.keyword == "ELEMENT"])
        for card in cards:
            if card.keyword in ("NSET", "ELSET"):
                name = card.options[card.keyword]
                self._extend(card.keyword, scope, name, self._set(card, scope))
            elif card.keyword == "SURFACE":
                self._surface(card, scope)

    def _add_labels(self, kind: str, scope: str, labels: np.ndarray) -> tuple[Labels, int]:
        what = "node" if kind == "NSET" else "element"
        self.labels[kind, scope] = Labels(labels, what), self.counts[kind]
        self.counts[kind] += len(labels)
        return self.labels[kind, scope]

    def _add_nodes(self, scope: str, cards: list[Card], instance: Card | None) -> None:
        if any(card.options.get("SYSTEM", "R").upper() != "R" for card in cards):
            raise MeshError("only Cartesian nodes are supported.")
        tables = list(map(node_table, cards))
        table = np.concatenate([np.zeros((0, 4)), *tables])
        if not (np.diff(table[:, 0]) > 0).all():  # A node may be listed again, at the same place.
            table = table[np.sort(np.unique(table, True, axis=0)[1])]
        nodes, start = self._add_labels("NSET", scope, as_integers(table[:, 0]))
        self.points.append(_placed(table[:, 1:], instance))
        for card, rows in zip(cards, tables):
            if name := card.options.get("NSET"):
                self._extend("NSET", scope, name, start + nodes(as_integers(rows[:, 0])))

    def _add_elements(self, scope: str, cards: list[Card]) -> None:
        (nodes, start), count = self.labels["NSET", scope], self.counts["ELSET"]
        labels, starts = [np.zeros(0, np.int64)], []
        for card in cards:
            kind = _element_type(title := card.options["TYPE"].upper())
            name, width = kind or ("vertex", 1)
            rows = element_table(card, width) if kind else np.zeros((0, 2), int)
            self.shapeless |= kind is None
            self.blocks.append((name, start + nodes(rows[:, 1:])[:, _ORDER.get(name, slice(None))]))
            self.types.append(title)
            self._extend("ELSET", scope, card.options.get("ELSET"), count + np.arange(len(rows)))
            labels.append(rows[:, 0])
            starts.append(count)
            count += len(rows)
        self.starts = np.append(self.starts, np.array(starts, int))
        self._add_labels("ELSET", scope, np.concatenate(labels))

    def _key(self, name: str) -> str:
        """Names ignore case, and keep their first spelling."""
        self.spelling.setdefault(name.upper(), name)
        return name.upper()

    def _extend(self, kind: str, scope: str, name: str | None, members: np.ndarray) -> None:
        if name:
            self.sets.setdefault((kind, scope, self._key(name)), []).append(members)

    def _whole(self, key: tuple[str, str, str]) -> np.ndarray:
        """A set's members so far, each once."""
        parts = self.sets[key]
        self.source.spend(sum(part.nbytes for part in parts))
        if not ((members := joined(parts))[1:] > members[:-1]).all():
            members = np.unique(members)
        parts[:] = [members]
        return members

    def _set(self, card: Card, scope: str) -> np.ndarray:
        kind, scope = card.keyword, card.options.get("INSTANCE", scope).upper()
        if kind == "NSET" and "ELSET" in card.options:
            cells = self._members("ELSET", scope, [card.options["ELSET"]])
            parts = [self.blocks[k][1][rows].ravel() for k, rows in self._split(cells)]
            self.source.spend(sum(part.nbytes for part in parts))
            return np.concatenate([cells[:0], *parts])
        if "GENERATE" not in card.options:
            return self._members(kind, scope, [word for row in card.rows for word in row])
        (labels, start), parts = self.labels[kind, scope], [np.zeros(0, int)]
        for row in card.rows:
            low, high, step = [*parse_numbers(" ".join(row).encode(), int).tolist(), 1][:3]
            self.source.spend((known := labels.between(low, high)).nbytes)
            parts.append(start + labels(known[(known - low) % max(step, 1) == 0]))
        return np.concatenate(parts)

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
                found.append(self._whole((kind, where, word)))
            else:
                raise MeshError(f"the set {word} is used but not defined.")
        for where, given in numbers.items():
            labels, start = self.labels[kind, where]
            lenient = kind == "ELSET" and self.shapeless
            at = labels.find(np.array(given)) if lenient else labels(np.array(given), "a set")
            found.append(start + at[at >= 0])
        return np.concatenate(found)

    def _surface(self, card: Card, scope: str) -> None:
        kind, name = card.options.get("TYPE", "ELEMENT").upper(), card.options["NAME"]
        faces: dict[str, list[str]] = {}
        for row in card.rows if kind in ("ELEMENT", "NODE") else ():
            face = row[1].upper() if row[1:] and kind != "NODE" else ""
            faces.setdefault(face, []).append(row[0])
        for face, words in faces.items():
            if kind == "NODE":
                self._extend("NSET", scope, name, self._members("NSET", scope, words))
            else:
                self._extend(f"FACE{face}", scope, name, self._members("ELSET", scope, words))

    def _split(self, cells: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        for k, _, rows in by_block(self.starts, cells):
            self.source.spend(OBJECT // 4)
            yield k, rows

    def contents(self, several: bool) -> Contents:
        """An assembly's set hides those of its name in instances, which keep their full names."""
        contents = Contents(np.concatenate(self.points), self.blocks)
        own = {(kind[:4], key) for kind, scope, key in self.sets if not scope}
        nodes: dict[str, list[np.ndarray]] = {}
        for kind, scope, key in self.sets:
            members, is_hidden = self._whole((kind, scope, key)), scope and (kind[:4], key) in own
            names = [] if is_hidden else [self.spelling[key]]
            if scope and (several or is_hidden):
                names.append(f"{self.spelling[scope]}.{self.spelling[key]}")
            for name in names:
                if kind == "NSET":
                    nodes.setdefault(name, []).append(members)
                    continue
                for k, rows in self._split(members):
                    sides = None if kind == "ELSET" else self._sides(k, kind.removeprefix("FACE"))
                    if sides is None:
                        contents.sets[name].append((k, rows))
                    else:
                        each = np.repeat(rows, len(sides)), np.tile(sides, len(rows))
                        contents.sides[name].append((k, *each))
        contents.point_sets |= {name: joined(parts) for name, parts in nodes.items()}
        return contents

    def _sides(self, block: int, face: str) -> np.ndarray | None:
        """Those that a face's label means, or None for the element itself. No label is all free."""
        name, title = self.blocks[block][0], self.types[block]
        sides = _SIDES.get(name.rstrip("0123456789"), range(family(name)[1]))
        is_shell, is_beam = re.match(_SHELLS, title), re.match(_BEAMS, title)
        if face in ("SPOS", "SNEG", "SP", "SN") or (is_shell and not face):
            return None
        if not face:
            return ~np.array(sides)
        label = re.fullmatch(r"([A-Z]+)(\d)", face)
        number = int(label[2]) if label else 0
        if label and label[1] == "S" and (is_shell or is_beam):
            # Only CalculiX has these. S1 and S2 are a shell's faces, and its edges come after.
            if is_beam or number in (1, 2):
                return None
            number -= 2
        if not 1 <= number <= len(sides):
            raise MeshError(f"a surface names the face {face} of a {title}, which has no such.")
        return np.array([sides[number - 1]])
