"""The Helmholtz filter."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfem.core import AnyArray, as_float, concrete, is_traced
from jaxfem.forms import Field, dx
from jaxfem.linalg import Traits
from jaxfem.problems.linear import Load, equation
from jaxfem.problems.projection import project, resolved
from jaxfem.spaces import Function, FunctionSpace, as_coefficient, check_function, continuous_space
from jaxfem.systems import Constraints, solve_linear


def smooth(function: Function, radius: float | AnyArray) -> Function:
    """The Helmholtz filter (1 − radius² Δ)⁻¹, with no flux through the boundary.

    A discontinuous Function is filtered in a continuous space and projected back, which also blurs
    it over about one cell. Near a jump, a radius under 0.6 cells lets the result overshoot.

    Args:
        function: A Function of any space. Each component is filtered on its own.
        radius: A length, which may be traced. That of a cone-shaped filter with about the same
            effect is 2√3 times as large.

    Returns:
        A Function of the same space, with the same integral.

    Raises:
        TypeError: If it is not a Function.
        ValueError: If the radius is negative, or is not one finite number.
        SolveError: If the Function is not finite. Traced, the result is NaN instead.

    Examples:
        >>> step = fem.per_cell(fem.interval(4), [0, 0, 1, 1])
        >>> print(*(f"{x:.2f}" for x in fem.smooth(step, 0.25).values))
        0.16 0.35 0.65 0.84
    """
    V, radius = check_function(function, "smooth").space, as_float(radius, "radius")
    if np.ndim(radius) or ((known := concrete(radius)) is not None and not 0 <= known < np.inf):
        raise ValueError(f"radius must be one finite number that is not negative, not {radius}.")
    W = continuous_space(V)
    source = resolved(as_coefficient(function, "function"), W)
    smoothed = solve_helmholtz(dx(_source, function=source), W, radius)
    return smoothed if W is V else project(smoothed, V)


def solve_helmholtz(L: Load, V: FunctionSpace, radius: float | AnyArray) -> Function:
    constraints, terms = equation(dx(_helmholtz, radius=radius), L, Constraints(V, None))
    traits = Traits(symmetric=True, elliptic=True, regular=True, counted=False)
    valid = jnp.all(radius >= 0) if is_traced(radius) else np.True_
    solution = solve_linear(terms, constraints, None, traits, valid=valid)
    return cast(Function, solution.deliver(full_output=False))


def _helmholtz(u: Field, v: Field, radius: Array) -> Array:
    return jnp.sum(u.value * v.value) + jnp.sum(radius * u.grad * (radius * v.grad))


def _source(v: Field, function: Array) -> Array:
    return jnp.sum(function * v.value)
