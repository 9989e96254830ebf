"""Steps of a primal-dual interior point method, which only guess the values that lie on a bound.

Each bound has a slack and a force, whose product is driven to zero. For the next step that makes it
a spring. The whole step is always taken, and each slack and force is kept positive on its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfem.core import AnyArray, epsilon, largest

# For the lower bound of each value of one space, and then for the upper.
Sided = Float[Array, "2 node ..."]

_SHRINK = 0.1  # What a step aims to leave of the mean product, and leaves at least of each factor.
_START = 0.3  # The first slack beyond the gap, as a share of the solution's size.


def sided(lower: AnyArray, upper: AnyArray) -> Array:
    return jnp.stack([lower, upper])


class Barrier(NamedTuple):
    """For one space. `gaps` are the distances inside the bounds, or infinite where none is."""

    slack: Sided
    force: Sided

    @staticmethod
    def start(gaps: Sided, move: Array, r: AnyArray) -> "Barrier":
        """Its sizes are those of a first `move` from the guess, and of the forces r left by it."""
        present = jnp.isfinite(gaps)
        size = jnp.maximum(largest(move), largest(jnp.where(present.any(), gaps.min(), 0)))
        size, load = (jnp.where(x > 0, x, 1) for x in (_START * size, jnp.abs(r).sum()))
        slack = jnp.where(present, jnp.maximum(gaps, 0), 0) + size
        return Barrier(slack, jnp.where(present, load / present.sum() * (size / slack), 0))

    def springs(self, gaps: Sided) -> tuple[Array, Array]:
        """For each value, their stiffness, and their force on it where it is now."""
        lower, upper = self._pushes(gaps)
        return (self.force / self.slack).sum(0), lower - upper

    def after(self, gaps: Sided, u: AnyArray) -> tuple["Barrier", Bool[Array, "2 node ..."]]:
        """The next, and where the slack fell by more than the force (Tapia's indicator)."""
        present, pushes = jnp.isfinite(gaps), self._pushes(gaps)
        touching = present & (gaps / self.slack < pushes / self.force)
        touching &= sided(pushes[0] >= pushes[1], pushes[0] < pushes[1]) | ~touching[::-1]
        least = jnp.maximum(_SHRINK * self.slack, 30 * epsilon() * jnp.abs(u)[None])
        slack = jnp.where(present, jnp.maximum(gaps, least), self.slack)
        return Barrier(slack, jnp.maximum(pushes, _SHRINK * self.force)), touching

    def _pushes(self, gaps: Sided) -> Sided:
        present = jnp.isfinite(gaps)
        aim = _SHRINK * jnp.sum(self.slack * self.force) / present.sum()
        return jnp.where(present, aim / self.slack + self.force * (1 - gaps / self.slack), 0)
