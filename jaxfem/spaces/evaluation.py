"""Values and gradients of a function at arbitrary points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxfem.core import (
    AnyArray,
    MeshError,
    and_more,
    compiled,
    concrete,
    is_traced,
    replace,
    small,
    take,
)
from jaxfem.linalg import as_root
from jaxfem.mesh import (
    Location,
    coordinates,
    format_point,
    image_offset,
    inverse_jacobians,
    locate,
    topology_of,
)
from jaxfem.reference import FiniteElement
from jaxfem.spaces.basis import Table
from jaxfem.spaces.space import FunctionSpace


def evaluate(
    V: FunctionSpace, values: AnyArray, points: ArrayLike, grad: bool
) -> Float[Array, "..."]:
    topology, dim = topology_of(V.mesh), V.mesh.dim
    x = jnp.asarray(points, float) if is_traced(points) else np.asarray(points, float)
    if dim == 1 and x.shape[-1:] != (1,):
        x = x[..., None]
    if x.shape[-1:] != (dim,):
        raise ValueError(f"points must have shape (..., {dim}) on this mesh, but have {x.shape}.")
    batch, x = x.shape[:-1], x.reshape(-1, dim)
    mesh_points = coordinates(V.mesh)
    known_points, known_x = concrete(mesh_points), concrete(x)
    if known_points is None or known_x is None:
        found = locate(topology, mesh_points, x)
    else:
        found = locate(topology, np.asarray(known_points, float), np.asarray(known_x, float))
        outside = np.flatnonzero(np.all([cells < 0 for cells, _ in found], axis=0))
        if len(outside):
            raise MeshError(
                f"point {outside[0]}{and_more(len(outside))}, at "
                f"{format_point(known_x[outside[0]])}, lies outside the mesh or in a hole of it."
            )
    parts = []
    for k, (block, (cells, X)) in enumerate(zip(topology.blocks, found)):
        element, cell_nodes = V._numbering.elements[k], V._numbering.cell_nodes[k]
        if is_traced((mesh_points, x)):
            elements, tables = (block.element, element), (block.nodes, cell_nodes)
            parts.append(_traced_probes(elements, tables, mesh_points, x, found[k], grad))
            continue
        with np.errstate(all="ignore"):
            corners = mesh_points[block.nodes[cells]]
            inverse = inverse_jacobians(block.element, corners, X) if grad else None
        parts.append(_Probes(cells, cell_nodes[cells], Table.at(element, X, grad), inverse))
    result = _combine(values, parts)
    return result.reshape(*batch, *result.shape[1:]) if batch else result[0]


class _Probes(NamedTuple):
    """Each point in its own cell of one block, or with −1 for a cell."""

    cells: Int[AnyArray, " point"]
    nodes: Int[AnyArray, "point node"]
    table: Table
    inverse: Float[AnyArray, "point ref dim"] | None  # Of the Jacobian, if gradients are wanted.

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


@compiled
def _traced_probes(
    elements: tuple[FiniteElement, FiniteElement],
    cell_nodes: tuple[AnyArray, AnyArray],
    points: AnyArray,
    x: AnyArray,
    found: Location,
    grad: bool,
) -> _Probes:
    """At reference points that follow x and the mesh. A pair is the mesh's, then the space's."""
    (geometry, element), corners = elements, take(points, cell_nodes[0][found.cells])

    def residual(X: AnyArray, params: tuple[AnyArray, AnyArray]) -> AnyArray:
        return image_offset(geometry, *params, X)

    def solve(X: AnyArray, params: tuple[AnyArray, AnyArray], r: AnyArray) -> AnyArray:
        return small.product(inverse_jacobians(geometry, params[0], X), r[..., None])[..., 0]

    X = as_root(found.X, residual, solve, (corners, x))
    table = Table.at(element, X, grad)
    # A constant basis would otherwise hide a point that is NaN.
    table = replace(table, values=table.values + 0 * X[:, :1])
    inverse = inverse_jacobians(geometry, corners, X) if grad else None
    return _Probes(found.cells, cell_nodes[1][found.cells], table, inverse)


@compiled
def _combine(values: Array, parts: list[_Probes]) -> Array:
    """Each point's value from the first block that holds it, and NaN where none does."""
    result, found = parts[0].read(values), parts[0].cells >= 0
    column = (-1, *[1] * (result.ndim - 1))
    for part in parts[1:]:
        result = jnp.where(found.reshape(column), result, part.read(values))
        found |= part.cells >= 0
    return result * jnp.where(found.reshape(column), 1, jnp.nan)
