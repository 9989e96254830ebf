"""Linear problems: a(u, v) = L(v) for all v."""

from typing import Literal, Unpack, overload

from jaxfem.forms import Form, Integral, bind_weak
from jaxfem.linalg import Info, Solver, Traits
from jaxfem.problems.options import Options
from jaxfem.spaces import Function, FunctionSpace, Spaces
from jaxfem.systems import Constraints, Dirichlet, Functions, NullVectors, solve_linear

Load = Form | Literal[0]


class _Options(Options, total=False):
    nullspace: NullVectors


@overload
def solve(
    a: Form,
    L: Load,
    V: FunctionSpace,
    *,
    full_output: Literal[False] = ...,
    **options: Unpack[_Options],
) -> Function: ...
@overload
def solve(
    a: Form, L: Load, V: FunctionSpace, *, full_output: Literal[True], **options: Unpack[_Options]
) -> tuple[Function, Info]: ...
@overload
def solve(
    a: Form,
    L: Load,
    V: tuple[FunctionSpace, ...],
    *,
    full_output: Literal[False] = ...,
    **options: Unpack[_Options],
) -> tuple[Function, ...]: ...
@overload
def solve(
    a: Form,
    L: Load,
    V: tuple[FunctionSpace, ...],
    *,
    full_output: Literal[True],
    **options: Unpack[_Options],
) -> tuple[tuple[Function, ...], Info]: ...
@overload
def solve(
    a: Form, L: Load, V: Spaces, *, full_output: bool, **options: Unpack[_Options]
) -> Functions | tuple[Functions, Info]: ...
def solve(
    a: Form,
    L: Load,
    V: Spaces,
    *,
    dirichlet: Dirichlet = None,
    nullspace: NullVectors = (),
    solver: Solver | None = None,
    full_output: bool = False,
) -> Functions | tuple[Functions, Info]:
    """Find u with a(u, v) = L(v), for all v that vanish where `dirichlet` fixes u.

    Args:
        a: A form that is linear in each of two fields.
        L: A form that is linear in one field, or `0`.
        V: A space, or a tuple of them. With a tuple, u and v are tuples too.
        dirichlet: `{place: coefficient}`, or a bare value for the whole boundary. A value such as
            `(0.0, None)` fixes some components. With a tuple of spaces it is a tuple.
        nullspace: The Functions that `a` does not see, to which u is made L2-orthogonal. With a
            tuple of spaces each is a tuple, in which `None` stands for zero.
        solver: Any `Solver`. By default one is chosen.
        full_output: Whether to return `(result, info)`, and never raise `SolveError`.

    Returns:
        The solution: a Function, or a tuple of them.

    Raises:
        SolveError: If the system is singular, or the answer is not accurate. Traced, the result is
            NaN instead.
        ValueError: If a form is not linear.
        MeshError: If a place selects nothing.

    Examples:
        >>> V = fem.FunctionSpace(fem.interval(4))
        >>> a = fem.dx(lambda u, v: u.grad @ v.grad)
        >>> u = fem.solve(a, fem.dx(lambda v: v.value), V, dirichlet={"left": 0.0})
        >>> print(f"{u(1.0):.3f}")
        0.500
    """
    constraints = Constraints(V, dirichlet)
    integrals = bind_equation(a, L, constraints.spaces)
    return solve_linear(integrals, constraints, solver, Traits(), nullspace).deliver(full_output)


def bind_equation(a: Form, L: Load, spaces: Spaces) -> list[Integral]:
    """The integrals of the residual a − L."""
    integrals = bind_weak(a, "a", spaces, "bilinear")
    if isinstance(L, int | float) and L == 0:
        return integrals
    return integrals + [load.scaled(-1) for load in bind_weak(L, "L", spaces, "load")]
