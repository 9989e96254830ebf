"""Nonlinear problems: F(u, v) = 0 for all v."""

from typing import Literal, Unpack, overload

from jaxfem.forms import Form
from jaxfem.linalg import AnySolver, Info
from jaxfem.problems.options import Options, U
from jaxfem.systems import (
    MAXITER,
    Constraints,
    Dirichlet,
    Functions,
    NullVectors,
    posed,
    solve_by_newton,
)


class _Options(Options, total=False):
    nullspace: NullVectors
    maxiter: int


@overload
def solve_nonlinear(
    F: Form, guess: U, *, full_output: Literal[False] = ..., **options: Unpack[_Options]
) -> U: ...
@overload
def solve_nonlinear(
    F: Form, guess: U, *, full_output: Literal[True], **options: Unpack[_Options]
) -> tuple[U, Info]: ...
@overload
def solve_nonlinear(
    F: Form, guess: U, *, full_output: bool, **options: Unpack[_Options]
) -> U | tuple[U, Info]: ...
def solve_nonlinear(
    F: Form,
    guess: Functions,
    *,
    dirichlet: Dirichlet = None,
    nullspace: NullVectors = (),
    maxiter: int = MAXITER,
    solver: AnySolver | None = None,
    full_output: bool = False,
) -> Functions | tuple[Functions, Info]:
    """Find u with F(u, v) = 0 for all v, by Newton's method.

    Args:
        F: A form of two fields, linear in the last.
        guess: A Function, or a tuple of them. It need not have the Dirichlet values.
        dirichlet: As for `solve`.
        nullspace: As for `solve`.
        maxiter: The most steps. If they fail, as many again apply the load in stages.
        solver: Any `Solver`. By default one is chosen.
        full_output: Whether to return `(result, info)`, and never raise `SolveError`.

    Returns:
        The solution, in the spaces of `guess`.

    Raises:
        SolveError: If no solution is found. Traced, the result is NaN instead.
        ValueError: If `F` is not linear in the test function.

    Examples:
        >>> V = fem.FunctionSpace(fem.interval(4))
        >>> F = fem.dx(lambda u, v: (u.value**3 - 8) * v.value)
        >>> print(f"{fem.solve_nonlinear(F, fem.interpolate(1.0, V))(0.5):.3f}")
        2.000
    """
    constraints, (integrals,) = posed(
        Constraints.around(guess, dirichlet, "guess"), lambda own: [own.bind(F, "F", "residual")]
    )
    start = constraints.values_of(guess)
    found = solve_by_newton(integrals, constraints, start, maxiter, solver, nullspace)
    return found.deliver(full_output)
