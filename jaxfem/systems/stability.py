"""The longest step at which central differences are stable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxfem.core import epsilon, matmul, norm, safe_divide, vary_alike
from jaxfem.linalg import Vector, largest_eigenvalue
from jaxfem.spaces import Values
from jaxfem.systems.forces import Forces

_MARGIN = 0.995  # Covers what Lanczos's method misses of the highest frequency.


class Limit(NamedTuple):
    """A step that was taken at some time, and one beyond which any is sure to be unstable."""

    t: Array
    step: Array
    longest: Array

    @staticmethod
    def of(t: Array, step: Array, stiffness: Array, drag: Array | float) -> "Limit":
        """From eigenvalues over the mass. A mode is stable if ω² Δt² + 4 c Δt ≤ 4."""
        c = jnp.maximum(drag, 0)
        return Limit(t, step, 2 / (c + jnp.hypot(c, jnp.sqrt(jnp.maximum(stiffness, 0)))))

    @property
    def is_exceeded(self) -> Array:
        return self.step > (1 + 100 * epsilon()) * self.longest

    def message(self) -> str:
        t, step, longest = (float(lax.stop_gradient(x)) for x in self)
        return (
            f"the largest stable step is {_MARGIN * longest:.4g} at t = {t:.6g}, but central "
            f"differences were given one of {step:.4g}, which is unstable. Give more times, or use "
            'the scheme "newmark".'
        )


def highest_eigenvalue(forces: Forces, mobility: Values, u: Values, t: Array) -> Array:
    """The largest eigenvalue of the symmetric part of the tangent, over the mass."""
    if not (forces.constant or forces.varying):
        return jnp.zeros(())
    squares, unravel = ravel_pytree(mobility)
    scales = vary_alike(jnp.sqrt(squares), forces, u)

    def scaled(x: Vector) -> Vector:
        return scales * ravel_pytree(forces.tangent(u, t, unravel(scales * x)))[0]

    def symmetric(x: Vector) -> Vector:
        y, transposed = jax.vjp(scaled, x)
        return (y + transposed(x)[0]) / 2

    known = forces.symmetric and not forces.varying
    found = largest_eigenvalue(scaled if known else symmetric, scales)
    return jnp.where(jnp.isfinite(found), found, 0)  # Forces may be finite where no tangent is.


def limit_along(
    forces: Forces, mobility: Values, acceleration: Values, u: Values, t: Array, step: Array
) -> Limit:
    """A mode that grows soon fills the acceleration, whose Rayleigh quotient then shows it."""
    scales = jax.tree.map(jnp.sqrt, mobility)
    y, unravel = ravel_pytree(jax.tree.map(safe_divide, acceleration, scales))
    x = jax.tree.map(jnp.multiply, unravel(safe_divide(y, norm(y))), scales)
    quotient = matmul(ravel_pytree(x)[0], ravel_pytree(forces.tangent(u, t, x))[0])
    return Limit.of(t, step, quotient, drag=0.0)
