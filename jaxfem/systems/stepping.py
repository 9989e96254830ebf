"""A run of implicit time steps.

Crank and Nicolson's scheme and Newmark's average the old and the new forces, so whatever has no
mass would ring for ever. It is therefore made consistent before the first step, and its rates and
multipliers are extrapolated from the middles of the steps, where they are right.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfem.core import (
    AnyArray,
    all_finite,
    all_true,
    checkpointed_scan,
    choose,
    compiled,
    concrete,
    stop_gradient,
    total,
    vary_alike,
)
from jaxfem.forms import Integral, acts_like_a_mass, is_symmetric
from jaxfem.linalg import AnySolver, Info, Status, Traits, Work, amended, first_fault
from jaxfem.spaces import Values
from jaxfem.systems.constraints import Constraints
from jaxfem.systems.failure import Outcome, describe
from jaxfem.systems.fallback import with_fallback
from jaxfem.systems.massless import has_mass, multipliers
from jaxfem.systems.newton import MAXITER, Newton, tilts
from jaxfem.systems.nullspace import NullVectors
from jaxfem.systems.problem import Problem
from jaxfem.systems.residual import Rate
from jaxfem.systems.run import Run
from jaxfem.systems.schemes import Coefficients, Memory, Scheme, mixture, surplus_for
from jaxfem.systems.sharing import padded_problem
from jaxfem.systems.stepper import ByWeights, Solved, Step, Stepper
from jaxfem.systems.summation import Compensated

# Steps in which no time passes, of the augmented Lagrangian method. Each brings what has mass back
# to its start by the factor λ Δt/2, or (ω Δt/2)². They use the matrix of the first true step.
_SETTLING = 2


def solve_in_time(
    forms: Sequence[list[Integral]],
    constraints: Constraints,
    run: Run,
    scheme: Scheme,
    solver: AnySolver | None,
    nullspace: NullVectors = (),
) -> Outcome[PyTree]:
    """`forms` are those of the scheme's rates, and then F."""
    count, integrals = len(constraints.parts), [integral for form in forms for integral in form]
    if constraints.structure.size:
        linear = all(integral.kernel.is_affine_in(-2) for integral in forms[-1])
        constant = linear and not any(integral.jacobian_uses_time() for integral in integrals)
        traits = Traits(all(map(is_symmetric, forms)), solves=2 * len(run.times) if constant else 2)
        ringing = multipliers(forms, count) if scheme.rings else (False,) * count
        terms = _with_times(forms, run, scheme, any(ringing))
        stepper = Stepper(
            Problem.of(terms, constraints, solver, traits, nullspace),
            counts=tuple(map(len, forms)),
            newton=None if linear else Newton(np.int32(MAXITER), tilts(constraints)),
            constant=constant,
            one_matrix=scheme.has_one_matrix and run.has_equal_steps(),
            multipliers=ringing,
            coupling=tuple(not all(map(acts_like_a_mass, own)) for own in forms[:-1]),
        )
        info, result, failed = with_fallback(
            functools.partial(_in_size_class, stepper, run, scheme), stepper.problem, constraints
        )
    else:
        info, result, failed = _march(None, run, scheme)

    def explain() -> str:
        cause = describe(info, integrals, constraints)
        return f"in the step to t = {concrete(failed):.6g}, {cause}"

    return Outcome(result, info, explain)


def _with_times(
    forms: Sequence[list[Integral]], run: Run, scheme: Scheme, ringing: bool
) -> list[Integral]:
    """A scheme that lags takes F at the start too, and the other forms between the run's times.

    Where multipliers ring, a velocity is mended with F's derivative in the time.
    """
    times: list[AnyArray | None] = [None] * len(forms)
    if scheme.rings or run.v0:
        times[-1] = None if ringing and run.v0 else run.times
    elif len(run.times) > 1:
        times = [run.times[1:]] * len(forms)
    return [i._replace(times=t) if i.timed else i for form, t in zip(forms, times) for i in form]


def _in_size_class(
    stepper: Stepper, run: Run, scheme: Scheme, problem: Problem
) -> tuple[Info, PyTree, Array]:
    problem, (own, newton) = padded_problem(problem, (run, stepper.newton), run.assemblies)
    info, result, failed = _march(stepper._replace(problem=problem, newton=newton), own, scheme)
    return info, result if own is run else run.observed(result, info.converged), failed


class _Interval(NamedTuple):
    """The data of one step."""

    t0: Array
    t1: Array
    length: Array
    reach: Array  # From its middle to its end, over the way from the last step's middle.
    c: Coefficients
    settling: Array  # How many steps of that kind are left, this one included.


