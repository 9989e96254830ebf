"""The L2 projection onto a space."""

from typing import Literal, cast, overload

import jax.numpy as jnp

from jaxfem.forms import dx
from jaxfem.linalg import AnySolver, Info, Traits
from jaxfem.problems.linear import equation
from jaxfem.reference import DiscontinuousElement
from jaxfem.spaces import (
    Coefficient,
    CoefficientLike,
    Function,
    FunctionSpace,
    as_coefficient,
    numbering_of,
    point_shape,
    shaped,
)
from jaxfem.systems import Constraints, Functions, Outcome, solve_linear

_NAME = "the coefficient"


@overload
def project(
    coefficient: CoefficientLike,
    V: FunctionSpace,
    *,
    full_output: Literal[False] = ...,
    solver: AnySolver | None = ...,
) -> Function: ...
@overload
def project(
    coefficient: CoefficientLike,
    V: FunctionSpace,
    *,
    full_output: Literal[True],
    solver: AnySolver | None = ...,
) -> tuple[Function, Info]: ...
@overload
def project(
    coefficient: CoefficientLike,
    V: FunctionSpace,
    *,
    full_output: bool,
    solver: AnySolver | None = ...,
) -> Function | tuple[Function, Info]: ...
def project(
    coefficient: CoefficientLike,
    V: FunctionSpace,
    *,
    solver: AnySolver | None = None,
    full_output: bool = False,
) -> Functions | tuple[Functions, Info]:
    """The Function that is nearest to a coefficient in the L2 norm.

    Args:
        coefficient: A constant, a callable of one point, a dict by place, or a Function, its
            gradient or a derived field, which may live on another mesh.
        V: The space.
        solver: Any `Solver`. By default one is chosen.
        full_output: Whether to return `(result, info)`, and never raise `SolveError`.

    Returns:
        A Function of `V`.

    Raises:
        ValueError: If the coefficient's shape is not the space's.
        MeshError: If a dict leaves out a cell, or another mesh does not cover this one.
        SolveError: If the coefficient is not finite. Traced, the result is NaN instead.

    Examples:
        >>> V = fem.FunctionSpace(fem.interval(4))
        >>> print(f"{fem.project(lambda x: 2 * x[0], V)(0.5):.3f}")
        1.000
    """
    field = as_coefficient(coefficient, _NAME, point_shape(V)).onto(V.mesh)
    return _projected(resolved(field, V), V, solver, full_output).deliver(full_output)


def resolved(field: Coefficient, V: FunctionSpace) -> Coefficient:
    """A field that can be tested with V. Values at too few points are first fitted in each cell."""
    rule = _stored_rule(field)
    if rule is None or rule >= 2 * numbering_of(V).degree or numbering_of(V).is_at_rule:
        return field
    W = FunctionSpace(V.mesh, rule // 2, point_shape(V), DiscontinuousElement)
    return as_coefficient(cast(Function, _projected(field, W, None, False).result), field.name)


def _stored_rule(field: Coefficient) -> int | None:
    numberings = (numbering_of(u.function.space) for u in field.sources())
    return next((own.degree for own in numberings if own.is_at_rule), None)


def _projected(
    field: Coefficient, V: FunctionSpace, solver: AnySolver | None, counted: bool
) -> Outcome[Functions]:
    """The mass has the rule of the load, or a constant would not be kept."""
    a = dx(lambda u, v: jnp.sum(u.value * v.value), degree=_stored_rule(field))
    L = dx(
        lambda v, coefficient: jnp.sum(shaped(coefficient, v.value.shape, _NAME, 0) * v.value),
        coefficient=field,
    )
    traits = Traits(symmetric=True, elliptic=True, regular=True, counted=counted)
    constraints, terms = equation(a, L, Constraints(V, None))
    return solve_linear(terms, constraints, solver, traits)
