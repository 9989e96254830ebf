"""The lowest eigenpairs of two linear residuals: A x = λ M x."""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfem.core import (
    all_finite,
    compiled,
    float_dtype,
    largest,
    nan_unless,
    safe_divide,
    stop_gradient,
    take,
    vary_alike,
    when,
)
from jaxfem.forms import Integral
from jaxfem.linalg import (
    CG,
    DENSE_LIMIT,
    Apply,
    CheckedSolver,
    Dense,
    Eigenproblem,
    Info,
    Iteration,
    Known,
    LevelEntries,
    Matrix,
    Method,
    Operator,
    Pencil,
    Preconditioner,
    Ritz,
    Rows,
    Search,
    Shift,
    Solver,
    Status,
    Traits,
    Work,
    as_root,
    error_limit,
    find_pairs,
    first_fault,
    scattered,
    settled_pairs,
    solve_for_pairs,
)
from jaxfem.spaces import Values
from jaxfem.systems.constraints import Constraints, Functions
from jaxfem.systems.failure import Outcome, describe, status_of
from jaxfem.systems.residual import Residual

# Pairs found beyond those asked for, which keep a cluster at the edge whole, and rows that only
# speed the iteration. A dense solve finds more at no cost.
_EXTRA, _GUARD, _DENSE_EXTRA = 2, 3, 12
_MAXITER = 1000
_NEEDS = (
    "eigenpairs needs symmetric forms, zero Dirichlet values, and an m that sees at least k "
    "independent functions. If m is positive semidefinite, a must be positive on the functions "
    "that m does not see. For any other m, a must be positive definite."
)
T = TypeVar("T")
Eigenpairs = tuple[Float[Array, " k"], list[T]]


def solve_for_modes(
    a: list[Integral], m: list[Integral], constraints: Constraints, k: int, solver: Solver | None
) -> Outcome[Eigenpairs[Functions]]:
    structure, dofmap = constraints.structure, constraints.structure.dofmap
    free = np.flatnonzero(dofmap.free[dofmap.units]).astype(np.int32)
    if k > len(free):
        raise ValueError(f"k is {k}, but the problem has only {len(free)} free value(s).")
    dense = (len(free) <= DENSE_LIMIT and solver is None) or len(free) < 5 * (k + _EXTRA + _GUARD)
    named = CG(maxiter=_MAXITER) if solver is None else solver
    checked = CheckedSolver.of(named, Traits(), structure.layout.as_one(), dofmap.fields)
    if dense:
        checked = checked._replace(plans=[Dense()])
    stiffness, mass = (Residual.of(part, structure, checked.needs_coarse) for part in (a, m))
    values, vectors, info = _solve(
        _Forms(stiffness, mass, checked, free, dense), constraints.values(), k
    )

    def explain() -> str:
        return _NEEDS if status_of(info) == Status.BAD_INPUT else describe(info, a + m, constraints)

    return Outcome((values, list(map(constraints.functions, vectors))), info, explain)


class _Jacobians(NamedTuple):
    A: LevelEntries
    M: LevelEntries


class _Forms(NamedTuple):
    a: Residual
    m: Residual
    solver: CheckedSolver
    free: Int[np.ndarray, " free"]
    dense: bool

    @property
    def always_exact(self) -> bool:
        """Otherwise the faster matrices bring the pairs close, and the forms only finish."""
        return self.dense or float_dtype() != np.float64

    def rowwise(self, apply: Operator) -> Apply:
        """An operator on each row, which keeps fixed components at zero."""
        mask = take(self.a.dofmap.free, self.a.dofmap.units).ravel()
        return jax.vmap(lambda x: jnp.where(mask, apply(x), 0))

    def spread(self, X: Rows) -> Rows:
        """From the free values to all of a solver's unknowns."""
        return jnp.zeros((len(X), len(self.solver.fields.labels))).at[:, self.free].set(X)

    def action(self, form: Residual) -> Apply:
        return self.rowwise(lambda x: form.at_values(form.dofmap.change(x)))

    def pencil(self, jacobians: _Jacobians, exact: Array) -> Pencil:
        def either(form: Residual, jacobian: LevelEntries) -> Apply:
            if self.always_exact:
                return self.action(form)
            product = self.rowwise(self.solver.matrix(jacobian)[0].__matmul__)
            return lambda X: when(exact, lambda: self.action(form)(X), product(X))

        return Pencil(either(self.a, jacobians.A), either(self.m, jacobians.M))

    def preconditioner(self, jacobians: _Jacobians, shift: Shift) -> Preconditioner:
        B, _ = self.solver.matrix(jacobians.A.plus(shift.for_matrices, jacobians.M))
        inverse = self.solver.plans[0].prepare(B)
        if isinstance(inverse, Iteration):
            T = inverse.preconditioner
            return Preconditioner(self.rowwise(T), T.sees_smooth_errors)
        solve = self.rowwise(lambda r: inverse.attempt(B, B.__matmul__, r, jnp.array(1e-2)).x)
        return Preconditioner(solve, sees_smooth_errors=True)

    def residual(self, values: Array, X: Rows) -> tuple[Array, Rows]:
        MX = self.action(self.m)(X)
        masses = jnp.sum(X * MX, axis=1)
        return (jnp.sign(masses) - masses) / 2, self.action(self.a)(X) - values[:, None] * MX


