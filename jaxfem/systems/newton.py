"""Newton's method, with its fallbacks. It finds a root; derivatives are attached elsewhere.

Where the Jacobian is of no use, as the p-Laplacian's is at zero, one step takes it from a slightly
tilted state. Where the steps lead nowhere, the method starts again and moves from the guess to the
problem in stages: the Dirichlet values go part of the way, and so does the guess's residual.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfem.core import (
    AnyArray,
    Room,
    all_finite,
    choose,
    epsilon,
    float_dtype,
    largest,
    norm,
    safe_divide,
    vary_alike,
    when,
    while_loop,
)
from jaxfem.linalg import Info, PerField, Status, Vector, Work, error_limit, first_fault
from jaxfem.spaces import FunctionSpace, Values, numbering_of, value_shape
from jaxfem.systems.constraints import Constraints
from jaxfem.systems.damping import Aim, Direction, Energy, Trial, find_direction, line_search
from jaxfem.systems.dofmap import with_more_nodes
from jaxfem.systems.problem import Problem
from jaxfem.systems.round_off import round_off

MAXITER = 100
_FORCING = 1e-3
_EXACT_STEPS = 20
_NUDGE = 1e-2
_NUDGES = 4  # Each is 1 / `_NUDGE` times the last.
_STAGE_RTOL = 1e-3
_STEPS_IN_A_STAGE = 12
_SHORTEST_STRIDE = 2.0**-12


class Root(NamedTuple):
    u: Values  # If it was interrupted, it may still lack the Dirichlet values.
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
    round_off: Float[Array, " space"]  # As last estimated.
    status: Array
    work: Work
    done: Array


class Newton(NamedTuple):
    """At most `maxiter` steps straight at a problem, and then as many in stages."""

    maxiter: Int[AnyArray, ""] | np.int32
    tilt: Values  # See `tilts`.

    def padded(self, room: Room) -> "Newton":
        return self._replace(tilt=with_more_nodes(self.tilt, room))

    def root(
        self,
        problem: Problem,
        guess: Values,
        energy: Energy | None = None,
        known: PerField | None = None,
        until: Callable[[Values], Array] | None = None,
    ) -> Root:
        """`known` are sizes whose rounding is in the equations, as those of the last time step.

        It ends early, and so perhaps unconverged, at a state for which `until` is true.
        """
        dofmap, rtol = problem.dofmap, problem.solver.rtol
        floor = epsilon() * dofmap.sizes(guess) if known is None else known
        sizes = jnp.maximum(dofmap.sizes(dofmap.g), floor)
        guess, initial = self._start(problem, guess)
        jump = jax.tree.map(jnp.subtract, dofmap.values(dofmap.restrict(guess)), guess)
        torn = dofmap.sizes(jump).any()

        def step(state: _State) -> _State:
            rest, nudged = 1 - state.stages.aim, state.nudges > 0
            state, zero = self._with_round_off(problem, state, in_time=known is not None)
            g = jax.tree.map(lambda g, u: g + rest * (u - g), dofmap.g, guess)
            stage_rtol = jnp.where(rest == 0, rtol, jnp.maximum(rtol, _STAGE_RTOL))
            aim = Aim(
                problem.fixing(g), energy, rest * initial, jnp.maximum(sizes, zero), stage_rtol
            )
            nudge = self._nudge(problem, state.u, growth=_NUDGE ** (1.0 - state.nudges))
            direction = find_direction(aim, state.u, nudge, nudged, _forcing(state))
            solved = direction.info.converged
            descends = (energy is not None) & nudged & all_finite(direction.d)
            trial = line_search(
                aim,
                direction,
                usable=~state.done & (solved | descends),
                cautious=state.stages.falling_back & ~nudged,
                free_length=nudged & solved & direction.on_boundary,
            )
            new = self._after(
                state, direction, trial, _is_rounding(problem, direction, trial), torn
            )
            if until is None:
                return new
            interrupted = trial.accepted & ~new.stages.falling_back & until(new.u)
            return new._replace(done=new.done | interrupted)

        zero, no = jnp.zeros(()), jnp.array(False)
        start = _State(
            u=guess,
            stages=_Stages(guess, share=zero, stride=zero + 1, steps=jnp.int32(0), falling_back=no),
            steps_left=jnp.asarray(self.maxiter),
            nudges=jnp.int32(0),
            short=no,
            moved=no,
            first=zero + jnp.nan,
            last=norm(initial),
            round_off=jnp.full(len(guess), jnp.inf),
            status=jnp.int32(Status.NOT_FINITE),
            work=Work.none(),
            done=~all_finite(initial),
        )
        end = while_loop(lambda state: ~state.done, step, vary_alike(start, problem))
        info = first_fault(
            safe_divide(end.last, end.first), (end.status != Status.CONVERGED, end.status)
        )
        return Root(end.u, info._replace(work=end.work), end.stages.share)

    def _with_round_off(
        self, problem: Problem, state: _State, in_time: bool
    ) -> tuple[_State, PerField]:
        """With sizes at which the error that is accepted is the round-off of the terms that cancel.

        That is estimated anew only while it matters. In float32, a steady field above it must have
        digits of its own.
        """
        limit, size = (
            error_limit(problem.solver.rtol),
            jnp.stack(list(map(largest, problem.residual.state(state.u)))),
        )
        matters = (state.round_off > limit * size).any() & ~state.done
        found = when(
            matters, lambda: round_off(problem.residual, state.u, self.tilt), state.round_off
        )
        reach = 1 / limit if in_time or float_dtype() == np.float64 else 1
        sizes = jnp.where(size <= reach * found, found / limit, 0)
        return state._replace(round_off=found), problem.dofmap.by_field(sizes)

    def _after(
        self, state: _State, direction: Direction, trial: Trial, rounding: Array, torn: Array
    ) -> _State:
        """What follows from one step: another, a nudge, a new stage, or the end."""
        stages, linear = state.stages, direction.info
        nudge = ~trial.accepted & _nudge_may_help(state, linear)
        short = torn & (state.nudges == 0) & trial.accepted & (trial.length < 0.1)
        failed = ~trial.converged & ((~trial.accepted & ~nudge) | _is_too_slow(state, short))
        new = stages.after(trial.u, trial.converged, failed)
        steps_left = jnp.where(failed & ~stages.falling_back, self.maxiter, state.steps_left - 1)

        stays_nudged = ~failed & (nudge | (~direction.on_boundary & trial.accepted))
        moved = state.moved | (trial.accepted & linear.converged)
        on_target = ~stages.falling_back | (new.share == 1)
        imprecise = rounding & (stages.aim == 1)
        hopeless = failed & ~moved & ~linear.converged
        finished = (new.share == 1) | (imprecise & ~trial.converged) | hopeless
        return _State(
            u=choose(failed, stages.anchor, choose(trial.accepted, trial.u, state.u)),
            stages=new,
            steps_left=steps_left,
            nudges=jnp.where(stays_nudged, state.nudges + nudge, 0),
            short=short,
            moved=moved,
            first=jnp.where(jnp.isfinite(state.first), state.first, direction.load),
            last=jnp.where(on_target & trial.accepted, trial.residual, state.last),
            round_off=state.round_off,
            # A Jacobian that fails only after some steps is a symptom of divergence, not its cause.
            status=first_fault(
                linear.residual,
                (new.share == 1, Status.CONVERGED),
                (imprecise, Status.IMPRECISE),
                (~linear.converged & (new.share == 0), linear.status),
                (jnp.array(True), Status.DIVERGED),
            ).status,
            work=state.work.then(
                linear.work._replace(
                    iterations=linear.iterations + trial.iterations, steps=jnp.int32(1)
                )
            ),
            done=finished | (steps_left == 0) | (new.stride < _SHORTEST_STRIDE),
        )

    def _start(self, problem: Problem, guess: Values) -> tuple[Values, Vector]:
        """The guess and its residual. It is nudged if it has none, as 0 / |0| has not."""
        nudge = self._nudge(problem, guess)

        def attempt(state: tuple[Array, Values, Vector]) -> tuple[Array, Values, Vector]:
            u = jax.tree.map(lambda u, nudge: u + state[0] * nudge, guess, nudge)
            return state[0] + 1, u, problem.residual.at_values(u)

        untried = vary_alike(
            (jnp.zeros(()), guess, problem.dofmap.restrict(guess) + jnp.nan), problem
        )
        return while_loop(lambda s: (s[0] < 2) & ~all_finite(s[2]), attempt, untried)[1:]

    def _nudge(self, problem: Problem, u: Values, growth: Array | float = 1.0) -> Values:
        """Small beside each space's values or, where they are all zero, beside the mesh."""

        def scaled(tilt: Array, values: Array, g: Array) -> Array:
            size = jnp.maximum(jnp.abs(values).max(), jnp.abs(g).max())
            return growth * _NUDGE * jnp.where(size > 0, size, problem.extent) * tilt

        return jax.tree.map(scaled, self.tilt, problem.residual.state(u), problem.dofmap.g)


