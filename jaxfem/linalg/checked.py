"""The one linear solve. Whatever the method, its answer is judged by an estimate of its error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfem.core import AnyArray, Room, all_finite, nan_unless, vary_alike, when
from jaxfem.linalg.accuracy import Balance, Fields, rtol_or_default
from jaxfem.linalg.correction import (
    Correction,
    Prepared,
    Request,
    correct,
    is_swamped,
    may_go_matrix_free,
)
from jaxfem.linalg.custom import plan_for
from jaxfem.linalg.defaults import Choice, Traits, choose_solver
from jaxfem.linalg.ell import Operator, Vector, fill
from jaxfem.linalg.iterative_refinement import Affine, refine_solution
from jaxfem.linalg.krylov.library import library_plan
from jaxfem.linalg.krylov.plans import Krylov, KrylovPlan, stopping_after
from jaxfem.linalg.layout import Border, Indices, Layout
from jaxfem.linalg.matrix import LevelEntries, Matrix
from jaxfem.linalg.singularity import Suspects
from jaxfem.linalg.solver import AnySolver, Plan, check_solver
from jaxfem.linalg.status import Info, Method, Status, Work, amended


class Route(NamedTuple):
    """How a solution was found, and so how to correct it."""

    fell_back: Array
    matrix_free: Array  # See `Request`.


class Solution(NamedTuple):
    """`x` is meaningless unless it converged."""

    x: Vector
    info: Info
    route: Route


class CheckedSolver(NamedTuple):
    """The plans for one layout, and the judge of their work."""

    choice: Choice
    rtol: Float[AnyArray, ""]
    indices: Indices
    fields: Fields
    suspects: Suspects | None
    symmetric: bool
    derivative_rtol: Float[AnyArray, ""] | None = None  # If it is not `rtol`.

    @staticmethod
    def of(
        solver: AnySolver | None,
        traits: Traits,
        layout: Layout,
        fields: Fields,
        enough: float = 0.0,
    ) -> "CheckedSolver":
        """The named solver alone or, with none, the default and its fallback.

        For a derivative, an iteration with no `rtol` of the user's may stop at `enough`.
        """
        if solver is None:
            choice = choose_solver(layout, traits)
        elif (plan := library_plan(solver, layout)) is not None:
            choice = Choice(plan)
        else:
            choice = Choice(plan_for(check_solver(solver, "solver"), layout, exact=True))
        given = solver.rtol if isinstance(solver, Krylov) else None
        rtol = rtol_or_default(given)
        may_stop = isinstance(choice.plan, KrylovPlan) and given is None and enough > rtol
        rough = rtol_or_default(enough) if may_stop else None
        return CheckedSolver(choice, rtol, layout.indices, fields, None, layout.symmetric, rough)

    def padded(self, room: Room) -> "CheckedSolver":
        plan, patience, fallback = self.choice
        indices = self.indices.padded(room)
        block = len(self.fields.labels) // len(self.indices.diagonal)
        return self._replace(
            choice=Choice(room.fill(plan), patience, room.fill(fallback)),
            indices=indices,
            fields=self.fields.padded(block * len(indices.diagonal)),
            suspects=room.fill(self.suspects),
        )

    @property
    def plan(self) -> Plan:
        return self.choice.plan

    @property
    def finds_singular(self) -> bool:
        """Whether it can do without `suspects`."""
        return self.plan.method in (Method.DENSE, Method.DIRECT)

    @property
    def needs_coarse(self) -> bool:
        return self.plan.needs_coarse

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
        inverse = self.plan.prepare(A)
        singular |= inverse.found_null_vector
        flags = singular, symmetric, is_swamped(A, inverse)
        return Prepared(A, balance, inverse, *vary_alike(flags, A.entries))

    def solve(self, prepared: Prepared, equations: Affine, transpose: bool = False) -> Solution:
        """With `transpose`, the equations are those of Aᵀ."""
        finite = all_finite(prepared.A.entries)

        def refined(plan: Plan, own: Prepared, wanted: Array) -> Solution:
            own = own.transposed() if transpose else own
            return _refined(own, equations, self.rtol, plan.method, wanted)

        wanted = finite & ~prepared.singular
        found = refined(self.plan, self._impatient(prepared), wanted)
        if (fallback := self.choice.fallback) is not None:
            first, info = found, found.info
            failed = wanted & ~info.converged & (info.status != Status.NOT_FINITE)

            def again() -> Solution:
                x, second, route = refined(fallback, _prepared_by(fallback, prepared), failed)
                second = second._replace(work=info.work.then(second.work))
                return Solution(x, second, route._replace(fell_back=failed))

            found = when(failed, again, first)
        faults = (~finite, Status.NOT_FINITE), (prepared.singular, Status.SINGULAR)
        return found._replace(info=amended(found.info, *faults))

    def correct(
        self, prepared: Prepared, request: Request, action: Operator, fell_back: Array
    ) -> Correction:
        """One more correction, by the method that found a solution."""
        if (fallback := self.choice.fallback) is None:
            return correct(self._impatient(prepared), request, action)
        idle = request._replace(r=jnp.where(fell_back, 0, request.r))
        return when(
            fell_back,
            lambda: correct(_prepared_by(fallback, prepared), request, action),
            correct(self._impatient(prepared), idle, action),
        )

    def _impatient(self, prepared: Prepared) -> Prepared:
        if self.choice.patience is None:
            return prepared
        return prepared._replace(inverse=stopping_after(self.choice.patience, prepared.inverse))

    def differentiable_solve(
        self, prepared: Prepared, matvec: Operator, action: Operator, b: Vector
    ) -> Vector:
        """NaN on failure. A's derivatives come from `matvec`, and `action` is it, unstored."""
        own = self if self.derivative_rtol is None else self._replace(rtol=self.derivative_rtol)
        if self.choice.fallback is None:  # The host sees no failure here.
            own = own._replace(choice=Choice(self.plan))

        def solve(product: Operator, b: Vector, transpose: bool = False) -> Vector:
            # Unless XLA folds these zeros in, it reuses the kernels of the first solve.
            known = lax.optimization_barrier(jnp.zeros(self.fields.number))
            equations = Affine(product, b, known)
            found = own.solve(prepared, equations, transpose)
            return nan_unless(found.x, found.info.converged)

        def solve_transposed(_: Operator, b: Vector) -> Vector:
            if self.symmetric:
                return solve(action, b)
            return solve(lambda y: jax.vjp(action, 0 * y)[1](y)[0], b, transpose=True)

        return lax.custom_linear_solve(matvec, b, lambda _, b: solve(action, b), solve_transposed)


def _prepared_by(fallback: Plan, prepared: Prepared) -> Prepared:
    """Anew for each solve, so that a program that never asks touches none of that memory."""
    return prepared._replace(inverse=fallback.prepare(prepared.A), swamped=jnp.array(False))


def _refined(
    prepared: Prepared, equations: Affine, rtol: AnyArray, method: Method, wanted: Array
) -> Solution:
    x, info, matrix_free = refine_solution(prepared, equations, rtol, wanted)
    info = info._replace(work=Work.none().then(info.work._replace(method=jnp.int32(method))))
    return Solution(x, info, Route(jnp.array(False), matrix_free))
