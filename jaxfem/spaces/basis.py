"""A space at the points of a region. This is the only code that evaluates a field."""

import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfem.core import (
    NO_HALO,
    AnyArray,
    Gathered,
    Halo,
    Static,
    Team,
    compiled,
    digest,
    einsum,
    float_dtype,
    is_traced,
    map_items,
    padded,
    take,
)
from jaxfem.mesh import SplitPatch
from jaxfem.reference import FiniteElement, has_constants, is_simplex
from jaxfem.spaces.numbering import Numbering
from jaxfem.spaces.region import Region
from jaxfem.spaces.shares import Shares


class Table(eqx.Module):
    """A basis at the points of one cell. A gradient that is constant is given at one point."""

    values: Float[AnyArray, "point node"]
    gradients: Float[AnyArray, "#point node ref"]
    has_constants: bool = eqx.field(static=True)

    @staticmethod
    def at(element: FiniteElement, X: Float[AnyArray, "point ref"], grad: bool) -> "Table":
        """At any points, which may be traced. Without `grad`, the gradients are left empty."""
        values = element.tabulate(X)
        gradients = element.tabulate(X, True) if grad else values[:, :0, None]
        return Table(values, gradients, has_constants(element))

    def value(self, local: Float[AnyArray, "node *shape"]) -> Float[Array, "point *shape"]:
        return einsum("qn,n...->q...", self.values, local)

    def gradient(
        self, local: Float[AnyArray, "node *shape"], inverse: Float[AnyArray, "#point ref dim"]
    ) -> Float[Array, "#point *shape dim"]:
        slopes = self.gradients
        if self.has_constants:  # Differences come first, so that an offset cancels exactly.
            slopes, local = slopes[:, 1:], local[1:] - local[:1]
        reference = einsum("qnr,n...->q...r", slopes, local)
        count = max(len(reference), len(inverse))
        return einsum("q...r,qrd->q...d", at_each(reference, count), at_each(inverse, count))


def at_each(values: Float[AnyArray, "#point *shape"], count: int) -> Float[Array, "point *shape"]:
    """Values that may be given at one point only, repeated for all."""
    return jnp.broadcast_to(values, (count, *values.shape[1:]))


class SideTables(Static):
    """An element's basis at the points of each side. Static, so that its zeros can fold away."""

    def __init__(
        self, element: FiniteElement, X: Float[np.ndarray, "side point ref"], constant_slopes: bool
    ) -> None:
        self._content, self._has_constants = (element, X, constant_slopes), has_constants(element)
        values = np.stack([element.tabulate(x) for x in X])
        gradients = np.stack([element.tabulate(x[:1] if constant_slopes else x, True) for x in X])
        # Entries that are whole numbers but for rounding become exact.
        self._tables = [
            np.where(abs(x - x.round()) < 1e-14, x.round(), x) for x in (values, gradients)
        ]
        self.are_nodal = np.array_equal(self._tables[0], np.eye(values.shape[2])[None])

    def content(self) -> tuple[object, ...]:
        return self._content

    def on(self, side: Int[AnyArray, ""] | None) -> Table:
        tables = (x.astype(float_dtype()) for x in self._tables)
        values, gradients = (x[0] if side is None else take(x, side) for x in tables)
        return Table(values, gradients, self._has_constants)


class SpotTables(eqx.Module):
    """An element's basis at single points. As leaves, so that new points compile nothing."""

    table: Table
    are_nodal: ClassVar[bool] = False

    @staticmethod
    def of(element: FiniteElement, X: Float[AnyArray, "spot ref"]) -> "SpotTables":
        return SpotTables((_traced_table if is_traced(X) else Table.at)(element, X, True))

    def on(self, side: Int[AnyArray, ""] | None) -> Table:
        assert side is not None
        return jax.tree.map(lambda x: take(x, side)[None], self.table)


_traced_table = compiled(Table.at)


class Basis(NamedTuple):
    columns: Int[np.ndarray, "node item"]  # Items last, the order in which loops read them.
    tables: SideTables | SpotTables
    halo: Halo = NO_HALO  # On a split region, these three are its `Reach`.
    used: Int[np.ndarray, " local"] | None = None

    @staticmethod
    def of(numbering: Numbering | None, region: Region) -> "Basis":
        """The basis of a space's nodes or, for None, that of the mesh's own."""
        patch, element, nodes = region.patch, region.block.element, region.block.nodes
        cache = region.topology.cache
        if numbering is not None:
            element, nodes = numbering.elements[patch.block], numbering.cell_nodes[patch.block]
            cache = cache if nodes is region.block.nodes else numbering.cache
        halo, used = NO_HALO, None
        if isinstance(patch, SplitPatch):
            columns, halo, used = Shares.of(patch.partition, numbering).reach(patch)
        else:
            columns = cache.get(("nodes", patch), lambda: nodes.take(patch.cells, 0).T.copy())
        if region.spots is not None:
            return Basis(region.picked(columns), SpotTables.of(element, region.X[:, 0]))
        constant = (
            region.is_affine if numbering is None else element.degree <= is_simplex(element.cell)
        )
        key = digest(region.X, constant)
        tables = element.cache.get(key, lambda: SideTables(element, region.X, constant))
        return Basis(columns, tables, halo, used)

    @property
    def nodes(self) -> Int[np.ndarray, "item node"]:
        return self.columns.T

    @property
    def team(self) -> Team:
        return self.halo.team

    def at_hand(self, values: Float[AnyArray, "node *shape"]) -> Float[AnyArray, "local *shape"]:
        """From values in the user's order, those that the columns number."""
        return values if self.used is None else _at_hand(self.team, self.used, values)

    def padded(self, size: int) -> "Basis":
        return self._replace(columns=padded(self.columns, size, axis=1))


@compiled
def _at_hand(team: Team, used: Array, values: Array) -> Array:
    return team.each(functools.partial(take, values))(used)


@compiled
def values_on(
    basis: Basis, sides: Int[AnyArray, " item"] | None, values: Float[AnyArray, "local *shape"]
) -> Float[Array, "item #point *shape"]:
    """For values that are `at_hand`."""
    return basis.team.each(_own_values)(basis, sides, values)


def _own_values(basis: Basis, sides: AnyArray | None, values: AnyArray) -> Array:
    local = Gathered(values, basis.nodes)
    if basis.nodes.shape[1] == 1 or basis.tables.are_nodal:
        return take(*local)
    return map_items(lambda local, side: basis.tables.on(side).value(local), local, sides)