def tilts(constraints: Constraints) -> Values:
    """Positive values of about one, with a constant gradient that has no symmetry."""

    def plane(V: FunctionSpace) -> np.ndarray:
        x, count = numbering_of(V).points, math.prod(V.shape)
        slopes = 1 + np.sin(np.arange(1, 1 + x.shape[1] * count) ** 2).reshape(-1, count) / 2
        return (1 + (x - x.min(0)) / (np.ptp(x, axis=0).max() or 1) @ slopes).reshape(
            value_shape(V)
        )

    spaces = constraints.parts
    return constraints.order.inward(
        [numbering_of(V).cache.get(("tilt", V.shape), functools.partial(plane, V)) for V in spaces]
    )


def _forcing(state: _State) -> Array:
    """How exactly a step is solved: to about the error that its linearisation will leave anyway.

    The last steps that are allowed are exact, and so are those of the fallbacks.
    """
    progress = jnp.nan_to_num(safe_divide(state.last, state.first), nan=1)
    careful = state.stages.falling_back | (state.nudges > 0) | (state.steps_left <= _EXACT_STEPS)
    return jnp.where(careful, 0, jnp.clip(progress, 1e-2 * _FORCING, _FORCING))


def _is_too_slow(state: _State, short: Array) -> Array:
    """Short steps in a row suggest that the jump in the Dirichlet values has torn u."""
    stages = state.stages
    crawls = jnp.where(
        stages.falling_back, stages.steps + 1 >= _STEPS_IN_A_STAGE, short & state.short
    )
    return crawls | (state.steps_left == 1)


def _is_rounding(problem: Problem, direction: Direction, trial: Trial) -> Array:
    """A step that is small but leads nowhere is rounding, which no fallback can mend."""
    errors = problem.solver.fields.sizes(direction.d)
    small = direction.yardstick.excess(errors, 100 * error_limit(problem.solver.rtol)) <= 1
    stuck = ~trial.accepted | (trial.length < 1e-2)
    return trial.noisy | (direction.exact & direction.on_boundary & small & stuck)


def _nudge_may_help(state: _State, linear: Info) -> Array:
    """One is tried at any state. Larger ones follow only while the guess's Jacobian is singular."""
    first = (state.nudges == 0) & ~(state.stages.falling_back & linear.converged)
    larger = ~state.moved & (linear.status == Status.SINGULAR) & (state.nudges < _NUDGES)
    return first | larger
