"""The L2 projection onto a space."""

from typing import Literal, overload

import jax.numpy as jnp

from jaxfem.forms import dx
from jaxfem.linalg import Info, Solver, Traits
from jaxfem.problems.linear import equation
from jaxfem.spaces import CoefficientLike, Function, FunctionSpace, as_coefficient, shaped
from jaxfem.systems import Constraints, Functions, solve_linear


@overload
def project(
    coefficient: CoefficientLike,
    V: FunctionSpace,
    *,
    full_output: Literal[False] = ...,
    solver: Solver | None = ...,
) -> Function: ...
@overload
def project(
    coefficient: CoefficientLike,
    V: FunctionSpace,
    *,
    full_output: Literal[True],
    solver: Solver | None = ...,
) -> tuple[Function, Info]: ...
@overload
def project(
    coefficient: CoefficientLike,
    V: FunctionSpace,
    *,
    full_output: bool,
    solver: Solver | None = ...,
) -> Function | tuple[Function, Info]: ...
def project(
    coefficient: CoefficientLike,
    V: FunctionSpace,
    *,
    solver: Solver | None = None,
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
    name = "the coefficient"
    a = dx(lambda u, v: jnp.sum(u.value * v.value))
    L = dx(
        lambda v, coefficient: jnp.sum(shaped(coefficient, v.value.shape, name, 0) * v.value),
        coefficient=as_coefficient(coefficient, name).onto(V.mesh),
    )
    traits = Traits(symmetric=True, elliptic=True, regular=True)
    constraints, terms = equation(a, L, Constraints(V, None))
    return solve_linear(terms, constraints, solver, traits).deliver(full_output)
