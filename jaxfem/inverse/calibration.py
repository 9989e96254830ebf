"""Whether a Matérn field's variance must be measured, since the formula for it does not hold.

That is for a body without end, on cells much shorter than the correlation length.
"""

import numpy as np
from jaxtyping import Float

from jaxfem.core import AnyArray, namespace, small, total
from jaxfem.mesh import Block, coordinates, diameters, facet_sizes, topology_of
from jaxfem.reference import centre, volume
from jaxfem.spaces import FunctionSpace, numbering_of

# Below these, the formula misses the standard deviation in the middle by over a tenth.
_CELLS = {1: 1.5, 2: 3.0, 3: 4.5}  # In one length, for each dimension.
_THICKNESS = 0.24  # In lengths. It is twice the volume over the surface.
_JOINED = 4  # A field meets itself across a period, which so counts as that much thinner.


def need_to_measure(
    V: FunctionSpace, length: Float[AnyArray, ""], theta: Float[AnyArray, "dim dim"] | None
) -> Float[AnyArray, ""]:
    """From zero to one, and continuous, so that the prior is in its length."""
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
    return xp.clip(4 * (1 - margin), 0, 1)
