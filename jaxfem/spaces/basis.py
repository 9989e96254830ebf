"""A space at the points of a region. Every field is evaluated through this."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxfem.core import (
    NO_HALO,
    AnyArray,
    Gathered,
    Halo,
    Team,
    compiled,
    digest,
    float_dtype,
    map_items,
    padded,
    take,
)
from jaxfem.mesh import SplitPatch
from jaxfem.reference import is_simplex
from jaxfem.spaces.numbering import Numbering
from jaxfem.spaces.orientation import Factors, turn_of
from jaxfem.spaces.quantities import CellBasis, Frame
from jaxfem.spaces.region import Region
from jaxfem.spaces.shares import Shares
from jaxfem.spaces.tables import SideTables, SpotTables, Table

Side = Int[AnyArray, " *half"] | None  # Of one item.


class Basis(NamedTuple):
    columns: Int[np.ndarray, "node item"]  # Items last, the order in which loops read them.
    tables: tuple[SideTables | SpotTables, ...]  # For each cell of an item.
    factors: Float[np.ndarray, "factor node item"] | None = None  # Of each item's `Turn`.
    halo: Halo = NO_HALO  # On a split region, these two and the columns are its `Reach`.
    used: Int[np.ndarray, " local"] | None = None

    @staticmethod
    def of(numbering: Numbering | None, region: Region, order: int = 1) -> "Basis":
        """Of a space's nodes or, for None, of the mesh's own, with derivatives up to `order`."""
        patch, blocks, cache = region.patch, region.topology.blocks, region.topology.cache
        nodes = [block.nodes for block in blocks]
        if numbering and any(a is not b for a, b in zip(nodes, numbering.cell_nodes)):
            nodes, cache = numbering.cell_nodes, numbering.cache
        halo, used = NO_HALO, None
        if isinstance(patch, SplitPatch):
            columns, halo, used = Shares.of(patch.partition, numbering).reach(patch)
        else:
            columns = cache.get(("nodes", patch), lambda: patch.rows(nodes).T.copy())
        tables = tuple(_tables(numbering, half, order) for half in region.halves)
        factors = None if numbering is None else _factors(numbering, region)
        return Basis(region.picked(columns), tables, factors, halo, used)

    @property
    def nodes(self) -> Int[np.ndarray, "item node"]:
        return self.columns.T

    @property
    def turns(self) -> Float[np.ndarray, "item factor node"] | None:
        return None if self.factors is None else self.factors.transpose(2, 0, 1)

    @property
    def team(self) -> Team:
        return self.halo.team

    @property
    def spans(self) -> list[slice]:
        """For each cell of an item, which of the item's nodes it has."""
        first = len(self.tables[0].element.nodes)
        return [slice(first), slice(first, None)] if self.tables[1:] else [slice(None)]

    def on(self, side: Side) -> list[tuple[Table, slice]]:
        """For each cell of one item, its table and its span."""
        sides = [side] if side is None or len(self.tables) == 1 else list(side)
        return [(own.on(k), span) for own, k, span in zip(self.tables, sides, self.spans)]

    def in_cells(
        self, side: Side, frames: Sequence[Frame], factors: Factors | None
    ) -> list[CellBasis]:
        cells = []
        for own, (table, nodes), frame in zip(self.tables, self.on(side), frames):
            turn = turn_of(own.element, None if factors is None else factors[:, nodes])
            cells.append(CellBasis(table, frame, turn, nodes))
        return cells

    def at_hand(self, values: Float[AnyArray, "node *shape"]) -> Float[AnyArray, "local *shape"]:
        """From values in the user's order, those that the columns number."""
        return values if self.used is None else _at_hand(self.team, self.used, values)

    def padded(self, size: int) -> "Basis":
        factors = None if self.factors is None else padded(self.factors, size, axis=2)
        return self._replace(columns=padded(self.columns, size, axis=1), factors=factors)


def _tables(numbering: Numbering | None, region: Region, order: int) -> SideTables | SpotTables:
    element = numbering.elements[region.patch.block] if numbering else region.block.element
    if numbering is None and region.is_affine:
        order = 1
    if region.spots is not None:
        return SpotTables.of(element, region.X[:, 0], order)
    last: float = element.degree if is_simplex(element.cell) or not element.degree else math.inf
    last = 1 if numbering is None and region.is_affine else last
    key = digest(region.X, order, last)
    return element.cache.get(key, lambda: SideTables(element, region.X, order, last))


def _factors(numbering: Numbering, region: Region) -> Float[np.ndarray, "factor node item"] | None:
    patch, factors = region.patch, numbering.turning_factors
    if factors is None:
        return None

    def build() -> np.ndarray:
        shares = patch.own_items if isinstance(patch, SplitPatch) else [slice(None)]
        rows = (patch.rows(factors, items).transpose(1, 2, 0) for items in shares)
        return region.team.place([own.astype(float_dtype(), order="C") for own in rows])

    return region.picked(numbering.cache.get(("factors", patch, float_dtype()), build))


@compiled
def _at_hand(team: Team, used: Array, values: Array) -> Array:
    return team.each(functools.partial(take, values))(used)


@compiled
def values_on(
    basis: Basis, sides: Int[AnyArray, " item"] | None, values: Float[AnyArray, "local *shape"]
) -> Float[Array, "item #point *shape"]:
    """For values that are `at_hand`, and that no mapping changes."""
    return basis.team.each(_own_values)(basis, sides, values)


def _own_values(basis: Basis, sides: AnyArray | None, values: AnyArray) -> Array:
    local, (tables,) = Gathered(values, basis.nodes), basis.tables
    if basis.nodes.shape[1] == 1 or tables.are_nodal:
        return take(*local)
    return map_items(lambda local, side: tables.on(side).value(local), local, sides)
