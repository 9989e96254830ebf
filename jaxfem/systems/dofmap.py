"""Between the values u of the spaces and the vector x that a solver sees: u = C x + g."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfem.core import ALONE, Room, Team, largest, padded, take
from jaxfem.forms import Shapes
from jaxfem.linalg import Fields, PerField, Vector
from jaxfem.mesh import topology_of
from jaxfem.spaces import FunctionSpace, Order, PairedSpace, Values, own_shape, value_shape


def with_more_nodes(values: Values, room: Room, fill: float = 0, axis: int = 0) -> Values:
    return tuple(padded(x, room("node", x.shape[axis]), axis, fill) for x in values)


def padded_shapes(shapes: Shapes, room: Room) -> tuple[Shapes, Int[np.ndarray, " value"]]:
    """Also where each value then lies, among those of all spaces in turn."""
    longer = tuple((room("node", count), *shape) for count, *shape in shapes)
    old, new = (np.array(list(map(math.prod, own))) for own in (shapes, longer))
    shifts = np.repeat(np.cumsum(new - old) - (new - old), old)
    return longer, (np.arange(len(shifts)) + shifts).astype(np.int32)


class DofMap(NamedTuple):
    """A single space keeps the b components of a node together as a unit, if any of them is free.

    In a tuple of spaces, each value is a unit of its own.
    """

    units: Int[np.ndarray, " row"]  # The unit that each row of x is.
    row_of: Int[np.ndarray, " unit"]  # Any row, for a unit that is fixed.
    free: Bool[np.ndarray, "unit b"]  # Traced, once it is `holding`.
    shapes: tuple[tuple[int, ...], ...]
    fields: Fields
    dim: int  # That of the cells.
    g: Values = ()
    team: Team = ALONE
    paired: bool = False  # If so, the two parts of a complex value belong to one field.

    @staticmethod
    def of(spaces: Sequence[FunctionSpace], free: np.ndarray, units: np.ndarray) -> "DofMap":
        """A unit of −1 is a row of padding."""
        row_of = np.full(len(free) + 1, len(units) - 1, np.int32)
        row_of[units] = np.arange(len(units))
        counts = [math.prod(own_shape(V)) for V in spaces]
        paired = isinstance(spaces[0], PairedSpace)
        starts, space = np.cumsum([0, *counts]), np.repeat(range(len(counts)), counts)
        parts = [
            np.tile(np.arange(a, b), V.num_nodes * (1 + paired))
            for a, b, V in zip(starts, starts[1:], spaces)
        ]
        labels = np.concatenate(parts).astype(np.int32).reshape(free.shape)
        present = (units >= 0).repeat(free.shape[1])
        nodes, dim = np.array([V.num_nodes for V in spaces])[space], topology_of(spaces[0].mesh).dim
        fields = Fields(
            labels[units].ravel(),
            same_space=space[None] == space[:, None],
            free=None if (moving := free[units].ravel() & present).all() else moving,
            present=None if present.all() else present,
            across=(nodes ** (1 / dim)).astype(np.float32) if (nodes == 1).any() else None,
        )
        return DofMap(
            units, row_of[:-1], free, tuple(map(value_shape, spaces)), fields, dim, paired=paired
        )

    def on_devices(self, order: Order) -> "DofMap":
        """For values in that order. Each row must be on the device of its unit."""
        if order.shares is None:
            return self
        team, shapes = order.team, order.shapes(self.shapes)
        widths = [math.prod(shape[1:]) // self.block for shape in shapes]  # Units at a node.
        starts = np.cumsum([0, *(own.size * k for own, k in zip(order.shares, widths))])
        size, rows = int(starts[-1]), len(self.units) // team.size
        firsts = [
            size * own.devices + start + k * (own.positions % own.size)
            for own, start, k in zip(order.shares, starts, widths)
        ]
        places = np.concatenate([np.add.outer(x, range(k)).ravel() for x, k in zip(firsts, widths)])

        def by_unit(x: np.ndarray) -> np.ndarray:
            spread = np.zeros((team.size * size, *x.shape[1:]), x.dtype)
            spread[places] = x
            return team.place_rows(spread)

        units = np.where(self.units < 0, size - 1, places[self.units] % size).astype(np.int32)
        labels, free, present = jax.tree.map(
            team.place_rows, (self.fields.labels, self.fields.free, self.fields.present)
        )
        fields = self.fields._replace(labels=labels, free=free, present=present)
        row_of, movable = by_unit(self.row_of % rows), by_unit(self.free)
        return DofMap(
            team.place_rows(units), row_of, movable, shapes, fields, self.dim, (), team, self.paired
        )

    def padded(self, room: Room) -> "DofMap":
        """Each space gains nodes that are fixed at zero, and all new rows stand for the last."""
        shapes, places = padded_shapes(self.shapes, room)
        places = places[:: self.block] // self.block
        count = sum(map(math.prod, shapes)) // self.block
        row_of, free = np.zeros(count, np.int32), np.zeros((count, self.block), bool)
        row_of[places], free[places] = self.row_of, self.free
        rows = room("row", len(self.units))
        return self._replace(
            units=padded(places[self.units], rows, fill=count - 1),
            row_of=row_of,
            free=free,
            shapes=tuple(shapes),
            fields=self.fields.padded(rows * self.block),
            g=with_more_nodes(self.g, room),
        )

    @property
    def free_rows(self) -> Bool[np.ndarray, "row b"]:
        return self.free[self.units] & (self.units >= 0)[:, None]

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
        return self.team.take(jnp.where(self.free, self.join(values), 0), self.units).ravel()

    def sizes(self, values: Values) -> PerField:
        return jnp.concatenate(
            [largest(v.reshape(len(v) * (1 + self.paired), -1), 0) for v in values]
        )

    def by_field(self, values: Float[Array, " space"]) -> PerField:
        counts = [math.prod(shape[1:]) // (1 + self.paired) for shape in self.shapes]
        return values[np.repeat(range(len(counts)), counts)]

    def join(self, values: Values) -> Float[Array, "unit b"]:
        """If they are split, each device lays its own shares end to end."""
        flat = [v.reshape(-1, self.block) for v in values]
        return jnp.asarray(flat[0]) if len(flat) == 1 else self.team.each(jnp.concatenate)(flat)

    def split(self, joined: Float[Array, "unit b"]) -> Values:
        sizes = (math.prod(shape) // self.team.size for shape in self.shapes)
        ends, flat = list(itertools.accumulate(sizes))[:-1], joined.ravel()
        parts = self.team.each(jnp.split)(flat, ends) if ends else [flat]
        return tuple(v.reshape(shape) for v, shape in zip(parts, self.shapes))

    def _extend(self, x: Vector, fixed: Array | int) -> Values:
        rows = self.team.take(x.reshape(-1, self.block), self.row_of)
        return self.split(jnp.where(self.free, rows, fixed))
