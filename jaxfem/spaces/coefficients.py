"""Every kind of coefficient, and its values at the points of a region.

Values have shape (item, point, *shape), where either leading axis may have length one.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Union

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree
from numpy.typing import ArrayLike

from jaxfem.core import (
    AnyArray,
    MeshError,
    Staged,
    Team,
    and_more,
    as_number,
    check_indices,
    check_takes_one_point,
    compiled,
    epsilon,
    float_dtype,
    is_complex,
    is_required,
    is_traced,
    number_dtype,
    parameters_of,
    replace,
    sparing,
    stage,
    take,
)
from jaxfem.mesh import ByPlace, Mesh, Place, as_place, check_mesh, groups_of, members, topology_of
from jaxfem.spaces.basis import Basis, values_on
from jaxfem.spaces.evaluation import evaluate
from jaxfem.spaces.function import Function, Gradient, nodal_values
from jaxfem.spaces.mapping import CellMap, exact_positions, quantity_on, samples_on
from jaxfem.spaces.quantities import ORDERS, Quantity, inverse_power, map_order, quantity_degree
from jaxfem.spaces.region import Places, Region
from jaxfem.spaces.space import point_shape

# What a user may give: a constant, a callable of one point (or of t), a Function, its gradient, a
# derived field, or a dict of these by place of cells.
CoefficientLike = Union[
    ArrayLike, Callable[..., ArrayLike], "Coefficient", ByPlace["CoefficientLike"]
]
Samples = Float[AnyArray, "#item #point *shape"]
Time = Float[AnyArray, ""] | None
NO_TIME = "takes the time t, which only solve_transient and solve_dynamics give."
_LONGEST_AXIS = 9


class Coefficient(eqx.Module):
    """A field that can be sampled. By default it is constant in time and need not be polynomial."""

    name: str = eqx.field(static=True)

    @abstractmethod
    def sample(self, region: Region, t: Time = None) -> Samples: ...

    def spec_on(self, region: Region, t: Time) -> jax.ShapeDtypeStruct:
        """The shape and the type of its value at a point."""
        samples = jax.eval_shape(functools.partial(self.sample, region._replace(inside=False), t))
        return jax.ShapeDtypeStruct(samples.shape[2:], samples.dtype)

    def degree(self, block: int) -> float:
        """Its polynomial degree on the reference cell."""
        return math.inf

    @property
    def inverse_power(self) -> float:
        """Its degree in the inverse of the cell's Jacobian, which is one for a gradient."""
        return 0

    def parts(self) -> list["Coefficient"]:
        return [self]

    def sources(self) -> list["Nodal"]:
        """The Functions that it reads."""
        return []

    def onto(self, mesh: Mesh) -> "Coefficient":
        """The same for regions of this mesh, which need not be its own."""
        return self

    @property
    def uses_time(self) -> bool:
        return False

    @property
    def is_continuous(self) -> bool:
        return True


class Constant(Coefficient):
    value: Float[AnyArray, "..."]

    def sample(self, region: Region, t: Time = None) -> Samples:
        return self.value[None, None]

    def degree(self, block: int) -> float:
        return 0


class Formula(Coefficient):
    """A callable of one point `x`, of the time `t`, or of both."""

    arrays: PyTree  # The callable may be a pytree itself, as a neural network is.
    rest: PyTree = eqx.field(static=True)
    takes_x: bool = eqx.field(static=True)
    takes_t: bool = eqx.field(static=True)

    @property
    def function(self) -> Callable[..., ArrayLike]:
        return eqx.combine(self.arrays, self.rest)

    @property
    def uses_time(self) -> bool:
        return self.takes_t

    def at_point(self, x: Float[Array, " dim"] | None, t: Time) -> AnyArray:
        function, time = self.function, {"t": t} if self.takes_t and t is not None else {}
        if self.takes_t and not time and is_required(parameters_of(function)["t"]):
            raise ValueError(f"{self.name} {NO_TIME}")
        if not self.takes_x:
            result = function(**time)
        elif list(parameters_of(function))[:1] == ["t"]:
            result = function(x=x, **time)
        else:
            result = function(x, **time)
        return as_number(result, f"the value of {self.name}")

    def staged(self, dim: int) -> Staged[AnyArray]:
        """`at_point`, in a space of this many axes."""
        x, t = np.zeros(dim, float_dtype()), np.zeros((), float_dtype())
        return stage(self.at_point, x, t, pointwise=True)

    def sample(self, region: Region, t: Time = None) -> Samples:
        if not self.takes_x:
            return self.at_point(None, t)[None, None]
        x = jax.ShapeDtypeStruct((region.mesh.dim,), float_dtype())
        try:
            staged = stage(functools.partial(self.at_point, t=t), x, pointwise=True)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                f"{self.name} is traced by JAX at one point x. Use jax.numpy in place of numpy or "
                "math, and jnp.where in place of if."
            ) from error
        check_indices(staged.program, staged.numbers, self.name)
        if not region.inside:
            return samples_on(staged, region)
        steps = (region.inward(2 * k * epsilon() ** (1 / 3)) for k in range(3))
        return _limit(*(samples_on(staged, moved) for moved in steps))


