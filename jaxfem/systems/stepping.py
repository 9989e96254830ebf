"""Implicit time steps, each of them the root of a residual."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, PyTree

from jaxfem.core import (
    KEEP,
    checkpointed_scan,
    compiled,
    concrete,
    epsilon,
    float_dtype,
    nan_unless,
    stop_gradient,
    total,
    vary_alike,
)
from jaxfem.forms import Integral, is_symmetric
from jaxfem.linalg import (
    Affine,
    Info,
    LevelEntries,
    Prepared,
    Solver,
    Traits,
    Work,
    amended,
    first_fault,
)
from jaxfem.spaces import Values
from jaxfem.systems.constraints import Constraints
from jaxfem.systems.failure import Outcome, describe, input_faults
from jaxfem.systems.newton import MAXITER, Newton, tilts
from jaxfem.systems.nullspace import NullVectors
from jaxfem.systems.problem import Problem
from jaxfem.systems.residual import Rate, Residual
from jaxfem.systems.run import Run
from jaxfem.systems.schemes import Coefficients, Memory, Scheme

_ByWeights = Callable[[Array], Prepared]  # A step's matrix, from the weights of its rates.


def solve_in_time(
    forms: Sequence[list[Integral]],
    constraints: Constraints,
    run: Run,
    scheme: Scheme,
    solver: Solver | None,
    nullspace: NullVectors = (),
) -> Outcome[PyTree]:
    """`forms` are those of the scheme's rates, and then F."""
    integrals, stepper = [integral for form in forms for integral in form], None
    if constraints.structure.size:
        linear = all(integral.kernel.is_affine_in(-2) for integral in forms[-1])
        constant = linear and not any(integral.jacobian_uses_time() for integral in integrals)
        solves = 2 * len(run.times) if constant else 2
        traits = Traits(all(map(is_symmetric, forms)), solves=solves)
        stepper = _Stepper(
            Problem.of(integrals, constraints, solver, traits, nullspace),
            counts=tuple(map(len, forms)),
            newton=None if linear else Newton(np.int32(MAXITER), tilts(constraints)),
            constant=constant,
            one_matrix=scheme.has_one_matrix and run.has_equal_steps(),
        )
    result, info, failed = _march(stepper, run, scheme)

    def explain() -> str:
        cause = describe(info, integrals, constraints)
        return f"in the step to t = {concrete(failed):.6g}, {cause}"

    return Outcome(result, info, explain)


class _Past(NamedTuple):
    u: Values
    memory: Memory
    # In float32, the residual that rounding u has left. The next step makes up for it, or changes
    # under half of u's last digit would never add up.
    owed: Values
    weight: Float[Array, ""]  # Of the step that left it.


class _Step(NamedTuple):
    t0: Array
    t1: Array
    rates: list[Rate]
    lag: Array | None


