"""`fit`: minimise a loss over any pytree, with one compilation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxfem.core.arrays import is_traced, norm
from jaxfem.core.errors import SolveError, whole_number
from jaxfem.inverse.lbfgs import LBFGS, Iterate, held
from jaxfem.inverse.parameters import Flat, Parameters

_WINDOW = 10
_HALVINGS = 30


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

    def init(self, x: Flat) -> Any:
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
            return carry[0] + 1, Iterate(x, loss, gradient, failed, now.promised)

        stalled = now._replace(stalled=jnp.array(True), promised=jnp.full_like(now.loss, jnp.inf))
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
    scales = (parameters.scales() / jnp.sqrt(parameters.weights())).astype(x.dtype)

    @jax.jit
    def flat_loss(x: Flat) -> Array:
        value = loss(parameters.at(x))
        if jnp.shape(value):
            raise ValueError(f"the loss must be one number, but has shape {jnp.shape(value)}.")
        return jnp.asarray(value, x.dtype)

    method: Any = LBFGS(scales, lower, upper)
    if optimizer is not None:
        import optax

        if not isinstance(optimizer, optax.GradientTransformation):
            raise TypeError(f"optimizer must be one such as optax.adam(0.1), not {optimizer!r}.")
        method = _Optax(
            optax.with_extra_args_support(optimizer), parameters, flat_loss, lower, upper
        )

    @jax.jit
    def advance(now: Iterate, state: Any, first: Array) -> tuple[Iterate, Any, Array]:
        new, state = method.step(jax.value_and_grad(flat_loss), now, state, first)
        return (
            new,
            state,
            norm(jnp.where(held(new.x, new.gradient, lower, upper), 0, new.gradient) * scales),
        )

    zero = jnp.zeros((), x.dtype)
    now, state = Iterate(x, zero, jnp.zeros_like(x), jnp.array(False), zero), method.init(x)
    history, best, converged = _History(float(jnp.finfo(x.dtype).eps)), x, False
    bar = tqdm(total=steps, disable=not progress, desc="fit")
    try:
        for step in range(steps + 1):
            # Host copies give every call the same types, wherever a sharded loss left its results.
            now, state, slope = advance(*_uncommitted((now, state)), np.bool_(step == 0))
            value = float(now.loss)
            if step == 0 and not np.isfinite([value, float(slope)]).all():
                _explain_failure(loss, parameters.at(x))
            if value <= min(history.losses, default=np.inf):
                best = now.x
            converged, stop = history.add(
                value, float(slope), bool(now.stalled), float(now.promised)
            )
            if step:
                bar.set_postfix_str(f"loss {value:.4g}", refresh=False)
                bar.update()
                verdict = callback and callback(step, parameters.at(now.x), value)
                stop |= isinstance(verdict, bool | np.bool_ | jax.Array) and bool(verdict)
            if converged or stop:
                break
    except KeyboardInterrupt:
        pass
    finally:
        bar.close()
    return FitResult(parameters.at(best), np.array(history.losses), converged)


def _uncommitted(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x) if len(x.sharding.device_set) > 1 else x, tree)


class _History:
    """The stopping rule. Every test is a ratio, so the loss's scale does not matter."""

    def __init__(self, eps: float) -> None:
        self.eps, self.first_slope = eps, 0.0
        self.losses: list[float] = []
        self.promised: float | None = None

    def add(self, loss: float, slope: float, stalled: bool, promised: float) -> tuple[bool, bool]:
        """Whether the fit has converged, and whether it can go no further."""
        self.losses.append(loss)
        self.first_slope = self.first_slope or slope
        gain, recent = self.losses[0] - min(self.losses), self.losses[-_WINDOW - 1 :]
        flat = np.ptp(recent) < self.eps ** (2 / 3) * min(abs(loss), gain)
        if slope <= 10 * self.eps * self.first_slope or (flat and len(recent) > _WINDOW):
            return True, True
        earlier, self.promised = self.promised, promised if stalled else None
        if not stalled or earlier is None:
            return False, False
        # Two stalls in a row. That is convergence if no more was expected than noise could hide.
        return min(earlier, promised) <= self.eps**0.5 * (abs(loss) + gain), True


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
