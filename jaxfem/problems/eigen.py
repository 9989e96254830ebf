"""Eigenvalue problems: a(u, v) = λ m(u, v) for all v."""

from collections.abc import Sequence
from typing import Literal, Unpack, overload

from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxfem.core import as_float, whole_number
from jaxfem.forms import Form
from jaxfem.linalg import AnySolver, Info
from jaxfem.problems.options import Options
from jaxfem.spaces import Function, FunctionSpace, Spaces
from jaxfem.systems import Constraints, Dirichlet, Eigenpairs, Functions, posed, solve_for_modes

_AnyPairs = tuple[Array, Sequence[Functions]]


class _Options(Options, total=False):
    near: ArrayLike | None


@overload
def eigenpairs(
    a: Form,
    m: Form,
    V: FunctionSpace,
    k: int,
    *,
    full_output: Literal[False] = ...,
    **options: Unpack[_Options],
) -> Eigenpairs[Function]: ...
@overload
def eigenpairs(
    a: Form,
    m: Form,
    V: FunctionSpace,
    k: int,
    *,
    full_output: Literal[True],
    **options: Unpack[_Options],
) -> tuple[Eigenpairs[Function], Info]: ...
@overload
def eigenpairs(
    a: Form,
    m: Form,
    V: tuple[FunctionSpace, ...],
    k: int,
    *,
    full_output: Literal[False] = ...,
    **options: Unpack[_Options],
) -> Eigenpairs[tuple[Function, ...]]: ...
@overload
def eigenpairs(
    a: Form,
    m: Form,
    V: tuple[FunctionSpace, ...],
    k: int,
    *,
    full_output: Literal[True],
    **options: Unpack[_Options],
) -> tuple[Eigenpairs[tuple[Function, ...]], Info]: ...
@overload
def eigenpairs(
    a: Form, m: Form, V: Spaces, k: int, *, full_output: bool, **options: Unpack[_Options]
) -> Eigenpairs[Functions] | tuple[Eigenpairs[Functions], Info]: ...
def eigenpairs(
    a: Form,
    m: Form,
    V: Spaces,
    k: int,
    *,
    dirichlet: Dirichlet = None,
    near: ArrayLike | None = None,
    solver: AnySolver | None = None,
    full_output: bool = False,
) -> _AnyPairs | tuple[_AnyPairs, Info]:
    """Find the lowest eigenvalues of a(u, v) = λ m(u, v), and their modes.

    Args:
        a: A symmetric form of two fields. If it is complex, its matrix must be Hermitian.
        m: Another. It may be semidefinite. If it takes negative values, the eigenvalues are those
            nearest zero.
        V: A space, or a tuple of them.
        k: How many.
        dirichlet: As for `solve`, with values that are zero.
        near: A number. If it is given, the eigenvalues are the `k` closest to it, in ascending
            order.
        solver: A Krylov solver lends its tolerance, its `maxiter` and its preconditioner. Any other
            `Solver` is the preconditioner. With `near` it solves an indefinite system, and is
            `Direct()` by default.
        full_output: Whether to return `(result, info)`, and never raise `SolveError`.

    Returns:
        The `k` values, and a list of their modes, each with m(u, ū) = ±1.

    Raises:
        SolveError: If the forms are not of this kind, or the pairs are not accurate. Traced, the
            result is NaN instead.
        ValueError: If there are fewer than `k` free values.

    Examples:
        >>> V = fem.FunctionSpace(fem.interval(4))
        >>> a = fem.dx(lambda u, v: u.grad @ v.grad)
        >>> m = fem.dx(lambda u, v: u.value * v.value)
        >>> values, modes = fem.eigenpairs(a, m, V, 1, dirichlet=0.0)
        >>> print(f"{values[0]:.1f}")  # It falls to π² on finer meshes.
        10.4
    """
    constraints, k = Constraints(V, dirichlet, whole=True), whole_number(k, "k", 1)
    constraints, (stiffness, mass) = posed(
        constraints, lambda own: [own.bind(a, "a", "bilinear"), own.bind(m, "m", "bilinear")]
    )
    centre = None if near is None else as_float(near, "near")
    if centre is not None and centre.ndim:
        raise ValueError(f"near must be one number, but has shape {centre.shape}.")
    return solve_for_modes(stiffness, mass, constraints, k, centre, solver).deliver(full_output)
