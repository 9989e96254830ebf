"""Newton's method, with its fallbacks. It finds a root; derivatives are attached elsewhere.

Where the Jacobian is of no use, as the p-Laplacian's is at zero, one step takes it from a slightly
tilted state. Where the steps lead nowhere, the method starts again and moves from the guess to the
problem in stages: the Dirichlet values go part of the way, and so does the guess's residual.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfem.core import all_finite, choose, epsilon, norm, safe_divide, vary_alike, while_loop
from jaxfem.forms import Values
from jaxfem.linalg import Info, PerField, Status, Vector, limit, outcome
from jaxfem.systems.newton_step import Direction, Energy, Target, Trial, find_direction, line_search
from jaxfem.systems.problem import Problem

_NUDGE = 1e-2
_NUDGES = 4  # Each is 1 / `_NUDGE` times the last.
_STAGE_RTOL = 1e-3
_STEPS_IN_A_STAGE = 12
_SHORTEST_STRIDE = 2.0**-12


class Root(NamedTuple):
    x: Vector
    info: Info
    share: Array  # How much of the way from the guess to the problem has been solved.


class _Stages(NamedTuple):
    """The first stage goes all the way. Only if it fails are there others."""

    anchor: Values  # The solution at `share`.
    share: Array
    stride: Array
    steps: Array  # In this stage.
    falling_back: Array

    @property
    def aim(self) -> Array:
        return jnp.minimum(self.share + self.stride, 1)

    def after(self, u: Values, solved: Array, failed: Array) -> "_Stages":
        growth = jnp.where(solved & (self.steps < 4), 2, 1)
        return _Stages(
            anchor=choose(solved, u, self.anchor),
            share=jnp.where(solved, self.aim, self.share),
            stride=jnp.where(failed, (self.aim - self.share) / 2, self.stride * growth),
            steps=jnp.where(solved | failed, 0, self.steps + 1),
            falling_back=self.falling_back | failed,
        )


class _State(NamedTuple):
    u: Values
    stages: _Stages
    steps_left: Array
    nudges: Array  # How many of growing size have been tried here, this step's included.
    short: Array  # Whether the last step was.
    moved: Array  # Whether any step has been taken.
    first: Array  # The norm of the first residual.
    last: Array
    status: Array
    done: Array


def newton_root(
    problem: Problem,
    guess: Values,
    maxiter: Array,
    energy: Energy | None = None,
    known: PerField | None = None,
) -> Root:
    """At most `maxiter` steps straight at the problem, and then as many in stages.

    `known` are sizes whose rounding is in the equations, such as those of the last time step.
    """
    unknowns, solver = problem.unknowns, problem.solver
    floor = epsilon() * unknowns.sizes(guess) if known is None else known
    sizes = jnp.maximum(unknowns.sizes(problem.boundary), floor)
    guess, initial = _start(problem, guess)
    on_boundary = unknowns.extend(unknowns.restrict(guess), problem.boundary)
    torn = unknowns.sizes(jax.tree.map(jnp.subtract, on_boundary, guess)).any()

    def target_of(stages: _Stages) -> Target:
        rest = 1 - stages.aim
        boundary = jax.tree.map(lambda g, u: g + rest * (u - g), problem.boundary, guess)
        rtol = jnp.where(rest == 0, solver.rtol, jnp.maximum(solver.rtol, _STAGE_RTOL))
        return Target(problem, energy, boundary, rest * initial, sizes, rtol)

    def step(state: _State) -> _State:
        stages, target = state.stages, target_of(state.stages)
        nudged, growth = state.nudges > 0, _NUDGE ** (1.0 - state.nudges)
        direction = find_direction(target, state.u, _nudge(problem, state.u, growth), nudged)
        linear = direction.info
        descends = (energy is not None) & nudged & all_finite(direction.d)
        free_length = nudged & linear.converged & direction.on_boundary
        usable = ~state.done & (linear.converged | descends)
        cautious = stages.falling_back & ~nudged
        trial = line_search(target, direction, usable, cautious, free_length)

        imprecise = _is_rounding(problem, direction, trial) & (stages.aim == 1)
        nudge = ~trial.accepted & _nudge_may_help(state, linear)
        goes_on = nudge | (~direction.on_boundary & trial.accepted)
        steps_left = state.steps_left - 1
        slow = stages.falling_back & (stages.steps + 1 >= _STEPS_IN_A_STAGE)
        # Short steps in a row suggest that the jump in the Dirichlet values has torn u.
        short = torn & ~nudged & trial.accepted & (trial.length < 0.1)
        slow |= short & state.short & ~stages.falling_back
        failed = ~trial.converged & ((~trial.accepted & ~nudge) | slow | (steps_left == 0))
        new = stages.after(trial.u, trial.converged, failed)
        steps_left = jnp.where(failed & ~stages.falling_back, maxiter, steps_left)

        moved = state.moved | (trial.accepted & linear.converged)
        on_target = ~stages.falling_back | (new.share == 1)
        hopeless = failed & ~moved & ~linear.converged
        finished = (new.share == 1) | (imprecise & ~trial.converged) | hopeless
        return _State(
            u=choose(failed, stages.anchor, choose(trial.accepted, trial.u, state.u)),
            stages=new,
            steps_left=steps_left,
            nudges=jnp.where(goes_on & ~failed, state.nudges + nudge, 0),
            short=short,
            moved=moved,
            first=jnp.where(jnp.isfinite(state.first), state.first, direction.load),
            last=jnp.where(on_target & trial.accepted, trial.residual, state.last),
            # A Jacobian that fails only after some steps is a symptom of divergence, not its cause.
            status=outcome(
                linear.residual,
                (new.share == 1, Status.CONVERGED),
                (imprecise, Status.IMPRECISE),
                (~linear.converged & (new.share == 0), linear.status),
                (jnp.array(True), Status.DIVERGED),
            ).status,
            done=finished | (steps_left == 0) | (new.stride < _SHORTEST_STRIDE),
        )

    zero, no = jnp.zeros(()), jnp.array(False)
    start = _State(
        u=guess,
        stages=_Stages(guess, zero, zero + 1, jnp.int32(0), no),
        steps_left=maxiter,
        nudges=jnp.int32(0),
        short=no,
        moved=no,
        first=zero + jnp.nan,
        last=norm(initial),
        status=jnp.int32(Status.NOT_FINITE),
        done=~all_finite(initial),
    )
    end = while_loop(lambda state: ~state.done, step, vary_alike(start, problem))
    info = Info(end.status == Status.CONVERGED, safe_divide(end.last, end.first), end.status)
    return Root(unknowns.restrict(end.u), info, end.stages.share)


def _is_rounding(problem: Problem, direction: Direction, trial: Trial) -> Array:
    """A step that is small but leads nowhere is rounding, which no fallback can mend."""
    errors = problem.solver.fields.sizes(direction.d)
    small = direction.yardstick.excess(errors, 100 * limit(problem.solver.rtol)) <= 1
    stuck = ~trial.accepted | (trial.length < 1e-2)
    return direction.exact & direction.on_boundary & small & stuck


def _nudge_may_help(state: _State, linear: Info) -> Array:
    """One is tried at any state. Larger ones follow only while the guess's Jacobian is singular."""
    first = (state.nudges == 0) & ~(state.stages.falling_back & linear.converged)
    larger = ~state.moved & (linear.status == Status.SINGULAR) & (state.nudges < _NUDGES)
    return first | larger


def _start(problem: Problem, guess: Values) -> tuple[Values, Vector]:
    """The guess and its residual. It is nudged if it has none, as 0 / |0| has not."""
    nudge = _nudge(problem, guess)

    def attempt(state: tuple[Array, Values, Vector]) -> tuple[Array, Values, Vector]:
        u = jax.tree.map(lambda u, nudge: u + state[0] * nudge, guess, nudge)
        return state[0] + 1, u, problem.residual_at(u)

    untried = jnp.zeros(()), guess, problem.unknowns.restrict(guess) + jnp.nan
    go_on = lambda state: (state[0] < 2) & ~all_finite(state[2])
    return while_loop(go_on, attempt, vary_alike(untried, problem))[1:]


def _nudge(problem: Problem, u: Values, growth: Array | float = 1.0) -> Values:
    """Small beside each space's values or, where they are all zero, beside the mesh."""

    def scaled(tilt: Array, values: Array, boundary: Array) -> Array:
        size = jnp.maximum(jnp.abs(values).max(), jnp.abs(boundary).max())
        return growth * _NUDGE * jnp.where(size > 0, size, problem.extent) * tilt

    return jax.tree.map(scaled, problem.tilt, u, problem.boundary)
