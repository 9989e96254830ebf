"""The steps of any optimizer on a flat vector, all from one compiled program."""

import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxfem.core import ALONE, Team, choose, first_copy, parameters_of, team_of
from jaxfem.inverse.lbfgs import LBFGS, Evaluate, Iterate, Memory, held
from jaxfem.inverse.metric import Metric
from jaxfem.inverse.parameters import Box, Flat, HostFlat, Parameters
from jaxfem.inverse.progress import Course, FailedStart, Step
from jaxfem.inverse.saddles import escape
from jaxfem.inverse.stopping import Flatness, probe

if TYPE_CHECKING:
    import optax

_HALVINGS = 30
_FLAT = 1e-4
# An iterate, and the optimizer's own state there.
Position = tuple[Iterate, PyTree]


class Stepper:
    def __init__(
        self,
        loss: Callable[[Flat], Array],
        parameters: Parameters,
        optimizer: "optax.GradientTransformation | None",
        bounds: Box,
        start: HostFlat,
    ) -> None:
        self.team = _team(loss, start)
        loss = _agreed(loss, self.team) if self.team.spans_processes else loss
        self.parameters, self.bounds = parameters, bounds
        self.is_default = optimizer is None
        self.l2_scales = parameters.weights**-0.5
        lower, upper = map(jnp.asarray, bounds)
        method: LBFGS | _Optax = LBFGS(lower, upper)
        if optimizer is not None:
            method = _Optax(_with_extra_arguments(optimizer), parameters, loss, lower, upper)

        @jax.jit
        def advance(now: Iterate, state: PyTree, first: Array) -> Position:
            return method.step(jax.value_and_grad(loss), now, state, first)

        self._init, self._advance = method.init, advance
        self._direction: Callable[[Iterate, Memory], Flat] | None = None

    def course(self, x: HostFlat, steps: int) -> Course:
        # The small steps of a user's optimizer say little about how much is left to gain.
        rounding = float(np.finfo(x.dtype).eps) ** (2 / 3)
        flatness = Flatness(slow=_FLAT if self.is_default else rounding, ever=rounding)
        now, state = self.start(x)
        if not np.isfinite(now.loss) or not np.isfinite(now.gradient).all():
            raise FailedStart
        losses, stalls, examined = [float(now.loss)], 0, 0
        yield Step(now.x, losses[-1], True, self.team)
        for step in range(1, steps + 1):
            now, state = self.step(now, state)
            losses.append(float(now.loss))
            yield Step(now.x, losses[-1], losses[-1] == min(losses), self.team)
            stalls = stalls + 1 if now.stalled else 0
            if stalls == 2 or flatness.holds(losses, examined):
                examined = step
                converged, fresh = self.examine(now, flatness.negligible(losses))
                if not (self.is_default or converged or stalls == 2):
                    continue  # A user's optimizer keeps to its own course.
                if not self.is_default or fresh is None:
                    return converged
                (now, state), stalls = fresh, 0
        return False

    def start(self, x: HostFlat, scales: HostFlat | None = None) -> Position:
        """The loss and its gradient at x, with an optimizer that remembers nothing."""
        if scales is None:
            scales = self.parameters.scales(self.parameters.flat) * self.l2_scales
        at = Iterate(*map(jnp.asarray, (x, np.zeros((), x.dtype), np.zeros_like(x), np.False_)))
        state = self._init(at.x, jnp.asarray(scales.astype(x.dtype)))
        return self._advance(at, state, np.True_)

    def step(self, now: Iterate, state: PyTree) -> Position:
        # Host copies give every call the same types, wherever a sharded loss left its results.
        now, state = jax.tree.map(
            lambda x: np.asarray(x) if len(x.sharding.device_set) > 1 else x, (now, state)
        )
        if isinstance(state, Memory):
            self._direction = self._direction or self._direction_from(np.asarray(now.x))
            state = state._replace(direction=self._direction(now, state))
        return self._advance(now, state, np.False_)

    def examine(self, now: Iterate, tolerance: float) -> tuple[bool, Position | None]:
        """Whether this is a minimum. If a lower point turns up instead, a fresh start there."""
        typical, own, turned = self.parameters.scales(now.x), np.abs(np.asarray(now.x)), True
        for scales in typical * self.l2_scales, np.where(own > 0, own, typical) * self.l2_scales:
            found = probe(functools.partial(self._at, scales), now, scales, self.bounds, tolerance)
            if found.lower:
                return False, self.start(np.asarray(found.lower.x), scales)
            turned &= found.turned
        if not turned:
            return False, None
        scales = typical * self.l2_scales
        at, start = functools.partial(self._at, scales), self.parameters.flat
        lower, responds = escape(at, now, start, scales, self.bounds, tolerance)
        if lower:
            return False, self.start(np.asarray(lower.x), scales)
        if not responds and float(now.loss):
            warnings.warn(
                "fit stopped where the loss responds to no parameter. Look for one that ignores "
                "its argument, or rounds or clips it.",
                stacklevel=5,
            )
            return False, None
        return True, None

    def _at(self, scales: HostFlat, x: HostFlat) -> Iterate:
        return self.start(x, scales)[0]

    def _direction_from(self, x: HostFlat) -> Callable[[Iterate, Memory], Flat]:
        """That of L-BFGS, in the metric that suits the loss near x."""
        metric = Metric.of(
            lambda y: np.asarray(self.start(y)[0].gradient), x, self.parameters, self.bounds
        )
        method, team = LBFGS(*map(jnp.asarray, self.bounds)), self.team
        return jax.jit(lambda now, memory: team.first(method.direction(now, memory, metric)))


