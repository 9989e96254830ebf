"""The modes of a Hermitian problem, from those of the real one for both its parts.

That has each eigenvalue twice, with the modes x and i x, or any other two that span the same.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxfem.core import as_pair, epsilon, from_pair, largest, matmul, scattered, vary_alike
from jaxfem.linalg import Rows
from jaxfem.spaces import Values
from jaxfem.systems.dofmap import DofMap

Modes = Complex[Array, "mode value"]


def one_of_each(
    values: Float[Array, " twice"], X: Rows, MX: Rows, dofmap: DofMap
) -> tuple[Float[Array, " k"], list[Values]]:
    """Half of the pairs. Their modes are orthonormal, with the phase that a probe prefers."""

    def as_complex(rows: Rows) -> Modes:
        spaces = zip(*map(dofmap.change, rows))
        return jnp.hstack([jnp.stack([from_pair(x).ravel() for x in own]) for own in spaces])

    Z = as_complex(X)
    chosen, mixtures = _independent(lax.stop_gradient(values), matmul(Z.conj(), as_complex(MX).T))
    Z = matmul(mixtures, Z)
    # One for each space, so that the padding of another does not move it.
    probe = jnp.hstack([scattered((1, math.prod(shape) // 2)) for shape in dofmap.shapes])
    phases = jnp.sum(Z * (1 + probe / 2), axis=1, keepdims=True)
    Z *= phases.conj() / jnp.abs(phases)

    def as_values(z: Array) -> Values:
        found = []
        for nodes, _, *shape in dofmap.shapes:
            own, z = jnp.split(z, [nodes * math.prod(shape)])
            found.append(as_pair(own.reshape(nodes, *shape)))
        return tuple(found)

    return values[chosen], list(map(as_values, Z))


def _independent(values: Array, gram: Complex[Array, "twice twice"]) -> tuple[Array, Array]:
    """Gram and Schmidt's method. Each step takes the longest that is left of one eigenvalue's."""
    index, close = jnp.arange(len(values)), epsilon() ** 0.5 * largest(values)

    def step(left: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        products = matmul(matmul(left.conj(), gram), left.T)
        squares = jnp.diagonal(products).real
        same = (index // 2 == k) | ((index < 2 * k) & (jnp.abs(values - values[2 * k]) <= close))
        best = jnp.argmax(jnp.where(same, jnp.abs(squares), -1))
        rest = left - jnp.outer(products[best] / squares[best], left[best])
        return rest, (best, left[best] / jnp.sqrt(jnp.abs(squares[best])))

    start = vary_alike(jnp.eye(len(values), dtype=gram.dtype), gram)
    return lax.scan(step, start, index[: len(values) // 2])[1]
