"""Between the values u of the spaces and the vector x that a solver sees: u = C x + g."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfem.core import largest, take
from jaxfem.linalg import Fields, PerField, Vector
from jaxfem.spaces import FunctionSpace, Values, value_shape


class DofMap(NamedTuple):
    """A single space keeps the b components of a node together as a unit, if any of them is free.

    In a tuple of spaces, each value is a unit of its own.
    """

    units: Int[np.ndarray, " row"]  # The unit that each row of x is.
    row_of: Int[np.ndarray, " unit"]  # Any row, for a unit that is fixed.
    free: Bool[np.ndarray, "unit b"]  # Traced, once it is `holding`.
    shapes: tuple[tuple[int, ...], ...]
    fields: Fields
    g: Values = ()

    @staticmethod
    def of(spaces: Sequence[FunctionSpace], free: np.ndarray, units: np.ndarray) -> "DofMap":
        row_of = np.full(len(free), len(units) - 1, np.int32)
        row_of[units] = np.arange(len(units))
        counts = [math.prod(V.shape) for V in spaces]
        starts, space = np.cumsum([0, *counts]), np.repeat(range(len(counts)), counts)
        parts = [
            np.tile(np.arange(a, b), V.num_nodes) for a, b, V in zip(starts, starts[1:], spaces)
        ]
        labels = np.concatenate(parts).astype(np.int32).reshape(free.shape)
        mask = None if free[units].all() else free[units].ravel()
        lone = np.array([V.num_nodes == 1 for V in spaces])[space]
        same_space = space[None] == space[:, None]
        fields = Fields(labels[units].ravel(), same_space, mask, lone=lone if lone.any() else None)
        return DofMap(units, row_of, free, tuple(map(value_shape, spaces)), fields)

    @property
    def block(self) -> int:
        return self.free.shape[1]

    def fixing(self, g: Values) -> "DofMap":
        return self._replace(g=g)

    def holding(self, held: Values, targets: Values) -> "DofMap":
        """With more values fixed. They keep their rows, as those that only fill a block do."""
        free = cast(np.ndarray, self.free & ~self.join(held))
        fields = self.fields._replace(free=take(free, self.units).ravel())
        return self._replace(
            free=free, fields=fields, g=jax.tree.map(jnp.where, held, targets, self.g)
        )

    def values(self, x: Vector) -> Values:
        """C x + g."""
        return self._extend(x, self.join(self.g))

    def change(self, x: Vector) -> Values:
        """C x, which is zero where u is fixed."""
        return self._extend(x, 0)

    def restrict(self, values: Values) -> Vector:
        """Cᵀ times the values."""
        return take(jnp.where(self.free, self.join(values), 0), self.units).ravel()

    def sizes(self, values: Values) -> PerField:
        return jnp.concatenate([largest(v.reshape(len(v), -1), 0) for v in values])

    def join(self, values: Values) -> Float[Array, "unit b"]:
        return jnp.concatenate([v.reshape(-1, self.block) for v in values])

    def split(self, joined: Float[Array, "unit b"]) -> Values:
        ends = list(itertools.accumulate(map(math.prod, self.shapes)))[:-1]
        return tuple(v.reshape(s) for v, s in zip(jnp.split(joined.ravel(), ends), self.shapes))

    def _extend(self, x: Vector, fixed: Array | int) -> Values:
        return self.split(jnp.where(self.free, take(x.reshape(-1, self.block), self.row_of), fixed))
