"""A fit with constraints: steps of moving asymptotes, and the verdict on where they end.

Each function is measured against the most that its gradient could change it within the ranges of
the parameters. So no scale of the loss, a constraint or a parameter matters.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfem.core import first_copy, team_of
from jaxfem.inverse.asymptotes import (
    FIRST_REACH,
    Approximation,
    Multipliers,
    PerFunction,
    next_reach,
)
from jaxfem.inverse.lbfgs import Iterate
from jaxfem.inverse.parameters import Box, Flat, HostFlat, Parameters
from jaxfem.inverse.progress import Course, FailedStart, Step
from jaxfem.inverse.saddles import escape
from jaxfem.inverse.stopping import Flatness, probe

_MOST_CONSTRAINTS = 1000
_TRIALS = 20
_LEAST_CAUTION = 1e-6
_FLAT = 1e-5
_WIDEST = 10  # A range, beside the size of its parameters. Bounds that are further say nothing.
_BALANCE = 1e-2  # The share of the loss's gradient that the constraints and bounds may leave.


class _Design(NamedTuple):
    x: HostFlat
    values: PerFunction
    gradients: Float[np.ndarray, "function parameter"]
    ranges: HostFlat
    tolerances: Multipliers  # The rounding of each constraint.

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.values).all() and np.isfinite(self.gradients).all())

    @property
    def violations(self) -> Multipliers:
        return np.maximum(self.values[1:] - self.tolerances, 0)

    @property
    def units(self) -> PerFunction:
        spans = np.abs(self.gradients) @ self.ranges
        return np.where(spans > 0, spans, np.where(self.values != 0, np.abs(self.values), 1))

    def excess(self, units: Multipliers) -> float:
        return float(self.violations @ (1 / units))


class _Memory(NamedTuple):
    """Caution and multipliers are in the user's units, since those of the approximation change."""

    reach: HostFlat
    last: HostFlat  # The step.
    caution: PerFunction
    multipliers: Multipliers

    @staticmethod
    def empty(at: _Design) -> "_Memory":
        reach = np.full(len(at.x), FIRST_REACH)
        return _Memory(reach, last=0 * at.x, caution=0 * at.values, multipliers=0 * at.values[1:])


class _Lagrangian(NamedTuple):
    """With the multipliers of one design, which are zero for a constraint that has slack."""

    evaluate: Callable[[HostFlat], Iterate]
    start: Iterate
    active: Float[np.ndarray, "constraint parameter"]  # The gradients of those that bind.
    complementarity: float


