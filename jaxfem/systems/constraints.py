"""The spaces of a problem with their Dirichlet conditions: which values are fixed, and to what."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import cast

import numpy as np
from jaxtyping import Bool

from jaxfem.core import as_tuple, nested_like
from jaxfem.forms import Form, Integral, Kind, bind_weak
from jaxfem.mesh import ByPlace, Place, by_place, check_mesh, partition_of
from jaxfem.spaces import (
    Assignment,
    CoefficientLike,
    Function,
    FunctionSpace,
    Order,
    Spaces,
    Time,
    Values,
    as_coefficient,
    assign,
    nodal_values,
    node_ids,
    nodes_on,
    numbering_of,
    value_shape,
)
from jaxfem.systems.mixed import MixedStructure, Structure
from jaxfem.systems.structure import MatrixStructure

# The value on one place. A tuple gives one for each component, and None leaves one free.
DirichletValue = CoefficientLike | Sequence["DirichletValue"] | None
# Values by place, or a bare one for the whole boundary. A tuple of spaces takes a tuple of these.
Dirichlet = DirichletValue | ByPlace[DirichletValue] | Sequence["Dirichlet"]
Functions = Function | tuple[Function, ...]


class Constraints:
    """A solve's unknowns as the user gave them. It also turns the result back into Functions.

    Values that it takes or gives are in the solve's `order`. On a sharded mesh a solve is split,
    unless it must be `whole` or has global unknowns, whose rows would reach every device.
    """

    def __init__(self, spaces: Spaces, dirichlet: Dirichlet, whole: bool = False) -> None:
        self.parts = as_tuple(spaces)
        if not self.parts or not all(isinstance(V, FunctionSpace) for V in self.parts):
            raise TypeError(f"this takes a FunctionSpace or a tuple of them, not {spaces!r:.80}.")
        self.spaces = nested_like(spaces, self.parts)
        numberings = list(map(numbering_of, self.parts))
        whole = whole or any(numbering.is_global for numbering in numberings)
        self.partition = None if whole else partition_of(self.parts[0].mesh)
        for k, V in enumerate(self.parts):
            check_mesh(V.mesh, self.parts[0].mesh, f"space {k + 1} of the tuple")
        self.order = Order.of(self.partition, numberings)
        conditions = self.for_each_space(dirichlet, "dirichlet")
        self.assignments = [list(_assignments(V, g)) for V, g in zip(self.parts, conditions)]
        self.fixed = list(map(assigned, self.parts, self.assignments))

    def for_each_space(self, given: Dirichlet, name: str) -> Sequence[Dirichlet]:
        if isinstance(self.spaces, FunctionSpace) or given is None:
            return (given,) * len(self.parts)
        if not isinstance(given, tuple | list) or len(given) != len(self.parts):
            raise ValueError(
                f"with {len(self.parts)} spaces, {name} must be a tuple with one entry for "
                "each. Give None for a space that has no condition."
            )
        return given

    @cached_property
    def structure(self) -> Structure:
        if len(self.parts) > 1:
            return MixedStructure.of(self.parts, self.fixed, self.partition)
        return MatrixStructure.of(self.parts[0], self.fixed[0], self.partition)

    def bind(self, form: Form, name: str, kind: Kind, timed: bool = False) -> list[Integral]:
        """`bind_weak` on these spaces."""
        return bind_weak(form, name, self.spaces, kind, timed, self.partition)

    @staticmethod
    def around(
        start: Functions, dirichlet: Dirichlet, name: str, whole: bool = False
    ) -> tuple["Constraints", Values]:
        """The constraints on the spaces of a Function or a tuple of them, and its values."""
        parts = as_tuple(start)
        if not all(isinstance(u, Function) for u in parts):
            raise TypeError(
                f"{name} must be a Function, or a tuple of them for a mixed problem. Make one "
                "with fem.interpolate(0.0, V)."
            )
        spaces = nested_like(start, [u.space for u in parts])
        constraints = Constraints(spaces, dirichlet, whole)
        return constraints, constraints.order.inward(list(map(nodal_values, parts)))

    def values(self, t: Time = None) -> Values:
        """The Dirichlet values, with a later condition winning, and zero where none holds."""
        return self.order.inward(
            [assign(V, assignments, t) for V, assignments in zip(self.parts, self.assignments)]
        )

    def functions(self, values: Values) -> Functions:
        return nested_like(self.spaces, list(map(Function, self.parts, self.order.outward(values))))


def assigned(V: FunctionSpace, assignments: Sequence[Assignment]) -> Bool[np.ndarray, "node ..."]:
    mask = np.zeros(value_shape(V), bool)
    for _, patches, component in assignments:
        index: tuple[np.ndarray | int, ...] = node_ids(numbering_of(V), patches), *component
        mask[index] = True
    return mask


def _assignments(V: FunctionSpace, given: Dirichlet) -> Iterator[Assignment]:
    for place, value in cast(list[tuple[Place, DirichletValue]], by_place(given)):
        patches, name = nodes_on(V, place), f"the Dirichlet value on {place!r}"
        for component, part in by_component(value, V.shape, name):
            yield as_coefficient(part, name), patches, component


def by_component(
    value: DirichletValue, shape: tuple[int, ...], name: str
) -> Iterator[tuple[tuple[int, ...], CoefficientLike]]:
    if not isinstance(value, tuple | list):
        if value is not None:
            yield (), cast(CoefficientLike, value)
        return
    if (len(value),) != shape[:1]:
        raise ValueError(f"{name} has {len(value)} entries, but the values have shape {shape}.")
    for k, entry in enumerate(value):
        for rest, part in by_component(entry, shape[1:], name):
            yield (k, *rest), part
