"""An element's basis and its derivatives, at points of the reference cell."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfem.core import AnyArray, Static, compiled, einsum, float_dtype, is_traced, take
from jaxfem.reference import FiniteElement, Mapping, derivatives, has_constants


class Table(eqx.Module):
    """At the points of one cell. A derivative that is constant is given at one point."""

    values: Float[AnyArray, "point node *vector"]
    gradients: Float[AnyArray, "#point node *vector ref"]
    higher: tuple[Float[AnyArray, "#point node ..."], ...]  # As far as they are needed.
    has_constants: bool = eqx.field(static=True)
    mapping: Mapping = eqx.field(static=True)

    @staticmethod
    def at(element: FiniteElement, X: Float[AnyArray, "point ref"], order: int) -> "Table":
        """At any points, which may be traced. At `order` zero the gradients are left empty."""
        values, *slopes = (derivatives(element, X, k) for k in range(order + 1))
        gradients = slopes[0] if slopes else values[:, :0, None]
        return Table(values, gradients, tuple(slopes[1:]), has_constants(element), element.mapping)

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
    """At the points of each side. Static, so that its zeros can fold away."""

    def __init__(
        self,
        element: FiniteElement,
        X: Float[np.ndarray, "side point ref"],
        order: int,
        last: float,
    ) -> None:
        """The derivatives up to `order`, which are constant from the `last` on."""
        self.element, self._content = element, (element, X, order, last)

        def table(k: int) -> np.ndarray:
            points = X[:, :1] if k and k >= last else X
            x = np.asarray(derivatives(element, points.reshape(-1, X.shape[2]), k))
            x = x.reshape(*points.shape[:2], *x.shape[1:])
            return np.where(abs(x - x.round()) < 1e-14, x.round(), x)  # Whole but for rounding.

        self._tables = list(map(table, range(order + 1)))
        self._has_constants = has_constants(element)
        self.are_nodal = np.array_equal(self._tables[0], np.eye(len(element.nodes))[None])

    def content(self) -> tuple[object, ...]:
        return self._content

    def on(self, side: Int[AnyArray, ""] | None) -> Table:
        tables = (x.astype(float_dtype()) for x in self._tables)
        values, gradients, *higher = (x[0] if side is None else take(x, side) for x in tables)
        return Table(values, gradients, tuple(higher), self._has_constants, self.element.mapping)


class SpotTables(eqx.Module):
    """At single points. As leaves, so that new points compile nothing."""

    table: Table
    element: FiniteElement = eqx.field(static=True)
    are_nodal: ClassVar[bool] = False

    @staticmethod
    def of(element: FiniteElement, X: Float[AnyArray, "spot ref"], order: int) -> "SpotTables":
        return SpotTables((_traced_table if is_traced(X) else Table.at)(element, X, order), element)

    def on(self, side: Int[AnyArray, ""] | None) -> Table:
        assert side is not None
        return jax.tree.map(lambda x: take(x, side)[None], self.table)


_traced_table = compiled(Table.at)
