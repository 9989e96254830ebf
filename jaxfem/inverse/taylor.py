"""A check of a gradient that needs no tolerance."""

import math
import warnings

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfem.core import SolveError
from jaxfem.inverse.parameters import Loss, Parameters


def taylor_test(loss: Loss, params: PyTree) -> float:
    """Check a gradient: the order at which loss(p + h d) − loss(p) − h ∇loss·d falls with h.

    Args:
        loss: A function from the parameters to one number.
        params: Where to test it.

    Returns:
        2 if the gradient is right, and about 1 if it is wrong. A loss that is linear along the
        fixed random direction d also gives 2. Where rounding hides even the change of the loss, it
        is NaN, with a warning.

    Raises:
        SolveError: If the loss or its gradient is not finite there.

    Examples:
        >>> print(f"{fem.taylor_test(lambda p: p**2, 1.0):.1f}")
        2.0
    """
    parameters = Parameters(params)
    x = np.asarray(parameters.flat)
    evaluate = jax.jit(jax.value_and_grad(lambda x: loss(parameters.at(x))))
    value, gradient = (np.asarray(result, float) for result in evaluate(x))
    if not np.isfinite(value) or not np.isfinite(gradient).all():
        loss(params)  # Outside `jit`, a failed solve raises with its cause.
        raise SolveError("the loss or its gradient is not finite at these parameters.")
    # Leaning along the gradient, so that an error in its size cannot average out.
    random = np.random.default_rng(0).uniform(0, 1, len(x))
    direction = parameters.scales(parameters.flat) * (random - 0.25) * np.where(gradient < 0, -1, 1)

    eps = float(np.finfo(x.dtype).eps)
    terms = np.abs(gradient * x).sum()  # Rounding is relative to these, even where they cancel.
    remainders: list[float] = []
    confirmed = False  # Whether the gradient has predicted some change to a hundredth.
    for h in 0.1 * 0.5 ** np.arange(int(-np.log2(eps) / 3)):
        moved = (x + h * direction).astype(x.dtype)
        new, linear = float(evaluate(moved)[0]), gradient @ (moved - x)
        if not np.isfinite(new):
            remainders.clear()  # The step is too long for some solve.
            continue
        noise = eps**0.75 * max(abs(value), abs(new), float(terms))
        if abs(new - value - linear) > noise:
            remainders.append(abs(new - value - linear))
        elif len(remainders) >= 3:
            break
        else:
            confirmed |= abs(linear) > 100 * noise
    if not np.isfinite(new):
        raise SolveError("the loss is not finite even a tiny step away from these parameters.")
    if len(remainders) < 2 and confirmed:
        return 2.0
    if len(remainders) < 2:
        warnings.warn(
            "the Taylor test is inconclusive: the loss changes too little to stand out from its "
            "rounding. Take a large constant out of it, start elsewhere, or use float64.",
            stacklevel=2,
        )
        return math.nan
    # The smallest steps that rounding leaves clean are the nearest to the limit.
    return float(np.median(-np.diff(np.log2(remainders[-6:]))))
