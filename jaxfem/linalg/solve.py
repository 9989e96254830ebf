"""The one linear solve. Whatever the method, its answer is checked against the matrix."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfem.core.arrays import all_finite, divide, epsilon, float_dtype, plain_norm, poison
from jaxfem.core.compiled import compiled, vary_alike, while_loop
from jaxfem.linalg.dense import DENSE_LIMIT, Dense
from jaxfem.linalg.direct import Direct
from jaxfem.linalg.ell import Entries, Matrix, Vector, fill
from jaxfem.linalg.krylov import Krylov, default_rtol
from jaxfem.linalg.layout import Border, Indices, Layout, products, reciprocal
from jaxfem.linalg.singularity import Suspects
from jaxfem.linalg.status import Info, Status, outcome

Solver = Krylov | Direct
_PASSES = 4
_BEFORE_FALLBACK = 300


class Prepared(NamedTuple):
    """One matrix, ready to be solved with any number of right-hand sides."""

    entries: Entries
    A: Matrix
    border: Border | None
    states: list[Any]
    singular: Array


class LinearSolver(NamedTuple):
    """Methods for one layout, each tried if the one before it fails."""

    indices: Indices
    methods: list[Any]
    suspects: Suspects | None
    symmetric: bool

    @property
    def needs_coarse(self) -> bool:
        return self.methods[0].needs_coarse

    @property
    def rtol(self) -> Array:
        return self.methods[0].rtol

    def loosened(self, rtol: float) -> "LinearSolver":
        methods = [m._replace(rtol=jnp.maximum(m.rtol, rtol)) for m in self.methods]
        return self._replace(methods=methods)

    def prepare(self, matrices: Sequence[Entries], border: Border | None = None) -> Prepared:
        """`matrices` are the entries on the layout and, if it is needed, on its coarse one."""
        A = fill(self.indices.tiers, matrices[0])
        singular = jnp.array(False)
        if self.suspects is not None and border is None:
            singular = self.suspects.include_null_vector(*products(A, None))
        states = [method.prepare(matrices, border) for method in self.methods]
        return Prepared(matrices[0], A, border, states, singular)

    def solve(self, prepared: Prepared, b: Vector, transpose: bool = False) -> tuple[Vector, Info]:
        """The solution and how it went. The solution is meaningless unless it converged."""
        return self._solve(prepared, b, transpose and not self.symmetric)

    @compiled  # So that the forward and the adjoint solve are traced once.
    def _solve(self, prepared: Prepared, b: Vector, transpose: bool) -> tuple[Vector, Info]:
        entries, matrix, border, states, singular = prepared
        if transpose:
            matrix = fill(self.indices.tiers, self.indices.transpose(entries))
        A, bound = products(matrix, border)
        size = jnp.abs(b).max()
        # Varying like the matrix under `shard_map`, as JAX's solvers need of their vectors.
        b = vary_alike(divide(b, size), entries)
        finite = all_finite(b) & all_finite(entries)
        rows = reciprocal(bound(jnp.ones_like(b)) if border else abs(matrix).row_sums())
        judge = functools.partial(_judge, b, A, bound, divide(rows, jnp.abs(rows * b).max()))
        x, best = 0 * b, _Verdict(b, size * jnp.inf, 0 * size, size == 0, singular)
        for method, state in zip(self.methods, states):
            attempt = method.attempt(state, A, border, transpose)
            x, best = _refine(attempt, judge, method, b, x, best, finite & ~singular)
        return x * size, outcome(
            divide(plain_norm(best.residual), plain_norm(b)),
            (~finite, Status.NOT_FINITE),
            (best.singular, Status.SINGULAR),
            (~best.converged, Status.NOT_CONVERGED),
        )

    def divide(self, prepared: Prepared, matvec: Callable[[Vector], Vector], b: Vector) -> Vector:
        """A differentiable solve that is NaN on failure. Derivatives of A come from `matvec`."""

        def solve(transpose: bool, _: Any, b: Vector) -> Vector:
            x, info = self.solve(prepared, b, transpose)
            return poison(x, info.converged)

        both = [functools.partial(solve, transpose) for transpose in (False, True)]
        return lax.custom_linear_solve(matvec, b, *both)


class _Verdict(NamedTuple):
    residual: Vector
    excess: Array  # The residual over what is allowed.
    wanted: Array  # The factor by which another pass should reduce it.
    converged: Array
    singular: Array


def _judge(b: Vector, A: Any, bound: Any, rows: Vector, x: Vector, rtol: Array) -> _Verdict:
    """Allow `rtol`, plus the rounding in A x, without which float32 could never pass.

    `rows` balances the equations. The largest entries of `b` and of `rows * b` are one.
    """
    norm = plain_norm
    r, rounding = b - A(x), epsilon() * bound(x)
    excess = norm(r) / (rtol * norm(b) + 10 * norm(rounding))
    # A few huge rows must not hide the residual of all the others.
    balanced = norm(rows * r) / (100 * (rtol * norm(rows * b) + 10 * norm(rows * rounding)))
    worst = jnp.maximum(excess, balanced)
    # Where rounding alone is as large as the right-hand side, the answer has no correct digit.
    singular = 2 * norm(rows * rounding) > norm(rows * b)
    return _Verdict(r, excess, 0.1 / worst, (worst <= 1) & ~singular, singular)


def _refine(
    attempt: Any, judge: Any, method: Any, b: Vector, x: Vector, last: _Verdict, possible: Array
) -> tuple[Vector, _Verdict]:
    """Unless `last` has converged, solve from zero, and then for the true residual as needed.

    It is a loop so that, under `vmap`, it is skipped unless some member of the batch needs it.
    """

    def go_on(state: tuple[Any, Vector, _Verdict]) -> Array:
        count, _, verdict = state
        # A residual far from the goal means that `maxiter` ran out, and that is final.
        nearly = (verdict.excess < method.drift) & ~verdict.singular & (count < _PASSES)
        return possible & ~verdict.converged & ((count == 0) | nearly)

    def step(state: tuple[Any, Vector, _Verdict]) -> tuple[Any, Vector, _Verdict]:
        count, x, verdict = state
        first = count == 0
        r = jnp.where(go_on(state), jnp.where(first, b, verdict.residual), 0)
        size = jnp.abs(r).max()
        change, singular = attempt(divide(r, size), jnp.where(first, method.rtol, verdict.wanted))
        x = jnp.where(first, 0, x) + size * change
        verdict = judge(x, method.rtol)
        singular |= verdict.singular
        return (
            count + 1,
            x,
            verdict._replace(converged=verdict.converged & ~singular, singular=singular),
        )

    return while_loop(go_on, step, (jnp.int32(0), x, last))[1:]


def plan_solver(
    layout: Layout,
    solver: Solver | None,
    default: Solver,
    *,
    fallback: bool = True,
    regular: bool = False,
    symmetric: bool = False,
) -> LinearSolver:
    """The named solver alone. With none: dense if small, else `default` and then `Direct()`.

    A caller that knows its matrix to be `regular` or `symmetric` saves the work of finding out.
    """
    methods: list[Any]
    if solver is not None:
        methods = [check_solver(solver)._plan(layout)]
    elif layout.num_dofs <= DENSE_LIMIT:
        methods = [Dense(layout.indices, np.asarray(default_rtol(), float_dtype()))]
    elif fallback and isinstance(default, Krylov):
        first = dataclasses.replace(default, maxiter=_BEFORE_FALLBACK)
        methods = [first._plan(layout), Direct()._plan(layout)]
    else:
        methods = [default._plan(layout)]
    return LinearSolver(
        layout.indices, methods, None if regular else Suspects.of(layout), symmetric
    )


def check_solver(solver: Any) -> Solver:
    if not isinstance(solver, Solver):
        raise TypeError(
            "solver must be fem.CG(), fem.BiCGStab(), fem.GMRES() or fem.Direct(), but is "
            f"{solver!r}."
        )
    return solver
