"""Long index arrays in a half or a quarter of their size.

Under `jit` a plan's arrays are constants of the program, and XLA spends about 150 ns and 20 bytes
on each word of a constant. Indices that are read once in a solve are cheaper to unpack each time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxfem.core.team import ALONE, Team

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

    def padded(self, count: int, parts: int | None = None) -> "Packed":
        """With room for so many indices, unpacked, since like meshes would pack differently."""
        indices = self.words
        if self.least is not None:
            if count <= RUN * self.least.size:  # As in a survey of the lengths.
                return self
            steps = self.words.view(f"<u{4 * self.words.shape[-1] // RUN}")
            indices = np.where(steps == np.iinfo(steps.dtype).max, ABSENT, self.least + steps)
        return Packed(_in_runs([indices], count, parts)[0], None)


def pack(
    shares: Sequence[Int[np.ndarray, "..."]], team: Team = ALONE, parts: int | None = None
) -> Packed:
    """The indices of each of this process's devices. They may be `ABSENT`, as the padding is.

    With `parts`, the arrays have a leading axis of that many equal parts, to be unpacked singly.
    """
    count = team.most([1, *(indices.size for indices in shares)])
    runs = _in_runs(shares, count, parts)
    if count >= _FEW:
        least = runs.min(-1, keepdims=True)
        steps = runs - least
        np.putmask(steps, runs == ABSENT, -1)
        longest = team.most(steps)
        for kind in "<u1", "<u2":
            if longest < np.iinfo(kind).max:
                words = steps.astype(kind).view("<i4")
                return Packed(team.place(list(words)), team.place(list(least)))
    return Packed(team.place(list(runs)), None)


def _in_runs(shares: Sequence[np.ndarray], count: int, parts: int | None) -> np.ndarray:
    runs = np.empty((len(shares), parts or 1, -(-count // (RUN * (parts or 1))), RUN), np.int32)
    for own, indices in zip(runs.reshape(len(shares), -1), shares):
        own[: indices.size], own[indices.size :] = indices.ravel(), ABSENT
    return runs if parts else runs[:, 0]
