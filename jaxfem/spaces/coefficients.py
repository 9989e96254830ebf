"""Every kind of coefficient, and its values at the sites of a patch.

Values have shape (item, point, *shape), where either leading axis may have length one.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfem.core import (
    AnyArray,
    MeshError,
    and_more,
    as_float,
    check_indices,
    compiled,
    is_traced,
    small,
    stage,
    take,
)
from jaxfem.mesh import Mesh, Place, as_place, global_cells, groups_of, members, topology_of
from jaxfem.reference import is_simplex
from jaxfem.spaces.function import Function, Gradient, nodal_values
from jaxfem.spaces.sites import Sites

Samples = Float[AnyArray, "#item #point *shape"]
_LONGEST_AXIS = 9


class Coefficient(eqx.Module):
    """A field that can be sampled. By default it is constant in time and need not be polynomial."""

    name: str = eqx.field(static=True)

    def sample(self, sites: Sites, t: Any = None) -> Samples:
        raise NotImplementedError

    def degree(self, block: int) -> float:
        """Its polynomial degree on the reference cell."""
        return math.inf

    def parts(self) -> list["Coefficient"]:
        return [self]

    uses_time = False
    is_continuous = True


class Constant(Coefficient):
    value: Float[AnyArray, "..."]

    def sample(self, sites: Sites, t: Any = None) -> Samples:
        return self.value[None, None]

    def degree(self, block: int) -> float:
        return 0


class Formula(Coefficient):
    """A callable of one point `x`, of the time `t`, or of both."""

    arrays: Any
    rest: Any = eqx.field(static=True)
    takes_x: bool = eqx.field(static=True)
    uses_time: bool = eqx.field(static=True)

    def sample(self, sites: Sites, t: Any = None) -> Samples:
        function = eqx.combine(self.arrays, self.rest)
        time = {"t": t} if self.uses_time and t is not None else {}
        if (
            self.uses_time
            and not time
            and _parameters(function)["t"].default is inspect.Parameter.empty
        ):
            raise ValueError(f"{self.name} takes the time t, which only solve_transient gives.")
        result = lambda *x: as_float(function(*x, **time), f"the value of {self.name}")
        if not self.takes_x:
            return result()[None, None]
        positions = sites.positions()
        try:
            staged = stage(result, jax.ShapeDtypeStruct(positions.shape[2:], positions.dtype))
            check_indices(staged.program, staged.numbers, self.name)
            return jax.vmap(jax.vmap(result))(positions)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                f"{self.name} is traced by JAX at one point x. Use jax.numpy in place of numpy or "
                "math, and jnp.where in place of if."
            ) from error


class Nodal(Coefficient):
    """A Function or its gradient. A `foreign` one, on another mesh, is found by its points."""

    function: Function
    gradient: bool = eqx.field(static=True)
    foreign: bool = eqx.field(static=True)

    def sample(self, sites: Sites, t: Any = None) -> Samples:
        u = self.function
        if self.foreign:
            return (u.grad if self.gradient else u)(_exact_positions(sites))
        check_mesh(u.space.mesh, sites.mesh, self.name)
        method = sites.gradients if self.gradient else sites.values
        return method(u.space._numbering, nodal_values(u))

    def degree(self, block: int) -> float:
        if self.foreign:
            return math.inf
        element = self.function.space._numbering.elements[block]
        return max(0, element.degree - (self.gradient and is_simplex(element.cell)))

    @property
    def is_continuous(self) -> bool:  # type: ignore[override]
        return not self.gradient and self.function.space._numbering.is_continuous


class Piecewise(Coefficient):
    """A coefficient for each of some places of cells. A later entry wins."""

    places: tuple[Place, ...] = eqx.field(static=True)
    pieces: tuple[Coefficient, ...]

    is_continuous = False

    def choices(self, mesh: Mesh, cells: np.ndarray) -> np.ndarray:
        """The entry that holds in each of the cells."""
        choice = np.full(mesh.num_cells, -1)
        for k, place in enumerate(self.places):
            choice[members(mesh, place, "cell")["cell"]] = k
        missing = cells[choice[cells] < 0]
        if len(missing):
            raise MeshError(
                f"{self.name} has no value in cell {missing.min()}{and_more(len(missing))}: no "
                f"entry covers it. Begin with `lambda x: True` for a default. {groups_of(mesh)}"
            )
        return choice[cells]

    def sample(self, sites: Sites, t: Any = None) -> Samples:
        choice = self.choices(sites.mesh, global_cells(topology_of(sites.mesh), sites.patch))
        parts, index, count = [], np.empty(len(choice), np.int32), 0
        for k in np.unique(choice):
            items = np.flatnonzero(choice == k)
            parts.append(self.pieces[k].sample(sites.subset(items), t))
            index[items] = count + np.arange(len(parts[-1]))
            count += len(parts[-1])
        shapes = {part.shape[2:] for part in parts}
        if len(shapes) > 1:
            raise ValueError(
                f"the entries of {self.name} differ in shape: {sorted(shapes)}. Write a scalar "
                "among tensors as a multiple of jnp.eye(dim)."
            )
        return _merge(parts, index)

    def degree(self, block: int) -> float:
        return max(piece.degree(block) for piece in self.pieces)

    def parts(self) -> list[Coefficient]:
        return [part for piece in self.pieces for part in piece.parts()]

    @property
    def uses_time(self) -> bool:  # type: ignore[override]
        return any(piece.uses_time for piece in self.pieces)


@compiled
def _merge(parts: list[Array], index: Array) -> Array:
    points = max(part.shape[1] for part in parts)
    full = [jnp.broadcast_to(part, (len(part), points, *part.shape[2:])) for part in parts]
    return take(jnp.concatenate(full), index)


def _exact_positions(sites: Sites) -> AnyArray:
    """On the host where they are known, so that they are located once and not at every call."""
    if is_traced(sites.points):
        return sites.positions()
    block, patch = topology_of(sites.mesh).blocks[sites.patch.block], sites.patch
    corners = sites.points[block.nodes[patch.cells]]
    values = np.stack([block.element.tabulate(X) for X in sites.X])
    values = values if patch.sides is None else values[patch.sides]
    return corners[:, :1] + small.product(values, corners - corners[:, :1])


def check_mesh(own: Mesh, expected: Mesh, name: str) -> None:
    if topology_of(own) != topology_of(expected):
        raise MeshError(
            f"{name} lives on another mesh ({topology_of(own)}) than this one "
            f"({topology_of(expected)}). Carry it over with interpolate or project, or move a mesh "
            "with with_points."
        )


def _parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except ValueError:
        return {}


def as_coefficient(value: Any, name: str, onto: Mesh | None = None) -> Coefficient:
    """Whatever a user may give as a coefficient. With `onto`, it may live on another mesh."""
    if isinstance(value, Coefficient):
        return value
    if isinstance(value, Function | Gradient):
        u = value.function if isinstance(value, Gradient) else value
        foreign = onto is not None and topology_of(u.space.mesh) != topology_of(onto)
        return Nodal(name, u, isinstance(value, Gradient), foreign)
    if isinstance(value, Mapping):
        if not value:
            raise ValueError(f"{name} is an empty dict. Give a value for each place of cells.")
        pieces = tuple(as_coefficient(piece, name, onto) for piece in value.values())
        return Piecewise(name, tuple(map(as_place, value)), pieces)
    if callable(value):
        names = list(_parameters(value))
        return Formula(
            name,
            *eqx.partition(value, eqx.is_array),
            names[:1] != ["t"] or "x" in names,
            "t" in names,
        )
    array = as_float(value, name)
    if max(array.shape, default=0) > _LONGEST_AXIS:
        raise ValueError(
            f"{name} is a bare array of shape {array.shape}, too long for a constant. Say where "
            "its values belong: fem.per_cell(mesh, values) or fem.Function(V, values)."
        )
    return Constant(name, array)


def shaped(values: Any, shape: tuple[int, ...], name: str, leading: int = 2) -> Any:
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