def _search(forms: _Forms, jacobians: _Jacobians, A: Matrix, M: Matrix, k: int) -> Search:
    free, plan = forms.free, forms.solver.plans[0]
    count = min(k + (_DENSE_EXTRA if forms.dense else _EXTRA + _GUARD), len(free))
    shift = Shift.first(A.diagonal()[free], M.diagonal()[free])
    noise = vary_alike(forms.spread(scattered((count, len(free)))), jacobians)
    finite = all_finite(A.entries) & all_finite(M.entries)
    start = Ritz(0 * noise, jnp.zeros(count, bool), shift, definite=finite)
    if forms.dense:
        a, m = (matrix.todense()[free][:, free] for matrix in (A, M))
        start = settled_pairs(a, m, shift, count, k)
        start = start._replace(vectors=forms.spread(start.vectors))
    posed = Eigenproblem(
        pencil=functools.partial(forms.pencil, jacobians),
        magnitudes=Pencil(forms.rowwise(A.magnitudes), forms.rowwise(M.magnitudes)),
        diagonals=(A.diagonal(), M.diagonal()),
        preconditioner=functools.partial(forms.preconditioner, jacobians),
        asked=k,
        wanted=k + _EXTRA,
        rtol=forms.solver.rtol,
        maxiter=getattr(plan, "maxiter", jnp.int32(_MAXITER)),
    )
    return find_pairs(posed, start, noise, forms.always_exact)


def _known(end: Search, count: int) -> Known:
    """The first pairs in order, normalised, with the signs that a nearly constant probe prefers."""
    (V, finite, shift, _), (values, masses, *_) = end.ritz, end.verdict
    signs = jnp.where(jnp.sum(V * (1 + scattered(V[:1].shape) / 2), axis=1) < 0, -1, 1)
    V *= jnp.where(finite, safe_divide(signs, jnp.sqrt(jnp.abs(masses))), 0)[:, None]
    rank = jnp.where(finite, jnp.where(shift.indefinite, jnp.abs(values), values), jnp.inf)
    order = jnp.argsort(rank[:count])
    return Known(values[order], V[order], jnp.sign(masses)[order])


@compiled
def _solve(forms: _Forms, g: Values, k: int) -> tuple[Array, list[Values], Info]:
    fixed, dofmap = stop_gradient(forms), forms.a.dofmap
    jacobians = _Jacobians(fixed.a.jacobian(None), fixed.m.jacobian(None))
    A, M = (fixed.solver.matrix(jacobian)[0] for jacobian in jacobians)
    end = _search(fixed, jacobians, A, M, k)
    known = _known(end, k + (_DENSE_EXTRA if forms.dense else _EXTRA))

    unfit = ~(A.is_symmetric() & M.is_symmetric()) | ~end.ritz.definite | ~end.ritz.finite[k - 1]
    accurate = end.verdict.error <= error_limit(fixed.solver.rtol)
    unfinished = ~end.verdict.balanced | ~end.exact | (~accurate & (end.stalls == 0))
    info = first_fault(
        largest(end.verdict.residuals[:k]),
        (~all_finite(A.entries) | ~all_finite(M.entries), Status.NOT_FINITE),
        (unfit | dofmap.sizes(g).any(), Status.BAD_INPUT),
        (unfinished, Status.NOT_CONVERGED),
        (~accurate, Status.IMPRECISE),
    )
    method = jnp.int32(Method.DENSE if forms.dense else Method.LOBPCG)
    info = info._replace(work=Work(method, iterations=jnp.int32(end.steps), steps=jnp.int32(0)))
    pairs, params = (known.values[:k], known.vectors[:k]), (forms, jacobians, known, end.ritz.shift)
    values, X = nan_unless(as_root(pairs, _residual, _differentiable_solve, params), info.converged)
    return values, [dofmap.change(x) for x in X], info


_Pairs = tuple[Float[Array, " k"], Rows]
_Params = tuple[_Forms, _Jacobians, Known, Shift]


def _residual(pairs: _Pairs, params: _Params) -> _Pairs:
    return params[0].residual(*pairs)


def _differentiable_solve(pairs: _Pairs, params: _Params, rhs: _Pairs) -> _Pairs:
    """On one array, since reverse mode needs every part of the right-hand side to be a tangent."""
    fixed, jacobians, known, shift = stop_gradient(params)
    T, pencil = (
        fixed.preconditioner(jacobians, shift).apply,
        functools.partial(fixed.pencil, jacobians),
    )

    def matvec(b: Array) -> Array:
        return jnp.column_stack(jax.jvp(params[0].residual, pairs, (b[:, 0], b[:, 1:]))[1])

    def solve(_: Operator, b: Array) -> Array:
        return jnp.column_stack(
            solve_for_pairs(pencil, known, T, fixed.solver.rtol, b[:, 0], b[:, 1:])
        )

    x = lax.custom_linear_solve(matvec, jnp.column_stack(rhs), solve, symmetric=True)
    return x[:, 0], x[:, 1:]
