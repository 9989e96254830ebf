"""Time-dependent problems: m(du/dt, v) + F(u, v) = 0 for all v."""

from collections.abc import Callable
from typing import Literal, Unpack, overload

from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxfem.core import nested_like
from jaxfem.forms import Form, Integral
from jaxfem.linalg import AnySolver, Info
from jaxfem.problems.options import Options
from jaxfem.problems.times import checked_times, scheme_name
from jaxfem.spaces import Values
from jaxfem.systems import (
    FIRST_ORDER,
    Constraints,
    Dirichlet,
    Functions,
    NullVectors,
    Run,
    posed,
    solve_in_time,
)


class _Options(Options, total=False):
    nullspace: NullVectors
    scheme: str
    observe: Callable[..., PyTree] | None


@overload
def solve_transient(
    m: Form,
    F: Form,
    u0: Functions,
    times: ArrayLike,
    *,
    full_output: Literal[True],
    **options: Unpack[_Options],
) -> tuple[PyTree, Info]: ...
@overload
def solve_transient(
    m: Form,
    F: Form,
    u0: Functions,
    times: ArrayLike,
    *,
    full_output: bool = ...,
    **options: Unpack[_Options],
) -> PyTree: ...
def solve_transient(
    m: Form,
    F: Form,
    u0: Functions,
    times: ArrayLike,
    *,
    dirichlet: Dirichlet = None,
    nullspace: NullVectors = (),
    scheme: str = "bdf2",
    observe: Callable[..., PyTree] | None = None,
    solver: AnySolver | None = None,
    full_output: bool = False,
) -> PyTree:
    """Step m(du/dt, v) + F(u, v) = 0 through time.

    Integrands, coefficients and Dirichlet values that name `t` get the time.

    Args:
        m: A form that is linear in each of two fields.
        F: A form of two fields, linear in the last.
        u0: The Function, or tuple of them, at the first time.
        times: Increasing times, whose steps may be uneven.
        dirichlet: As for `solve`.
        nullspace: As for `solve`.
        scheme: `"bdf2"`, `"crank_nicolson"` or `"backward_euler"`.
        observe: A function from u to any pytree of arrays. By default its values.
        solver: Any `Solver`. By default one is chosen.
        full_output: Whether to return `(result, info)`, and never raise `SolveError`.

    Returns:
        `observe(u)` stacked over the times, the first included.

    Raises:
        SolveError: If a step fails. Traced, the result is NaN instead.
        ValueError: If the times do not increase, or there is no such scheme.

    Examples:
        >>> V = fem.FunctionSpace(fem.interval(4))
        >>> m = fem.dx(lambda u, v: u.value * v.value)
        >>> u0, heating = fem.interpolate(0.0, V), fem.dx(lambda v: 2 * v.value)
        >>> F = 0 * m - heating
        >>> print(fem.solve_transient(m, F, u0, [0, 1, 2], observe=fem.integrate).round(3))
        [0. 2. 4.]
    """
    name, instants = scheme_name(scheme, list(FIRST_ORDER)), checked_times(times)

    def bound(own: Constraints) -> list[list[Integral]]:
        return [own.bind(m, "m", "bilinear", timed=True), own.bind(F, "F", "residual", timed=True)]

    constraints, forms = posed(Constraints.around(u0, dirichlet, "u0"), bound, timed=True)

    def observed(u: Values) -> PyTree:
        if observe is None:
            return nested_like(u0, constraints.outward(u))
        return observe(constraints.functions(u))

    run = Run.of(constraints, instants, [constraints.values_of(u0)], observed)
    found = solve_in_time(forms, constraints, run, FIRST_ORDER[name], solver, nullspace)
    return found.deliver(full_output)
