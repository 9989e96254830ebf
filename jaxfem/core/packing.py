"""Long index arrays in a half or a quarter of their size.

Under `jit` a plan's arrays are constants of the program, and XLA spends about 150 ns and 20 bytes
on each word of a constant. Indices that are read once in a solve are cheaper to unpack each time.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

RUN = 64
ABSENT = np.int32(2**31 - 1)
_FEW = 100_000  # Fewer indices do not repay the code that unpacks them.


class Packed(NamedTuple):
    """Each run of indices as its least, and steps from there of 8 or 16 bits."""

    words: Int[np.ndarray, "... run word"]
    least: Int[np.ndarray, "... run 1"] | None  # None if the words are the indices themselves.

    def unpack(self, count: int | None = None) -> Int[Array, " index"]:
        """The first `count` indices, or all with their padding."""
        if self.least is None:
            return self.words.ravel()[:count]  # type: ignore[return-value]
        runs, width = self.words.shape
        shape, bits = (runs, width, RUN // width), 32 * width // RUN
        shifts = bits * lax.broadcasted_iota(jnp.int32, shape, 2)
        steps = (lax.broadcast_in_dim(self.words, shape, (0, 1)) >> shifts) & (2**bits - 1)
        indices = jnp.where(steps == 2**bits - 1, ABSENT, self.least[..., None] + steps)
        return indices.ravel()[:count]


def pack(indices: Int[np.ndarray, "..."], parts: int | None = None) -> Packed:
    """Indices may be `ABSENT`, as the padding of the last run is.

    With `parts`, the arrays have a leading axis of that many equal parts, to be unpacked singly.
    """
    runs = np.empty((parts or 1, -(-indices.size // (RUN * (parts or 1))), RUN), np.int32)
    runs.ravel()[: indices.size], runs.ravel()[indices.size :] = indices.ravel(), ABSENT
    runs = runs if parts else runs[0]
    if indices.size >= _FEW:
        least = runs.min(-1, keepdims=True)
        steps = runs - least
        np.putmask(steps, runs == ABSENT, -1)
        longest = steps.max()
        for kind in "<u1", "<u2":
            if longest < np.iinfo(kind).max:
                return Packed(steps.astype(kind).view("<i4"), least)
    return Packed(runs, None)
