"""Padding arrays, and the standard sizes at which small work with one length shares its program.

Compiling that takes a hundred times as long as running it. Solves use `size_classes`.
"""

from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfem.core.arrays import AnyArray, is_traced
from jaxfem.core.compilation import runs_now
from jaxfem.core.placed import Placed

A = TypeVar("A", bound=AnyArray)
_BUDGET = 2**21  # The operations that padding may cost, which take a few milliseconds.
_LONGEST = 2**13


def may_pad(arguments: object) -> bool:
    """An array that was put on a device of the user's choice, or on several, stays there."""
    arrays = [x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array | Placed)]
    return runs_now(arrays) and not any(isinstance(x, Placed) or x.committed for x in arrays)


def _power_above(count: int) -> int:
    """The least power of two that is greater."""
    return 1 << count.bit_length()


def standard_size(count: int, cost: int = 1) -> int:
    """More than `count`, for items that take this many operations each."""
    return max(min(_power_above(_BUDGET // cost) // 2, _LONGEST), _power_above(count))


def is_small(count: int, cost: int = 1) -> bool:
    """Whether it has the least of the standard sizes."""
    return count < standard_size(0, cost)


def padded(x: A, size: int, axis: int = 0, fill: float | None = None) -> A:
    """By default with copies of the last item, on which no computation can newly fail.

    JAX compiles this for each length, so the host does it where it may.
    """
    if size == x.shape[axis]:
        return x
    widths = [(0, 0)] * x.ndim
    widths[axis] = 0, size - x.shape[axis]
    pad = np.pad if _may_move(x) else jnp.pad
    return cast(A, pad(x, widths, "edge") if fill is None else pad(x, widths, constant_values=fill))


def padded_values(values: Float[AnyArray, "node *shape"]) -> Float[AnyArray, "more *shape"]:
    return padded(values, standard_size(len(values)), fill=0)


def trimmed(x: AnyArray, count: int) -> Array:
    if len(x) == count:
        return cast(Array, x)
    return jax.device_put(np.asarray(x)[:count]) if _may_move(x) else lax.slice_in_dim(x, 0, count)


def _may_move(x: AnyArray) -> bool:
    return not (isinstance(x, jax.Array) and (is_traced(x) or x.committed))
