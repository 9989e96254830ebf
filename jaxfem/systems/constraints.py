"""The spaces of a problem with their Dirichlet conditions: which values are fixed, and to what."""

from collections.abc import Sequence
from functools import cached_property

import jax
import numpy as np

from jaxfem.core import (
    AnyArray,
    as_float,
    as_pair,
    as_tuple,
    from_pair,
    is_complex,
    nested_like,
    replace,
)
from jaxfem.forms import Form, Integral, Kind, Links, bind_weak, linked_patches
from jaxfem.mesh import check_mesh, partition_of
from jaxfem.spaces import (
    Bernstein,
    Function,
    FunctionSpace,
    Order,
    PairedSpace,
    Spaces,
    Time,
    Values,
    assign,
    nodal_values,
    numbering_of,
    paired,
)
from jaxfem.systems.dirichlet import Dirichlet, assigned, assignments_of
from jaxfem.systems.mixed import MixedStructure, Structure
from jaxfem.systems.structure import MatrixStructure

Functions = Function | tuple[Function, ...]


class Constraints:
    """A solve's unknowns as the user gave them. It also turns the result back into Functions.

    Values that it takes or gives are in the solve's `order`. On a sharded mesh a solve is split,
    unless it must be `whole` or has global unknowns, whose rows would reach every device.
    `in_pairs`, its spaces and values are those of the two parts of complex ones.
    """

    def __init__(self, spaces: Spaces, dirichlet: Dirichlet, whole: bool = False) -> None:
        self.parts = self.given = as_tuple(spaces)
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
        self.assignments = [list(assignments_of(V, g)) for V, g in zip(self.parts, conditions)]
        self.fixed = list(map(assigned, self.parts, self.assignments))
        self.links: Links = frozenset()
        self.bases: list[Bernstein | None] = [None] * len(self.parts)  # Where it is not nodal.

    @property
    def is_paired(self) -> bool:
        return isinstance(self.parts[0], PairedSpace)

    def is_complex(self, timed: bool) -> bool:
        """Whether a Dirichlet value is."""
        return is_complex(jax.eval_shape(self._at, as_float(0, "t")) if timed else self._steady)

    def in_pairs(self) -> "Constraints":
        if self.is_paired:
            return self
        parts = tuple(map(paired, self.given))
        fixed = [np.stack([mask, mask], axis=1) for mask in self.fixed]
        return replace(self, parts=parts, spaces=nested_like(self.spaces, parts), fixed=fixed)

    def in_bases(self, bases: list[Bernstein | None]) -> "Constraints":
        parts = tuple(V if basis is None else basis.space for V, basis in zip(self.parts, bases))
        return replace(self, parts=parts, spaces=nested_like(self.spaces, parts), bases=bases)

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
            return MixedStructure.of(self.parts, self.fixed, self.partition, self.links)
        facets = linked_patches(self.links, 0, 0)
        return MatrixStructure.of(self.parts[0], self.fixed[0], self.partition, facets)

    def bind(self, form: Form, name: str, kind: Kind, timed: bool = False) -> list[Integral]:
        """`bind_weak` on these spaces."""
        return bind_weak(form, name, self.spaces, kind, timed, self.partition)

    @staticmethod
    def around(
        start: Functions, dirichlet: Dirichlet, name: str, whole: bool = False
    ) -> "Constraints":
        """Those on the spaces of a Function or a tuple of them."""
        parts = as_tuple(start)
        if not all(isinstance(u, Function) for u in parts):
            raise TypeError(
                f"{name} must be a Function, or a tuple of them for a mixed problem. Make one "
                "with fem.interpolate(0.0, V)."
            )
        constraints = Constraints(nested_like(start, [u.space for u in parts]), dirichlet, whole)
        return constraints.in_pairs() if is_complex(start) else constraints

    def values(self, t: Time = None) -> Values:
        """The Dirichlet values, with a later condition winning, and zero where none holds."""
        return self.inward(self._steady if t is None else self._at(t))

    def _at(self, t: Time) -> Values:
        return tuple(assign(V, own, t) for V, own in zip(self.given, self.assignments))

    @cached_property
    def _steady(self) -> Values:
        return self._at(None)

    def inward(self, values: Sequence[AnyArray]) -> Values:
        """From the values of the user's spaces."""
        values = [basis.inward(x) if basis else x for basis, x in zip(self.bases, values)]
        return self.order.inward(list(map(as_pair, values)) if self.is_paired else values)

    def outward(self, values: Values) -> Values:
        whole = self.order.outward(values)
        whole = tuple(basis.outward(x) if basis else x for basis, x in zip(self.bases, whole))
        return tuple(map(from_pair, whole)) if self.is_paired else whole

    def values_of(self, functions: Functions) -> Values:
        return self.inward(list(map(nodal_values, as_tuple(functions))))

    def functions(self, values: Values) -> Functions:
        return self.as_given(self.outward(values))

    def as_given(self, values: Values) -> Functions:
        return nested_like(self.spaces, list(map(Function, self.given, values)))
