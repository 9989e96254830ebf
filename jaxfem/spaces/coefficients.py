"""The basic kinds of coefficient, and their values at the points of a region.

Values have shape (item, point, *shape), where either leading axis may have length one.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Union

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from jaxfem.core import (
    AnyArray,
    Staged,
    as_number,
    check_indices,
    compiled,
    epsilon,
    float_dtype,
    is_complex,
    is_required,
    number_dtype,
    parameters_of,
    replace,
    sparing,
    stage,
)
from jaxfem.mesh import ByPlace, Mesh, check_mesh, topology_of
from jaxfem.spaces.basis import Basis, values_on
from jaxfem.spaces.evaluation import evaluate
from jaxfem.spaces.function import Function, nodal_values
from jaxfem.spaces.mapping import CellMap, exact_positions, quantity_on, samples_on
from jaxfem.spaces.quantities import ORDERS, Quantity, inverse_power, map_order, quantity_degree
from jaxfem.spaces.region import Region
from jaxfem.spaces.space import point_shape

# What a user may give: a constant, a callable of one point (or of t), a Function, its gradient, a
# derived field, or a dict of these by place of cells.
CoefficientLike = Union[
    ArrayLike, Callable[..., ArrayLike], "Coefficient", ByPlace["CoefficientLike"]
]
Samples = Float[AnyArray, "#item #point *shape"]
Time = Float[AnyArray, ""] | None
NO_TIME = "takes the time t, which only solve_transient and solve_dynamics give."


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


def on_each_side(coefficient: Coefficient, region: Region, t: Time = None) -> Samples:
    """Its samples, with an axis for the two cells of an item if it has two."""
    samples = [coefficient.sample(half, t) for half in region.halves]
    return samples[0] if len(samples) == 1 else _side_by_side(samples)


@compiled
def _side_by_side(samples: list[Samples]) -> Samples:
    return jnp.stack(jnp.broadcast_arrays(*samples), axis=2)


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
