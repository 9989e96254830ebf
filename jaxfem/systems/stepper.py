"""One implicit time step, as the root of a residual.

Its unknown is not u, but what u gains beyond the scheme's prediction. So a change that is small
beside u keeps its digits, and so do the velocity and the acceleration that follow from it.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from jaxfem.core import KEEP, epsilon, nan_unless, stop_gradient
from jaxfem.linalg import Affine, Info, LevelEntries, Prepared, Vector, amended
from jaxfem.spaces import Values
from jaxfem.systems.failure import input_faults
from jaxfem.systems.newton import Newton
from jaxfem.systems.problem import Problem
from jaxfem.systems.residual import Rate, Residual

ByWeights = Callable[[Array], Prepared]  # A step's matrix, from the weights of its rates.


class Step(NamedTuple):
    """The equations Σ form(rate, v) + F(predicted + e, v) + known = 0, for e."""

    t_rates: Array  # The time at which the forms of the rates are taken.
    t: Array
    rates: list[Rate]
    predicted: Values
    known: Values | None = None


class Solved(NamedTuple):
    """A step's root. It is zero if the solve failed, so that no NaN enters a derivative."""

    problem: Problem
    x: Vector
    prepared: Prepared | None
    info: Info


class Stepper(NamedTuple):
    problem: Problem  # Its residual has the integrals of each form in turn.
    counts: tuple[int, ...]
    newton: Newton | None  # None if F is linear.
    constant: bool  # Whether the matrices of all the forms are.
    one_matrix: bool  # Whether all steps are known to have the same weights.
    multipliers: tuple[bool, ...]  # For each space, whether it is one that the scheme lets ring.
    coupling: tuple[bool, ...]  # For each rate's form, whether it may also couple components.

    def forms(self, t: Array) -> list[Residual]:
        whole, ends = self.problem.residual, itertools.accumulate(self.counts)
        return [
            whole._replace(summands=whole.summands[end - count : end]).at_time(t)
            for count, end in zip(self.counts, ends)
        ]

    def posed(self, step: Step) -> Problem:
        parts = [form.of_rate(r) for form, r in zip(self.forms(step.t_rates), step.rates)]
        F = self.forms(step.t)[-1].of_rate(Rate(jnp.ones(()), step.predicted))
        summands = [summand for part in [*parts, F] for summand in part.summands]
        return self.problem._replace(residual=F._replace(summands=summands, known=step.known))

    def set_up(
        self, u0: Values, t0: Array, weights: Float[Array, "step form"]
    ) -> tuple["Stepper", ByWeights | None]:
        """What all steps share: the null space's border, and the matrix if that is constant."""
        if not self.constant and self.problem.nullspace is None:
            return self, None
        fixed, u0, t0, weights = stop_gradient((self, u0, t0, weights))
        *matrices, K = (form.jacobian(u0) for form in fixed.forms(t0))

        def entries(weights: Array) -> LevelEntries:
            return functools.reduce(lambda A, term: A.plus(*term), zip(weights, matrices), K)

        bordered = self._replace(problem=self.problem.bordered(entries(weights[0])))
        if not self.constant:
            return bordered, None

        @jax.jit
        def prepare(weights: Array) -> Prepared:
            step = Step(t0, t0, [Rate(weight, u0) for weight in weights], u0)
            return stop_gradient(bordered).posed(step).prepare(None, entries(weights))

        # Most runs have the same weights throughout, but for the first step.
        usual = weights[jnp.argsort(weights[:, 0])[len(weights) // 2]]
        shared = prepare(usual)
        if self.one_matrix:  # A `cond` would copy the factors at every step.
            return bordered, lambda _: shared

        def matrix(weights: Array) -> Prepared:
            same = (jnp.abs(weights - usual) <= 8 * epsilon() * usual).all()
            return lax.cond(same, lambda: shared, lambda: prepare(weights))

        return bordered, matrix

    def solve(
        self, step: Step, g: Values, last: Values, matrix: ByWeights | None, wanted: Array
    ) -> Solved:
        """`g` has the Dirichlet values of e, and `last` is u before the step."""
        problem = self.posed(step).fixing(g)
        fixed, last, step = stop_gradient((problem, last, step))
        dofmap, residual, prepared = fixed.dofmap, fixed.residual, None
        known = jnp.maximum(dofmap.sizes(last), dofmap.sizes(dofmap.g))
        if self.newton is not None:
            guess = nan_unless(jax.tree.map(jnp.subtract, last, step.predicted), wanted)
            e, info, _ = self.newton.root(fixed, guess, known=known)
            x = dofmap.restrict(e)
        else:
            weights = jnp.stack([rate.weight for rate in step.rates])
            prepared = matrix(weights) if matrix else fixed.prepare(None)
            # The load is found once, so that its rounding is the same in every correction.
            load = nan_unless(-residual(0 * dofmap.restrict(last)), wanted)
            carried = prepared.load_on(dofmap.restrict(last), action := residual.action(None))
            x, info, _ = fixed.solver.solve(prepared, Affine(action, load, known, carried=carried))
        info = amended(fixed.judged(x, info, prepared), *input_faults(True, dofmap.g))
        x, converged = (checkpoint_name(value, KEEP) for value in (x, info.converged))
        root = problem.differentiable(x, converged, prepared)
        return Solved(problem, root, prepared, info._replace(converged=converged))
