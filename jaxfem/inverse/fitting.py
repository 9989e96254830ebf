"""`fit`: minimise a loss over any pytree, with one compilation."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfem.core import SolveError, is_traced, whole_number
from jaxfem.inverse.parameters import Flat, Loss, Parameters
from jaxfem.inverse.stepper import Stepper
from jaxfem.inverse.stopping import Flatness

if TYPE_CHECKING:
    import optax

_FLAT = 1e-4


class FitResult(NamedTuple):
    """A named tuple of `params`, `losses` and `converged`.

    `params` are the best that were met, and `losses` are those at the start and after each step.
    """

    params: PyTree
    losses: Float[np.ndarray, " step"]
    converged: bool

    def __repr__(self) -> str:
        first, best = (
            (self.losses[0], np.min(self.losses)) if len(self.losses) else (np.nan, np.nan)
        )
        state, steps = (
            "converged" if self.converged else "not converged",
            max(len(self.losses) - 1, 0),
        )
        return f"<FitResult: {state} after {steps} steps, loss from {first:.4g} to {best:.4g}>"


def fit(
    loss: Loss,
    params: PyTree,
    optimizer: "optax.GradientTransformation | None" = None,
    *,
    steps: int = 200,
    bounds: tuple[PyTree, PyTree] | None = None,
    progress: bool = True,
    callback: Callable[[int, PyTree, float], object] | None = None,
) -> FitResult:
    """Minimise a loss, with one compilation. Ctrl-C stops it, and keeps the result so far.

    Args:
        loss: A function from the parameters to one number.
        params: The first guess: any pytree, whose floats and float arrays vary.
        optimizer: Any optax optimizer. By default L-BFGS with bounds.
        steps: The most steps.
        bounds: `(lower, upper)`, each `None`, a number or a pytree like `params`.
        progress: Whether to show a progress bar.
        callback: Called as `callback(step, params, loss)` after each step. It stops the fit by
            returning True.

    Returns:
        A `FitResult`, with `params`, `losses` and `converged`.

    Raises:
        SolveError: If the loss or its gradient is not finite at the first guess.
        ValueError: If the loss is not one number, nothing can vary, or the bounds cross.
        TypeError: If it is called under `jit`, `vmap` or `grad`.

    Examples:
        >>> result = fem.fit(lambda p: (p - 3) ** 2, 0.0, bounds=(None, 2.0), progress=False)
        >>> print(result.params, result.converged)
        2.0 True
    """
    from tqdm.auto import tqdm

    if is_traced(params):
        raise TypeError("fit runs a loop of its own. Call it outside jit, vmap and grad.")
    steps, parameters = whole_number(steps, "steps", 0), Parameters(params)
    lower, upper = _bounds(parameters, bounds)
    x = jnp.clip(parameters.flat, lower, upper)

    @jax.jit
    def flat_loss(x: Flat) -> Array:
        value = loss(parameters.at(x))
        if jnp.shape(value):
            raise ValueError(f"the loss must be one number, but has shape {jnp.shape(value)}.")
        return jnp.asarray(value, x.dtype)

    stepper = Stepper(flat_loss, parameters, optimizer, (lower, upper))
    # The small steps of a user's optimizer say little about how much is left to gain.
    rounding = float(jnp.finfo(x.dtype).eps) ** (2 / 3)
    flatness = Flatness(slow=_FLAT if optimizer is None else rounding, ever=rounding)
    losses: list[float] = []
    best, converged, stalls, examined = x, False, 0, 0
    bar = tqdm(total=steps, disable=not progress, desc="fit")
    try:
        now, state = stepper.start(np.asarray(x))
        if not np.isfinite(now.loss) or not np.isfinite(now.gradient).all():
            _explain_failure(loss, parameters.at(x))
        losses.append(float(now.loss))
        for step in range(1, steps + 1):
            now, state = stepper.step(now, state)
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
                converged, fresh = stepper.examine(now, flatness.negligible(losses))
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


def _bounds(parameters: Parameters, bounds: tuple[PyTree, PyTree] | None) -> tuple[Flat, Flat]:
    if bounds is not None and (not isinstance(bounds, tuple | list) or len(bounds) != 2):
        raise ValueError("bounds must be a pair (lower, upper). Give None for no bound.")
    given = zip(bounds or (None, None), (-np.inf, np.inf))
    lower, upper = (parameters.spread(bound, "each bound", default) for bound, default in given)
    if not (lower <= upper).all():
        raise ValueError("a lower bound lies above its upper bound, or one is NaN.")
    return lower, upper


def _explain_failure(loss: Loss, params: PyTree) -> None:
    value = loss(params)  # Outside `jit`, a failed solve raises with its cause.
    what = "the loss's gradient" if np.isfinite(value) else "the loss"
    raise SolveError(
        f"{what} is not finite at the first guess. Look for a root, a norm or a logarithm taken at "
        "zero, or for a solve that fails under jit or vmap."
    )
