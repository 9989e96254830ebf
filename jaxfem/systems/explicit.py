"""Central differences with a lumped mass, which solve nothing.

Damping that acts like a mass is lumped and centred too, and does not limit the step. Any other is
taken at a velocity that is extrapolated to second order.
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
from jaxfem.systems.stability import Limit, highest_eigenvalue, limit_along

_LARGE = 20_000  # Unknowns from which unrolling the steps repays its compilation.
_WATCH = 5  # Where the stiffness can change, the steps from one look at it to the next.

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
    forces, drag = (Forces.of(part, constraints.parts) for part in (F, others))
    system, info, found = _prepare(m, viscous, forces, drag, run)
    if status_of(info) in (None, Status.CONVERGED):
        forces, drag = forces._replace(assembled=system.F), drag._replace(assembled=system.drag)
        driven = any(c.uses_time for own in constraints.assignments for c, _, _ in own)
        result, info, found = _march(system.diagonals, forces, drag, run, driven, info, found)
    else:
        rows = jax.tree.map(lambda x: jnp.repeat(x, len(run.times), axis=0), run.first())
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
    m: list[Integral], viscous: list[Integral], F: Forces, drag: Forces, run: Run
) -> tuple[_System, Info, Limit]:
    t0 = jnp.asarray(run.times[0])
    mass = lumped(m, F.shapes, t0)
    massless = jnp.array([((x <= 0) & ~held).any() for x, held in zip(mass, run.fixed)]).any()
    mobility = nan_unless(tuple(map(_mobility, mass, run.fixed)), ~massless, inputs=mass)
    diagonals = _Diagonals(mobility, lumped(viscous, F.shapes, t0) if viscous else None)
    system = _System(diagonals, F.assemble(t0), drag.assemble(t0))

    fixed, F, drag, run, t0 = stop_gradient((system, F, drag, run, t0))
    u0 = run.held(t0, run.u0, *run.v0)[0]
    highest = [
        highest_eigenvalue(forces._replace(assembled=assembled), fixed.diagonals.mobility, u0, t0)
        for forces, assembled in ((F, fixed.F), (drag, fixed.drag))
    ]
    limit = Limit.of(t0, jnp.max(run.lengths(), initial=0), *highest)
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
    u: Values
    velocity: Values  # Half a step ahead of u.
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

    def accelerations(u: Values, v: Values, old: Values, t: Array, dt: Array) -> Values:
        forces = F(u, t)
        if has_drag:
            forces = total([forces, drag(_moved(v, dt / 2, old), t)])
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
        return limit_along(*stop_gradient((F, mobility, a, u, t, dt)))

    def step(state: _State, data: _Step) -> tuple[_State, tuple[PyTree, Limit | None]]:
        t, dt, following, watch = data
        u, v = _moved(state.u, dt, state.velocity), state.velocity
        if driven:
            u, v = run.held(t, u, v)
        u = tuple(map(settled, u))
        a, seen = accelerations(u, v, state.acceleration, t, dt), None
        if F.varying:
            seen = when(watch, lambda: seen_along(a, u, t, dt), limit)
        observed = jax.checkpoint(run.observe.__call__)(u, _moved(v, dt / 2, a))
        new = _State(u, _moved(v, (dt + following) / 2, a), a if has_drag else ())
        return new, (observed, seen)

    times, lengths, zero = jnp.asarray(run.times), run.lengths(), jnp.zeros(1)
    u0, v0 = run.held(times[0], run.u0, *run.v0)
    start = _State(u0, v0, jax.tree.map(jnp.zeros_like, u0) if has_drag else ())
    watch = jnp.arange(len(times)) % _WATCH == _WATCH - 1
    before, after = jnp.concatenate([zero, lengths]), jnp.concatenate([lengths, zero])
    data = _Step(times, before, after, watch)
    # Unrolled, the derivative passes over the matrix once for several steps.
    large = not F.varying and sum(u.size for u in u0) >= _LARGE
    light = Light(_Step(times[0], zero[0], zero[0], watch[0]), unroll=4 if large else 1)
    end, outputs = checkpointed_scan(step, vary_alike(start, times), data, light)
    observed, seen = outputs

    fixed, last = stop_gradient((F, end))
    a = jax.tree.map(jnp.multiply, fixed(last.u, lax.stop_gradient(times[-1])), mobility)
    found = limit, seen or limit, seen_along(a, last.u, times[-1], before[-1])
    every = jax.tree.map(lambda *parts: jnp.hstack(parts), *found)
    first = jax.tree.map(lambda x: x[jnp.argmax(every.is_exceeded)], every)
    info = amended(
        info,
        (~info.converged, info.status),
        (first.is_exceeded, Status.UNSTABLE),
        *input_faults(True, last.u, last.velocity),
    )
    return run.stacked(jax.tree.map(lambda x: x[1:], observed), info), info, first


def _moved(x: Values, dt: Array, rate: Values) -> Values:
    return jax.tree.map(lambda x, rate: x + dt * rate, x, rate)