@compiled
def _limit(on: Samples, near: Samples, far: Samples) -> Samples:
    """Where a callable jumps at a point, as `u.grad` does, its limit from the point's own cell."""
    limit = 2 * near - far
    jumps = jnp.abs(on - limit) > 10 * (jnp.abs(near - far) + epsilon() * jnp.abs(limit))
    # The derivative may jump where the value does not, so it is always the limit's.
    smooth = limit - lax.stop_gradient(limit)
    return lax.stop_gradient(jnp.where(jumps & jnp.isfinite(on), limit, on)) + smooth


def foreign_points(region: Region) -> tuple[AnyArray, AnyArray | None]:
    """Where to evaluate a field of another mesh, and points that say in which of its cells.

    Even a continuous one needs those beside a crack or a fold. They lie just inside the cell.
    """
    on_border = region.sides is not None and region.spots is None
    beside = exact_positions(region.inward(epsilon() ** 0.25)) if on_border else None
    return exact_positions(region), beside


class Nodal(Coefficient):
    """A quantity of a Function. A `foreign` one, on another mesh, is found by its points."""

    function: Function
    quantity: Quantity = eqx.field(static=True)
    foreign: bool = eqx.field(static=True)

    def sample(self, region: Region, t: Time = None) -> Samples:
        V, values, quantity = self.function.space, nodal_values(self.function), self.quantity
        if self.foreign:
            x, beside = foreign_points(region)
            return evaluate(V, values, x, quantity, beside)
        check_mesh(V.mesh, region.mesh, self.name)
        basis = Basis.of(V._numbering, region, max(ORDERS[quantity], 1))
        if quantity == "value" and not V._numbering.has_moments:
            return values_on(basis, region.sides, basis.at_hand(values))
        cell_map = CellMap.of(region, map_order(V._numbering.elements[0], quantity))
        return sparing(quantity_on)(basis, cell_map, basis.at_hand(values), quantity)

    def spec_on(self, region: Region, t: Time) -> jax.ShapeDtypeStruct:
        shape = point_shape(self.function.space, self.quantity)
        return jax.ShapeDtypeStruct(shape, number_dtype(is_complex(self.function.values)))

    def sources(self) -> list["Nodal"]:
        return [self]

    def onto(self, mesh: Mesh) -> Coefficient:
        return replace(self, foreign=topology_of(self.function.space.mesh) != topology_of(mesh))

    def degree(self, block: int) -> float:
        if self.foreign:
            return math.inf
        return quantity_degree(self.function.space._numbering.elements[block], self.quantity)

    @property
    def inverse_power(self) -> float:
        return inverse_power(self.function.space._numbering.mapping, self.quantity)

    @property
    def is_continuous(self) -> bool:
        return self.quantity == "value" and self.function.space._numbering.is_continuous


class Piecewise(Coefficient):
    """A coefficient for each of some places of cells. A later entry wins."""

    places: tuple[Place, ...] = eqx.field(static=True)
    pieces: tuple[Coefficient, ...]

    @property
    def is_continuous(self) -> bool:
        return False

    def _entries(self, mesh: Mesh) -> Int[np.ndarray, " cell"]:
        choice = np.full(mesh.num_cells, -1, np.int32)
        for k, place in enumerate(self.places):
            choice[members(mesh, place, "cell")["cell"]] = k
        return choice

    def choices(self, mesh: Mesh, cells: np.ndarray) -> np.ndarray:
        """The entry that holds in each of the cells."""
        choice = self._entries(mesh)
        missing = cells[choice[cells] < 0]
        if len(missing):
            raise MeshError(
                f"{self.name} has no value in cell {missing.min()}{and_more(len(missing))}: no "
                f"entry covers it. Begin with `lambda x: True` for a default. {groups_of(mesh)}"
            )
        return choice[cells]

    def sample(self, region: Region, t: Time = None) -> Samples:
        if is_traced(cells := region.cells):
            each = [piece.sample(region, t) for piece in self.pieces]
            return _selected(take(self._entries(region.mesh), cells), self._alike(each))
        choice = self.choices(region.mesh, cells)
        chosen = {k: np.flatnonzero(choice == k) for k in np.unique(choice)}
        parts, places = region.dealt([(items, region.subset(items)) for items in chosen.values()])
        samples = self._alike([self.pieces[k].sample(part, t) for k, part in zip(chosen, parts)])
        return _merged(region, samples, places)

    def _alike(self, parts: list[Samples]) -> list[Samples]:
        shapes = {samples.shape[2:] for samples in parts}
        if len(shapes) > 1:
            raise ValueError(
                f"the entries of {self.name} differ in shape: {sorted(shapes)}. Write a scalar "
                "among tensors as a multiple of jnp.eye(dim)."
            )
        return parts

    def spec_on(self, region: Region, t: Time) -> jax.ShapeDtypeStruct:
        cell = 0 if is_traced(region.cells) else region.cells[0]
        specs = [piece.spec_on(region, t) for piece in self.pieces]
        shape = specs[self._entries(region.mesh)[cell]].shape
        return jax.ShapeDtypeStruct(shape, number_dtype(is_complex(specs)))

    def sources(self) -> list[Nodal]:
        return [source for piece in self.pieces for source in piece.sources()]

    def onto(self, mesh: Mesh) -> Coefficient:
        return replace(self, pieces=tuple(piece.onto(mesh) for piece in self.pieces))

    def degree(self, block: int) -> float:
        return max(piece.degree(block) for piece in self.pieces)

    @property
    def inverse_power(self) -> float:
        return max(piece.inverse_power for piece in self.pieces)

    def parts(self) -> list[Coefficient]:
        return [part for piece in self.pieces for part in piece.parts()]

    @property
    def uses_time(self) -> bool:
        return any(piece.uses_time for piece in self.pieces)


