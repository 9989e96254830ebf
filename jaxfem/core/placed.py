"""A plan's array of which each device holds only its share.

An array that a jitted function closes over becomes a constant, of which every device holds all.
A ref becomes a hidden argument instead, and keeps its sharding.
"""

import inspect
import math
import weakref
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array

from jaxfem.core.arrays import narrowed

# Newer JAX keeps a gradient for each ref unless told not to, and `checkpoint` then refuses it.
_PLAIN: dict[str, Any] = (
    {"grad": False} if "grad" in inspect.signature(jax.new_ref).parameters else {}
)
_BY_REF: "weakref.WeakValueDictionary[int, Placed]" = weakref.WeakValueDictionary()


class Placed:
    """A leaf that `compiled` turns into an array. It goes to the devices when first needed."""

    def __init__(self, parts: np.ndarray, own: Sequence[int], sharding: NamedSharding) -> None:
        """`parts` has a share for each of the devices at the positions `own`."""
        self.parts, self._own, self.sharding = parts, own, sharding
        self.shape = (sharding.mesh.size * parts.shape[1], *parts.shape[2:])
        self.size, self.ndim = math.prod(self.shape), len(self.shape)
        self._held: dict[np.dtype, Array | jax.Ref] = {}  # For each precision.

    def __len__(self) -> int:
        return self.shape[0]

    def read(self, traced: bool) -> Array:
        """`traced` says whether a larger program is being traced."""
        dtype = jax.dtypes.canonicalize_dtype(self.parts.dtype)
        held = self._held[dtype] if dtype in self._held else self.on_devices()
        if traced and not isinstance(held, jax.Ref):
            held = as_ref(held)
            _BY_REF[id(held)] = self
        self._held[dtype] = held
        return held[...] if isinstance(held, jax.Ref) else held

    def on_devices(self) -> Array:
        devices = self.sharding.mesh.devices
        with jax.core.eval_context():
            shares = [
                jax.device_put(narrowed(x), devices[k]) for k, x in zip(self._own, self.parts)
            ]
            return jax.make_array_from_single_device_arrays(self.shape, self.sharding, shares)

    @staticmethod
    def behind(ref: object) -> "Placed | None":
        return _BY_REF.get(id(ref))


def as_ref(array: Array) -> jax.Ref:
    with jax.core.eval_context():
        return jax.new_ref(array, **_PLAIN)
