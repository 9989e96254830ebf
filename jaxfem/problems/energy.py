"""The minimiser of an energy."""

from collections.abc import Sequence
from typing import Literal, Unpack, overload

from jaxfem.forms import Form, Integral, bind, check_fields
from jaxfem.linalg import AnySolver, Info
from jaxfem.problems.options import Options, U
from jaxfem.systems import (
    MAXITER,
    Bound,
    Bounds,
    Constraints,
    Dirichlet,
    Functions,
    any_complex,
    bases_for,
    posed,
    solve_by_newton,
    verify,
)


class _Options(Options, total=False):
    bounds: Sequence[Bound] | None
    maxiter: int


@overload
def minimize(
    energy: Form, guess: U, *, full_output: Literal[False] = ..., **options: Unpack[_Options]
) -> U: ...
@overload
def minimize(
    energy: Form, guess: U, *, full_output: Literal[True], **options: Unpack[_Options]
) -> tuple[U, Info]: ...
@overload
def minimize(
    energy: Form, guess: U, *, full_output: bool, **options: Unpack[_Options]
) -> U | tuple[U, Info]: ...
def minimize(
    energy: Form,
    guess: Functions,
    *,
    dirichlet: Dirichlet = None,
    bounds: Sequence[Bound] | None = None,
    maxiter: int = MAXITER,
    solver: AnySolver | None = None,
    full_output: bool = False,
) -> Functions | tuple[Functions, Info]:
    """Find a local minimiser of an energy, by Newton's method.

    Args:
        energy: A form of one field.
        guess: A Function, or a tuple of them, from which to go downhill.
        dirichlet: As for `solve`.
        bounds: `(lower, upper)`, which hold at the nodes. Each is a coefficient, a dict of them by
            place, or `None`. As in `dirichlet`, a value such as `(None, 0.0)` bounds some
            components, and a tuple of spaces takes a tuple.
        maxiter: The most steps. If they fail, as many again apply the load in stages.
        solver: Any `Solver`. By default one is chosen.
        full_output: Whether to return `(result, info)`, and never raise `SolveError`.

    Returns:
        The minimiser, in the spaces of `guess`.

    Raises:
        SolveError: If no minimum is found, or the bounds contradict each other or `dirichlet`.
            Traced, the result is NaN instead.
        TypeError: If the form has more than one field.

    Examples:
        >>> V = fem.FunctionSpace(fem.interval(4))
        >>> wells = fem.dx(lambda u: (u.value**2 - 4) ** 2)
        >>> print(f"{fem.minimize(wells, fem.interpolate(1.5, V))(0.5):.3f}")
        2.000
    """
    constraints = Constraints.around(guess, dirichlet, "guess", whole=bounds is not None)
    check_fields(energy, 1, "energy")

    def with_forces(own: Constraints) -> list[list[Integral]]:
        integrals = bind(energy, [own.spaces], own.parts[0].mesh, partition=own.partition)
        if any_complex(integrals):
            raise ValueError("an energy must be real, but is complex. Take its .real.")
        varying = [integral for integral in integrals if integral.bases]
        return [varying, [integral.variation() for integral in varying]]

    limits = None if bounds is None else Bounds.of(bounds, constraints)
    valid = verify([] if limits is None else [limits.check(constraints)], full_output)
    if bounds is not None:
        constraints = constraints.in_bases(bases_for(bounds, constraints))
    constraints, (varying, forces) = posed(constraints, with_forces)
    start = constraints.values_of(guess)
    return solve_by_newton(
        forces, constraints, start, maxiter, solver, energy=varying, bounds=limits, valid=valid
    ).deliver(full_output)
