"""Telling a minimum from a saddle or a maximum, at which the gradient vanishes too."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxfem.inverse.lbfgs import Iterate, held
from jaxfem.inverse.parameters import Box, Flat, HostFlat

Normals = Float[np.ndarray, "constraint parameter"] | None

_PRODUCTS = 8  # With the Hessian, each a difference of two gradients.
_PRODUCTS_IF_UNMOVED = 64
_LENGTHS = 1e-3 * 6.0 ** np.arange(16)  # Of the steps away, in units of the parameters' scales.
_FAR = 5  # A walk goes on from this length only while the loss falls.


class Escape(NamedTuple):
    lower: Iterate | None  # A point that is clearly better, if there was one.
    responds: bool  # Whether the loss changed at all.


def escape(
    evaluate: Callable[[HostFlat], Iterate],
    now: Iterate,
    start: Flat | HostFlat,
    scales: HostFlat,
    bounds: Box,
    tolerance: float,
    normals: Normals = None,
) -> Escape:
    """Look for a lower point, across the `normals` and in the parameters whose scale is not zero.

    Descent ends on a saddle where a symmetry has kept some parameters at their `start`. So those
    get a longer search of their own.
    """
    search = functools.partial(_along_least_curvature, evaluate, now, bounds, tolerance, normals)
    found, unmoved = search(scales, _PRODUCTS), scales * (np.asarray(now.x) == np.asarray(start))
    if found.lower or len(start) <= _PRODUCTS or not unmoved.any():
        return found
    return found._replace(lower=search(unmoved, _PRODUCTS_IF_UNMOVED).lower)


def _along_least_curvature(
    evaluate: Callable[[HostFlat], Iterate],
    now: Iterate,
    bounds: Box,
    tolerance: float,
    normals: Normals,
    scales: HostFlat,
    products: int,
) -> Escape:
    """Walk both ways along that direction, as Lanczos's method finds it."""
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
    while len(images) < products:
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
    if curvatures[0] > 0 and len(images) == products:  # With fewer, higher orders are tried too.
        return Escape(None, responds=True)

    direction, margin = scales * (directions[:, 0] @ rows), max(tolerance, 100 * eps * abs(loss))
    lower, level, responds = None, loss - margin, bool(np.any(images))
    for sign in 1, -1:
        last = loss
        for length in _LENGTHS:
            trial = at(x + sign * length * direction)
            responds |= bool(trial.loss != loss)
            if not (trial.loss <= level + 2 * margin and np.isfinite(trial.gradient).all()):
                break
            if trial.loss < level:
                lower, level = trial, float(trial.loss)
            if length > _FAR and not trial.loss < last:
                break
            last = float(trial.loss)
    return Escape(lower, responds)
