"""Whether a Matérn field's variance must be measured, since the formula for it does not hold.

That is for a body without end, on cells much shorter than the correlation length. Each test gives a
margin, which is under one where the formula misses a standard deviation by over about 15%.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfem.core import AnyArray, concrete, namespace, small, total
from jaxfem.inverse.matern import Matern
from jaxfem.mesh import Block, coordinates, diameters, facet_sizes, topology_of
from jaxfem.reference import centre, volume
from jaxfem.spaces import FunctionSpace, numbering_of

Scalar = Float[AnyArray, ""]
Theta = Float[AnyArray, "dim dim"] | None

_CELLS = {1: 1.5, 2: 3.0, 3: 4.5}  # In one length, for each dimension.
_THICKNESS = 0.24  # In lengths. It is twice the volume over the surface.
_JOINED = 4  # A field meets itself across a period, which so counts as that much thinner.
_OBLIQUITY = 1.2  # The Robin coefficient that a side would need, over the one that it has.
# Of A⁻¹1. A flat side has 0.67, 0.59 and 0.5, a square's corner 0.35, and a cube's edge 0.28.
_RESPONSE = {1: 0.3, 2: 0.22, 3: 0.38}


def need_to_measure(operator: Matern, length: Scalar, theta: Theta) -> Scalar:
    """From zero to one, and continuous, so that the prior is in its length."""
    margin = _whole_margin(operator.space, length, theta)
    if (known := concrete(margin)) is None or known > 0.75:
        margin = jnp.minimum(margin, _local_margin(operator))
    return namespace(margin).clip(4 * (1 - margin), 0, 1)


def _whole_margin(V: FunctionSpace, length: Scalar, theta: Theta) -> Scalar:
    """For long cells, a thin body, and sides that are oblique to the axes of Θ."""
    topology, x = topology_of(V.mesh), coordinates(V.mesh)
    xp, dim = namespace(x, length, theta), topology.dim
    metric = np.eye(V.mesh.dim) if theta is None else xp.linalg.inv(xp.linalg.cholesky(theta))
    z = small.product(x - x[:1], metric.T / length)

    def size_of(block: Block) -> AnyArray:
        gradients = block.element.tabulate(centre(block.cell)[None], True)
        J = small.product(z[block.nodes].mT, gradients)
        return volume(block.cell) * small.length(small.orientation(J)).sum()

    size, (vertices, sides) = total(map(size_of, topology.blocks)), topology.boundary
    joined = np.isin(sides, np.concatenate([[], *(s for p in numbering_of(V).periodic for s in p)]))
    surface = xp.sum(facet_sizes(z, vertices) * np.where(joined, _JOINED, 1))
    thickness = 2 * size / surface if len(sides) else size ** (1 / dim) / (1 + _JOINED)
    longest = xp.stack([diameters(z[block.vertices]).max() for block in topology.blocks]).max()
    margin = xp.minimum(thickness / _THICKNESS, dim**0.5 / longest / _CELLS[dim])
    if theta is None or dim == 1 or joined.all():
        return margin
    # Stretched by Θ^½ and by Θ^-½, a facet's two sizes multiply to more than its own squared.
    stretched = small.product(x - x[:1], xp.linalg.inv(metric) / length)
    own, short, long = (
        facet_sizes(y, vertices[~joined]) for y in ((x - x[:1]) / length, z, stretched)
    )
    return xp.minimum(margin, _OBLIQUITY / xp.sqrt(xp.max(short / own * (long / own))))


def _local_margin(operator: Matern) -> Scalar:
    """For fins, sharp corners and the edges of solids, where the boundary drains a uniform load."""
    V = operator.space
    response = operator.solve(jnp.repeat(operator.noise.masses, math.prod(V.shape)))
    return response.min() / _RESPONSE[topology_of(V.mesh).dim]
