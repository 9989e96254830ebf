"""A few standard sizes, to which small work is padded so that many meshes share one program.

Compiling it takes a hundred times as long as running it. The padding is done on the host, and so
only for a call that is no part of a larger program.
"""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxfem.core.arrays import AnyArray
from jaxfem.core.compilation import runs_now
from jaxfem.core.placed import Placed

_BUDGET = 2**21  # The operations that padding may cost, which take a few milliseconds.
_LONGEST = 2**13


def may_pad(arguments: object) -> bool:
    """An array that was put on a device of the user's choice, or on several, stays there."""
    arrays = [x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array | Placed)]
    return runs_now(arrays) and not any(isinstance(x, Placed) or x.committed for x in arrays)


def power_above(count: int) -> int:
    """The least power of two that is greater."""
    return 1 << count.bit_length()


def standard_size(count: int, cost: int = 1) -> int:
    """More than `count`, for items that take this many operations each."""
    return max(min(power_above(_BUDGET // cost) // 2, _LONGEST), power_above(count))


def is_small(count: int, cost: int = 1) -> bool:
    """Whether it has the least of the standard sizes."""
    return count < standard_size(0, cost)


def padded(x: AnyArray, size: int, axis: int = 0, fill: float | None = None) -> np.ndarray:
    """By default with copies of the last item, on which no computation can newly fail."""
    widths = [(0, 0)] * x.ndim
    widths[axis] = 0, size - x.shape[axis]
    if fill is None:
        return np.pad(np.asarray(x), widths, "edge")
    return np.pad(np.asarray(x), widths, constant_values=fill)


def padded_values(values: Float[AnyArray, "node *shape"]) -> Float[np.ndarray, "more *shape"]:
    return padded(values, standard_size(len(values)), fill=0)


def trimmed(x: AnyArray, count: int) -> Array:
    """A slice in JAX would be compiled for each length."""
    return jax.device_put(np.asarray(x)[:count])
