"""Gauss-Newton steps in a trust region, and the verdict on where they end.

Every test is a ratio to the loss or to its rounding, so the noise need only be right in proportion.
"""

import functools
import warnings
from typing import NamedTuple

import jax
import numpy as np

from jaxfem.inverse.interior import Quadratic, bounded_step
from jaxfem.inverse.lbfgs import Iterate
from jaxfem.inverse.linearisation import LeastSquares, Point
from jaxfem.inverse.parameters import Box, HostFlat
from jaxfem.inverse.progress import Course, FailedStart, Step
from jaxfem.inverse.saddles import escape
from jaxfem.inverse.subspace import Proposal, Subspace

_NEGLIGIBLE = 1e-6  # As a share of the loss.
_LEAST_SHARE = 1e-8
_MOST_TRIALS = 60


class _Trust(NamedTuple):
    """What the last step has shown of the model."""

    radius: float = np.inf
    share: float = 0.5  # Of a step's gain, which a rough solution of the model may leave.

    def after(self, step: Proposal, fall: float, loss: float) -> "_Trust":
        radius, miss = self.radius, abs(fall - step.gain)
        if fall < step.gain / 4:
            radius = step.length / 2
        elif fall > 0.75 * step.gain:
            radius = max(radius, 3 * step.length)
        error = max(miss / max(loss, miss, 1e-300), miss**2 / max(step.gain, miss, 1e-150) ** 2)
        return _Trust(radius, float(np.clip(error, _LEAST_SHARE, 0.5)))


class _Linearised:
    """The model of the loss at one point, which proposes steps."""

    def __init__(self, problem: LeastSquares, point: Point, box: Box, trust: _Trust) -> None:
        self.point, self.box, self.share = point, box, trust.share
        eps, signal = float(np.finfo(problem.dtype).eps), problem.signal
        self.rounding = eps * (point.loss + float(np.linalg.norm(signal * point.misfit)))
        self.negligible = _NEGLIGIBLE * point.loss + float(np.sum((4 * eps * signal) ** 2))
        self.subspace = Subspace(problem, point, jacobian := problem.jacobian(point))
        share = trust.share if jacobian.matrix is None else _LEAST_SHARE
        self.subspace.grow(share, self.negligible, trust.radius)

    @property
    def is_blind(self) -> bool:
        """Whether a misfit is left, but its Jacobian is zero. That is no sign of a minimum."""
        d = self.subspace.prior.gain * np.random.default_rng(0).normal(size=len(self.point.x))
        return bool(self.point.misfit.any() and not self.subspace.jacobian.times(d).any())

    @functools.cached_property
    def _quadratic(self) -> Quadratic:
        # A step that bounds bend needs all the informed directions, and not only its own.
        self.subspace.grow(_LEAST_SHARE, self.negligible / 100, np.inf)
        return Quadratic.of(self.subspace, self.point)

    def propose(self, radius: float) -> tuple[Proposal, float]:
        """A step, and the most that any could gain, as far as that is known."""
        free, subspace = self.subspace.step(radius), self.subspace
        lower, upper = (bound - self.point.x for bound in self.box)
        most = subspace.gain + subspace.beyond
        if ((lower <= free.d) & (free.d <= upper)).all() or not free.gain > 0:
            return free, most
        share = min(self.share, 1e-3)
        step, gap = bounded_step(self._quadratic, free, (lower, upper), share, self.negligible)
        if not free.damping:
            return step, min(most, step.gain + gap)
        return step, self.propose(np.inf)[1] if step.gain <= self.negligible else most


class _Outcome(NamedTuple):
    point: Point | None  # A lower one.
    trust: _Trust
    converged: bool


def gauss_newton(problem: LeastSquares, start: HostFlat, box: Box, steps: int) -> Course:
    point, trust = problem.at(start), _Trust()
    if not np.isfinite(point.loss):
        raise FailedStart
    yield Step(point.x, point.loss, is_best=True, team=point.team)
    for step in range(steps):
        try:
            lower, trust, converged = _step(problem, point, start, box, trust)
        except FloatingPointError:  # The value was finite, but a derivative is not.
            if step:
                return False
            raise FailedStart from None
        if lower is not None:
            point = lower
            yield Step(point.x, point.loss, is_best=True, team=point.team)
        if converged or lower is None:
            return converged
    return False


def _step(
    problem: LeastSquares, point: Point, start: HostFlat, box: Box, trust: _Trust
) -> _Outcome:
    model = _Linearised(problem, point, box, trust)
    outcome = _search(problem, model, trust)
    if not outcome.converged:
        return outcome
    if not model.is_blind:
        lower = _beyond_a_saddle(problem, model, outcome.point or point, start)
        return outcome if lower is None else _Outcome(lower, _Trust(), converged=False)
    warnings.warn(
        "invert stopped where the predictions respond to no parameter. Look for a predict that "
        "ignores its argument, rounds or clips it, or squares a first guess of zero.",
        stacklevel=5,
    )
    return _Outcome(None, trust, converged=False)


def _beyond_a_saddle(
    problem: LeastSquares, model: _Linearised, point: Point, start: HostFlat
) -> Point | None:
    """The linear model always curves up, so it cannot tell. A prior is taken to outweigh one."""
    prior = problem.prior
    if prior.covered.all() or model.negligible > 1e-3 * point.loss:
        return None

    def as_iterate(at: Point) -> Iterate:
        gradient = problem.jacobian(at).transposed_times(at.misfit)
        return Iterate(
            *jax.tree.map(np.asarray, (at.x.astype(problem.dtype), at.loss, gradient, False))
        )

    def evaluate(x: HostFlat) -> Iterate:
        return as_iterate(problem.at(x))

    scales = np.where(prior.covered, 0, prior.gain)
    found = escape(evaluate, as_iterate(point), start, scales, model.box, 100 * model.negligible)
    return None if found.lower is None else problem.at(np.asarray(found.lower.x))


def _search(problem: LeastSquares, model: _Linearised, trust: _Trust) -> _Outcome:
    """Shorten the step until it lowers the loss. A failed solve is a loss that is too high."""
    now, eps, rounding = model.point, np.finfo(problem.dtype).eps, model.rounding
    scatter, failed, turned = rounding, False, False
    for _ in range(_MOST_TRIALS):
        step, most = model.propose(trust.radius)
        trial = problem.at(np.clip(now.x + step.d, *model.box))
        fall = now.loss - trial.loss
        lower = trial if fall > max(1e-4 * step.gain, 0) else None
        unmoved = (np.abs(step.d) <= 4 * eps * np.abs(now.x)).all() and most <= 2 * step.gain
        if most <= model.negligible or unmoved:
            return _Outcome(lower, trust, converged=True)
        failed |= not np.isfinite(fall)
        # Where the Jacobian is singular the model promises much, but the loss turns at once.
        if step.damping and 4 * rounding < step.gain <= max(model.negligible, 50 * rounding):
            turned |= fall < 0.75 * step.gain if lower else fall < -2 * step.gain
        if lower:
            return _Outcome(lower, trust.after(step, fall, lower.loss), turned and not failed)
        if step.gain <= most / 100:  # What such a step changes is the noise of the solves.
            scatter = max(scatter, abs(fall) - 10 * step.gain)
        if step.gain <= rounding:
            break
        trust = trust._replace(radius=step.length / 4)
    return _Outcome(None, trust, converged=not failed and (turned or most <= 10 * scatter))
