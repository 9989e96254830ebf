"""Eigenvalue problems: a(u, v) = λ m(u, v) for all v."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfem.core.arrays import epsilon, poison, take
from jaxfem.core.compiled import compiled, vary_alike
from jaxfem.core.errors import whole_number
from jaxfem.forms.binding import Spaces
from jaxfem.forms.form import Form
from jaxfem.forms.integral import Values
from jaxfem.linalg.dense import DENSE_LIMIT
from jaxfem.linalg.eigen import Apply, Pencil, Rows, dense_pairs, divide_pairs, lobpcg, shift_for
from jaxfem.linalg.ell import Entries, fill
from jaxfem.linalg.implicit import as_root, stop_gradient
from jaxfem.linalg.krylov import CG, Iteration
from jaxfem.linalg.layout import products, scattered
from jaxfem.linalg.solve import LinearSolver, Solver, check_solver, plan_solver
from jaxfem.linalg.status import Info, Status, outcome
from jaxfem.problems.equations import Equations
from jaxfem.problems.failure import conclude
from jaxfem.problems.linear import bilinear_terms
from jaxfem.problems.setup import Setup
from jaxfem.problems.system import Unknowns

# Pairs found beyond those asked for, which keep a cluster at the edge whole, and rows that only
# speed the iteration.
_EXTRA, _GUARD = 2, 3
_MAXITER = 1000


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

    `a` must be symmetric, and `m` positive definite. Dirichlet values must be zero.
    """
    setup, k = Setup(V, dirichlet), whole_number(k, "k", 1)
    unknowns = setup.system.unknowns
    free = np.flatnonzero(unknowns.free[unknowns.units]).astype(np.int32)
    if k > len(free):
        raise ValueError(f"k is {k}, but the problem has only {len(free)} free value(s).")
    terms = [bilinear_terms(form, setup, name) for form, name in ((a, "a"), (m, "m"))]
    dense = len(free) <= (DENSE_LIMIT if solver is None else 0) or len(free) < 5 * (
        k + _EXTRA + _GUARD
    )
    method = check_solver(solver or CG(maxiter=_MAXITER))
    plan = plan_solver(
        setup.system.layout, CG(preconditioner=None) if dense else method, method, regular=True
    )
    stiffness, mass = (setup.equations(part, plan) for part in terms)
    problem = _Problem(stiffness, mass, unknowns, plan, free, dense)
    values, vectors, info = _solve(problem, setup.dirichlet.values(), k)

    def explain(info: Info) -> str:
        if info.status == Status.BAD_INPUT:
            return (
                "eigenpairs needs a symmetric a, a positive definite m and zero Dirichlet values."
            )
        return setup.describe(info, terms[0] + terms[1])

    return conclude((values, list(map(setup.functions, vectors))), info, full_output, explain)


class _Problem(NamedTuple):
    a: Equations
    m: Equations
    unknowns: Unknowns
    solver: LinearSolver
    free: np.ndarray
    dense: bool

    def rowwise(self, apply: Any) -> Apply:
        """An operator on each row, which keeps fixed components at zero."""
        mask = take(self.unknowns.free, self.unknowns.units).ravel()
        return jax.vmap(lambda x: jnp.where(mask, apply(x), 0))

    def pencil(self, A: Entries, M: Entries) -> Pencil:
        tiers = self.solver.indices.tiers
        (stiffness, bound), (mass, _) = (products(fill(tiers, x), None) for x in (A, M))
        return Pencil(*map(self.rowwise, (stiffness, mass, bound)))

    def preconditioner(self, A: list[Entries], M: list[Entries], shift: Array) -> Apply:
        method = self.solver.methods[0]
        state = method.prepare([a + shift * m for a, m in zip(A, M)], None)
        if isinstance(method, Iteration):
            return self.rowwise(method.inverse(state, None, False))
        return self.rowwise(lambda r: method.attempt(state, None, None, False)(r, None)[0])

    def residual(self, values: Array, X: Rows) -> tuple[Array, Rows]:
        restrict, extend = self.unknowns.restrict, self.unknowns.extend
        action = lambda form: self.rowwise(lambda x: restrict(form.residual(extend(x))))(X)
        MX = action(self.m)
        return (1 - jnp.sum(X * MX, axis=1)) / 2, action(self.a) - values[:, None] * MX


@compiled
def _solve(problem: _Problem, boundary: Values, k: int) -> tuple[Array, list[Values], Info]:
    fixed, unknowns, indices = stop_gradient(problem), problem.unknowns, problem.solver.indices
    A, M = fixed.a.jacobian(None), fixed.m.jacobian(None)
    pencil, rtol = fixed.pencil(A[0], M[0]), fixed.solver.rtol
    size = len(unknowns.units) * A[0].shape[1]
    spread = lambda X: jnp.zeros((len(X), size)).at[:, problem.free].set(X)
    if problem.dense:
        values, V = dense_pairs(
            *(indices.dense(x[0])[problem.free][:, problem.free] for x in (A, M))
        )
        V = spread(V)
    else:
        start = vary_alike(spread(scattered((k + _EXTRA + _GUARD, len(problem.free)))), A)
        maxiter = getattr(fixed.solver.methods[0], "maxiter", jnp.int32(_MAXITER))
        shifted = lambda shift: fixed.preconditioner(A, M, shift)
        values, V = lobpcg(pencil, shifted, start, k + _EXTRA, rtol, maxiter)
    # The sign is the one that a fixed, nearly constant probe sees as positive.
    V *= jnp.where(jnp.sum(V * (1 + scattered((1, size)) / 2), axis=1) < 0, -1, 1)[:, None]

    _, errors, passed = pencil.residuals(values[: k + _EXTRA], V[: k + _EXTRA], rtol, k + _EXTRA)
    skew = lambda x: jnp.abs(x - indices.transpose(x)).max() > epsilon() ** 0.5 * jnp.abs(x).max()
    indefinite = (indices.diagonal_of(M[0])[problem.free] <= 0).any() | jnp.isnan(values).any()
    info = outcome(
        errors[:k].max(),
        (~jnp.isfinite(A[0]).all() | ~jnp.isfinite(M[0]).all(), Status.NOT_FINITE),
        (skew(A[0]) | skew(M[0]) | indefinite | unknowns.join(boundary).any(), Status.BAD_INPUT),
        (~(passed | problem.dense), Status.NOT_CONVERGED),
    )
    pairs = as_root((values[:k], V[:k]), _residual, _divide, (problem, A, M, values, V))
    values, X = poison(pairs, info.converged)
    return values, [unknowns.extend(x) for x in X], info


def _residual(pairs: tuple[Array, Rows], params: Any) -> tuple[Array, Rows]:
    return params[0].residual(*pairs)


def _divide(pairs: tuple[Array, Rows], params: Any, rhs: tuple[Array, Rows]) -> Any:
    fixed, A, M, values, V = stop_gradient(params)
    T = None if fixed.dense else fixed.preconditioner(A, M, shift_for(values))
    pencil, rtol = fixed.pencil(A[0], M[0]), fixed.solver.rtol
    # One array, since reverse mode needs every part of the right-hand side to be a tangent.
    join = lambda pair: jnp.column_stack(pair)
    split = lambda b: (b[:, 0], b[:, 1:])
    solve = lambda _, b: join(divide_pairs(pencil, values, V, T, rtol, *split(b)))
    matvec = lambda b: join(jax.jvp(params[0].residual, pairs, split(b))[1])
    return split(lax.custom_linear_solve(matvec, join(rhs), solve, symmetric=True))
