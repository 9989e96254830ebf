"""Size classes: lengths to which the plans of like meshes are padded, so that they share a program.

A solve has dozens of lengths. If each were rounded up on its own, two meshes would seldom agree in
all. So the first mesh founds a class with room to spare, and later ones join it if they fit.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax

from jaxfem.core.static import Cache

T = TypeVar("T")
_SPARE = 8  # Short tables differ by a few items, which is a large share of them.
_WASTE = 2  # A class may be this many times as long as one that the mesh would found.
_CLASSES = Cache(96)


class Unpaddable(Exception):
    """A part of the problem cannot be padded, and so the whole keeps its own lengths."""


class _Need(NamedTuple):
    axis: str
    length: int
    wanted: int  # In a new class.
    most: float


class Room:
    """Gives the padded length of an axis. Those of one name and one length are padded alike.

    Each gains at least one item. A survey has no `lengths`: it notes the needs, and pads nothing.
    """

    def __init__(self, growth: float, lengths: Iterator[int] | None = None) -> None:
        self._growth, self._lengths = growth, lengths
        self.needs: list[_Need] = []

    def __call__(self, axis: str, length: int) -> int:
        """For an axis that grows with the mesh."""
        wanted = math.ceil(self._growth * length) + _SPARE
        return self._answer(_Need(axis, length, wanted, _WASTE * wanted))

    def width(self, axis: str, length: int) -> int:
        """For one that does not, such as the longest row of a matrix."""
        wanted = max(math.ceil(1.25 * length), _SPARE) + 1
        return self._answer(_Need(axis, length, wanted, _WASTE * wanted))

    def ample(self, axis: str, length: int) -> int:
        """For a table whose padding is never read."""
        wanted = math.ceil(2 * self._growth * length) + 4 * _SPARE
        return self._answer(_Need(axis, length, wanted, math.inf))

    def fill(self, tree: T) -> T:
        """With each of its parts `padded`. They may be in plain lists or tuples, and be None."""

        def padded(part: object) -> object:
            if not hasattr(part, "padded"):
                raise Unpaddable
            return part.padded(self)

        return jax.tree.map(
            padded, tree, is_leaf=lambda x: x is not None and type(x) not in (list, tuple)
        )

    def _answer(self, need: _Need) -> int:
        self.needs.append(need)
        return need.length if self._lengths is None else next(self._lengths)


def in_size_class(pad: Callable[[Room], T], growth: float) -> T:
    """`pad` with the room of the oldest class that fits, or of a new one with that `growth`."""
    pad(survey := Room(growth))
    needs = survey.needs
    known = _CLASSES.get(tuple(need.axis for need in needs), lambda: deque[list[int]](maxlen=32))
    lengths = next((own for own in list(known) if _fits(needs, own)), None)
    if lengths is None:
        known.append(lengths := [need.wanted for need in needs])
    return pad(Room(growth, iter(lengths)))


def _fits(needs: list[_Need], lengths: list[int]) -> bool:
    return all(need.length < own <= need.most for need, own in zip(needs, lengths))
