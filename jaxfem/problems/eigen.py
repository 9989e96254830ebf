"""Eigenvalue problems: a(u, v) = λ m(u, v) for all v."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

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
    whole_number,
)
from jaxfem.forms import Form, Spaces, Values
from jaxfem.linalg import (
    CG,
    DENSE_LIMIT,
    Apply,
    Dense,
    Eigenproblem,
    Entries,
    Info,
    Iteration,
    Known,
    LinearSolver,
    Operator,
    Pencil,
    Ritz,
    Rows,
    Shift,
    Solver,
    State,
    Status,
    as_root,
    check_solver,
    divide_pairs,
    fill,
    find_pairs,
    limit,
    outcome,
    products,
    scattered,
    settled_pairs,
)
from jaxfem.problems.linear import bilinear_terms
from jaxfem.systems import Equations, Setup, Unknowns, conclude

# Pairs found beyond those asked for, which keep a cluster at the edge whole, and rows that only
# speed the iteration. A dense solve finds more at no cost.
_EXTRA, _GUARD, _DENSE_EXTRA = 2, 3, 12
_MAXITER = 1000
_NEEDS = (
    "eigenpairs needs symmetric forms, zero Dirichlet values, and an m that sees at least k "
    "independent functions. If m is positive semidefinite, a must be positive on the functions "
    "that m does not see. For any other m, a must be positive definite."
)


def eigenpairs(
    a: Form,
    m: Form,
    V: Spaces,
    k: int,
    *,
    dirichlet: Any = None,
    solver: Solver | None = None,
    full_output: bool = False,
) -> Any:
    """The `k` lowest eigenvalues, and a list of their Functions, each with m(u, u) = 1.

    Both forms must be symmetric, and Dirichlet values zero. `m` may be semidefinite. If it takes
    negative values, the eigenvalues are those nearest zero, and m(u, u) = ±1.
    """
    setup, k = Setup(V, dirichlet), whole_number(k, "k", 1)
    unknowns = setup.system.unknowns
    free = np.flatnonzero(unknowns.free[unknowns.units]).astype(np.int32)
    if k > len(free):
        raise ValueError(f"k is {k}, but the problem has only {len(free)} free value(s).")
    terms = [bilinear_terms(form, setup, name) for form, name in ((a, "a"), (m, "m"))]
    small = len(free) <= DENSE_LIMIT and solver is None
    dense = small or len(free) < 5 * (k + _EXTRA + _GUARD)
    plan = setup.solver(check_solver(solver or CG(maxiter=_MAXITER)), regular=True)
    if dense:
        plan = plan._replace(methods=[Dense(plan.indices, plan.rtol)])
    stiffness, mass = (setup.equations(part, plan) for part in terms)
    problem = _Problem(stiffness, mass, unknowns, plan, free, dense)
    values, vectors, info = _solve(problem, setup.dirichlet.values(), k)

    def explain(info: Info) -> str:
        bad_input = info.status == Status.BAD_INPUT
        return _NEEDS if bad_input else setup.describe(info, terms[0] + terms[1])

    return conclude((values, list(map(setup.functions, vectors))), info, full_output, explain)


class _Matrices(NamedTuple):
    """The entries of each form, on the system and perhaps on its coarse one."""

    A: list[Entries]
    M: list[Entries]


class _Problem(NamedTuple):
    a: Equations
    m: Equations
    unknowns: Unknowns
    solver: LinearSolver
    free: np.ndarray
    dense: bool

    def rowwise(self, apply: Operator) -> Apply:
        """An operator on each row, which keeps fixed components at zero."""
        mask = take(self.unknowns.free, self.unknowns.units).ravel()
        return jax.vmap(lambda x: jnp.where(mask, apply(x), 0))

    def spread(self, X: Rows) -> Rows:
        """From the free values to all of a solver's unknowns."""
        return jnp.zeros((len(X), len(self.solver.fields.labels))).at[:, self.free].set(X)

    def action(self, form: Equations) -> Apply:
        return self.rowwise(
            lambda x: self.unknowns.restrict(form.residual(self.unknowns.extend(x)))
        )

    def products(self, entries: Entries) -> list[Apply]:
        return list(map(self.rowwise, products(fill(self.solver.indices.tiers, entries), None)))

    def pencil(self, matrices: _Matrices, exact: Array) -> Pencil:
        def either(form: Equations, entries: Entries) -> Apply:
            if self.always_exact:
                return self.action(form)
            return lambda X: when(exact, lambda: self.action(form)(X), self.products(entries)[0](X))

        return Pencil(either(self.a, matrices.A[0]), either(self.m, matrices.M[0]))

    @property
    def always_exact(self) -> bool:
        """Otherwise the faster matrices bring the pairs close, and the forms only finish."""
        return self.dense or float_dtype() != np.float64

    def preconditioner(self, matrices: _Matrices, shift: Shift) -> Apply:
        method = self.solver.methods[0]
        B = [a + shift.for_matrices * m for a, m in zip(*matrices)]
        state = method.prepare(B, None, self.solver.balance(B[0]))
        if isinstance(method, Iteration):
            return self.rowwise(method.inverse(state, None, False))
        return self.rowwise(lambda r: method.attempt(state, None, None, False)(r, None).x)

    def residual(self, values: Array, X: Rows) -> tuple[Array, Rows]:
        MX = self.action(self.m)(X)
        masses = jnp.sum(X * MX, axis=1)
        return (jnp.sign(masses) - masses) / 2, self.action(self.a)(X) - values[:, None] * MX


