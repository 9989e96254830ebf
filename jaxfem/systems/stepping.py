"""Time steps for m(du/dt, v) + F(u, v) = 0, each of them the root of a residual."""

import functools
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
    AnyArray,
    Staged,
    as_float,
    checkpointed_scan,
    compiled,
    concrete,
    epsilon,
    float_dtype,
    nan_unless,
    stage,
    stop_gradient,
    total,
    vary_alike,
)
from jaxfem.forms import Integral, is_symmetric
from jaxfem.linalg import Affine, Info, Prepared, Solver, Traits, Work, amended, first_fault
from jaxfem.spaces import Values
from jaxfem.systems.constraints import Constraints
from jaxfem.systems.failure import Outcome, describe, input_faults
from jaxfem.systems.newton import MAXITER, Newton, tilts
from jaxfem.systems.nullspace import NullVectors
from jaxfem.systems.problem import Problem
from jaxfem.systems.residual import Rate, Residual

SCHEMES = ("backward_euler", "crank_nicolson", "bdf2")
_ByWeight = Callable[[Array], Prepared]  # A step's matrix, from the weight of its rate.


def solve_in_time(
    inertia: list[Integral],
    forces: list[Integral],
    constraints: Constraints,
    u0: Values,
    times: Float[AnyArray, " time"],
    scheme: str,
    observe: Callable[[Values], PyTree],
    solver: Solver | None,
    nullspace: NullVectors,
) -> Outcome[PyTree]:
    integrals, stepper = inertia + forces, None
    if constraints.structure.size:
        linear = all(integral.kernel.is_affine_in(-2) for integral in forces)
        constant = linear and not any(integral.jacobian_uses_time() for integral in integrals)
        symmetric = is_symmetric(inertia) and is_symmetric(forces)
        traits = Traits(symmetric, solves=2 * len(times) if constant else 2)
        stepper = _Stepper(
            Problem.of(integrals, constraints, solver, traits, nullspace),
            num_inertial=len(inertia),
            theta=0.5 if scheme == "crank_nicolson" else 1.0,
            newton=None if linear else Newton(np.int32(MAXITER), tilts(constraints.parts)),
            constant=constant,
            equal_steps=_has_equal_steps(times, scheme),
        )
    g = stage(constraints.values, as_float(0, "t"))
    result, info, failed = _march(stepper, g, stage(observe, u0), u0, times, scheme)

    def explain() -> str:
        cause = describe(info, integrals, constraints)
        return f"in the step to t = {concrete(failed):.6g}, {cause}"

    return Outcome(result, info, explain)


class _Past(NamedTuple):
    u: Values
    older: Values  # Empty unless the scheme needs it.
    # In float32, the residual that rounding u has left. The next step makes up for it, or changes
    # under half of u's last digit would never add up.
    owed: Values
    weight: Float[Array, ""]  # Of the step that left it.


