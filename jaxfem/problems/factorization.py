"""One matrix, made ready once and solved with many loads."""

from collections.abc import Hashable
from typing import Literal, overload

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxfem.core import AnyArray, Placed, Static, is_complex, nested_like, operand, replace
from jaxfem.forms import conjugates
from jaxfem.linalg import AnySolver, Info, SparseMatrix
from jaxfem.problems.linear import Bilinear, Load, load_terms, matrix_terms
from jaxfem.spaces import Spaces, Values
from jaxfem.systems import (
    Constraints,
    Dirichlet,
    Functions,
    Kept,
    NullVectors,
    Outcome,
    any_complex,
    posed,
    solve_kept,
)


def factorized(
    a: Bilinear,
    V: Spaces,
    *,
    dirichlet: Dirichlet = None,
    nullspace: NullVectors = (),
    solver: AnySolver | None = None,
) -> "Factorized":
    """Do the work on a matrix once, for loops and batches of your own.

    That work is its factors or, where those are too large, its multigrid.

    Args:
        a: As for `solve`: a form or a matrix.
        V: As for `solve`.
        dirichlet: As for `solve`.
        nullspace: As for `solve`.
        solver: Any `Solver`. By default one is chosen that suits many solves.

    Returns:
        A function `solve(L, dirichlet=None, *, full_output=False)`, which gives what `fem.solve`
        does, with all its derivatives. Its `dirichlet` gives new values at the same places. It is a
        pytree: pass it to a jitted function, which would otherwise compile the factors in.

    Raises:
        SolveError: If the factors would not fit in memory. Other failures show in the solves.
        ValueError: If `a` is not linear, or does not belong to `V`.

    Examples:
        >>> V = fem.FunctionSpace(fem.interval(4))
        >>> solve = fem.factorized(fem.dx(lambda u, v: u.grad @ v.grad), V, dirichlet=0.0)
        >>> print(f"{solve(fem.dx(lambda v: 8 * v.value), dirichlet=1.0)(0.5):.3f}")
        2.000
    """
    whole = isinstance(a, SparseMatrix)

    def prepared(given: Constraints) -> Factorized:
        constraints, (terms,) = posed(given, lambda own: [matrix_terms(a, own)])
        kept = Kept.of(terms, constraints, solver, nullspace)
        return _holding(kept, nested_like(V, constraints.given), constraints, whole)

    found = prepared(constraints := Constraints(V, dirichlet, whole))
    if isinstance(a, SparseMatrix) or found._is_complex or not conjugates(a, constraints.spaces):
        return found
    return replace(found, _for_complex=prepared(constraints.in_pairs()))


def _holding(
    kept: Kept | None, spaces: Spaces, constraints: Constraints, whole: bool
) -> "Factorized":
    leaves, structure = jax.tree.flatten(kept)
    leaves = [operand(leaf) if isinstance(leaf, Placed) else leaf for leaf in leaves]
    arrays, rest = eqx.partition(leaves, eqx.is_array)
    fixed = _Fixed(constraints.fixed)
    return Factorized(
        spaces,
        constraints.values(),
        arrays,
        (structure, tuple(rest)),
        fixed,
        whole,
        constraints.is_paired,
    )


class _Fixed(Static):
    def __init__(self, masks: list[np.ndarray]) -> None:
        self.masks = masks

    def content(self) -> tuple[object, ...]:
        return (self.masks,)


class Factorized(eqx.Module):
    """What `factorized` returns."""

    _spaces: Spaces
    _g: Values
    _arrays: list[AnyArray | None]
    _rest: tuple[PyTreeDef, tuple[Hashable, ...]] = eqx.field(static=True)
    _fixed: _Fixed = eqx.field(static=True)
    _whole: bool = eqx.field(static=True)
    _is_complex: bool = eqx.field(static=True)
    # A real form with u.conj() in it has another matrix for the imaginary part of a load.
    _for_complex: "Factorized | None" = None

    def __repr__(self) -> str:
        count = sum(int((~mask).sum()) for mask in self._fixed.masks) // (1 + self._is_complex)
        return f"<Factorized matrix of {count} unknowns>"

    @overload
    def __call__(
        self, L: Load, dirichlet: Dirichlet = ..., *, full_output: Literal[False] = ...
    ) -> Functions: ...
    @overload
    def __call__(
        self, L: Load, dirichlet: Dirichlet = ..., *, full_output: Literal[True]
    ) -> tuple[Functions, Info]: ...
    def __call__(
        self, L: Load, dirichlet: Dirichlet = None, *, full_output: bool = False
    ) -> Functions | tuple[Functions, Info]:
        return self._solve(L, dirichlet).deliver(full_output)

    def _solve(self, L: Load, dirichlet: Dirichlet) -> Outcome[Functions]:
        constraints, g = Constraints(self._spaces, dirichlet, self._whole), self._g
        constraints = constraints.in_pairs() if self._is_complex else constraints
        if dirichlet is None:
            constraints = replace(constraints, fixed=self._fixed.masks)
        elif _Fixed(constraints.fixed) == self._fixed:
            g = constraints.values()
        else:
            now, before = (
                sum(int(m.sum()) for m in masks) // (1 + self._is_complex)
                for masks in (constraints.fixed, self._fixed.masks)
            )
            raise ValueError(
                f"dirichlet must give new values at the same places as in factorized. It fixes "
                f"{now} value(s), and they are not the {before} that were fixed there."
            )
        loads, (structure, rest) = load_terms(L, constraints), self._rest
        if self._for_complex is not None and (any_complex(loads) or is_complex(g)):
            return self._for_complex._solve(L, dirichlet)
        kept = jax.tree.unflatten(structure, eqx.combine(self._arrays, list(rest)))
        return solve_kept(kept, loads, constraints, g)
