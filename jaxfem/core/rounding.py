"""Powers of two, fixed numbers that look random, and sums that are rounded with them."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfem.core.arrays import AnyArray, epsilon


def power_of_two(x: AnyArray) -> Array:
    """One within a factor of two of each number, with its sign. Scaling by it rounds nothing."""
    bits = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
    return lax.bitcast_convert_type(bits & -(1 << jnp.finfo(x.dtype).nmant), x.dtype)


def scattered(shape: tuple[int, ...]) -> Array:
    """Numbers between −1 and 1, with no pattern that a mesh could share."""
    index = lax.iota(jnp.uint32, math.prod(shape)) + 1
    for _ in range(3):
        index *= np.uint32(2654435769)
        index ^= index >> 15
    return (index.astype(float) / 2.0**31 - 1).reshape(shape)


def unbiased_sum(a: Array, b: Array) -> Array:
    """In float32 by stochastic rounding, with the same random numbers each time.

    The forces within a slender body dwarf its load. Rounded to their last digit, an even load would
    be wrong in the same way at every node. The larger term is too coarse to take up its own dither.
    """
    if a.dtype != np.float32:
        return a + b
    dither = epsilon() / 2 * scattered(a.shape)
    return (a + dither * power_of_two(b)) + (b + dither * power_of_two(a))
