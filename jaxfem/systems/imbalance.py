"""Whether a load misses its balance on a null space by more than the mesh's own error explains.

What that does explain is removed, evenly over the body.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfem.core import AnyArray, epsilon, largest, safe_divide
from jaxfem.forms import MOST_ERROR, LoadError
from jaxfem.linalg import Matrix, Vector, components
from jaxfem.mesh import Mesh
from jaxfem.spaces import Values
from jaxfem.systems.residual import Integrated, Residual, Summand
from jaxfem.systems.stored import StoredLoad


def with_errors(summands: Sequence[Summand], mesh: Mesh) -> list[Summand]:
    """With the error of each, which only the host can work out."""

    def one(summand: Summand) -> Summand:
        if isinstance(summand, Integrated):
            return summand._replace(error=LoadError.of(summand.integral))
        if isinstance(summand, StoredLoad):
            return summand._replace(error=LoadError.of_vector(mesh))
        return summand

    return list(map(one, summands))


def is_unbalanced(residual: Residual, A: Matrix, x: Vector) -> Bool[Array, ""]:
    """For the root x of the residual with its border, which has taken up the imbalance."""
    assert A.border is not None
    (Z, W), dofmap, u = A.border, residual.dofmap, residual.dofmap.values(x)
    state = residual.state(u)
    # The solver's own residual is no imbalance, and nor is one that the last time step has left.
    slack = 2 * jnp.abs(residual(x))
    slack += 100 * epsilon() * A.without_border().magnitudes(dofmap.restrict(state))
    if residual.known is not None:
        slack += jnp.abs(dofmap.restrict(residual.known))
    for load in (own for own in residual.summands if isinstance(own, StoredLoad)):
        slack += load.error * jnp.abs(dofmap.restrict(load.values))
    g = dofmap.split(jnp.where(dofmap.free, 0, dofmap.join(state)))
    slack += _interpolation_error(g, dofmap.dim) * jnp.abs(residual.derivative(u, g))

    def explained(z: Vector) -> Array:
        bounds = (
            own.error.bound(own.integral, [own.argument(u), dofmap.change(z)])
            for own in residual.integrated
            if own.error is not None
        )
        return sum(bounds, jnp.zeros(()))

    allowed = components(jnp.abs(Z), slack) + jax.lax.map(explained, Z)
    return (jnp.abs(components(W, x)) > allowed).any()


def _interpolation_error(g: Values, dim: int) -> Float[Array, ""]:
    """As a share of the flow that Dirichlet values drive: one node's, across an opening."""

    def share(values: AnyArray) -> Array:
        scaled = safe_divide(jnp.abs(values), largest(values))
        return safe_divide(jnp.sum(scaled**2), jnp.sum(scaled) ** 2) ** (1 / (dim - 1))

    if dim == 1:
        return jnp.array(100 * epsilon())
    return jnp.minimum(jnp.stack(list(map(share, g))).max(), MOST_ERROR)
