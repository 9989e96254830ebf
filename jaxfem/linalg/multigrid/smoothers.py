"""Polynomials in a matrix and its diagonal, which damp the rough part of an error."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfem.core import epsilon, float_dtype, plain_norm, scattered, vary_alike
from jaxfem.linalg.ell import Ell, Entries, Vector, fill
from jaxfem.linalg.layout import Indices, reciprocal

DAMPING = 1.75


def stiffened(indices: Indices, entries: Entries) -> Entries:
    """Rounding in float32 can turn the softest modes negative. Too stiff, they only cost steps."""
    return entries if float_dtype() == np.float64 else indices.stiffened(entries, 2 * epsilon())


def smoother(indices: Indices, entries: Entries, estimate: bool) -> tuple[Ell, Vector]:
    """Weights from each row's absolute sum, which bounds the spectrum whatever the values.

    The bound is loose for blocks and high degrees. There a few power iterations tighten it.
    """
    A = fill(indices.tiers, entries)
    if not estimate:
        return A, reciprocal(abs(A).row_sums())
    root = jnp.sqrt(reciprocal(jnp.abs(indices.diagonal_of(entries))))
    weights = root * reciprocal(abs(A) @ root)
    half = jnp.sqrt(weights)

    def power(_: Array, x: Vector) -> Vector:
        return half * (A @ (half * x / plain_norm(x)))

    largest = plain_norm(lax.fori_loop(0, 12, power, vary_alike(scattered(root.shape), entries)))
    return A, weights / jnp.minimum(1.15 * largest, 1)


def chebyshev(A: Ell, weights: Vector, r: Vector, sweeps: int) -> Vector:
    """From x = 0, the polynomial that best damps the top of the spectrum (0, 1]."""
    if sweeps == 1:
        return DAMPING * weights * r
    lowest = 1 / (2.5 * sweeps**2)
    centre, radius = (1 + lowest) / 2, (1 - lowest) / 2
    rho = radius / centre
    x = step = weights * r / centre
    for _ in range(sweeps - 1):
        r = A.add_product(step, r, -1)
        rho, previous = 1 / (2 * centre / radius - rho), rho
        step = rho * previous * step + 2 * rho / radius * weights * r
        x = x + step
    return x
