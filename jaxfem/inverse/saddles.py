"""Telling a minimum from a saddle or a maximum, at which the gradient vanishes too."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxfem.inverse.lbfgs import Iterate, held
from jaxfem.inverse.parameters import Box, HostFlat

_PRODUCTS = 8  # With the Hessian, each a difference of two gradients.
_LENGTHS = 1e-3 * 6.0 ** np.arange(6)  # Of the steps away, in units of the parameters' scales.


class Escape(NamedTuple):
    lower: Iterate | None  # A point that is clearly better, if there was one.
    responds: bool  # Whether the loss changed at all.


def escape(
    evaluate: Callable[[HostFlat], Iterate],
    now: Iterate,
    scales: HostFlat,
    bounds: Box,
    tolerance: float,
    normals: Float[np.ndarray, "constraint parameter"] | None = None,
) -> Escape:
    """Walk both ways along the direction of least curvature, as Lanczos's method finds it.

    The walk keeps across the `normals`, and spares parameters whose scale is zero.
    """
    now = jax.device_get(now)
    x, loss, eps = now.x, float(now.loss), float(np.finfo(now.x.dtype).eps)
    scales = np.where(held(x, now.gradient, *bounds) | (bounds[0] == bounds[1]), 0, scales)
    step = eps ** (1 / 3)

    def at(y: HostFlat) -> Iterate:
        return jax.device_get(evaluate(np.clip(y, *bounds).astype(x.dtype)))

    centre = np.clip(x, bounds[0] + step * scales, bounds[1] - step * scales)
    base = now.gradient if (centre == x).all() else at(centre).gradient
    blocked = np.zeros((0, len(x))) if normals is None else np.linalg.qr((normals * scales).T)[0].T
    rows, images = blocked, list[HostFlat]()
    vector = np.random.default_rng(0).normal(size=len(x)) * (scales > 0)
    while len(images) < _PRODUCTS:
        size = np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - (rows @ vector) @ rows
        if not np.linalg.norm(vector) > 1e-8 * size:
            break
        rows = np.vstack([rows, vector / np.linalg.norm(vector)])
        vector = scales * (at(centre + step * scales * rows[-1]).gradient - base) / step
        images.append(np.nan_to_num(vector))
    if not images:
        return Escape(None, responds=True)
    rows = rows[len(blocked) :]
    curvatures, directions = np.linalg.eigh(rows @ np.transpose(images) + images @ rows.T)
    if curvatures[0] > 0 and len(images) == _PRODUCTS:  # With fewer, higher orders are tried too.
        return Escape(None, responds=True)

    direction, margin = scales * (directions[:, 0] @ rows), max(tolerance, 100 * eps * abs(loss))
    lower, level, responds = None, loss - margin, bool(np.any(images))
    for sign in 1, -1:
        for length in _LENGTHS:
            trial = at(x + sign * length * direction)
            responds |= bool(trial.loss != loss)
            if not (trial.loss <= level + 2 * margin and np.isfinite(trial.gradient).all()):
                break
            if trial.loss < level:
                lower, level = trial, float(trial.loss)
    return Escape(lower, responds)
