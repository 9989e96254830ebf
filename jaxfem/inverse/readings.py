"""Predictions, readings and their noise, as flat vectors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from jaxfem.core import as_float, concrete, unmasked
from jaxfem.inverse.parameters import Flat, Parameters, branches, is_function
from jaxfem.systems import Products, expecting

# The solves that a linearisation is said to serve. It is more, but a factorisation that is planned
# for many takes twice as long to compile, and there are only a few linearisations.
_PRODUCTS = 12
Predict = Callable[[PyTree], PyTree]
PerReading = Float[Array, " reading"]


def _plain(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.values if is_function(x) else x, tree, is_leaf=is_function)


class Model:
    """`predict`, from flat parameters to flat predictions. It is traced once.

    If any prediction is complex, the flat vectors hold all real parts and then all imaginary ones.
    """

    def __init__(self, predict: Predict, parameters: Parameters, rtol: float = 0.0) -> None:
        """`rtol` is enough for the solves of its derivatives."""
        x, self.parameters = parameters.flat, parameters

        def plain(x: Flat) -> PyTree:
            with expecting(Products(min(len(x), _PRODUCTS), rtol)):
                return _plain(predict(parameters.at(x)))

        self._traced = jax.jit(plain)
        self._shapes = self._traced.eval_shape(x)
        if not sum(shape.size for shape in jax.tree.leaves(self._shapes)):
            raise ValueError("predict must return the predicted readings, but returns none.")
        zeros = jax.tree.map(lambda shape: jnp.zeros(shape.shape, x.dtype), self._shapes)
        self._layout = Parameters(zeros)
        is_complex = any(shape.dtype.kind == "c" for shape in jax.tree.leaves(self._shapes))
        self._parts = (np.real, np.imag) if is_complex else (np.real,)

    def __call__(self, x: Flat) -> PerReading:
        flat = ravel_pytree(self._traced(x))[0]
        return jnp.concatenate([part(flat) for part in self._parts]).astype(x.dtype)

    def flat_readings(self, readings: PyTree) -> Float[np.ndarray, " reading"]:
        """They must have the very shapes of the predictions. A broadcast would hide a slip."""
        try:
            given = branches(self._shapes, _plain(readings))
        except ValueError as error:
            raise ValueError(
                f"readings must be shaped like what predict returns: {error}"
            ) from None
        flat = np.concatenate([*map(_flat_like, given, jax.tree.leaves(self._shapes))])
        if np.isinf(flat).any():
            raise ValueError("a reading is infinite. Give NaN for one that is missing.")
        return np.where(np.isnan(flat), np.nan, [part(flat) for part in self._parts]).ravel()

    def flat_noise(self, noise: PyTree, missing: np.ndarray | bool = False) -> PerReading:
        """It is infinite for a reading that does not count."""
        sigma = self._layout.spread(noise, "noise", like="the readings")
        sigma = jnp.where(missing, np.inf, jnp.tile(sigma, len(self._parts)))
        if (known := concrete(sigma)) is not None and not (known > 0).all():
            raise ValueError(
                f"noise must be positive, but is {known[~(known > 0)][0]} for reading "
                f"{np.argmin(known > 0)}. To leave a reading out, make its noise infinite."
            )
        if known is not None and np.isinf(known).all():
            raise ValueError("every reading is missing, or has infinite noise.")
        return jnp.where(sigma > 0, sigma, np.nan)


def _flat_like(given: ArrayLike, predicted: jax.ShapeDtypeStruct) -> np.ndarray:
    if predicted.dtype.kind == "c":
        values = np.asarray(unmasked(given), predicted.dtype)
    else:
        values = np.asarray(as_float(given, "readings of real predictions"))
    if values.shape != predicted.shape:
        raise ValueError(
            f"readings have shape {values.shape}, but predict returns {predicted.shape}."
        )
    return values.ravel()


def in_noise_units(values: PerReading, sigma: PerReading) -> PerReading:
    """Zero for a reading that does not count, even if its value is NaN."""
    counts = ~jnp.isinf(sigma)
    return jnp.where(counts, values, 0) / jnp.where(counts, sigma, 1)