class Constrained:
    def __init__(
        self,
        loss: Callable[[Flat], Array],
        constraints: Callable[[Flat], Array],
        parameters: Parameters,
        box: Box,
    ) -> None:
        @jax.jit
        def evaluate(x: Flat) -> tuple[Array, Array]:
            # Apart, so that the loss takes one adjoint solve however many constraints there are.
            value, gradient = jax.value_and_grad(loss)(x)
            values, pull = jax.vjp(constraints, x)
            if not 0 < len(values) <= _MOST_CONSTRAINTS:
                raise ValueError(
                    f"constraints must give from 1 to {_MOST_CONSTRAINTS} numbers, but gives "
                    f"{len(values)}. Use bounds for single parameters, and a p-norm for a field."
                )
            rows = jax.lax.map(lambda unit: pull(unit)[0], jnp.eye(len(values), dtype=x.dtype))
            return jnp.append(value, values), jnp.vstack([gradient, rows])

        self._evaluate, self.parameters, self.dtype = evaluate, parameters, parameters.flat.dtype
        self.box = (box[0].astype(float), box[1].astype(float))
        self.weights = parameters.weights.astype(float)
        self.rounding = float(np.finfo(self.dtype).eps) ** (2 / 3)

    def course(self, x: HostFlat, steps: int) -> Course:
        now = best = self._at(x)
        if not now.is_finite:
            raise FailedStart
        units, memory, flatness = now.units[1:], _Memory.empty(now), Flatness(_FLAT, self.rounding)
        losses, excesses, examined = [now.values[0]], [now.excess(units)], 0
        escaped = False
        try:
            yield Step(now.x, losses[-1], True, self.team)
            for step in range(1, steps + 1):
                new, memory = self._step(now, memory)
                stalled, now = new is now, new
                losses.append(now.values[0])
                excesses.append(now.excess(units))
                # An earlier point may owe its lower loss only to the tolerance.
                edge = 4 * memory.multipliers @ now.tolerances * (not stalled)
                if (excesses[-1], losses[-1] - edge) <= (best.excess(units), best.values[0]):
                    best = now
                yield Step(now.x, losses[-1], best is now, self.team)
                if not (stalled or flatness.holds(excesses if excesses[-1] else losses, examined)):
                    continue
                negligible = max(flatness.negligible(losses), self.rounding * now.units[0])
                at_best = not excesses[-1] and losses[-1] <= best.values[0] + negligible
                lagrangian = self._lagrangian(now) if at_best else None
                if lagrangian and self._is_stationary(now, lagrangian, negligible):
                    lower = None if escaped else self._beyond_a_saddle(now, lagrangian, negligible)
                    if lower is None:
                        return True
                    now, escaped = lower, True
                elif (stalled and examined == step - 1) or (examined and best.excess(units)):
                    break
                memory, examined = _Memory.empty(now), step
            return False
        finally:  # Also where the user stops it.
            _warn_if_infeasible(best, units)

    def _at(self, x: HostFlat) -> _Design:
        x, (lower, upper) = x.astype(self.dtype), self.box
        found = self._evaluate(x)
        values, gradients = first_copy(found[0], "the loss or a constraint"), first_copy(found[1])
        self.team = team_of(found[0])
        # Without bounds, or with far ones, a parameter's size stands in for its range.
        own = np.maximum(self.parameters.scales(x), self.parameters.scales(self.parameters.flat))
        is_near = (upper - lower <= _WIDEST * own) & (upper > lower)
        ranges = np.where(
            is_near, upper - lower, own * np.where(np.isfinite(upper - lower), _WIDEST, 1)
        )
        tolerances = self.rounding * (np.abs(gradients[1:]) @ np.abs(x) + np.abs(values[1:]))
        return _Design(x.astype(float), values, gradients, ranges, tolerances)

    def _approximation(self, now: _Design, memory: _Memory) -> Approximation:
        units, (lower, upper) = now.units, self.box
        return Approximation(
            # Aiming a little inside keeps rounding from leaving a constraint above zero.
            values=(now.values + np.append(0, now.tolerances)) / units,
            gradients=now.gradients * now.ranges / units[:, None],
            caution=np.maximum(memory.caution / units / 4, _LEAST_CAUTION),
            shares=self.weights / self.weights.sum(),
            reach=memory.reach,
            lower=(lower - now.x) / now.ranges,
            upper=(upper - now.x) / now.ranges,
        )

    def _step(self, now: _Design, memory: _Memory) -> tuple[_Design, _Memory]:
        """The approximation is made more cautious until its step is an improvement."""
        model, units = self._approximation(now, memory), now.units
        multipliers = memory.multipliers * units[1:] / units[0]
        for _ in range(_TRIALS):
            d, multipliers, expected = model.solve(multipliers)
            new = self._at(np.clip(now.x + d * now.ranges, *self.box))
            if (new.x == now.x).all():
                break
            if not new.is_finite:
                model = model._replace(reach=np.minimum(model.reach, np.abs(d).max()) / 2)
                continue
            changes = (new.values - now.values) / units
            model = model.covering(d, changes - expected)
            if model.is_improved_by(d, changes, multipliers):
                reach = next_reach(model.reach, d, memory.last)
                multipliers = multipliers * units[0] / units[1:]
                return new, _Memory(reach, d, model.caution * units, multipliers)
        return now, memory

    def _lagrangian(self, now: _Design) -> _Lagrangian:
        fresh = _Memory.empty(now)
        multipliers = self._approximation(now, fresh).solve(fresh.multipliers)[1]
        slack = np.maximum(-now.values[1:] / now.units[1:], 0)
        multipliers = np.where(slack > _BALANCE, 0, multipliers)
        weights = np.append(1, multipliers) * now.units[0] / now.units

        def evaluate(x: HostFlat) -> Iterate:
            at = now if (x == now.x).all() else self._at(x)
            return Iterate(
                *jax.tree.map(np.asarray, (x, weights @ at.values, weights @ at.gradients, False))
            )

        start, active = evaluate(now.x.astype(self.dtype)), now.gradients[1:][multipliers > 0]
        return _Lagrangian(evaluate, start, active, float(multipliers @ slack))

    def _is_stationary(self, now: _Design, lagrangian: _Lagrangian, negligible: float) -> bool:
        """Whether the constraints and bounds balance the gradient, or the loss turns at once."""
        (evaluate, start, _, complementarity), (lower, upper) = lagrangian, self.box
        room = np.minimum(np.where(start.gradient > 0, now.x - lower, upper - now.x), now.ranges)
        if np.abs(start.gradient) @ room / now.units[0] + complementarity <= _BALANCE:
            return True
        found = probe(evaluate, start, now.ranges * self.weights**-0.5, self.box, negligible)
        return found.turned and found.lower is None

    def _beyond_a_saddle(
        self, now: _Design, lagrangian: _Lagrangian, negligible: float
    ) -> _Design | None:
        """A point along the active constraints, from which to go on."""
        (evaluate, here, active, _), start = lagrangian, self.parameters.flat
        scales = now.ranges * self.weights**-0.5 / _WIDEST
        found = escape(evaluate, here, start, scales, self.box, 100 * negligible, active)
        return None if found.lower is None else self._at(np.asarray(found.lower.x))


def _warn_if_infeasible(best: _Design, units: Multipliers) -> None:
    if best.violations.any():
        worst = np.argmax(best.violations / units)
        warnings.warn(
            f"fit found no feasible point: at the nearest, constraint {worst} is "
            f"{best.values[1 + worst]:.4g}, but must be at or under zero. The constraints and "
            "bounds may contradict each other, or it may need more steps or another first guess.",
            stacklevel=5,
        )
