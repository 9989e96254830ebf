"""Bounds at the nodes, from what the user gives."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfem.core import AnyArray, and_more, as_float, compiled, epsilon, largest, stop_gradient
from jaxfem.mesh import format_point
from jaxfem.spaces import (
    Assignment,
    Bernstein,
    FunctionSpace,
    Values,
    assign,
    check_nodal,
    every_node_on,
    numbering_of,
)
from jaxfem.systems.conditions import Check
from jaxfem.systems.constraints import Constraints
from jaxfem.systems.dirichlet import Dirichlet, DirichletValue, assigned, by_component

# Given like Dirichlet values, but that a bare one is for every node.
Bound = Dirichlet


class Bounds(NamedTuple):
    """Infinite where there is none."""

    lower: Values
    upper: Values

    @staticmethod
    def of(given: Sequence[Bound], constraints: Constraints) -> "Bounds":
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise ValueError(
                f"bounds must be a pair (lower, upper), with None for a side that has none, but is "
                f"{given!r:.80}."
            )
        if constraints.is_paired or constraints.is_complex(timed=False):
            raise ValueError("bounds need a real problem, but this one is complex.")
        lower, upper = (constraints.for_each_space(side, "each of bounds") for side in given)
        return Bounds(
            tuple(_at_nodes(V, own, "lower", -np.inf) for V, own in zip(constraints.parts, lower)),
            tuple(_at_nodes(V, own, "upper", np.inf) for V, own in zip(constraints.parts, upper)),
        )

    def check(self, constraints: Constraints) -> Check:
        """That some state lies within them."""
        g = constraints.values()
        bad = _contradictions(self, tuple(constraints.fixed), g)

        def message() -> str:
            k = next(k for k, own in enumerate(bad) if own.any())
            index = tuple(np.argwhere(bad[k])[0])
            lower, upper, value = (np.asarray(stop_gradient(x[k]))[index] for x in (*self, g))
            place = format_point(numbering_of(constraints.parts[k]).points[index[0]])
            found = f"the Dirichlet value {value:.6g} must lie within them"
            if not (lower <= upper and constraints.fixed[k][index]):
                found = "they must be numbers with lower ≤ upper"
            return (
                f"the bounds are {lower:.6g} and {upper:.6g} at the node at {place}"
                f"{and_more(int(bad[k].sum()))}, but {found}."
            )

        return Check(~jnp.array([own.any() for own in bad]).any(), message)

    def in_bases(self, bases: Sequence[Bernstein | None]) -> "Bounds":
        lower, upper = (
            tuple(basis.bound(x) if basis else x for basis, x in zip(bases, side)) for side in self
        )
        return Bounds(tuple(map(jnp.minimum, lower, upper)), upper) if any(bases) else self

    def clip(self, u: Values) -> Values:
        return jax.tree.map(jnp.clip, u, self.lower, self.upper)


@compiled
def _contradictions(bounds: Bounds, fixed: Values, g: Values) -> Values:
    def of_space(lower: AnyArray, upper: AnyArray, fixed: AnyArray, g: AnyArray) -> Array:
        beyond = jnp.abs(g - jnp.clip(g, lower, upper))
        finite = jnp.where(jnp.isfinite(nearest := jnp.clip(0, lower, upper)), nearest, 0)
        slack = epsilon() ** 0.75 * jnp.maximum(largest(g), largest(finite))
        return ~(lower <= upper) | jnp.isinf(nearest) | (fixed & (beyond > slack))

    return tuple(map(of_space, *stop_gradient((*bounds, fixed, g))))


def _at_nodes(V: FunctionSpace, given: Bound, side: str, otherwise: float) -> Array:
    numbering, assignments = numbering_of(V), list[Assignment]()
    if given is not None:
        check_nodal(V, "a bound")
    for place, value in given.items() if isinstance(given, Mapping) else [(None, given)]:
        patches = numbering.owners if place is None else every_node_on(V, place)
        name = f"the {side} bound"
        parts = by_component(cast(DirichletValue, value), V, name)
        assignments += [(part, patches, own) for own, part in parts]
    return jnp.where(
        assigned(V, assignments), as_float(assign(V, assignments), "a bound"), otherwise
    )


def bases_for(given: Sequence[Bound], constraints: Constraints) -> list[Bernstein | None]:
    """For each space, the basis in which to keep it within bounds, unless that is its own."""
    sides = zip(*(constraints.for_each_space(side, "each of bounds") for side in given))
    return [
        None if lower is None and upper is None else Bernstein.for_bounds(V, fixed)
        for V, fixed, (lower, upper) in zip(constraints.parts, constraints.fixed, sides)
    ]
