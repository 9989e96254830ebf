"""A diagonal in place of a mass matrix."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfem.core import safe_divide, total
from jaxfem.forms import Integral, Shapes
from jaxfem.spaces import Values


def lumped(integrals: list[Integral], shapes: Shapes, t: Array) -> Values:
    """Each cell's own diagonal, scaled to the cell's whole mass (Hinton, Rock and Zienkiewicz).

    That is positive at every degree, which the sums of the rows are not. On parallelograms and
    boxes of Lobatto nodes it is the mass matrix of spectral elements.
    """

    def of_one(integral: Integral) -> list[Array]:
        targets = [(basis.columns, shape[0]) for basis, shape in zip(integral.bases[-1], shapes)]
        return integral.at(t).sum_matrices(
            [None, None],
            (-2, -1),
            (shapes, shapes),
            targets,
            lambda blocks: [_scaled_diagonal(row[k]) for k, row in enumerate(blocks)],
        )

    return tuple(x.reshape(shape) for x, shape in zip(total(map(of_one, integrals)), shapes))


def _scaled_diagonal(K: Float[Array, "item node node b b"]) -> Float[Array, "item node b"]:
    own = jnp.diagonal(K, axis1=3, axis2=4)
    diagonal = jnp.stack([own[:, k, k] for k in range(K.shape[1])], axis=1)
    # Scaled first, since the derivative of a quotient squares its divisor.
    size = lax.stop_gradient(jnp.abs(diagonal).sum(1, keepdims=True))
    shares = safe_divide(diagonal, size)
    return safe_divide(shares, shares.sum(1, keepdims=True)) * own.sum((1, 2))[:, None]