def on_each_side(coefficient: Coefficient, region: Region, t: Time = None) -> Samples:
    """Its samples, with an axis for the two cells of an item if it has two."""
    samples = [coefficient.sample(half, t) for half in region.halves]
    return samples[0] if len(samples) == 1 else _side_by_side(samples)


@compiled
def _side_by_side(samples: list[Samples]) -> Samples:
    return jnp.stack(jnp.broadcast_arrays(*samples), axis=2)


def _merged(region: Region, parts: list[Samples], places: list[Places]) -> Samples:
    """The samples of a whole region, from those of its parts."""
    team, count = region.team, 0
    index = np.empty(sum(len(items) for items, _ in places), np.int32)
    for samples, (items, ranks) in zip(parts, places):
        index[items] = count + (ranks if len(samples) > 1 else 0)
        count += max(len(samples) // team.size, 1)
    return _pick(team, parts, team.place_rows(index))


@compiled
def _selected(choice: Int[Array, " item"], parts: list[Samples]) -> Samples:
    """NaN where no part is chosen."""
    choice = jnp.expand_dims(choice, range(1, parts[0].ndim))
    return jnp.select([choice == k for k in range(len(parts))], parts, jnp.nan)


@compiled
def _pick(team: Team, parts: list[Samples], index: Int[AnyArray, " item"]) -> Samples:
    points = max(part.shape[1] for part in parts)
    full = [jnp.broadcast_to(x, (max(len(x), team.size), points, *x.shape[2:])) for x in parts]
    return team.each(lambda own, at: take(jnp.concatenate(own), at))(full, index)


def as_coefficient(value: CoefficientLike, name: str, shape: tuple[int, ...] = ()) -> Coefficient:
    """Whatever a user may give as a coefficient. A constant of the expected `shape` may be long."""
    if isinstance(value, Coefficient):
        return value
    if isinstance(value, Function | Gradient):
        u = value.function if isinstance(value, Gradient) else value
        return Nodal(name, u, "value" if u is value else "grad", foreign=False)
    if isinstance(value, Mapping):
        if not value:
            raise ValueError(f"{name} is an empty dict. Give a value for each place of cells.")
        pieces = tuple(as_coefficient(piece, name, shape) for piece in value.values())
        return Piecewise(name, tuple(map(as_place, value)), pieces)
    if callable(value):
        check_takes_one_point(value, name, also="t")
        names, (arrays, rest) = list(parameters_of(value)), eqx.partition(value, eqx.is_array)
        takes_x = names[:1] != ["t"] or "x" in names
        return Formula(name, arrays, rest, takes_x=takes_x, takes_t="t" in names)
    array = as_number(value, name)
    if max(array.shape, default=0) > _LONGEST_AXIS and array.shape != shape:
        raise ValueError(
            f"{name} is a bare array of shape {array.shape}, too long for a constant. Say where "
            "its values belong: fem.per_cell(mesh, values) or fem.Function(V, values)."
        )
    return Constant(name, array)


def shaped(values: AnyArray, shape: tuple[int, ...], name: str, leading: int = 2) -> AnyArray:
    """Values with exactly that shape at each point. One number fills any shape."""
    front, own = values.shape[:leading], values.shape[leading:]
    if own == shape:
        return values
    if own not in ((), (1,)):
        raise ValueError(
            f"{name} must have shape {shape} at each point, but has {own}. For one value in each "
            "cell or at each node, use fem.per_cell or fem.Function."
        )
    return jnp.broadcast_to(values.reshape(*front, *[1] * len(shape)), (*front, *shape))