class _Past(NamedTuple):
    u: Compensated
    v: list[Compensated]  # Empty if the equation is of first order.
    memory: Memory
    slopes: list[Values]  # The mean velocity of the last step, if there is a `v`.
    middles: dict[int, AnyArray]  # The multipliers in the middle of it.
    ok: Array


class _Marcher(NamedTuple):
    stepper: Stepper
    matrix: ByWeights | None
    run: Run
    scheme: Scheme
    masses: list[Values]  # For each rate's form, the values that it resists or that are fixed.

    def advance(self, past: _Past, now: _Interval) -> tuple[_Past, tuple[PyTree, Info]]:
        run, c, u, settling = self.run, now.c, past.u.value, now.settling > 0
        velocity = [own.value for own in past.v]
        g, *rates = run.given(now.t1)
        predicted, *others = self.scheme.drifts(u, velocity, past.memory, c)
        # u has the old Dirichlet values too, but they would cost each adjoint step another pass.
        gap = mixture((1, -1, -1), [g, run.given(now.t0)[0], predicted])

        # A support's acceleration comes from its true rates, and not from differences, which ring.
        inertial = _zeros(u)
        if velocity:
            wanted = surplus_for(mixture((1, -1), [*rates, *velocity]), past.memory, c)
            inertial = _where(run.fixed, mixture((1, -1), [wanted, gap]), inertial)
        drifts = [inertial, *(mixture((1, -1), [predicted, own]) for own in others)]
        if c.lag is not None:
            back = mixture((1, -1), [u, run.u0])
            start = _zeros(u), _zeros(u), [back] * len(drifts)
            predicted, gap, drifts = choose(settling, start, (predicted, gap, drifts))
        t = now.t1 if c.lag is None else (now.t1 + c.lag * now.t0) / (1 + c.lag)
        weighted = [
            Rate(w, drift) for w, drift in zip(c.weights, drifts[: len(self.stepper.counts) - 1])
        ]
        step = Step(t, now.t1, weighted, past.u.plus(predicted).value, self._old_forces(u, now))
        solved = self.stepper.solve(step, gap, u, self.matrix, past.ok)

        e = solved.problem.dofmap.values(solved.x)
        new, seen, info = self._after(
            past, now, solved, total([e, predicted]), total([e, inertial])
        )
        if c.lag is not None:
            needed = ~jnp.array([all_true(x) for x in self._resisted]).all()
            settled = past.u.plus(self._others(choose(needed, e, _zeros(e))))
            info = choose(settling & ~needed, first_fault(jnp.zeros(())), info)
            new = choose(settling, past._replace(u=settled), new)
        return new._replace(ok=past.ok & info.converged), (run.observe(new.u.value, *seen), info)

    def _old_forces(self, u: Values, now: _Interval) -> Values | None:
        """While settling, the forces on the masses are held. At first those alone are known."""
        if now.c.lag is None:
            return None
        forces = self.stepper.forms(now.t0)[-1].unrestricted(u)
        share, is_first = jnp.where(now.settling > 0, -1, now.c.lag), now.settling == _SETTLING
        return tuple(
            jnp.where(is_first & ~own, 0, share * r) for own, r in zip(self._resisted, forces)
        )

    def _after(
        self, past: _Past, now: _Interval, solved: Solved, change: Values, surplus: Values
    ) -> tuple[_Past, list[Values], Info]:
        """The state at the end of a true step, and the velocity that is seen there."""
        run, info, (g, *rates) = self.run, solved.info, self.run.given(now.t1)
        kicks, memory = self.scheme.after(change, surplus, past.memory, now.c)
        v = [own.plus(kick).holding(run.fixed, rates[0]) for own, kick in zip(past.v, kicks)]
        slopes = [mixture((1 / now.length,), [change]) for _ in v]
        seen = [
            _where(self.masses[0], own.value, _extrapolated(new, old, now.reach))
            for own, new, old in zip(v, slopes, past.slopes)
        ]
        if v and any(self.stepper.multipliers):
            mend = self._mended_rates(solved, past.u.plus(change).value, seen[0], now.t1)
            v, seen = [v[0].plus(self._others(mend))], [total([seen[0], self._others(mend)])]
            forces = mixture((1, -1), [mend, self._others(mend)])
            change = mixture((1, now.length / 2), [change, forces])
            finite = jnp.array(list(map(all_finite, mend))).all()
            info = amended(info, (info.converged & ~finite, Status.NOT_CONVERGED))

        u = past.u.value
        middles = {k: u[k] + change[k] / 2 for k in past.middles}
        ends = _extrapolated(middles, past.middles, now.reach)
        change = tuple(ends[k] - u[k] if k in ends else x for k, x in enumerate(change))
        new = past.u.plus(change).holding(run.fixed, g)
        new = new._replace(value=solved.problem.without_nullspace(new.value))
        return _Past(new, v, memory, slopes, middles, past.ok), seen, info

    def _mended_rates(self, solved: Solved, u: Values, v: Values, t: Array) -> Values:
        """What makes the velocity obey the constraints too, with its impulse, as in RATTLE."""
        problem, x, prepared, info = solved

        def forces(u: Values, t: Array) -> Values:
            return self.stepper.forms(t)[-1].unrestricted(u)

        rates = jax.jvp(forces, *vary_alike(((u, t), (v, jnp.ones_like(t)))))[1]
        missed = problem.dofmap.restrict(mixture((1, -1), [self._others(rates), rates]))
        mend = problem.solve_tangent(x, prepared, jnp.where(info.converged, missed, 0))
        return problem.dofmap.change(jnp.where(info.converged, mend, 0))

    def _others(self, values: Values) -> Values:
        """With zero for the multipliers."""
        return tuple(
            jnp.zeros_like(x) if own else x for own, x in zip(self.stepper.multipliers, values)
        )

    @property
    def _resisted(self) -> Values:
        return functools.reduce(functools.partial(jax.tree.map, jnp.logical_or), self.masses)


