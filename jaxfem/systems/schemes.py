"""Implicit schemes in time. Each says what a step takes for the derivatives of u.

A step solves Σ form(rate, v) + F(u, v) + lag F(last, v) = 0, where each form's rate is its weight
times the change of u less a drift. The first drift is the change that the scheme predicts, and the
rest of the change is the surplus.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfem.core import total
from jaxfem.spaces import Values

# What a scheme carries from step to step, beside u and its velocity.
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

    @property
    def rings(self) -> bool:
        """Whether it leaves the fastest modes undamped."""
        ...

    def coefficients(self, steps: Float[Array, " step"]) -> Coefficients: ...

    def start(self, u: Values) -> Memory: ...

    def drifts(
        self, u: Values, velocity: list[Values], memory: Memory, c: Coefficients
    ) -> list[Values]: ...

    def after(
        self, change: Values, surplus: Values, memory: Memory, c: Coefficients
    ) -> tuple[list[Values], Memory]:
        """The change of the velocity, if there is one, and the new memory."""
        ...


class Theta(NamedTuple):
    """Backward Euler or, if it `rings`, Crank and Nicolson's scheme."""

    rings: bool
    has_one_matrix: bool = True

    def coefficients(self, steps: Float[Array, " step"]) -> Coefficients:
        lag = jnp.ones_like(steps) if self.rings else None
        return Coefficients((1 + self.rings) / steps[:, None], lag)

    def start(self, u: Values) -> Memory:
        return []

    def drifts(
        self, u: Values, velocity: list[Values], memory: Memory, c: Coefficients
    ) -> list[Values]:
        return [jax.tree.map(jnp.zeros_like, u)]

    def after(
        self, change: Values, surplus: Values, memory: Memory, c: Coefficients
    ) -> tuple[list[Values], Memory]:
        return [], []


class BDF2(NamedTuple):
    """It remembers the last change."""

    rings: bool = False
    has_one_matrix: bool = False  # The first step is Euler's.

    def coefficients(self, steps: Float[Array, " step"]) -> Coefficients:
        ratio = jnp.concatenate([jnp.zeros(1), steps[1:] / steps[:-1]])
        weights = (1 + 2 * ratio) / (1 + ratio) / steps
        return Coefficients(weights[:, None], lag=None, own=(ratio**2 / (1 + 2 * ratio),))

    def start(self, u: Values) -> Memory:
        return [jax.tree.map(jnp.zeros_like, u)]

    def drifts(
        self, u: Values, velocity: list[Values], memory: Memory, c: Coefficients
    ) -> list[Values]:
        return [mixture(c.own, memory)]

    def after(
        self, change: Values, surplus: Values, memory: Memory, c: Coefficients
    ) -> tuple[list[Values], Memory]:
        return [], [change]


class Newmark(NamedTuple):
    """Newmark's formulas, with the forces taken at a share θ of the step.

    Undamped, a step has one constant acceleration and θ is a half. The `damped` scheme is Chung and
    Hulbert's, at a spectral radius of a half, and remembers the acceleration. Its first step has a
    constant one too, so none is needed at the start, and no solve with the mass.
    """

    damped: bool
    has_one_matrix: bool = True

    @property
    def rings(self) -> bool:
        return not self.damped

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

    def start(self, u: Values) -> Memory:
        return [jax.tree.map(jnp.zeros_like, u)] * self.damped

    def drifts(
        self, u: Values, velocity: list[Values], memory: Memory, c: Coefficients
    ) -> list[Values]:
        dt, beta, gamma, viscous = c.own
        # The velocity that the damping would see with no new acceleration, as a displacement.
        reach = beta * dt / (viscous * gamma)
        coasting = dt, dt**2 * (0.5 - beta)
        slowed = coasting[0] - reach, coasting[1] - reach * viscous * dt * (1 - gamma)
        return [mixture(coasting, velocity + memory), mixture(slowed, velocity + memory)]

    def after(
        self, change: Values, surplus: Values, memory: Memory, c: Coefficients
    ) -> tuple[list[Values], Memory]:
        dt, beta, gamma, _ = c.own
        a = mixture((1 / (beta * dt**2),), [surplus])
        return [mixture((gamma * dt, dt * (1 - gamma)), [a, *memory])], [a] * self.damped


def surplus_for(kick: Values, memory: Memory, c: Coefficients) -> Values:
    """The one with which `Newmark` changes the velocity by this much."""
    dt, beta, gamma, _ = c.own
    return mixture((beta * dt / gamma, beta * dt**2 * (1 - 1 / gamma)), [kick, *memory])


def mixture(factors: Sequence[Array | int], fields: Sequence[Values]) -> Values:
    return total(tuple(k * x for x in field) for k, field in zip(factors, fields))


FIRST_ORDER: dict[str, Scheme] = {
    "backward_euler": Theta(rings=False),
    "crank_nicolson": Theta(rings=True),
    "bdf2": BDF2(),
}
SECOND_ORDER: dict[str, Scheme] = {
    "newmark": Newmark(damped=False),
    "generalized_alpha": Newmark(damped=True),
}