class _Stepper(NamedTuple):
    """A step is the root of m(rate, v) + theta F(u, v) + what is known."""

    problem: Problem  # Its residual has the integrals of m, and then those of F.
    num_inertial: int
    theta: float
    newton: Newton | None  # None if F is linear.
    constant: bool  # Whether the matrices of m and F are.
    equal_steps: bool  # Whether all are known to have one weight.

    def parts(self) -> tuple[Residual, Residual]:
        whole, k = self.problem.residual, self.num_inertial
        m, F = whole.summands[:k], whole.summands[k:]
        return whole._replace(summands=m), whole._replace(summands=F)

    def step(self, t0: Array, t1: Array, rate: Rate, known: Values | None = None) -> Problem:
        m, F = self.parts()
        m, F = m.at_time(t0 + self.theta * (t1 - t0), rate=rate), F.at_time(t1, self.theta)
        residual = m._replace(summands=[*m.summands, *F.summands], known=known)
        return self.problem._replace(residual=residual)

    def set_up(self, u0: Values, t0: Array, weights: Array) -> tuple["_Stepper", _ByWeight | None]:
        """What all steps share: the null space's border, and the matrix if that is constant."""
        if not self.constant and self.problem.nullspace is None:
            return self, None
        fixed, u0, t0, weights = stop_gradient((self, u0, t0, weights))
        m, F = fixed.parts()
        M, K = m.at_time(t0).jacobian(None), F.at_time(t0, self.theta).jacobian(u0)
        bordered = self._replace(problem=self.problem.bordered(K.plus(weights[0], M)))
        if not self.constant:
            return bordered, None

        @jax.jit
        def prepare(weight: Array) -> Prepared:
            step = stop_gradient(bordered).step(t0, t0, Rate(weight, u0, u0))
            return step.prepare(None, K.plus(weight, M))

        # Most runs have one weight throughout, but for the first step of BDF2.
        usual = jnp.sort(weights)[len(weights) // 2]
        shared = prepare(usual)
        if self.equal_steps:  # A `cond` would copy the factors at every step.
            return bordered, lambda _: shared
        return bordered, lambda w: lax.cond(w == usual, lambda: shared, lambda: prepare(w))

    def advance(
        self, past: _Past, rate: Rate, t0: Array, t1: Array, g: Values, matrix: _ByWeight | None
    ) -> tuple[Values, Values, Info]:
        """The new values, what is owed after them, and how the solve ended."""
        loads = []
        if self.theta < 1:
            loads.append(self.parts()[1].at_time(t0, 1 - self.theta).unrestricted(past.u))
        if past.owed:
            share = lax.stop_gradient(jnp.minimum(rate.weight / past.weight, 1))
            loads.append(jax.tree.map(lambda r: share * r, past.owed))
        problem = self.step(t0, t1, rate, total(loads) if loads else None).fixing(g)
        fixed, u, weight = stop_gradient((problem, past.u, rate.weight))
        dofmap, residual, prepared = fixed.dofmap, fixed.residual, None
        known = jnp.maximum(dofmap.sizes(u), dofmap.sizes(dofmap.g))
        if self.newton is not None:
            x, info, _ = self.newton.root(fixed, u, known=known)
        else:
            prepared, x = matrix(weight) if matrix else fixed.prepare(None), dofmap.restrict(u)
            action, unused = residual.action(None), jnp.zeros_like(x)
            posed = Affine(lambda x: -residual(x), action, x, known, unused, has_first=np.False_)
            x, info, _ = fixed.solver.solve(prepared, posed)
        info = amended(fixed.judged(x, info, prepared), *input_faults(True, dofmap.g))
        x, converged = (checkpoint_name(value, KEEP) for value in (x, info.converged))
        owed = past.owed and dofmap.change(residual(x))
        return problem.solution(x, converged, prepared), owed, info


def _has_equal_steps(times: AnyArray, scheme: str) -> bool:
    known = concrete(times)
    if known is None or len(known) < 2 or scheme == "bdf2":
        return False
    return bool(np.ptp(np.diff(known)) <= 2 * epsilon() * np.abs(known).max())


def _coefficients(times: AnyArray, scheme: str) -> tuple[Array, Array]:
    """For each step, the rate's weight and the share of the last change that is its drift."""
    steps = jnp.diff(times)
    # Steps that differ only by the rounding of the times are made equal, to share one matrix.
    same = jnp.abs(steps - steps.mean()) <= 4 * epsilon() * jnp.abs(times).max()
    steps = jnp.where(
        same.all(), lax.stop_gradient(steps.mean()) + (steps - lax.stop_gradient(steps)), steps
    )
    if scheme != "bdf2":
        return 1 / steps, 0 * steps
    ratio = jnp.concatenate([jnp.zeros(1), steps[1:] / steps[:-1]])  # The first step is Euler's.
    return (1 + 2 * ratio) / (1 + ratio) / steps, ratio**2 / (1 + 2 * ratio)


@functools.partial(compiled, small=0)  # However small the mesh, there may be many steps.
def _march(
    stepper: _Stepper | None,
    g: Staged[Values],
    observe: Staged[PyTree],
    u0: Values,
    times: Array,
    scheme: str,
) -> tuple[PyTree, Info, Array]:
    """The observations, how the run ended, and the time of the step that failed."""
    first = jax.tree.map(lambda value: jnp.asarray(value)[None], observe(u0))
    faults = input_faults((jnp.diff(times) > 0).all(), u0, (times,))
    if len(times) == 1:
        info = first_fault(jnp.zeros(()), *faults)
        return nan_unless(first, info.converged), info, times[0]
    weights, reaches = _coefficients(times, scheme)
    stepper, matrix = stepper.set_up(u0, times[0], weights) if stepper else (None, None)

    def step(past: _Past, data: Sequence[Array]) -> tuple[_Past, tuple[PyTree, Info]]:
        t0, t1, weight, reach = data
        drift = jax.tree.map(lambda u, old: reach * (u - old), past.u, past.older or past.u)
        new, owed, info = g(t1), past.owed, first_fault(jnp.zeros(()))
        if stepper:
            rate = Rate(weight, past.u, drift)
            new, owed, info = stepper.advance(past, rate, t0, t1, new, matrix)
        return _Past(new, past.older and past.u, owed, weight), (observe(new), info)

    nothing = () if float_dtype() == np.float64 else jax.tree.map(jnp.zeros_like, u0)
    start = _Past(u0, older=u0 if scheme == "bdf2" else (), owed=nothing, weight=weights[0])
    data = times[:-1], times[1:], weights, reaches
    later, infos = checkpointed_scan(step, vary_alike(start, times), data)
    failed = jnp.argmin(infos.converged)
    residual = jnp.where(infos.converged.all(), infos.residual.max(), infos.residual[failed])
    work = Work(
        infos.work.method.max(), *(counts.sum(dtype=jnp.int32) for counts in infos.work[1:])
    )
    info = amended(Info(infos.converged[failed], residual, infos.status[failed], work), *faults)
    stacked = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, later)
    return nan_unless(stacked, info.converged), info, times[failed + 1]
