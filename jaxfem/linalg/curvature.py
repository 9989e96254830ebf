"""Looking for a direction in which a symmetric matrix is not positive."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxfem.core import epsilon, scattered, vary_alike, while_loop
from jaxfem.linalg.ell import Ell, Vector
from jaxfem.linalg.layout import reciprocal

_STEPS = 500


class _State(NamedTuple):
    steps: Array | int
    r: Vector
    p: Vector
    rho: Array
    found: Array


def negative_curvature(A: Ell, wanted: Bool[Array, ""]) -> tuple[Vector, Bool[Array, ""]]:
    """A direction p, and whether pᵀAp < 0.

    Conjugate gradients cannot converge on a general right-hand side without meeting such a
    direction if there is one. A weak one on a fine mesh may take more steps than are spent here.
    """
    sizes = abs(A).row_sums()
    weights = reciprocal(sizes)
    r = scattered(sizes.shape) * jnp.sqrt(sizes)
    first = jnp.sum(r * weights * r)

    def step(state: _State) -> _State:
        count, r, p, rho, _ = state
        Ap = A @ p
        curvature = jnp.sum(p * Ap)
        found = curvature < -100 * epsilon() * jnp.sum(sizes * p * p)
        r = r - rho / curvature * Ap
        new = jnp.sum(r * weights * r)
        return _State(count + 1, r, jnp.where(found, p, weights * r + new / rho * p), new, found)

    def go_on(s: _State) -> Array:
        return wanted & ~s.found & (s.steps < _STEPS) & (s.rho > epsilon() ** 0.75 * first)

    start = _State(steps=0, r=r, p=weights * r, rho=first, found=jnp.array(False))
    end = while_loop(go_on, step, vary_alike(start, wanted))
    return end.p, end.found
