"""Anderson's acceleration of x ← x + d, for the few smooth modes that a float32 matrix gets wrong.

It minimises the correction d. The residual would be no guide: most of it is the rounding of x.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfem.core import matmul, norm, safe_divide
from jaxfem.linalg.ell import Vector

_DEPTH = 16


class Anderson(NamedTuple):
    changes: Float[Array, "depth dof"]  # Of the weighted correction. They are orthonormal.
    moves: Float[Array, "depth dof"]  # Of x + d, which brought each change about.
    weights: Vector
    d: Vector
    step: Vector  # What to add to x in place of d.

    @staticmethod
    def empty(x: Vector) -> "Anderson":
        history = jnp.zeros((_DEPTH, len(x)), x.dtype)
        return Anderson(history, history, *[jnp.zeros_like(x)] * 3)

    @property
    def depth(self) -> int:
        return len(self.changes)

    def mix(self, d: Vector, weights: Vector, count: Array) -> "Anderson":
        """With the correction that follows `count` steps. The first one's weights are kept."""
        weights = jnp.where(count == 0, weights, self.weights)
        change, move = weights * (d - self.d), self.step + d - self.d
        older = (jnp.arange(self.depth) != count % self.depth)[:, None]
        changes, moves = self.changes * older, self.moves * older
        for _ in range(2):  # One pass of Gram-Schmidt leaves its own rounding behind.
            along = matmul(changes, change)
            change, move = change - matmul(along, changes), move - matmul(along, moves)
        length = jnp.where(count == 0, 0, norm(change))
        changes = jnp.where(older, changes, safe_divide(change, length)[None])
        moves = jnp.where(older, moves, safe_divide(move, length)[None])
        return Anderson(changes, moves, weights, d, d - matmul(matmul(changes, weights * d), moves))
