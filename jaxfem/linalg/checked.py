"""The one linear solve. Whatever the method, its answer is judged by an estimate of its error."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfem.core import AnyArray, all_finite, epsilon, nan_unless, vary_alike, while_loop
from jaxfem.linalg.accuracy import Balance, Fields, rtol_or_default
from jaxfem.linalg.correction import Prepared, Route, correct, may_go_matrix_free
from jaxfem.linalg.custom import plan_for
from jaxfem.linalg.defaults import Traits, default_plans
from jaxfem.linalg.ell import Operator, Vector, fill
from jaxfem.linalg.iterative_refinement import Affine, refine_solution
from jaxfem.linalg.krylov.plans import Iteration, Krylov, KrylovPlan
from jaxfem.linalg.layout import Border, Indices, Layout, scattered
from jaxfem.linalg.matrix import LevelEntries, Matrix
from jaxfem.linalg.singularity import Suspects
from jaxfem.linalg.solver import Plan, Solver, check_solver
from jaxfem.linalg.status import Info, Method, Status, amended, first_fault


class Solution(NamedTuple):
    """`x` is meaningless unless it converged."""

    x: Vector
    info: Info
    route: Route


class _Search(NamedTuple):
    solution: Solution
    probing: Array
    done: Array


class CheckedSolver(NamedTuple):
    """Plans for one layout, each tried if the one before it fails, and the judge of their work."""

    plans: list[Plan]
    rtol: Float[AnyArray, ""]
    indices: Indices
    fields: Fields
    suspects: Suspects | None
    symmetric: bool
    derivative_rtol: Float[AnyArray, ""] | None = None  # If it is not `rtol`.

    @staticmethod
    def of(
        solver: Solver | None, traits: Traits, layout: Layout, fields: Fields, enough: float = 0.0
    ) -> "CheckedSolver":
        """The named solver alone or, with none, the default and its fallback.

        For a derivative, an iteration with no `rtol` of the user's may stop at `enough`.
        """
        if solver is None:
            plans = default_plans(layout, traits)
        else:
            plans = [plan_for(check_solver(solver, "solver"), layout, exact=True)]
        given = solver.rtol if isinstance(solver, Krylov) else None
        rtol = rtol_or_default(given)
        may_stop = isinstance(plans[0], KrylovPlan) and given is None and enough > rtol
        rough = rtol_or_default(enough) if may_stop else None
        return CheckedSolver(plans, rtol, layout.indices, fields, None, layout.symmetric, rough)

    @property
    def finds_singular(self) -> bool:
        """Whether it can do without `suspects`."""
        return self.plans[0].method in (Method.DENSE, Method.BANDED, Method.DIRECT)

    @property
    def needs_coarse(self) -> bool:
        return self.plans[0].needs_coarse

    def method_at(self, position: Array) -> Array:
        return jnp.array([plan.method for plan in self.plans], jnp.int32)[position]

    def matrix(self, levels: LevelEntries, border: Border | None = None) -> tuple[Matrix, Balance]:
        ell = fill(self.indices.tiers, levels.fine)
        balance = Balance.of(ell, self.fields)
        A = Matrix(
            self.indices, levels.fine, ell, levels.coarse, balance.units(), border, levels.parts
        )
        return A, balance

    def prepare(self, levels: LevelEntries, border: Border | None, action: Operator) -> Prepared:
        """`action` is the product with the matrix as the form computes it, free of its rounding."""
        (A, balance), singular = self.matrix(levels, border), jnp.array(False)
        if self.suspects is not None and border is None:
            singular = self.suspects.include_null_vector(A, balance.terms.sum(0), action)
        symmetric = jnp.array(self.symmetric)
        if may_go_matrix_free() and not self.symmetric:  # Nothing else asks.
            symmetric = A.is_symmetric()
        inverses = [plan.prepare(A) for plan in self.plans]
        singular |= inverses[0].found_null_vector
        return Prepared(A, balance, inverses, *vary_alike((singular, symmetric), A.entries))

    def solve(self, prepared: Prepared, equations: Affine) -> Solution:
        improve = functools.partial(correct, prepared, action=equations.action)
        last, factorises = len(self.plans) - 1, not isinstance(prepared.inverses[-1], Iteration)
        accelerate = may_go_matrix_free() and factorises

        def attempt(search: _Search) -> _Search:
            """Solve with one method, or put a solution that it doubts to the test."""
            old, probing, done = search
            method, posed = old.route.method, _probe(equations, prepared.balance, old.x, probing)
            new = refine_solution(
                posed, improve, prepared.balance, method, self.rtol, accelerate, ~done
            )
            failed = ~new.info.converged & (new.info.status != Status.NOT_FINITE)
            singular = failed & (probing | (new.doubtful & factorises & (method == last)))
            info = amended(new.info, (singular, Status.SINGULAR))
            work = old.info.work.then(info.work._replace(method=self.method_at(method)))
            residual = jnp.where(probing, old.info.residual, info.residual)
            info = info._replace(residual=residual, work=work)
            another = failed & (method < last)
            test = new.info.converged & new.doubtful & ~probing
            route = new.route._replace(method=method + another)
            solution = Solution(jnp.where(probing, old.x, new.x), info, route)
            return _Search(solution, probing=test, done=~(another | test))

        finite, no = all_finite(prepared.A.entries), jnp.array(False)
        route = Route(method=jnp.int32(0), matrix_free=no)
        untried = Solution(equations.start, first_fault(jnp.full((), jnp.nan)), route)
        start = _Search(untried, probing=no, done=~finite | prepared.singular)
        end = while_loop(lambda search: ~search.done, attempt, vary_alike(start, equations.first))
        faults = (~finite, Status.NOT_FINITE), (prepared.singular, Status.SINGULAR)
        return end.solution._replace(info=amended(end.solution.info, *faults))

    def differentiable_solve(
        self, prepared: Prepared, matvec: Operator, action: Operator, b: Vector
    ) -> Vector:
        """NaN on failure. A's derivatives come from `matvec`, and `action` is it, unstored."""
        own = self if self.derivative_rtol is None else self._replace(rtol=self.derivative_rtol)

        def solve(prepared: Prepared, product: Operator, b: Vector) -> Vector:
            found = own.solve(prepared, Affine.of(product, b, jnp.zeros(self.fields.number)))
            return nan_unless(found.x, found.info.converged)

        def solve_transposed(_: Operator, b: Vector) -> Vector:
            if self.symmetric:
                return solve(prepared, action, b)
            return solve(prepared.transposed(), lambda y: jax.vjp(action, 0 * y)[1](y)[0], b)

        return lax.custom_linear_solve(
            matvec, b, lambda _, b: solve(prepared, action, b), solve_transposed
        )


def _probe(equations: Affine, balance: Balance, x: Vector, probing: Array) -> Affine:
    """If `probing`, the equations with a random load added, to be solved from their solution x.

    The load drives every mode. So refinement fails on it if the system is singular, or has a mode
    that rounding holds in place, even where a user's own load passes.
    """

    def random_load() -> Vector:
        yardstick = balance.yardstick(x, equations.known)
        size = jnp.where(yardstick.natural.any(), yardstick.natural.max(), 1)
        load = epsilon() ** 0.5 * size * balance.equation_sizes(yardstick) * scattered(x.shape)
        return load if balance.fields.free is None else jnp.where(balance.fields.free, load, 0)

    return equations._replace(
        residual=lambda y: equations.residual(y) + jnp.where(probing, random_load(), 0),
        start=jnp.where(probing, x, equations.start),
        has_first=equations.has_first & ~probing,
        forcing=jnp.where(probing, 0, equations.forcing),
    )
