"""Linear problems: a(u, v) = L(v) for all v."""

import math
from collections.abc import Sequence
from typing import Literal, Unpack, cast, overload

import jax
import numpy as np

from jaxfem.core import AnyArray, as_number, as_tuple, nested_like
from jaxfem.forms import Form, space_key, whole_pattern
from jaxfem.linalg import AnySolver, Info, Pattern, SparseMatrix, Traits, contents, origin_of
from jaxfem.problems.options import Options
from jaxfem.spaces import Function, FunctionSpace, Spaces, Values, value_shape
from jaxfem.systems import (
    Addend,
    Constraints,
    Dirichlet,
    Functions,
    LoadTerm,
    NullVectors,
    StoredLoad,
    in_pairs,
    posed,
    solve_linear,
)

Bilinear = Form | SparseMatrix
Load = Form | Literal[0] | AnyArray | tuple[AnyArray, ...]


class _Options(Options, total=False):
    nullspace: NullVectors


@overload
def solve(
    a: Bilinear,
    L: Load,
    V: FunctionSpace,
    *,
    full_output: Literal[False] = ...,
    **options: Unpack[_Options],
) -> Function: ...
@overload
def solve(
    a: Bilinear,
    L: Load,
    V: FunctionSpace,
    *,
    full_output: Literal[True],
    **options: Unpack[_Options],
) -> tuple[Function, Info]: ...
@overload
def solve(
    a: Bilinear,
    L: Load,
    V: tuple[FunctionSpace, ...],
    *,
    full_output: Literal[False] = ...,
    **options: Unpack[_Options],
) -> tuple[Function, ...]: ...
@overload
def solve(
    a: Bilinear,
    L: Load,
    V: tuple[FunctionSpace, ...],
    *,
    full_output: Literal[True],
    **options: Unpack[_Options],
) -> tuple[tuple[Function, ...], Info]: ...
@overload
def solve(
    a: Bilinear, L: Load, V: Spaces, *, full_output: bool, **options: Unpack[_Options]
) -> Functions | tuple[Functions, Info]: ...
def solve(
    a: Bilinear,
    L: Load,
    V: Spaces,
    *,
    dirichlet: Dirichlet = None,
    nullspace: NullVectors = (),
    solver: AnySolver | None = None,
    full_output: bool = False,
) -> Functions | tuple[Functions, Info]:
    """Find u with a(u, v) = L(v), for all v that vanish where `dirichlet` fixes u.

    Args:
        a: A form that is linear in each of two fields, or its matrix from `assemble(a, V, V)`.
        L: A form that is linear in one field, its vector from `assemble(L, V)`, or `0`.
        V: A space, or a tuple of them. With a tuple, u and v are tuples too.
        dirichlet: `{place: coefficient}`, or a bare value for the whole boundary. A value such as
            `(0.0, None)` fixes some components. With a tuple of spaces it is a tuple.
        nullspace: The Functions that `a` does not see, to which u is made L2-orthogonal. With a
            tuple of spaces each is a tuple, in which `None` stands for zero.
        solver: Any `Solver`. By default one is chosen.
        full_output: Whether to return `(result, info)`, and never raise `SolveError`.

    Returns:
        The solution: a Function, or a tuple of them. It is complex if anything given is.

    Raises:
        SolveError: If the system is singular, or the answer is not accurate. Traced, the result is
            NaN instead.
        ValueError: If a form is not linear, or a matrix or a vector does not belong to `V`.
        MeshError: If a place selects nothing.

    Examples:
        >>> V = fem.FunctionSpace(fem.interval(4))
        >>> a = fem.dx(lambda u, v: u.grad @ v.grad)
        >>> u = fem.solve(a, fem.dx(lambda v: v.value), V, dirichlet={"left": 0.0})
        >>> print(f"{u(1.0):.3f}")
        0.500
    """
    constraints = Constraints(V, dirichlet, whole=isinstance(a, SparseMatrix))
    constraints, terms = equation(a, L, constraints)
    return solve_linear(terms, constraints, solver, Traits(), nullspace).deliver(full_output)


def equation(a: Bilinear, L: Load, constraints: Constraints) -> tuple[Constraints, list[Addend]]:
    """The terms of the residual a − L, and the constraints that suit them."""
    own, (terms,) = posed(constraints, lambda c: [[*matrix_terms(a, c), *load_terms(L, c)]])
    return own, terms


def matrix_terms(a: Bilinear, constraints: Constraints) -> list[Addend]:
    if not isinstance(a, SparseMatrix):
        return [*constraints.bind(a, "a", "bilinear")]
    parts = constraints.given
    (pattern, entries), expected = contents(a), _expected_pattern(a, parts)
    if pattern != expected or entries.shape != (expected.size,):
        raise ValueError(
            f"the matrix has {pattern}, but one of V has {expected}. Assemble it with "
            "fem.assemble(a, V, V), and solve a batch under jax.vmap."
        )
    if {*origin_of(a).spaces} != {space_key(parts)}:
        raise ValueError(
            "the matrix has the size of one of V, but was assembled for another mesh or other "
            "elements. Assemble it with fem.assemble(a, V, V)."
        )
    a = jax.tree.map(lambda x: as_number(x, "the matrix"), a)
    return [in_pairs(a, constraints.parts) if constraints.is_paired else a]


def _expected_pattern(a: SparseMatrix, spaces: Sequence[FunctionSpace]) -> Pattern:
    own, links = origin_of(a)
    return whole_pattern(spaces, spaces, links if {*own} == {space_key(spaces)} else frozenset())[2]


def load_terms(L: Load, constraints: Constraints) -> list[LoadTerm]:
    """Those of the residual, with their minus sign."""
    if isinstance(L, int | float) and L == 0:
        return []
    if isinstance(L, jax.Array | np.ndarray | tuple | list):
        spaces = nested_like(constraints.spaces, constraints.given)
        return [StoredLoad(constraints.inward(_load_values(L, spaces)))]
    return [load.scaled(-1) for load in constraints.bind(cast(Form, L), "L", "load")]


def _load_values(L: AnyArray | Sequence[AnyArray], spaces: Spaces) -> Values:
    """From an array for each space. Each may be flat, and so may all of them together."""
    shapes = [value_shape(V) for V in as_tuple(spaces)]
    sizes = list(map(math.prod, shapes))
    if isinstance(spaces, tuple) and isinstance(L, tuple | list):
        parts = [as_number(part, "the load") for part in L]
    elif (whole := as_number(L, "the load")).shape == (sum(sizes),):
        parts = [whole[end - size : end] for size, end in zip(sizes, np.cumsum(sizes))]
    else:
        parts = [whole]
    fitting = [x.shape in (shape, (size,)) for x, shape, size in zip(parts, shapes, sizes)]
    if len(parts) != len(shapes) or not all(fitting):
        raise ValueError(
            f"an assembled load must have the shape of V's values, {nested_like(spaces, shapes)}, "
            f"or be flat, but has {', '.join(str(x.shape) for x in parts)}. "
            "Solve a batch under jax.vmap."
        )
    return tuple(x.reshape(shape) for x, shape in zip(parts, shapes))
