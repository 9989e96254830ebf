"""Implicit schemes in time. Each says what a step takes for the derivatives of u.

A step solves Σ form(rate, v) + F(u, v) + lag F(last, v) = 0, with one `Rate` for each form.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfem.core import total
from jaxfem.spaces import Values
from jaxfem.systems.residual import Rate

# What a scheme carries from step to step, beside u. One of second order begins with the velocity.
Memory = list[Values]

_DAMPED = 2 / 3  # The new time's share of the forces, at which the fastest modes halve in a step.


class Coefficients(NamedTuple):
    """Of one step, or stacked for all."""

    weights: Float[Array, "*step form"]
    lag: Float[Array, "*step"] | None
    own: tuple[Float[Array, "*step"], ...] = ()


class Scheme(Protocol):
    @property
    def has_one_matrix(self) -> bool:
        """Whether equal steps have equal weights."""
        ...

    def coefficients(self, steps: Float[Array, " step"]) -> Coefficients: ...

    def start(self, u: Values, velocity: Memory) -> Memory: ...

    def drifts(self, u: Values, memory: Memory, c: Coefficients) -> list[Values]: ...

    def after(self, u: Values, new: Values, memory: Memory, c: Coefficients) -> Memory: ...


class Theta(NamedTuple):
    """Backward Euler, or with `centred` Crank and Nicolson's scheme."""

    centred: bool
    has_one_matrix: bool = True

    def coefficients(self, steps: Float[Array, " step"]) -> Coefficients:
        lag = jnp.ones_like(steps) if self.centred else None
        return Coefficients((1 + self.centred) / steps[:, None], lag)

    def start(self, u: Values, velocity: Memory) -> Memory:
        return []

    def drifts(self, u: Values, memory: Memory, c: Coefficients) -> list[Values]:
        return [jax.tree.map(jnp.zeros_like, u)]

    def after(self, u: Values, new: Values, memory: Memory, c: Coefficients) -> Memory:
        return []


class BDF2(NamedTuple):
    has_one_matrix: bool = False  # The first step is Euler's.

    def coefficients(self, steps: Float[Array, " step"]) -> Coefficients:
        ratio = jnp.concatenate([jnp.zeros(1), steps[1:] / steps[:-1]])
        weights = (1 + 2 * ratio) / (1 + ratio) / steps
        return Coefficients(weights[:, None], lag=None, own=(ratio**2 / (1 + 2 * ratio),))

    def start(self, u: Values, velocity: Memory) -> Memory:
        return [u]

    def drifts(self, u: Values, memory: Memory, c: Coefficients) -> list[Values]:
        return [jax.tree.map(lambda u, older: c.own[0] * (u - older), u, memory[0])]

    def after(self, u: Values, new: Values, memory: Memory, c: Coefficients) -> Memory:
        return [u]


class Newmark(NamedTuple):
    """Newmark's formulas, with the forces taken at a share θ of the step.

    Undamped, a step has one constant acceleration and θ is a half. The `damped` scheme is Chung and
    Hulbert's, at a spectral radius of a half. Its first step has a constant acceleration too, so
    none is needed at the start, and no solve with the mass.
    """

    damped: bool
    has_one_matrix: bool = True

    def coefficients(self, steps: Float[Array, " step"]) -> Coefficients:
        ones = jnp.ones_like(steps)
        beta, gamma, theta, viscous = ones / 2, ones, ones / 2, ones / 2
        if self.damped:
            # The accelerations lag by 1 − θ of their steps. This γ centres their mean in any step.
            behind = (1 - _DAMPED) * jnp.concatenate([steps[:1], steps[:-1]]) / steps
            later = (0.5 + behind) / (_DAMPED + behind)
            share = (later + 0.5) ** 2 / 4
            first = jnp.arange(len(steps)) == 0  # Its θs give it the matrix of the others.
            beta, gamma = jnp.where(first, beta, share), jnp.where(first, gamma, later)
            theta, viscous = _DAMPED * share / beta, _DAMPED * later / gamma
        inertial = 1 / (theta * beta * steps**2)
        weights = jnp.stack([inertial, inertial * viscous * gamma * steps], axis=1)
        return Coefficients(weights, lag=1 / theta - 1, own=(steps, beta, gamma, viscous))

    def start(self, u: Values, velocity: Memory) -> Memory:
        return velocity + [jax.tree.map(jnp.zeros_like, u)] * self.damped

    def drifts(self, u: Values, memory: Memory, c: Coefficients) -> list[Values]:
        dt, beta, gamma, viscous = c.own
        # The velocity that the damping would see with no new acceleration, as a displacement.
        reach = beta * dt / (viscous * gamma)
        coasting = dt, dt**2 * (0.5 - beta)
        slowed = coasting[0] - reach, coasting[1] - reach * viscous * dt * (1 - gamma)
        return [_mixture(coasting, memory), _mixture(slowed, memory)]

    def after(self, u: Values, new: Values, memory: Memory, c: Coefficients) -> Memory:
        (dt, beta, gamma, _), drift = c.own, self.drifts(u, memory, c)[0]
        a = Rate(1 / (beta * dt**2), u, drift).of(new)
        velocity = _mixture((gamma * dt, 1, dt * (1 - gamma)), [a, *memory])
        return [velocity, a][: len(memory)]


def _mixture(factors: Sequence[Array | int], fields: Sequence[Values]) -> Values:
    return total(tuple(k * x for x in field) for k, field in zip(factors, fields))


FIRST_ORDER: dict[str, Scheme] = {
    "backward_euler": Theta(centred=False),
    "crank_nicolson": Theta(centred=True),
    "bdf2": BDF2(),
}
SECOND_ORDER: dict[str, Scheme] = {
    "newmark": Newmark(damped=False),
    "generalized_alpha": Newmark(damped=True),
}
