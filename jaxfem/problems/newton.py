"""Newton's method with a line search. It finds a root; derivatives are attached elsewhere.

A step is judged by the correction that the same Jacobian would make next (Deuflhard's natural
monotonicity). Unlike the residual's norm, that does not depend on how the equations are scaled,
and it estimates the error that is left.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfem.core.arrays import divide, epsilon, norm
from jaxfem.core.compiled import while_loop
from jaxfem.forms.integral import Values
from jaxfem.linalg.ell import Vector
from jaxfem.linalg.status import Info, Status, outcome
from jaxfem.problems.discrete import Problem

_SHORTEST = 2.0**-30


class _Trial(NamedTuple):
    length: Array
    u: Values
    residual: Vector
    correction: Vector
    accepted: Array
    converged: Array


class _State(NamedTuple):
    steps: Array
    u: Values
    first: Array  # The norm of the first residual.
    last: Array
    converged: Array
    stuck: Array
    status: Array  # Of the last linear solve.


def newton(
    problem: Problem, guess: Values, maxiter: Array, energy: Callable[[Values], Array] | None = None
) -> tuple[Vector, Info]:
    """Dirichlet values enter through the first step, so that they do not tear the guess."""
    unknowns, solver = problem.unknowns, problem.solver
    size = lambda u: norm(unknowns.join(u))
    floor = epsilon() * size(guess)

    def step(state: _State) -> _State:
        u, x = state.u, unknowns.restrict(state.u)
        gap = jax.tree.map(jnp.subtract, unknowns.extend(x, problem.boundary), u)
        on_boundary = size(gap) == 0
        r, lift = jax.jvp(problem.residual_at, (u,), (gap,))
        prepared = problem.prepare(u)
        d, info = solver.solve(prepared, -(r + lift))
        proper = info.converged
        if energy is not None:
            # Far from a minimum the Hessian may be singular or indefinite. Downhill is still down.
            downhill = -divide(r, norm(r)) * jnp.where(size(u) > 0, size(u), 1)
            uphill = on_boundary & (jnp.sum(r * d) > 0)
            d = jnp.where(proper, jnp.where(uphill, -d, d), downhill)
            proper, before = proper & ~uphill, energy(u)
        distance = norm(d)

        def attempt(last: _Trial) -> _Trial:
            length = last.length / 2
            boundary = jax.tree.map(lambda g, gap: g - (1 - length) * gap, problem.boundary, gap)
            new = unknowns.extend(x + length * d, boundary)
            residual = problem.residual_at(new)
            correction, check = solver.loosened(1e-3).solve(prepared, -residual)
            error = jnp.where(check.converged, norm(correction), jnp.inf)
            full = info.converged & (length == 1)
            scale = jnp.maximum(size(new), floor)
            better = error <= (1 - length / 4) * distance
            # A tiny step that makes nothing better, or changes nothing, has reached rounding.
            noise = ~better & on_boundary & (distance <= 10 * epsilon() ** 0.5 * scale)
            unfelt = on_boundary & (residual == r).all() & (jnp.abs(d).max() <= problem.resolution)
            converged = full & ((error <= solver.rtol * scale) | noise | unfelt)
            finite = jnp.isfinite(residual).all()
            if energy is not None:
                after = energy(new)
                finite &= jnp.isfinite(after)
                # Where the energy is nearly quadratic its decrease is certain, if lost in rounding.
                quadratic = proper & full & (error <= 0.1 * distance)
                better = quadratic | (after <= before + 1e-4 * length * jnp.sum(r * d))
            accepted = finite & (better | converged | ~on_boundary)
            return _Trial(length, new, residual, correction, accepted, converged & finite)

        usable = info.converged if energy is None else jnp.isfinite(d).all()
        no = jnp.array(False)
        searching = lambda trial: usable & ~trial.accepted & (trial.length > _SHORTEST)
        trial = while_loop(searching, attempt, _Trial(jnp.full((), 2.0), u, r, d, no, no))
        polished = unknowns.restrict(trial.u) + jnp.where(trial.converged, trial.correction, 0)
        return _State(
            state.steps + 1,
            unknowns.extend(polished, trial.u),
            jnp.where(state.steps == 0, norm(r + lift), state.first),
            norm(trial.residual),
            trial.converged,
            ~trial.accepted,
            info.status,
        )

    zero, no = jnp.zeros(()), jnp.array(False)
    start = _State(jnp.int32(0), guess, zero, zero, no, no, jnp.int32(0))
    end = while_loop(lambda s: (s.steps < maxiter) & ~s.converged & ~s.stuck, step, start)
    # A Jacobian that fails only after some steps is a symptom of divergence, not its cause.
    linear = (end.status != 0) & ((end.steps == 1) | (energy is not None))
    return unknowns.restrict(end.u), outcome(
        divide(end.last, end.first), (linear, end.status), (~end.converged, Status.DIVERGED)
    )
