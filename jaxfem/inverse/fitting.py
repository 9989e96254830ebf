"""`fit`: minimise a loss over any pytree."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxfem.core import AnyArray, as_float, whole_number
from jaxfem.inverse.constrained import Constrained
from jaxfem.inverse.parameters import Flat, Loss, Parameters, flat_bounds
from jaxfem.inverse.progress import Callback, FitResult, Subject, check_untraced, follow
from jaxfem.inverse.stepper import Stepper

if TYPE_CHECKING:
    import optax


def fit(
    loss: Loss,
    params: PyTree,
    optimizer: "optax.GradientTransformation | None" = None,
    *,
    steps: int = 200,
    bounds: tuple[PyTree, PyTree] | None = None,
    constraints: Callable[[PyTree], PyTree] | None = None,
    progress: bool = True,
    callback: Callback | None = None,
) -> FitResult:
    """Minimise a loss, which is compiled once. Ctrl-C stops it after a step, with its result.

    Args:
        loss: A function from the parameters to one number.
        params: The first guess: any pytree, whose floats and float arrays vary.
        optimizer: Any optax optimizer. By default L-BFGS with bounds.
        steps: The most steps.
        bounds: `(lower, upper)`, each `None`, a number or a pytree like `params`.
        constraints: A function from the parameters to a few numbers that must end at or under
            zero. The optimizer is then the method of moving asymptotes. If no such point is
            found, there is a warning, and the result is the nearest and has not converged.
        progress: Whether to show a progress bar.
        callback: Called as `callback(step, params, loss)` after each step. It stops the fit by
            returning True.

    Returns:
        A `FitResult`, with `params`, `losses` and `converged`.

    Raises:
        SolveError: If the loss or its gradient is not finite at the first guess.
        ValueError: If the loss is not one number, nothing can vary, the bounds cross, or there
            are both constraints and an optimizer.
        TypeError: If a parameter is complex, or it is called under `jit`, `vmap` or `grad`.

    Examples:
        >>> result = fem.fit(lambda p: (p - 3) ** 2, 0.0, bounds=(None, 2.0), progress=False)
        >>> print(result.params, result.converged)
        2.0 True
    """
    check_untraced(params, "fit")
    steps, parameters = whole_number(steps, "steps", 0), Parameters(params)
    box = flat_bounds(parameters, bounds)
    x = np.clip(np.asarray(parameters.flat), *box)

    @jax.jit
    def flat_loss(x: Flat) -> Array:
        value = loss(parameters.at(x))
        if jnp.shape(value):
            raise ValueError(f"the loss must be one number, but has shape {jnp.shape(value)}.")
        return jnp.asarray(value, x.dtype)

    if constraints is None:
        course = Stepper(flat_loss, parameters, optimizer, box, x).course(x, steps)
        subject = Subject(loss, "the loss")
    else:
        _check_constraints(constraints, optimizer)

        def flat_constraints(x: Flat) -> Array:
            values = jax.tree.map(_as_excess, constraints(parameters.at(x)))
            return ravel_pytree(values)[0].astype(x.dtype)

        course = Constrained(flat_loss, flat_constraints, parameters, box).course(x, steps)
        subject = Subject(lambda p: (loss(p), constraints(p)), "the loss or a constraint")
    return follow(course, parameters, x, "fit", steps, progress, callback, subject)


def _check_constraints(constraints: object, optimizer: object) -> None:
    if not callable(constraints):
        raise TypeError(
            "constraints must be one function of the parameters, as in lambda p: [p.sum() - 1], "
            f"but is {constraints!r:.80}."
        )
    if optimizer is not None:
        raise ValueError(
            "an optax optimizer cannot keep to constraints. Leave it out, or add a penalty to the "
            "loss."
        )


def _as_excess(value: Array) -> AnyArray:
    excess = as_float(value, "a constraint")
    if jnp.result_type(value) == np.bool_:
        raise TypeError("a constraint is a number, not a comparison. Write a <= b as a - b.")
    return excess