def _search(problem: _Problem, matrices: _Matrices, k: int) -> State:
    indices, free, method = problem.solver.indices, problem.free, problem.solver.methods[0]
    A, M = matrices.A[0], matrices.M[0]
    count = min(k + (_DENSE_EXTRA if problem.dense else _EXTRA + _GUARD), len(free))
    diagonals = indices.diagonal_of(A), indices.diagonal_of(M)
    shift = Shift.first(*(diagonal[free] for diagonal in diagonals))
    noise = vary_alike(problem.spread(scattered((count, len(free)))), matrices)
    start = Ritz(0 * noise, jnp.zeros(count, bool), shift, all_finite(A) & all_finite(M))
    if problem.dense:
        square = lambda entries: indices.dense(entries)[free][:, free]
        start = settled_pairs(square(A), square(M), shift, count, k)
        start = start._replace(vectors=problem.spread(start.vectors))
    posed = Eigenproblem(
        pencil=functools.partial(problem.pencil, matrices),
        magnitudes=Pencil(problem.products(A)[1], problem.products(M)[1]),
        diagonals=diagonals,
        preconditioner=functools.partial(problem.preconditioner, matrices),
        sees_smooth_errors=not isinstance(method, Iteration) or method.sees_smooth_errors,
        asked=k,
        wanted=k + _EXTRA,
        rtol=problem.solver.rtol,
        maxiter=getattr(method, "maxiter", jnp.int32(_MAXITER)),
    )
    return find_pairs(posed, start, noise, problem.always_exact)


def _known(end: State, count: int) -> Known:
    """The first pairs in order, normalised, with the signs that a nearly constant probe prefers."""
    (V, finite, shift, _), (values, masses, *_) = end.ritz, end.verdict
    signs = jnp.where(jnp.sum(V * (1 + scattered(V[:1].shape) / 2), axis=1) < 0, -1, 1)
    V *= jnp.where(finite, safe_divide(signs, jnp.sqrt(jnp.abs(masses))), 0)[:, None]
    rank = jnp.where(finite, jnp.where(shift.indefinite, jnp.abs(values), values), jnp.inf)
    order = jnp.argsort(rank[:count])
    return Known(values[order], V[order], jnp.sign(masses)[order])


@compiled
def _solve(problem: _Problem, boundary: Values, k: int) -> tuple[Array, list[Values], Info]:
    fixed, unknowns = stop_gradient(problem), problem.unknowns
    matrices = _Matrices(fixed.a.jacobian(None), fixed.m.jacobian(None))
    end = _search(fixed, matrices, k)
    known = _known(end, k + (_DENSE_EXTRA if problem.dense else _EXTRA))

    A, M = matrices.A[0], matrices.M[0]
    symmetric = fixed.solver.is_symmetric(A) & fixed.solver.is_symmetric(M)
    unfit = ~symmetric | ~end.ritz.definite | ~end.ritz.finite[k - 1]
    accurate = end.verdict.error <= limit(fixed.solver.rtol)
    info = outcome(
        largest(end.verdict.residuals[:k]),
        (~all_finite(A) | ~all_finite(M), Status.NOT_FINITE),
        (unfit | unknowns.sizes(boundary).any(), Status.BAD_INPUT),
        (
            ~end.verdict.balanced | ~end.exact | (~accurate & (end.stalls == 0)),
            Status.NOT_CONVERGED,
        ),
        (~accurate, Status.IMPRECISE),
    )
    pairs = known.values[:k], known.vectors[:k]
    pairs = as_root(pairs, _residual, _divide, (problem, matrices, known, end.ritz.shift))
    values, X = nan_unless(pairs, info.converged)
    return values, [unknowns.extend(x) for x in X], info


def _residual(pairs: tuple[Array, Rows], params: Any) -> tuple[Array, Rows]:
    return params[0].residual(*pairs)


def _divide(pairs: tuple[Array, Rows], params: Any, rhs: tuple[Array, Rows]) -> Any:
    fixed, matrices, known, shift = stop_gradient(params)
    T, pencil = fixed.preconditioner(matrices, shift), functools.partial(fixed.pencil, matrices)
    # One array, since reverse mode needs every part of the right-hand side to be a tangent.
    join = lambda pair: jnp.column_stack(pair)
    split = lambda b: (b[:, 0], b[:, 1:])
    solve = lambda _, b: join(divide_pairs(pencil, known, T, fixed.solver.rtol, *split(b)))
    matvec = lambda b: join(jax.jvp(params[0].residual, pairs, split(b))[1])
    return split(lax.custom_linear_solve(matvec, join(rhs), solve, symmetric=True))
