"""Dirichlet values as users give them, turned into a coefficient for each set of nodes."""

from collections.abc import Iterator, Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxfem.core import concrete
from jaxfem.mesh import ByPlace, Place, by_place, place_name
from jaxfem.spaces import (
    Assignment,
    Coefficient,
    CoefficientLike,
    Constant,
    FunctionSpace,
    Region,
    Samples,
    Time,
    as_coefficient,
    node_ids,
    nodes_on,
    numbering_of,
    point_shape,
    shaped,
    value_shape,
)

# The value on one place. A tuple gives one for each component, and None leaves one free.
DirichletValue = CoefficientLike | Sequence["DirichletValue"] | None
# Values by place, or a bare one for the whole boundary. A tuple of spaces takes a tuple of these.
Dirichlet = DirichletValue | ByPlace[DirichletValue] | Sequence["Dirichlet"]
_WHICH_PART = "This space takes a whole vector, and fixes its normal or its tangential part."


def assigned(V: FunctionSpace, assignments: Sequence[Assignment]) -> Bool[np.ndarray, "node ..."]:
    mask = np.zeros(value_shape(V), bool)
    for _, patches, component in assignments:
        index: tuple[np.ndarray | int, ...] = node_ids(numbering_of(V), patches), *component
        mask[index] = True
    return mask


def assignments_of(V: FunctionSpace, given: Dirichlet) -> Iterator[Assignment]:
    for place, value in cast(list[tuple[Place, DirichletValue]], by_place(given)):
        patches, name = nodes_on(V, place), f"the Dirichlet value on {place_name(place)}"
        for component, part in by_component(value, V, name):
            yield part, patches, component


def by_component(
    value: DirichletValue, V: FunctionSpace, name: str, at: tuple[int, ...] = ()
) -> Iterator[tuple[tuple[int, ...], Coefficient]]:
    """The coefficient for each component that has one, among those that begin with `at`."""
    shape, is_vector = point_shape(V)[len(at) :], numbering_of(V).has_moments
    if not isinstance(value, tuple | list):
        if value is not None:
            found = as_coefficient(cast(CoefficientLike, value), name, shape)
            yield at, _Vector(name, found) if is_vector else found
    elif (len(value),) != shape[:1]:
        raise ValueError(f"{name} has {len(value)} entries, but the values have shape {shape}.")
    elif is_vector and len(shape) == 1:
        if any(entry is None for entry in value):
            raise ValueError(f"{name} cannot leave a component free. {_WHICH_PART}")
        yield at, _Stacked(name, tuple(as_coefficient(entry, name) for entry in value))
    else:
        for k, entry in enumerate(value):
            yield from by_component(entry, V, name, (*at, k))


class _Vector(Coefficient):
    """Refuses a number, which would fill every component, and was surely meant otherwise."""

    given: Coefficient

    def sample(self, region: Region, t: Time = None) -> Samples:
        samples = self.given.sample(region, t)
        known = concrete(self.given.value if isinstance(self.given, Constant) else samples)
        if samples.ndim == 2 and (known is None or known.any()):
            raise ValueError(f"{self.name} must be a vector or 0, but is a number. {_WHICH_PART}")
        return samples

    @property
    def uses_time(self) -> bool:
        return self.given.uses_time


class _Stacked(Coefficient):
    """A vector with a coefficient for each component."""

    components: tuple[Coefficient, ...]

    def sample(self, region: Region, t: Time = None) -> Samples:
        parts = [shaped(own.sample(region, t), (), self.name) for own in self.components]
        return jnp.stack(jnp.broadcast_arrays(*parts), axis=-1)

    @property
    def uses_time(self) -> bool:
        return any(own.uses_time for own in self.components)