def _team(loss: Callable[[Flat], Array], x: HostFlat) -> Team:
    """The processes that share the loss. They must have the same."""
    if jax.process_count() == 1:
        return ALONE
    first_copy(value := loss(jnp.asarray(x)), "the loss")
    return team_of(value)


def _agreed(loss: Callable[[Flat], Array], team: Team) -> Callable[[Flat], Array]:
    """With the same bits in every process, or their line searches could part and wait for ever."""
    agreed = jax.custom_jvp(lambda x: team.first(loss(x)))

    @agreed.defjvp
    def derivative(primals: tuple[Flat], tangents: tuple[Flat]) -> tuple[Array, Array]:
        value, gradient = map(team.first, jax.value_and_grad(loss)(*primals))
        return value, jnp.sum(gradient * tangents[0])

    return agreed


def _with_extra_arguments(optimizer: Any) -> "optax.GradientTransformationExtraArgs":  # noqa: ANN401
    """Wrappers such as `MultiSteps` have the two methods without being a transformation."""
    import optax

    methods = [getattr(optimizer, name, None) for name in ("init", "update")]
    if isinstance(optimizer, type) or not all(map(callable, methods)):
        raise TypeError(f"optimizer must be one such as optax.adam(0.1), not {optimizer!r}.")
    if isinstance(optimizer, optax.GradientTransformation):
        return optax.with_extra_args_support(optimizer)
    takes_more = any(p.kind == p.VAR_KEYWORD for p in parameters_of(optimizer.update).values())
    kind = optax.GradientTransformationExtraArgs if takes_more else optax.GradientTransformation
    return optax.with_extra_args_support(kind(*methods))


class _Optax(NamedTuple):
    """Any optax optimizer, its steps kept within bounds and halved while a solve fails."""

    optimizer: "optax.GradientTransformationExtraArgs"
    parameters: Parameters
    loss: Callable[[Flat], Array]
    lower: Flat
    upper: Flat

    def init(self, x: Flat, scales: Flat) -> PyTree:
        """With no weak types, which the first step would change."""
        import optax

        free = self.parameters.unravel(x)
        state, slow = self.optimizer.init(free), None
        # `lookahead` moves two sets of parameters. The loss sees the fast ones.
        nodes = jax.tree.leaves(state, lambda node: isinstance(node, optax.LookaheadState))
        if any(isinstance(node, optax.LookaheadState) for node in nodes):
            state, slow = self.optimizer.init(optax.LookaheadParams(free, free)), x
        state = state, slow
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)

    def step(self, evaluate: Evaluate, now: Iterate, state: PyTree, first: Array) -> Position:
        import optax

        tree, clip = (
            self.parameters.unravel,
            functools.partial(jnp.clip, min=self.lower, max=self.upper),
        )

        def value_fn(free: PyTree) -> Array:
            return self.loss(clip(ravel_pytree(free)[0]))

        def propose() -> tuple[Flat, PyTree]:
            gradient = jnp.where(held(now.x, now.gradient, self.lower, self.upper), 0, now.gradient)
            extra = {"value": now.loss, "grad": tree(gradient), "value_fn": value_fn}
            (own, slow), params = state, tree(now.x)
            params = params if slow is None else optax.LookaheadParams(params, tree(slow))
            updates, own = self.optimizer.update(tree(gradient), own, params, **extra)
            if slow is not None:
                updates, slow = updates.fast, clip(slow + ravel_pytree(updates.slow)[0])
            proposed = ravel_pytree(updates)[0], (own, slow)
            return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), proposed, (now.x, state))

        update, state = lax.cond(first, lambda: (jnp.zeros_like(now.x), state), propose)

        def trial(carry: tuple[Array, Iterate]) -> tuple[Array, Iterate]:
            x = clip(now.x + update * (0.5 ** carry[0]).astype(update.dtype))
            loss, gradient = evaluate(x)
            failed = ~first & ~(jnp.isfinite(loss) & jnp.isfinite(gradient).all())
            return carry[0] + 1, Iterate(x, loss, gradient, failed)

        stalled = now._replace(stalled=jnp.array(True))
        _, new = lax.while_loop(
            lambda c: c[1].stalled & (c[0] < _HALVINGS), trial, (jnp.zeros(()), stalled)
        )
        return choose(new.stalled, stalled, new), state
