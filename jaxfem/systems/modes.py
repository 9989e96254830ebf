"""The eigenpairs of two linear residuals that are lowest, or nearest to a number."""

import functools
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfem.core import (
    AnyArray,
    all_finite,
    compiled,
    epsilon,
    largest,
    nan_unless,
    replace,
    safe_divide,
    scattered,
    stop_gradient,
    vary_alike,
)
from jaxfem.forms import Integral
from jaxfem.linalg import (
    CG,
    DENSE_LIMIT,
    AnySolver,
    CheckedSolver,
    Choice,
    Dense,
    Direct,
    Eigenproblem,
    Info,
    Matrix,
    Method,
    Neighbourhood,
    Pencil,
    Ritz,
    Search,
    Shift,
    Status,
    Traits,
    Work,
    amended,
    error_limit,
    find_nearby,
    find_pairs,
    first_fault,
    settled_pairs,
    spectrum_end,
)
from jaxfem.spaces import Values
from jaxfem.systems.complex_modes import one_of_each
from jaxfem.systems.constraints import Constraints, Functions
from jaxfem.systems.failure import Outcome, describe, status_of
from jaxfem.systems.layouts import layout_for
from jaxfem.systems.pencils import Forms, Found, Jacobians, normalised, with_derivatives
from jaxfem.systems.residual import Residual
from jaxfem.systems.sharing import in_class_of, trimmed_values

# Pairs found beyond those asked for, which keep a cluster at the edge whole, and rows that only
# speed the iteration. A dense solve finds more at no cost.
_EXTRA, _GUARD, _DENSE_EXTRA = 2, 3, 12
_NEARBY = 8  # Vectors beyond those asked for, in a search near a number.
_MAXITER = 1000
_NEEDS = (
    "eigenpairs needs symmetric (if complex, Hermitian) forms, zero Dirichlet values, and an m "
    "that sees at least k independent functions. If m is positive semidefinite, a must be positive "
    "on the functions that m does not see. For any other m, a must be positive definite."
)
T = TypeVar("T")
Eigenpairs = tuple[Float[Array, " k"], list[T]]


