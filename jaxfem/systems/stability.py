"""The longest step at which central differences are stable."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxfem.core import epsilon, largest, matmul, norm, safe_divide, vary_alike
from jaxfem.linalg import Operator, Vector, largest_eigenvalue
from jaxfem.spaces import Values
from jaxfem.systems.forces import Forces

_MARGIN = 0.995  # Covers what Lanczos's method misses of the highest frequency.
_MOST_GROWTH = 2  # Of any mode, by uneven steps.
_FREQUENCIES = 4096


class Limit(NamedTuple):
    """A step that was taken at some time, and one beyond which any is sure to be unstable."""

    t: Array
    step: Array
    longest: Array
    growth: Array  # See `resonance`.

    @staticmethod
    def of(t: Array, step: Array, stiffness: Array, drag: Array | float) -> "Limit":
        """From eigenvalues over the mass. A mode is stable if ω² Δt² + 4 c Δt ≤ 4."""
        c = jnp.maximum(drag, 0)
        return Limit(
            t, step, 2 / (c + jnp.hypot(c, jnp.sqrt(jnp.maximum(stiffness, 0)))), jnp.zeros(())
        )

    @property
    def is_exceeded(self) -> Array:
        return (self.step > (1 + 100 * epsilon()) * self.longest) | (self.growth > _MOST_GROWTH)

    def message(self) -> str:
        t, step, longest, growth = (float(lax.stop_gradient(x)) for x in self)
        if step <= longest:
            return (
                f"central differences are unstable on these uneven steps, whose changes resonate "
                f"with a mode and make it grow {growth:.3g} times. Give even or shorter steps, or "
                'use the scheme "newmark".'
            )
        return (
            f"the largest stable step is {_MARGIN * longest:.4g} at t = {t:.6g}, but central "
            f"differences were given one of {step:.4g}, which is unstable. Give more times, or use "
            'the scheme "newmark".'
        )


def highest_eigenvalue(forces: Forces, mobility: Values, u: Values, t: Array) -> Array:
    """The largest eigenvalue of the symmetric part of the tangent, over the mass."""

    def symmetric(product: Operator, x: Vector) -> Vector:
        y, transposed = jax.vjp(product, x)
        return (y + transposed(x)[0]) / 2

    return _largest(forces, mobility, u, t, None if forces.is_symmetric else symmetric)


def highest_gain(forces: Forces, mobility: Values, u: Values, t: Array) -> Array:
    """As `highest_eigenvalue`, but a skew part counts too: the largest singular value."""

    def squared(product: Operator, x: Vector) -> Vector:
        y, transposed = jax.vjp(product, x)
        return transposed(y)[0]

    if forces.is_symmetric:
        return _largest(forces, mobility, u, t, None)
    return jnp.sqrt(jnp.maximum(_largest(forces, mobility, u, t, squared), 0))


def _largest(
    forces: Forces,
    mobility: Values,
    u: Values,
    t: Array,
    symmetrised: Callable[[Operator, Vector], Vector] | None,
) -> Array:
    if not (forces.constant or forces.varying):
        return jnp.zeros(())
    squares, unravel = ravel_pytree(mobility)
    scales = vary_alike(jnp.sqrt(squares), forces, u)

    def scaled(x: Vector) -> Vector:
        return scales * ravel_pytree(forces.tangent(u, t, unravel(scales * x)))[0]

    product = scaled if symmetrised is None else functools.partial(symmetrised, scaled)
    found = largest_eigenvalue(product, scales)
    return jnp.where(jnp.isfinite(found), found, 0)  # Forces may be finite where no tangent is.


def limit_along(
    F: Forces, drag: Forces, mobility: Values, acceleration: Values, u: Values, t: Array, dt: Array
) -> Limit:
    """A mode that grows soon fills the acceleration, whose Rayleigh quotient then shows it."""
    scales = jax.tree.map(jnp.sqrt, mobility)
    y, unravel = ravel_pytree(jax.tree.map(safe_divide, acceleration, scales))
    x = jax.tree.map(jnp.multiply, unravel(safe_divide(y, norm(y))), scales)
    quotient = matmul(ravel_pytree(x)[0], ravel_pytree(F.tangent(u, t, x))[0])
    friction = jnp.zeros(())
    if drag.varying:
        friction = norm(ravel_pytree(jax.tree.map(jnp.multiply, drag.tangent(u, t, x), scales))[0])
    return Limit.of(t, dt, quotient, friction)


def resonance(steps: Float[Array, " step"], stiffness: Array, viscosity: Array) -> Array:
    """The most by which changes of the step make any mode grow, though each step is stable.

    Oscillators up to the highest frequency are run through the steps. One change of the step
    distorts an amplitude by a bounded factor, which is not counted. `viscosity` is the least.
    """
    omega = jnp.sqrt(jnp.maximum(stiffness, 0)) * jnp.linspace(0, 1, _FREQUENCIES)

    def distortion(step: Array) -> Array:
        return jnp.sqrt(jnp.maximum(1 - (omega * step / 2) ** 2, 0))

    def advance(state: tuple[Array, ...], step: Array) -> tuple[tuple[Array, ...], None]:
        """The two parts of a complex amplitude are two starts. `v` is over the frequency."""
        u, v, most = state
        v -= omega * step / 2 * u
        u += omega * step * v
        u, v = (x * jnp.exp(-viscosity * step / 2) for x in (u, v - omega * step / 2 * u))
        return (u, v, jnp.fmax(most, jnp.abs(u))), None

    start: tuple[Array, ...] = 0 * omega + (1 + 0j), 1j * distortion(steps[0]), 0 * omega
    most = lax.scan(advance, vary_alike(start, steps, viscosity), steps)[0][2]
    return largest(most * distortion(steps.max()))
