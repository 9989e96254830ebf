"""The text of an Abaqus or CalculiX deck: its keyword lines, and the tables under them."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfem.core import MeshError
from jaxfem.io.parsing import as_text, parse_numbers
from jaxfem.io.source import OBJECT, Source

# A keyword line, with the lines of further options that continue it.
_KEYWORD = re.compile(rb"\n[ \t]*\*([^\n]*(?:\n(?=[ \t]*[A-Za-z][\w ]*=)[^\n]*)*)")
# Any of these may be cut short, as long as that tells it from the others.
_KEYWORDS = ("ELEMENT", "ELSET", "SURFACE", "INSTANCE", "INCLUDE", "ASSEMBLY")
_OPTIONS = (
    "GENERATE", "NSET", "ELSET", "INSTANCE", "INTERNAL", "INPUT", "TYPE", "NAME", "PART", "SYSTEM",
)  # fmt: skip
_FULL_LINE = 16  # Entries, after which an element continues on the next line.


class Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    body: bytes

    @property
    def rows(self) -> list[list[str]]:
        return [words for line in as_text(self.body).splitlines() if (words := _words(line))]


def _words(line: str) -> list[str]:
    words = re.findall(r'(?:"[^"]*"|[^,])+', line) if '"' in line else line.split(",")
    return list(filter(None, (word.replace('"', "").strip() for word in words)))


def _in_full(word: str, known: tuple[str, ...], least: int) -> str:
    word = "".join(word.upper().split())
    meant = [full for full in known if full.startswith(word)]
    return meant[0] if len(meant) == 1 and len(word) >= least else word


def cards(source: Source) -> list[Card]:
    """Without comments, and with included files in place."""
    found: list[tuple[str, dict[str, str], list[bytes]]] = [("", {}, [])]
    for part in _parts(source):
        if isinstance(part, bytes):
            found[-1][2].append(part)
        else:
            found.append((*part, []))
    return [Card(keyword, options, b"".join(body)) for keyword, options, body in found[1:]]


def _parts(source: Source) -> Iterator[bytes | tuple[str, dict[str, str]]]:
    """Each keyword with its options, and each stretch of data lines."""
    text = (b"\n" + source.read()).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    first, *rest = _KEYWORD.split(re.sub(rb"\n[ \t]*\*\*[^\n]*", b"", text))
    source.spend(OBJECT * len(rest) // 2)
    yield first
    for line, body in zip(rest[::2], rest[1::2]):
        keyword, *words = _words(as_text(line).replace("\n", ",")) or [""]
        keyword, pairs = _in_full(keyword, _KEYWORDS, 4), (word.partition("=") for word in words)
        options = {_in_full(name, _OPTIONS, 1): value.strip() for name, _, value in pairs}
        if keyword != "INCLUDE":
            yield keyword, options
        if keyword == "INCLUDE" or (keyword in ("NODE", "ELEMENT") and "INPUT" in options):
            yield from _parts(source.beside(options["INPUT"]))
        yield body


def _line_starts(text: bytes) -> Int[np.ndarray, " line"]:
    """How many numbers come before each line that has any, and then how many there are."""
    codes = np.frombuffer(text, np.uint8)
    inside = codes > ord(" ")
    numbers = np.flatnonzero(inside[1:] > inside[:-1])
    before = np.searchsorted(numbers, np.append(np.flatnonzero(codes == ord("\n")), len(codes)))
    return before[np.diff(before, prepend=-1) > 0]


def node_table(card: Card) -> Float[np.ndarray, "node 4"]:
    """Rows of label, x, y and z. Coordinates that are left out are zero."""
    text = card.body
    if re.search(rb",[ \t]*,", text):
        text = re.sub(rb",(?=[ \t]*,)", b",0", text)
    numbers, starts = parse_numbers(text := text.replace(b",", b" ")), _line_starts(text)
    widths = np.diff(starts)
    if (widths == widths[:1]).all() and len(widths):
        return np.pad(numbers.reshape(len(widths), -1)[:, :4], ((0, 0), (0, max(4 - widths[0], 0))))
    given = np.arange(4) < widths[:, None]
    return np.where(given, numbers.take(starts[:-1, None] + np.arange(4), mode="clip"), 0)


def element_table(card: Card, width: int) -> Int[np.ndarray, "cell column"]:
    """Rows of a label and `width` nodes, each on one line or several.

    What follows on an element's last line is no node of it: a beam's direction, or what is left
    when a type is changed to a simpler one, which CalculiX ignores.
    """
    numbers, starts = parse_numbers(text := card.body.replace(b",", b" "), int), _line_starts(text)
    size = 1 + width
    if len(numbers) % size == 0 and np.count_nonzero(starts % size == 0) > len(numbers) // size:
        return numbers.reshape(-1, size)
    lines = int(np.searchsorted(starts, size))  # Those of the first element.
    lengths = np.diff(starts[::lines])
    # Lines of uneven length can be told from continued ones only if none is full.
    is_even = (lengths == lengths[:1]).all() or lengths.max() < _FULL_LINE
    is_whole = len(lengths) and (len(starts) - 1) % lines == 0 and lengths.min() >= size
    if not (is_even and is_whole) or (lengths[lengths > size] % size == 0).any():
        raise MeshError(
            f"a {card.options['TYPE']} needs {width} nodes, but one is cut short or has too many."
        )
    return numbers[starts[:-1:lines, None] + np.arange(size)]
