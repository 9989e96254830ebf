"""Dirichlet conditions: which values are fixed, and to what."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxfem.forms import Spaces, Values
from jaxfem.mesh import BOUNDARY
from jaxfem.spaces import (
    Assignment,
    FunctionSpace,
    as_coefficient,
    assign,
    nodes_on,
    numbering_of,
    value_shape,
)


class Dirichlet(NamedTuple):
    """For each space, its conditions in the order in which they apply."""

    spaces: Sequence[FunctionSpace]
    assignments: list[list[Assignment]]

    @staticmethod
    def of(spaces: Spaces, given: Any) -> "Dirichlet":
        if isinstance(spaces, FunctionSpace):
            spaces, given = (spaces,), (given,)
        elif given is None:
            given = (None,) * len(spaces)
        if not isinstance(given, tuple | list) or len(given) != len(spaces):
            raise ValueError(
                f"with {len(spaces)} spaces, dirichlet must be a tuple with one entry for each. "
                "Give None for a space that has no condition."
            )
        return Dirichlet(spaces, [list(_assignments(V, g)) for V, g in zip(spaces, given)])

    def fixed(self) -> list[Bool[np.ndarray, "node ..."]]:
        masks = [np.zeros(value_shape(V), bool) for V in self.spaces]
        for V, mask, assignments in zip(self.spaces, masks, self.assignments):
            for _, patches, component in assignments:
                for patch in patches:
                    index: Any = numbering_of(V).ids(patch), *component
                    mask[index] = True
        return masks

    @property
    def uses_time(self) -> bool:
        return any(c.uses_time for assignments in self.assignments for c, _, _ in assignments)

    def values(self, t: Any = None) -> Values:
        return tuple(assign(V, a, t) for V, a in zip(self.spaces, self.assignments))


def _assignments(V: FunctionSpace, given: Any) -> Iterator[Assignment]:
    if given is None:
        return
    for place, value in (given if isinstance(given, Mapping) else {BOUNDARY: given}).items():
        patches, name = nodes_on(V, place), f"the Dirichlet value on {place!r}"
        for component, part in _components(value, V.shape, name):
            yield as_coefficient(part, name), patches, component


def _components(value: Any, shape: tuple[int, ...], name: str) -> Iterator[tuple[Any, Any]]:
    if not isinstance(value, tuple | list):
        if value is not None:
            yield (), value
        return
    if (len(value),) != shape[:1]:
        raise ValueError(f"{name} has {len(value)} entries, but the values have shape {shape}.")
    for k, entry in enumerate(value):
        for rest, part in _components(entry, shape[1:], name):
            yield (k, *rest), part