def solve_for_modes(
    a: list[Integral],
    m: list[Integral],
    constraints: Constraints,
    k: int,
    near: AnyArray | None,
    solver: AnySolver | None,
) -> Outcome[Eigenpairs[Functions]]:
    structure, dofmap = constraints.structure, constraints.structure.dofmap
    free = np.flatnonzero(dofmap.free[dofmap.units]).astype(np.int32)
    paired = constraints.is_paired
    if k > (count := len(free) // (1 + paired)):
        raise ValueError(f"k is {k}, but the problem has only {count} free value(s).")
    k *= 1 + paired
    dense = (len(free) <= DENSE_LIMIT and solver is None) or len(free) < 5 * (k + _EXTRA + _GUARD)
    layout = layout_for(a + m, structure, Traits(symmetric=True)).as_one()
    iterates = near is None and layout.coarsens and not layout.has_kernel
    default = CG(maxiter=_MAXITER) if iterates else Direct()
    # A − σM serves many solves.
    layout = replace(
        layout, symmetric=not iterates, paired=False, solves=2 if iterates else _MAXITER
    )
    checked = CheckedSolver.of(
        default if solver is None else solver, Traits(), layout, dofmap.fields
    )
    if dense:
        checked = checked._replace(choice=Choice(Dense()))
    stiffness, mass = (Residual.of(part, structure, checked.needs_coarse) for part in (a, m))
    forms = Forms(stiffness.fixing(constraints.values()), mass, checked, free, dense)
    if len(free) > k + _DENSE_EXTRA:  # Or a search would count on finding every pair.
        forms = in_class_of(forms.a, checked, forms, repeats=k)
    values, vectors, info = _solve(forms, k, near, paired)
    vectors = [trimmed_values(x, dofmap) for x in vectors]

    def explain() -> str:
        return _NEEDS if status_of(info) == Status.BAD_INPUT else describe(info, a + m, constraints)

    return Outcome((values, list(map(constraints.functions, vectors))), info, explain)


@compiled
def _solve(
    forms: Forms, k: int, near: Array | None, paired: bool
) -> tuple[Array, list[Values], Info]:
    fixed, dofmap = stop_gradient(forms), forms.a.dofmap
    jacobians = Jacobians(fixed.a.jacobian(None), fixed.m.jacobian(None))
    A, M = (fixed.solver.matrix(jacobian)[0] for jacobian in jacobians)
    if near is None:
        found = _lowest(fixed, jacobians, A, M, k)
    else:
        found = _nearest(fixed, jacobians, A, M, k, lax.stop_gradient(near))
    info = amended(
        found.info,
        (~all_finite(A.entries) | ~all_finite(M.entries), Status.NOT_FINITE),
        (~(A.is_symmetric() & M.is_symmetric()) | dofmap.sizes(dofmap.g).any(), Status.BAD_INPUT),
    )
    pairs = with_derivatives(forms, jacobians, found._replace(info=info), k, lowest=near is None)
    values, X = nan_unless(pairs, info.converged)
    if paired:
        return *one_of_each(values, X, forms.action(forms.m)(X), dofmap), info
    return values, [dofmap.change(x) for x in X], info


def _lowest(forms: Forms, jacobians: Jacobians, A: Matrix, M: Matrix, k: int) -> Found:
    end = _search(forms, jacobians, A, M, k)
    (V, finite, shift, definite), (values, masses, *_) = end.ritz, end.verdict
    rank = jnp.where(finite, jnp.where(shift.indefinite, jnp.abs(values), values), jnp.inf)
    order = jnp.argsort(rank[: k + (_DENSE_EXTRA if forms.dense else _EXTRA)])
    accurate = end.verdict.error <= error_limit(forms.solver.rtol)
    unfinished = ~end.verdict.balanced | ~end.exact | (~accurate & (end.stalls == 0))
    info = first_fault(
        largest(end.verdict.residuals[:k]),
        (~definite | ~finite[k - 1], Status.BAD_INPUT),
        (unfinished, Status.NOT_CONVERGED),
        (~accurate, Status.IMPRECISE),
    )
    method = jnp.int32(Method.DENSE if forms.dense else Method.LOBPCG)
    work = Work(method, iterations=jnp.int32(end.steps), steps=jnp.int32(0))
    known = normalised(*(x[order] for x in (values, V, masses, finite)))
    return Found(known, shift.for_matrices, info._replace(work=work))


def _search(forms: Forms, jacobians: Jacobians, A: Matrix, M: Matrix, k: int) -> Search:
    free, plan = forms.free, forms.solver.plan
    count = min(k + (_DENSE_EXTRA if forms.dense else _EXTRA + _GUARD), len(free))
    shift = Shift.first(A.diagonal()[free], M.diagonal()[free])
    noise = vary_alike(forms.spread(scattered((count, len(free)))), jacobians)
    finite = all_finite(A.entries) & all_finite(M.entries)
    start = Ritz(0 * noise, jnp.zeros(count, bool), shift, definite=finite)
    if forms.dense:
        start = _dense_start(forms, A, M, shift, count, k)
    posed = Eigenproblem(
        pencil=functools.partial(forms.pencil, jacobians),
        magnitudes=Pencil(forms.rowwise(A.magnitudes), forms.rowwise(M.magnitudes)),
        diagonals=(A.diagonal(), M.diagonal()),
        preconditioner=lambda shift: forms.preconditioner(jacobians, shift.for_matrices),
        asked=k,
        wanted=k + _EXTRA,
        rtol=forms.solver.rtol,
        maxiter=getattr(plan, "maxiter", jnp.int32(_MAXITER)),
    )
    return find_pairs(posed, start, noise, forms.always_exact)


def _dense_start(forms: Forms, A: Matrix, M: Matrix, shift: Shift, count: int, k: int) -> Ritz:
    """Padding gets a stiffness and no mass, and so infinite eigenvalues."""
    free = forms.free
    own = jnp.diff(free, prepend=-1) > 0
    a, m = (jnp.where(own[:, None] & own[None], B.todense()[free][:, free], 0) for B in (A, M))
    start = settled_pairs(a + jnp.diag(~own).astype(a.dtype), m, shift, count, k)
    return start._replace(vectors=forms.spread(start.vectors[:, jnp.cumsum(own) - 1]))


def _nearest(
    forms: Forms, jacobians: Jacobians, A: Matrix, M: Matrix, k: int, near: Array
) -> Found:
    free, count = forms.free, min(k + _NEARBY, len(forms.free))
    a, m = jnp.abs(A.diagonal()), jnp.abs(M.diagonal())
    top, pencil = spectrum_end(a[free], m[free]), Pencil(*map(forms.action, (forms.a, forms.m)))
    squares = jnp.where(m > 0, m, jnp.where(a > 0, a / top, largest(m) * epsilon()))
    posed = Neighbourhood(
        pencil=pencil,
        invert=functools.partial(forms.inverse, jacobians),
        near=near,
        scales=jnp.sqrt(squares / largest(squares)),
        top=top,
        asked=k,
        wanted=k + _EXTRA,
        complete=count == len(free),
        rtol=forms.solver.rtol,
    )
    end = find_nearby(posed, vary_alike(forms.spread(scattered((count, len(free)))), jacobians))
    V, finite = end.vectors[: k + _EXTRA], end.mu[: k + _EXTRA] != 0
    masses = jnp.sum(V * pencil.M(V), axis=1)
    values = safe_divide(jnp.sum(V * pencil.A(V), axis=1), masses)
    order = jnp.argsort(jnp.where(jnp.arange(len(V)) < k, values, jnp.inf))
    accurate = end.error <= error_limit(forms.solver.rtol)
    info = first_fault(
        end.error,
        (~jnp.isfinite(near), Status.NOT_FINITE),
        (end.unfit | (finite[0] & ~finite[k - 1]), Status.BAD_INPUT),
        (jnp.isinf(end.error) | (~accurate & (end.stalls == 0)), Status.NOT_CONVERGED),
        (~accurate, Status.IMPRECISE),
    )
    work = Work(jnp.int32(forms.solver.plan.method), iterations=end.cycles, steps=jnp.int32(0))
    known = normalised(*(x[order] for x in (values, V, masses, finite)))
    return Found(known, -end.shift, info._replace(work=work))
