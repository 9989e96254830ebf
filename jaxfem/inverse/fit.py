"""`fit`: minimise a loss over any pytree, with one compilation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxfem.core.arrays import is_traced
from jaxfem.core.errors import SolveError, whole_number
from jaxfem.inverse.lbfgs import LBFGS, Iterate, held
from jaxfem.inverse.parameters import Flat, Parameters
from jaxfem.inverse.stopping import Flatness, HostFlat, probe

_HALVINGS = 30
_FLAT = 1e-4


class FitResult(NamedTuple):
    """The best parameters that were met, and the loss at the start and after each step."""

    params: Any
    losses: Float[np.ndarray, " step"]
    converged: bool


class _Optax(NamedTuple):
    """Any optax optimizer, its steps kept within bounds and halved while a solve fails."""

    optimizer: Any
    parameters: Parameters
    loss: Callable[[Flat], Array]
    lower: Flat
    upper: Flat

    def init(self, x: Flat, scales: Flat) -> Any:
        strong = lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf))
        return jax.tree.map(strong, self.optimizer.init(self.parameters.unravel(x)))

    def step(self, evaluate: Any, now: Iterate, state: Any, first: Array) -> tuple[Iterate, Any]:
        tree, clip = self.parameters.unravel, lambda x: jnp.clip(x, self.lower, self.upper)

        def propose() -> Any:
            gradient = jnp.where(held(now.x, now.gradient, self.lower, self.upper), 0, now.gradient)
            value_fn = lambda free: self.loss(clip(ravel_pytree(free)[0]))
            extra = {"value": now.loss, "grad": tree(gradient), "value_fn": value_fn}
            updates, new = self.optimizer.update(tree(gradient), state, tree(now.x), **extra)
            same = lambda a, b: jnp.asarray(a, b.dtype)
            return same(ravel_pytree(updates)[0], now.x), jax.tree.map(same, new, state)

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
        return jax.tree.map(lambda a, b: jnp.where(new.stalled, a, b), stalled, new), state


def fit(
    loss: Callable[[Any], Any],
    params: Any,
    optimizer: Any = None,
    *,
    steps: int = 200,
    bounds: tuple[Any, Any] | None = None,
    progress: bool = True,
    callback: Callable[[int, Any, float], Any] | None = None,
) -> FitResult:
    """Minimise `loss(params)` with any optax optimizer, or by default with L-BFGS.

    `bounds` is `(lower, upper)`, each None, a number or a pytree like `params`. After each step
    comes `callback(step, params, loss)`, which stops the fit by returning True. So does Ctrl-C.
    """
    from tqdm.auto import tqdm

    if is_traced(params):
        raise TypeError("fit runs a loop of its own. Call it outside jit, vmap and grad.")
    steps, parameters = whole_number(steps, "steps", 0), Parameters(params)
    lower, upper = _bounds(parameters, bounds)
    x = jnp.clip(parameters.flat, lower, upper)
    metric = np.asarray(parameters.weights()) ** -0.5

    @jax.jit
    def flat_loss(x: Flat) -> Array:
        value = loss(parameters.at(x))
        if jnp.shape(value):
            raise ValueError(f"the loss must be one number, but has shape {jnp.shape(value)}.")
        return jnp.asarray(value, x.dtype)

    method: Any = LBFGS(lower, upper)
    if optimizer is not None:
        import optax

        if not isinstance(optimizer, optax.GradientTransformation):
            raise TypeError(f"optimizer must be one such as optax.adam(0.1), not {optimizer!r}.")
        method = _Optax(
            optax.with_extra_args_support(optimizer), parameters, flat_loss, lower, upper
        )

    @jax.jit
    def advance(now: Iterate, state: Any, first: Array) -> tuple[Iterate, Any]:
        return method.step(jax.value_and_grad(flat_loss), now, state, first)

    def step_from(now: Iterate, state: Any, first: bool = False) -> tuple[Iterate, Any]:
        # Host copies give every call the same types, wherever a sharded loss left its results.
        return advance(*_uncommitted((now, state)), np.bool_(first))

    def start(x: HostFlat, scales: HostFlat) -> tuple[Iterate, Any]:
        at = Iterate(*map(jnp.asarray, (x, np.zeros((), x.dtype), np.zeros_like(x), np.False_)))
        return step_from(at, method.init(at.x, scales.astype(x.dtype)), first=True)

    def examine(now: Iterate, tolerance: float) -> tuple[bool, tuple[Iterate, Any] | None]:
        """Whether this is a minimum. If a lower point turns up instead, a fresh start there."""
        typical, own = parameters.scales(now.x), np.abs(np.asarray(now.x))
        limits, turned = (np.asarray(lower), np.asarray(upper)), True
        for scales in typical * metric, np.where(own > 0, own, typical) * metric:
            found = probe(lambda x, s=scales: start(x, s)[0], now, scales, limits, tolerance)  # type: ignore[misc]
            if found.lower:
                return False, start(np.asarray(found.lower.x), scales)
            turned &= found.turned
        return turned, None

    # The small steps of a user's optimizer say little about how much is left to gain.
    rounding = float(jnp.finfo(x.dtype).eps) ** (2 / 3)
    flatness = Flatness(slow=_FLAT if optimizer is None else rounding, ever=rounding)
    losses: list[float] = []
    best, converged, stalls, examined = x, False, 0, 0
    bar = tqdm(total=steps, disable=not progress, desc="fit")
    try:
        now, state = start(np.asarray(x), parameters.scales(parameters.flat) * metric)
        if not np.isfinite(now.loss) or not np.isfinite(now.gradient).all():
            _explain_failure(loss, parameters.at(x))
        losses.append(float(now.loss))
        for step in range(1, steps + 1):
            now, state = step_from(now, state)
            best = now.x if now.loss <= min(losses) else best
            losses.append(float(now.loss))
            bar.set_postfix_str(f"loss {losses[-1]:.4g}", refresh=False)
            bar.update()
            verdict = callback and callback(step, parameters.at(now.x), losses[-1])
            if isinstance(verdict, bool | np.bool_ | jax.Array) and verdict:
                break
            stalls = stalls + 1 if now.stalled else 0
            if stalls == 2 or flatness.holds(losses, examined):
                examined = step
                converged, fresh = examine(now, flatness.negligible(losses))
                if optimizer is not None and not (converged or stalls == 2):
                    continue  # A user's optimizer keeps to its own course.
                if optimizer is not None or fresh is None:
                    break
                (now, state), stalls = fresh, 0
    except KeyboardInterrupt:
        pass
    finally:
        bar.close()
    return FitResult(parameters.at(best), np.array(losses), converged)


def _uncommitted(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x) if len(x.sharding.device_set) > 1 else x, tree)


def _bounds(parameters: Parameters, bounds: Any) -> tuple[Flat, Flat]:
    if bounds is not None and (not isinstance(bounds, tuple | list) or len(bounds) != 2):
        raise ValueError("bounds must be a pair (lower, upper). Give None for no bound.")
    given = zip(bounds or (None, None), (-np.inf, np.inf))
    lower, upper = (parameters.spread(bound, "each bound", default) for bound, default in given)
    if not (lower <= upper).all():
        raise ValueError("a lower bound lies above its upper bound, or one is NaN.")
    return lower, upper


def _explain_failure(loss: Callable[[Any], Any], params: Any) -> None:
    value = loss(params)  # Outside `jit`, a failed solve raises with its cause.
    what = "the loss's gradient" if np.isfinite(value) else "the loss"
    raise SolveError(
        f"{what} is not finite at the first guess. Look for a root, a norm or a logarithm taken at "
        "zero, or for a solve that fails under jit or vmap."
    )
