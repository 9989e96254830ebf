"""Which unknowns each cell couples."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxfem.core import ABSENT, NO_HALO, AnyArray, Halo, Room, is_traced, padded
from jaxfem.linalg import Pattern, SplitPattern, couplings
from jaxfem.mesh import Patch, SplitPatch
from jaxfem.spaces import FunctionSpace, Region, numbering_of, own_shape

CellDofs = list[Int[np.ndarray, "cell dof"]]


class Slots(NamedTuple):
    """The sum that each term of each item is added to. Those of padding are past the last."""

    indices: Int[AnyArray, "... item"]
    size: int  # The sums that are a device's own. Its ghosts follow.
    halo: Halo = NO_HALO

    def padded(self, room: Room) -> "Slots":
        """Of a matrix's entries."""
        size, items = room("entry", self.size), room("item", self.indices.shape[-1])
        indices = np.where(self.indices == self.size, size, self.indices)
        return Slots(padded(indices, items, -1, fill=size), size)


class Link(NamedTuple):
    """Facets across which a form couples one space of its test field to one of its trial field."""

    test: int
    trial: int
    patch: Patch

    @property
    def T(self) -> "Link":
        return Link(self.trial, self.test, self.patch)


Links = frozenset[Link]


def linked_patches(links: Links, test: int, trial: int) -> tuple[Patch, ...]:
    """In an order that is the same in every process."""
    patches = (link.patch for link in links if link[:2] == (test, trial))
    return tuple(sorted(patches, key=lambda patch: patch.digest))


def with_facets(tables: CellDofs, patches: Sequence[Patch]) -> list[np.ndarray]:
    """For `couplings`: the rows of the cells, and then of the pairs of cells at these facets."""
    return [*tables, *(patch.rows(tables) for patch in patches)]


def cell_dofs(spaces: Sequence[FunctionSpace]) -> list[CellDofs]:
    """For each space, the positions of a cell's values in those of all, laid end to end."""
    parts, start = [], 0
    for V in spaces:
        components = np.arange(size := math.prod(V.shape), dtype=np.int32)
        tables = numbering_of(V).cell_nodes
        parts.append(
            [(start + size * t[..., None] + components).reshape(len(t), -1) for t in tables]
        )
        start += V.num_dofs
    return parts


def entry_slots(
    rows: Sequence[CellDofs], columns: Sequence[CellDofs], pattern: Pattern, region: Region
) -> Slots:
    """The entry of the pattern that each (test, trial, item) entry of the element matrices adds to.

    A number equal to the count of rows or columns stands for an unknown that is left out. So is an
    entry across a facet that no `Link` has, which is zero.
    """
    patch, team = region.patch, pattern.team

    def pairs(items: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        test, trial = (
            np.concatenate([patch.rows(own, items) for own in dofs], -1) for dofs in (rows, columns)
        )
        return test[..., None], trial[..., None, :]

    def table(items: np.ndarray | slice) -> np.ndarray:
        return np.moveaxis(pattern.positions(*pairs(items)), 0, -1).copy()

    def split(pattern: SplitPattern, patch: SplitPatch) -> Slots:
        found, halo = pattern.reach(*pairs(patch.own_items), np.reshape(team.own, (-1, 1, 1, 1)))
        found[~patch.is_true[team.own]] = ABSENT
        return Slots(team.place(list(np.moveaxis(found, 1, -1))), pattern.room, halo)

    if isinstance(pattern, SplitPattern) and isinstance(patch, SplitPatch):
        return pattern.cache.get(("slots", patch), lambda: split(pattern, patch))
    if team.is_split and not is_traced(items := region.picked(np.arange(len(patch.cells)))):
        return Slots(table(items), team.size * pattern.room)  # Single points need no whole table.
    slots = pattern.cache.get(("slots", patch), lambda: table(slice(None)))
    return Slots(region.picked(slots), team.size * pattern.room)


def whole_pattern(
    test: Sequence[FunctionSpace], trial: Sequence[FunctionSpace], links: Links
) -> tuple[list[CellDofs], list[CellDofs], Pattern]:
    """The rows, the columns and the pattern for all values of the spaces, in the user's order."""

    def build() -> tuple[list[CellDofs], list[CellDofs], Pattern]:
        rows, columns = cell_dofs(test), cell_dofs(trial)
        shape = sum(V.num_dofs for V in test), sum(V.num_dofs for V in trial)
        ours, theirs = ([np.hstack(block) for block in zip(*dofs)] for dofs in (rows, columns))
        ours += [link.patch.rows(rows[link.test]) for link in links]
        theirs += [link.patch.rows(columns[link.trial]) for link in links]
        return rows, columns, couplings(ours, theirs, shape)

    key = "pattern", space_key(test), space_key(trial), links
    return numbering_of(test[0]).cache.get(key, build)


def space_key(spaces: Sequence[FunctionSpace]) -> tuple[Hashable, ...]:
    return tuple((numbering_of(V).digest, V.shape, own_shape(V)) for V in spaces)