def _zeros(like: Values) -> Values:
    return tuple(map(jnp.zeros_like, like))


def _where(masks: Values, chosen: Values, other: Values) -> Values:
    return jax.tree.map(jnp.where, masks, chosen, other)


def _extrapolated(new: PyTree, old: PyTree, reach: Array) -> PyTree:
    return jax.tree.map(lambda new, old: new + reach * (new - old), new, old)


@functools.partial(compiled, small=0)  # However small the mesh, there may be many steps.
def _march(stepper: Stepper | None, run: Run, scheme: Scheme) -> tuple[Info, PyTree, Array]:
    """How the run ended, the observations, and the time of the step that failed."""
    run = run.started()
    times, u0 = jnp.asarray(run.times), run.u0
    if stepper is None or len(times) == 1:
        info = first_fault(jnp.zeros(()), *run.faults())
        later = jax.lax.map(lambda t: run.observe(*run.given(t)), times[1:])
        return info, run.stacked(later, info), times[0]
    lengths = run.lengths()
    c, count = scheme.coefficients(lengths), len(stepper.counts) - 1
    stepper, matrix = stepper.set_up(u0, times[0], c.weights[:, :count])
    reach = jnp.append(0, lengths[1:] / (lengths[1:] + lengths[:-1]))
    data = _Interval(times[:-1], times[1:], lengths, reach, c, jnp.zeros(len(lengths), jnp.int32))

    masses, extra = [], 0 if c.lag is None else _SETTLING
    if extra:
        free = stepper.problem.dofmap.split(jnp.asarray(stepper.problem.dofmap.free))
        found = map(
            has_mass, stop_gradient(stepper).forms(stop_gradient(times[0])), stepper.coupling
        )
        masses = [tuple(x | ~moves for x, moves in zip(own, free)) for own in found]
        before = jax.tree.map(lambda x: jnp.repeat(x[:1], extra, axis=0), data)
        before = before._replace(t1=before.t0, settling=jnp.arange(extra, 0, -1, jnp.int32))
        data = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), before, data)

    start = _Past(
        Compensated.of(u0),
        list(map(Compensated.of, run.v0)),
        scheme.start(u0),
        slopes=list(map(_zeros, run.v0)),
        middles={k: u0[k] for k, own in enumerate(stepper.multipliers) if own},
        ok=jnp.array(True),
    )
    advance = _Marcher(stepper, matrix, run, scheme, masses).advance
    later, infos = checkpointed_scan(advance, vary_alike(start, times), data)[1]

    failed = jnp.argmin(infos.converged)
    residual = jnp.where(infos.converged.all(), infos.residual.max(), infos.residual[failed])
    work = Work(
        infos.work.method.max(), *(counts.sum(dtype=jnp.int32) for counts in infos.work[1:])
    )
    ending = Info(infos.converged[failed], residual, infos.status[failed], work)
    info = amended(ending, *run.faults())
    return info, run.stacked(jax.tree.map(lambda x: x[extra:], later), info), data.t1[failed]
