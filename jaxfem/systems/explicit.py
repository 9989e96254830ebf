"""Central differences with a lumped mass, which solve nothing.

Damping that acts like a mass is lumped and centred too, and does not limit the step. Any other is
taken at a velocity that is extrapolated to second order. That would feed a gyroscopic term, which
does no work, so an unsymmetric one is iterated towards the centred velocity.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxfem.core import (
    AnyArray,
    Light,
    checkpointed_scan,
    compiled,
    nan_unless,
    settled,
    stop_gradient,
    total,
    vary_alike,
    when,
)
from jaxfem.forms import Integral, acts_like_a_mass
from jaxfem.linalg import Info, Status, amended, first_fault
from jaxfem.spaces import Values, check_nodal
from jaxfem.systems.constraints import Constraints
from jaxfem.systems.failure import Outcome, describe, input_faults, status_of
from jaxfem.systems.forces import Forces, Stored
from jaxfem.systems.lumping import lumped
from jaxfem.systems.run import Run
from jaxfem.systems.schemes import mixture
from jaxfem.systems.sharing import padded_for
from jaxfem.systems.stability import Limit, highest_eigenvalue, highest_gain, limit_along, resonance
from jaxfem.systems.summation import Compensated

_LARGE = 20_000  # Unknowns from which unrolling the steps repays its compilation.
_WATCH = 5  # Where the stiffness can change, the steps from one look at it to the next.

# The passes for it. With 2, 6, 10 and so on, what they leave of the error damps and does not feed.
_PASSES = 6
_MASSLESS = (
    'the scheme "central_difference" needs a positive mass at every value that is not fixed, but m '
    'leaves some with none. Use "newmark" or "generalized_alpha".'
)


def solve_explicitly(
    m: list[Integral],
    damping: list[Integral],
    F: list[Integral],
    constraints: Constraints,
    run: Run,
) -> Outcome[PyTree]:
    for V in constraints.parts:
        check_nodal(V, 'the lumped mass of "central_difference"', 'Use "newmark".')
    if not all(map(_can_be_lumped, m)):
        raise ValueError(
            'the scheme "central_difference" lumps the mass, so m must be constant in time, use no '
            'gradient, and couple each component only to itself. Use "newmark" for this one.'
        )
    viscous, others = list[Integral](), list[Integral]()
    for integral in damping:
        (viscous if _can_be_lumped(integral) else others).append(integral)
    given = m, viscous, Forces.of(F, constraints.parts), Forces.of(others, constraints.parts), run
    work = run.assemblies * sum(integral.work for integral in m + damping + F)
    masses, viscous, forces, drag, own = padded_for(work, given)
    system, info, found = _prepare(masses, viscous, forces, drag, own, run.has_equal_steps())
    if status_of(info) in (None, Status.CONVERGED):
        forces, drag = forces._replace(assembled=system.F), drag._replace(assembled=system.drag)
        driven = any(c.uses_time for part in constraints.assignments for c, _, _ in part)
        result, info, found = _march(system.diagonals, forces, drag, own, driven, info, found)
        result = result if own is run else run.observed(result, info.converged)
    else:
        rows = jax.tree.map(lambda x: jnp.repeat(x, len(run.times), axis=0), run.started().first())
        result = nan_unless(rows, False, inputs=(m, damping, F, run))

    def explain() -> str:
        if status_of(info) == Status.UNSTABLE:
            return found.message()
        if status_of(info) == Status.BAD_INPUT:
            return _MASSLESS
        return describe(info, m + damping + F, constraints)

    return Outcome(result, info, explain)


def _can_be_lumped(integral: Integral) -> bool:
    return not integral.uses_time and acts_like_a_mass(integral)


class _Diagonals(NamedTuple):
    mobility: Values  # One over the mass, and zero where u is fixed.
    viscosity: Values | None


class _System(NamedTuple):
    diagonals: _Diagonals
    F: Stored
    drag: Stored


@compiled
def _prepare(
    m: list[Integral], viscous: list[Integral], F: Forces, drag: Forces, run: Run, even: bool
) -> tuple[_System, Info, Limit]:
    t0 = jnp.asarray(run.times[0])
    mass = lumped(m, F.shapes, t0)
    massless = jnp.array([((x <= 0) & ~held).any() for x, held in zip(mass, run.fixed)]).any()
    mobility: Values = nan_unless(tuple(map(_mobility, mass, run.fixed)), ~massless, inputs=mass)
    diagonals = _Diagonals(mobility, lumped(viscous, F.shapes, t0) if viscous else None)
    system = _System(diagonals, F.assemble(t0), drag.assemble(t0))

    fixed, F, drag, run, t0 = stop_gradient((system, F, drag, run, t0))
    u0, (mobility, viscosity), steps = run.started().u0, fixed.diagonals, run.lengths()
    stiffness = highest_eigenvalue(F._replace(assembled=fixed.F), mobility, u0, t0)
    friction = highest_gain(drag._replace(assembled=fixed.drag), mobility, u0, t0)
    limit = Limit.of(t0, jnp.max(steps, initial=0), stiffness, friction)
    if not even and len(steps) > 1:
        rates = zip(viscosity or (), mobility)
        least = [jnp.where(w > 0, c * w, jnp.inf).min() for c, w in rates]
        limit = limit._replace(growth=resonance(steps, stiffness, jnp.array(least or [0.0]).min()))
    info = first_fault(
        jnp.zeros(()),
        *run.faults(),
        *input_faults(~massless, mass),
        (limit.is_exceeded, Status.UNSTABLE),
    )
    return system, info, limit


def _mobility(mass: AnyArray, fixed: AnyArray) -> Array:
    """The derivative of a plain reciprocal has the square of a mass, which may underflow."""
    size = lax.stop_gradient(mass)
    moves = ~fixed & (size > 0)
    unit = jnp.where(moves, 1 / size, 0)
    return unit / jnp.where(moves, mass * unit, 1)


class _Step(NamedTuple):
    t: Array  # At its end.
    length: Array
    following: Array  # The length of the next.
    watch: Array


class _State(NamedTuple):
    u: Compensated
    velocity: Compensated  # Half a step ahead of u.
    acceleration: Values  # Empty unless a later step reads it.


@functools.partial(compiled, small=0)
def _march(
    diagonals: _Diagonals,
    F: Forces,
    drag: Forces,
    run: Run,
    driven: bool,
    info: Info,
    limit: Limit,
) -> tuple[PyTree, Info, Limit]:
    """Dirichlet values change if `driven`. The first step has no length, and finds the forces."""
    has_drag, (mobility, viscosity) = bool(drag.constant or drag.varying), diagonals

    run, is_symmetric = run.started(), drag.is_symmetric

    def accelerations(u: Values, v: Values, old: Values, t: Array, dt: Array) -> Values:
        forces = F(u, t)

        def improved(_: int, a: Values) -> Values:
            return response(total([forces, drag(_moved(v, dt / 2, a), t)]), v, dt)

        if not has_drag:
            return response(forces, v, dt)
        return improved(0, old) if is_symmetric else lax.fori_loop(0, _PASSES, improved, old)

    def response(forces: Values, v: Values, dt: Array) -> Values:
        if viscosity is None:
            return jax.tree.map(lambda f, w: -w * f, forces, mobility)
        return jax.tree.map(
            lambda f, w, c, v: -w * (f + c * v) / (1 + dt / 2 * (c * w)),
            forces,
            mobility,
            viscosity,
            v,
        )

    def seen_along(a: Values, u: Values, t: Array, dt: Array) -> Limit:
        return limit_along(*stop_gradient((F, drag, mobility, a, u, t, dt)))

    def step(state: _State, data: _Step) -> tuple[_State, tuple[PyTree, Limit | None]]:
        t, dt, following, watch = data
        position, velocity = state.u.plus(mixture((dt,), [state.velocity.value])), state.velocity
        if driven:
            g, rates = run.given(t)
            position, velocity = position.holding(run.fixed, g), velocity.holding(run.fixed, rates)
        u, v = tuple(map(settled, position.value)), velocity.value
        a, seen = accelerations(u, v, state.acceleration, t, dt), None
        if F.varying or drag.varying:
            seen = when(watch, lambda: seen_along(a, u, t, dt), limit)
        observed = jax.checkpoint(run.observe.__call__)(u, _moved(v, dt / 2, a))
        velocity = velocity.plus(mixture(((dt + following) / 2,), [a]))
        new = _State(position._replace(value=u), velocity, a if has_drag else ())
        return new, (observed, seen)

    # A run that is known to fail stands still, so that no overflow enters its derivatives.
    times, lengths = jnp.asarray(run.times), jnp.where(info.converged, run.lengths(), 0)
    u0, zero = run.u0, jnp.zeros(1)
    rest = jax.tree.map(jnp.zeros_like, u0) if has_drag else ()
    start = _State(Compensated.of(u0), Compensated.of(*run.v0), rest)
    watch = jnp.arange(len(times)) % _WATCH == _WATCH - 1
    before, after = jnp.concatenate([zero, lengths]), jnp.concatenate([lengths, zero])
    data = _Step(times, before, after, watch)
    # Unrolled, the derivative passes over the matrix once for several steps.
    large = not F.varying and sum(u.size for u in u0) >= _LARGE
    light = Light(_Step(times[0], zero[0], zero[0], watch[0]), unroll=4 if large else 1)
    end, outputs = checkpointed_scan(step, vary_alike(start, times), data, light)
    observed, seen = outputs

    fixed, u, v = stop_gradient((F, end.u.value, end.velocity.value))
    a = jax.tree.map(jnp.multiply, fixed(u, lax.stop_gradient(times[-1])), mobility)
    found = limit, seen or limit, seen_along(a, u, times[-1], before[-1])
    every = jax.tree.map(lambda *parts: jnp.hstack(parts), *found)
    first = jax.tree.map(lambda x: x[jnp.argmax(every.is_exceeded)], every)
    info = amended(
        info,
        (~info.converged, info.status),
        (first.is_exceeded, Status.UNSTABLE),
        *input_faults(True, u, v),
    )
    return run.stacked(jax.tree.map(lambda x: x[1:], observed), info), info, first


def _moved(x: Values, dt: Array, rate: Values) -> Values:
    return jax.tree.map(lambda x, rate: x + dt * rate, x, rate)