class _Stepper(NamedTuple):
    problem: Problem  # Its residual has the integrals of each form in turn.
    counts: tuple[int, ...]
    newton: Newton | None  # None if F is linear.
    constant: bool  # Whether the matrices of all the forms are.
    one_matrix: bool  # Whether all steps are known to have the same weights.

    def forms(self) -> list[Residual]:
        whole, ends = self.problem.residual, itertools.accumulate(self.counts)
        return [
            whole._replace(summands=whole.summands[end - count : end])
            for count, end in zip(self.counts, ends)
        ]

    def posed(self, step: _Step, known: Values | None = None) -> Problem:
        *rated, F = self.forms()
        t = step.t1 if step.lag is None else (step.t1 + step.lag * step.t0) / (1 + step.lag)
        parts = [form.at_time(t, rate) for form, rate in zip(rated, step.rates)]
        summands = [s for part in [*parts, F.at_time(step.t1)] for s in part.summands]
        return self.problem._replace(residual=F._replace(summands=summands, known=known))

    def set_up(
        self, u0: Values, t0: Array, weights: Float[Array, "step form"]
    ) -> tuple["_Stepper", _ByWeights | None]:
        """What all steps share: the null space's border, and the matrix if that is constant."""
        if not self.constant and self.problem.nullspace is None:
            return self, None
        fixed, u0, t0, weights = stop_gradient((self, u0, t0, weights))
        *matrices, K = (form.at_time(t0).jacobian(u0) for form in fixed.forms())

        def entries(weights: Array) -> LevelEntries:
            return functools.reduce(lambda A, term: A.plus(*term), zip(weights, matrices), K)

        bordered = self._replace(problem=self.problem.bordered(entries(weights[0])))
        if not self.constant:
            return bordered, None

        @jax.jit
        def prepare(weights: Array) -> Prepared:
            step = _Step(t0, t0, [Rate(weight, u0, u0) for weight in weights], lag=None)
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

    def advance(
        self, past: _Past, step: _Step, g: Values, matrix: _ByWeights | None
    ) -> tuple[Values, Values, Info]:
        """The new values, what is owed after them, and how the solve ended."""
        loads, weights = [], lax.stop_gradient(jnp.stack([rate.weight for rate in step.rates]))
        if step.lag is not None:
            before = self.forms()[-1].at_time(step.t0).unrestricted(past.u)
            loads.append(jax.tree.map(lambda r: step.lag * r, before))
        if past.owed:
            share = lax.stop_gradient(jnp.minimum(weights[0] / past.weight, 1))
            loads.append(jax.tree.map(lambda r: share * r, past.owed))
        problem = self.posed(step, total(loads) if loads else None).fixing(g)
        fixed, u = stop_gradient((problem, past.u))
        dofmap, residual, prepared = fixed.dofmap, fixed.residual, None
        known = jnp.maximum(dofmap.sizes(u), dofmap.sizes(dofmap.g))
        if self.newton is not None:
            u, info, _ = self.newton.root(fixed, u, known=known)
            x = dofmap.restrict(u)
        else:
            prepared, x = matrix(weights) if matrix else fixed.prepare(None), dofmap.restrict(u)
            action, unused = residual.action(None), jnp.zeros_like(x)
            posed = Affine(lambda x: -residual(x), action, x, known, unused, has_first=np.False_)
            x, info, _ = fixed.solver.solve(prepared, posed)
        info = amended(fixed.judged(x, info, prepared), *input_faults(True, dofmap.g))
        x, converged = (checkpoint_name(value, KEEP) for value in (x, info.converged))
        owed = past.owed and dofmap.change(residual(x))
        return problem.solution(x, converged, prepared), owed, info


@functools.partial(compiled, small=0)  # However small the mesh, there may be many steps.
def _march(stepper: _Stepper | None, run: Run, scheme: Scheme) -> tuple[PyTree, Info, Array]:
    """The observations, how the run ended, and the time of the step that failed."""
    times, u0, v0 = jnp.asarray(run.times), run.u0, run.v0
    if len(times) == 1:
        info = first_fault(jnp.zeros(()), *run.faults())
        return nan_unless(run.first(), info.converged), info, times[0]
    if v0:  # Inertia would turn a jump in the first step into an oscillation.
        u0, *v0 = run.held(times[0], u0, *v0)
    coefficients = scheme.coefficients(run.lengths())
    weights = coefficients.weights[:, : len(stepper.counts) - 1 if stepper else None]
    stepper, matrix = stepper.set_up(u0, times[0], weights) if stepper else (None, None)

    def step(
        past: _Past, data: tuple[Array, Array, Array, Coefficients]
    ) -> tuple[_Past, tuple[PyTree, Info]]:
        t0, t1, weights, c = data
        new, owed, info = run.g(t1), past.owed, first_fault(jnp.zeros(()))
        if stepper:
            drifts = scheme.drifts(past.u, past.memory, c)
            rates = [Rate(weight, past.u, drift) for weight, drift in zip(weights, drifts)]
            new, owed, info = stepper.advance(past, _Step(t0, t1, rates, c.lag), new, matrix)
        memory = scheme.after(past.u, new, past.memory, c)
        return _Past(new, memory, owed, weights[0]), (run.observe(new, *memory[: len(v0)]), info)

    nothing = () if float_dtype() == np.float64 else jax.tree.map(jnp.zeros_like, u0)
    start = _Past(u0, scheme.start(u0, v0), owed=nothing, weight=weights[0, 0])
    data = times[:-1], times[1:], weights, coefficients
    later, infos = checkpointed_scan(step, vary_alike(start, times), data)[1]
    failed = jnp.argmin(infos.converged)
    residual = jnp.where(infos.converged.all(), infos.residual.max(), infos.residual[failed])
    work = Work(
        infos.work.method.max(), *(counts.sum(dtype=jnp.int32) for counts in infos.work[1:])
    )
    ending = Info(infos.converged[failed], residual, infos.status[failed], work)
    info = amended(ending, *run.faults())
    return run.stacked(later, info), info, times[failed + 1]
