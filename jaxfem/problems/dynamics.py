"""Problems with inertia: m(ü, v) + damping(u̇, v) + F(u, v) = 0 for all v."""

import functools
from collections.abc import Callable, Sequence
from typing import Literal, Unpack, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxfem.core import (
    as_number,
    as_tuple,
    is_complex,
    is_required,
    nested_like,
    parameters_of,
)
from jaxfem.forms import Form, Integral
from jaxfem.linalg import AnySolver, Info
from jaxfem.problems.options import Options
from jaxfem.problems.times import checked_times, scheme_name
from jaxfem.spaces import Function, FunctionSpace, Values, nodal_values, same_space, value_shape
from jaxfem.systems import (
    SECOND_ORDER,
    Constraints,
    Dirichlet,
    Functions,
    Run,
    posed,
    solve_explicitly,
    solve_in_time,
)

_EXPLICIT = "central_difference"


class _Options(Options, total=False):
    damping: Form | None
    scheme: str
    observe: Callable[..., PyTree] | None


@overload
def solve_dynamics(
    m: Form,
    F: Form,
    u0: Functions,
    v0: Functions | float,
    times: ArrayLike,
    *,
    full_output: Literal[True],
    **options: Unpack[_Options],
) -> tuple[PyTree, Info]: ...
@overload
def solve_dynamics(
    m: Form,
    F: Form,
    u0: Functions,
    v0: Functions | float,
    times: ArrayLike,
    *,
    full_output: bool = ...,
    **options: Unpack[_Options],
) -> PyTree: ...
def solve_dynamics(
    m: Form,
    F: Form,
    u0: Functions,
    v0: Functions | float,
    times: ArrayLike,
    *,
    damping: Form | None = None,
    dirichlet: Dirichlet = None,
    scheme: str = "newmark",
    observe: Callable[..., PyTree] | None = None,
    solver: AnySolver | None = None,
    full_output: bool = False,
) -> PyTree:
    """Step m(ü, v) + damping(u̇, v) + F(u, v) = 0 through time.

    Integrands, coefficients and Dirichlet values that name `t` get the time.

    Args:
        m: A form that is linear in each of two fields.
        F: A form of two fields, linear in the last.
        u0: The Function, or tuple of them, at the first time.
        v0: Its velocity, in the same spaces, or a number.
        times: Increasing times, whose steps may be uneven.
        damping: A form like `m`.
        dirichlet: As for `solve`. It also sets the velocity where it holds.
        scheme: `"newmark"`, which conserves the energy of a linear problem, `"generalized_alpha"`,
            which damps modes that the step cannot resolve, or `"central_difference"`, which lumps
            the mass and solves nothing.
        observe: A function from u, or from u and its velocity, to any pytree of arrays. By default
            it gives u's values.
        solver: Any `Solver`. By default one is chosen.
        full_output: Whether to return `(result, info)`, and never raise `SolveError`.

    Returns:
        What is observed, stacked over the times, the first included.

    Raises:
        SolveError: If a step fails, or is too long for central differences to be stable. The
            message then gives the largest stable one. Traced, the result is NaN instead.
        ValueError: If the times do not increase, there is no such scheme, or `m` cannot be lumped.

    Examples:
        >>> V = fem.FunctionSpace(fem.interval(4))
        >>> m, rest = fem.dx(lambda u, v: u.value * v.value), fem.interpolate(0.0, V)
        >>> F = fem.dx(lambda u, v: u.grad @ v.grad - 2 * v.value)
        >>> print(fem.solve_dynamics(m, F, rest, rest, [0, 1, 2], observe=fem.integrate).round(3))
        [0. 1. 4.]
    """
    name, instants = scheme_name(scheme, [*SECOND_ORDER, _EXPLICIT]), checked_times(times)
    constraints = Constraints.around(u0, dirichlet, "u0", whole=name == _EXPLICIT)
    velocity = _velocity(v0, constraints.given)

    def bound(own: Constraints) -> list[list[Integral]]:
        bind = functools.partial(own.bind, timed=True)
        inertia, forces = bind(m, "m", "bilinear"), bind(F, "F", "residual")
        return [inertia, [] if damping is None else bind(damping, "damping", "bilinear"), forces]

    constraints = constraints.in_pairs() if is_complex(velocity) else constraints
    constraints, (inertia, friction, forces) = posed(constraints, bound, timed=True)

    def observed(*state: Values) -> PyTree:
        if observe is None:
            return nested_like(u0, constraints.outward(state[0]))
        count = sum(map(is_required, parameters_of(observe).values()))
        return observe(*map(constraints.functions, state[: max(count, 1)]))

    start = [constraints.values_of(u0), constraints.inward(velocity)]
    run = Run.of(constraints, instants, start, observed)
    if name != _EXPLICIT:
        forms = [form for form in (inertia, friction, forces) if form]
        return solve_in_time(forms, constraints, run, SECOND_ORDER[name], solver).deliver(
            full_output
        )
    if solver is not None:
        raise ValueError(f'the scheme "{_EXPLICIT}" solves nothing. Leave out solver=.')
    return solve_explicitly(inertia, friction, forces, constraints, run).deliver(full_output)


def _velocity(given: Functions | float, spaces: Sequence[FunctionSpace]) -> Values:
    if isinstance(given, int | float | complex | np.ndarray | jax.Array) and not np.ndim(given):
        return tuple(jnp.full(value_shape(V), as_number(given, "v0")) for V in spaces)
    parts = cast(tuple[Function, ...], as_tuple(given))
    fitting = (isinstance(v, Function) and same_space(v.space, V) for v, V in zip(parts, spaces))
    if len(parts) != len(spaces) or not all(fitting):
        raise ValueError(
            "v0 must be a number, or have the spaces of u0. Make it with fem.interpolate."
        )
    return tuple(map(nodal_values, parts))
