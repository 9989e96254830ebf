"""A diagonal in place of a mass matrix."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfem.core import compiled, replace, safe_divide, total
from jaxfem.forms import Field, Form, Integral, Shapes, assemble, bind_weak, dx
from jaxfem.spaces import CoefficientLike, FunctionSpace, Values, numbering_of


def lumped(integrals: list[Integral], shapes: Shapes, t: Array) -> Values:
    """Each cell's own diagonal, scaled to the cell's whole mass (Hinton, Rock and Zienkiewicz).

    That is positive at every degree, which the sums of the rows are not. On parallelograms and
    boxes of Lobatto nodes it is the mass matrix of spectral elements.
    """

    def of_one(integral: Integral) -> list[Array]:
        return integral.at(t).sum_matrices(
            [None, None],
            (-2, -1),
            (shapes, shapes),
            integral.node_slots(-1, shapes),
            lambda blocks: [_scaled_diagonal(row[k]) for k, row in enumerate(blocks)],
        )

    return tuple(x.reshape(shape) for x, shape in zip(total(map(of_one, integrals)), shapes))


def lumped_mass(V: FunctionSpace, density: CoefficientLike = 1.0) -> Float[Array, " node"]:
    """Each node's share of the integral of the density. A moment has its own diagonal entry."""
    if numbering_of(V).has_moments:
        V = replace(V, shape=())
        return assemble(mass_form(density), V, V).diagonal()
    integrals = bind_weak(mass_form(density), "the mass", replace(V, shape=()), "bilinear")
    return jnp.asarray(_lumped(integrals, [(V.num_nodes,)], jnp.zeros(()))[0])


_lumped = compiled(lumped)


def mass_form(density: CoefficientLike) -> Form:
    return dx(_mass, density=density)


def _mass(u: Field, v: Field, density: Array) -> Array:
    return jnp.sum(density * u.value * v.value)


def _scaled_diagonal(K: Float[Array, "item node node b b"]) -> Float[Array, "item node b"]:
    own = jnp.diagonal(K, axis1=3, axis2=4)
    diagonal = jnp.stack([own[:, k, k] for k in range(K.shape[1])], axis=1)
    # Scaled first, since the derivative of a quotient squares its divisor.
    size = lax.stop_gradient(jnp.abs(diagonal).sum(1, keepdims=True))
    shares = safe_divide(diagonal, size)
    return safe_divide(shares, shares.sum(1, keepdims=True)) * own.sum((1, 2))[:, None]
