"""The flux of a solution of Poisson's equation."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfem.core import compiled, einsum, sparing
from jaxfem.mesh import Patch, coordinates, is_affine, topology_of
from jaxfem.problems.poisson import conduct
from jaxfem.reference import MAX_DEGREE, DiscontinuousElement
from jaxfem.spaces import (
    CoefficientLike,
    Function,
    FunctionSpace,
    Region,
    as_coefficient,
    check_function,
    numbering_of,
    point_shape,
)


def flux(u: Function, alpha: CoefficientLike = 1.0) -> Function:
    """The flux −α∇u. It is exact for polynomial α on straight simplices.

    Args:
        u: A scalar Function.
        alpha: A coefficient: a scalar or a tensor.

    Returns:
        A discontinuous Function, with a vector at each point.

    Raises:
        ValueError: If `u` is not scalar, or `alpha` has another shape.

    Examples:
        >>> u = fem.interpolate(lambda x: x[0], fem.FunctionSpace(fem.interval(4)))
        >>> print(fem.flux(u, alpha=3.0)(0.6))
        [-3.]
    """
    V, field = check_function(u, "flux").space, as_coefficient(alpha, "alpha")
    if shape := point_shape(V):
        raise ValueError(f"flux takes a scalar Function, but this one has shape {shape}.")
    mesh, topology = V.mesh, topology_of(V.mesh)
    slope = as_coefficient(u.grad, "u")
    degree = max(
        slope.degree(k)
        + (field.degree(k) if math.isfinite(field.degree(k)) else 2)
        + (0 if is_affine(block.element) else 1)
        for k, block in enumerate(topology.blocks)
    )
    W = FunctionSpace(
        mesh, min(int(degree), MAX_DEGREE[topology.dim]), (mesh.dim,), DiscontinuousElement
    )
    points, values = coordinates(mesh), []
    for k, (block, element) in enumerate(zip(topology.blocks, numbering_of(W).elements)):
        # A fit at interior points, unlike nodes, never samples α across a jump at a facet.
        region = Region.of_degree(
            mesh, points, Patch(k, np.arange(len(block.nodes))), 2 * element.degree
        )
        root = np.sqrt(region.weights)
        fit = np.linalg.pinv(root[:, None] * element.tabulate(region.X[0])) * root
        values.append(_flux(fit, field.sample(region), slope.sample(region)))
    return Function(W, jnp.concatenate(values))


@sparing
@compiled
def _flux(fit: Array, alpha: Array, gradients: Array) -> Array:
    signature = f"({','.join('ab'[: alpha.ndim - 2])}),(d)->(d)"
    with jax.numpy_rank_promotion("allow"), jax.default_matmul_precision("highest"):
        samples = -jnp.vectorize(conduct, signature=signature)(alpha, gradients)
    samples = jnp.broadcast_to(samples, (len(samples), fit.shape[1], samples.shape[2]))
    return einsum("nq,cqd->cnd", fit, samples).reshape(-1, samples.shape[2])
