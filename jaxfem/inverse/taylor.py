"""A check of a gradient that needs no tolerance."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfem.core.errors import SolveError
from jaxfem.inverse.parameters import Parameters


def taylor_test(loss: Callable[[Any], Any], params: Any) -> float:
    """The order at which loss(p + h d) − loss(p) − h ∇loss·d falls with h.

    It is 2 when the gradient is right, and 1 when it is wrong. A loss that is linear along the
    fixed random direction d leaves no remainder, and also gives 2.
    """
    parameters = Parameters(params)
    x = np.asarray(parameters.flat)
    evaluate = jax.jit(jax.value_and_grad(lambda x: loss(parameters.at(x))))
    value, gradient = (np.asarray(result, float) for result in evaluate(x))
    if not np.isfinite(value) or not np.isfinite(gradient).all():
        loss(params)  # Outside `jit`, a failed solve raises with its cause.
        raise SolveError("the loss or its gradient is not finite at these parameters.")
    # Leaning along the gradient, so that an error in its size cannot average out.
    noise = np.random.default_rng(0).uniform(0, 1, len(x))
    direction = np.asarray(parameters.scales()) * (noise - 0.25) * np.where(gradient < 0, -1, 1)

    eps = np.finfo(x.dtype).eps
    terms = np.abs(gradient * x).sum()  # Rounding is relative to these, even where they cancel.
    remainders: list[float] = []
    for h in 0.1 * 0.5 ** np.arange(int(-np.log2(eps) / 3)):
        moved = (x + h * direction).astype(x.dtype)
        new, linear = float(evaluate(moved)[0]), gradient @ (moved - x)
        if not np.isfinite(new):
            remainders.clear()  # The step is too long for some solve.
        elif abs(new - value - linear) > eps**0.75 * max(abs(value), abs(new), terms):
            remainders.append(abs(new - value - linear))
        elif len(remainders) >= 3:
            break
    if not np.isfinite(new):
        raise SolveError("the loss is not finite even a tiny step away from these parameters.")
    if len(remainders) < 2:
        return 2.0
    # The smallest steps that rounding leaves clean are the nearest to the limit.
    return float(np.median(-np.diff(np.log2(remainders[-6:]))))
