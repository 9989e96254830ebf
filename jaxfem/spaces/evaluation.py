"""Values and gradients of a function at arbitrary points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxfem.core import AnyArray, compiled, is_traced, replace, take
from jaxfem.mesh import Location, coordinates, inverse_jacobians, topology_of
from jaxfem.reference import FiniteElement
from jaxfem.spaces.basis import Table
from jaxfem.spaces.points import as_points, located
from jaxfem.spaces.space import FunctionSpace


def evaluate(
    V: FunctionSpace, values: AnyArray, points: ArrayLike, grad: bool
) -> Float[Array, "..."]:
    x, mesh_points = as_points(V.mesh, points, "points"), coordinates(V.mesh)
    batch, found = x.shape[:-1], located(V.mesh, mesh_points, x.reshape(-1, V.mesh.dim))
    probes = _traced_probes if is_traced((mesh_points, x)) else _Probes.at
    blocks = zip(topology_of(V.mesh).blocks, V._numbering.elements, V._numbering.cell_nodes, found)
    with np.errstate(all="ignore"):
        parts = [
            probes((block.element, element), (block.nodes, nodes), mesh_points, own, grad)
            for block, element, nodes, own in blocks
        ]
    result = _combine(values, parts)
    return result.reshape(*batch, *result.shape[1:]) if batch else result[0]


class _Probes(NamedTuple):
    """Each point in its own cell of one block, or with −1 for a cell."""

    cells: Int[AnyArray, " point"]
    nodes: Int[AnyArray, "point node"]
    table: Table
    inverse: Float[AnyArray, "point ref dim"] | None  # Of the Jacobian, if gradients are wanted.

    @staticmethod
    def at(
        elements: tuple[FiniteElement, FiniteElement],
        cell_nodes: tuple[AnyArray, AnyArray],
        points: AnyArray,
        found: Location,
        grad: bool,
    ) -> "_Probes":
        """A pair is the mesh's, then the space's."""
        (geometry, element), (cells, X) = elements, found
        table = Table.at(element, X, grad)
        # A constant basis would otherwise hide a point that is NaN.
        table = replace(table, values=table.values + 0 * X[:, :1])
        inverse = inverse_jacobians(geometry, points[cell_nodes[0][cells]], X) if grad else None
        return _Probes(cells, cell_nodes[1][cells], table, inverse)

    def read(self, values: Array) -> Float[Array, "point ..."]:
        def at_one(
            local: Array, row: AnyArray, slopes: AnyArray, inverse: AnyArray | None
        ) -> Array:
            table = replace(self.table, values=row[None], gradients=slopes[None])
            if inverse is None:
                return table.value(local)[0]
            return table.gradient(local, inverse[None])[0]

        local = take(values, self.nodes)
        return jax.vmap(at_one)(local, self.table.values, self.table.gradients, self.inverse)


_traced_probes = compiled(_Probes.at)


@compiled
def _combine(values: Array, parts: list[_Probes]) -> Array:
    """Each point's value from the first block that holds it, and NaN where none does."""
    result, found = parts[0].read(values), parts[0].cells >= 0
    column = (-1, *[1] * (result.ndim - 1))
    for part in parts[1:]:
        result = jnp.where(found.reshape(column), result, part.read(values))
        found |= part.cells >= 0
    return result * jnp.where(found.reshape(column), 1, jnp.nan)
