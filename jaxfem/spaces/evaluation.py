"""Values and gradients of a function at arbitrary points."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfem.core import MeshError, and_more, compiled, concrete, einsum, is_traced, small, take
from jaxfem.linalg import as_root
from jaxfem.mesh import coordinates, format_point, inverse_jacobians, locate, miss, topology_of
from jaxfem.reference import FiniteElement
from jaxfem.spaces.space import FunctionSpace


def evaluate(V: FunctionSpace, values: Array, points: Any, grad: bool) -> Float[Array, "..."]:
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
    parts: list[Any] = []
    local: Any
    numbering = V._numbering
    for k, (block, (cells, X)) in enumerate(zip(topology.blocks, found)):
        if is_traced((mesh_points, x)):
            nodes, local = _gather((block.nodes, numbering.cell_nodes[k]), mesh_points, cells)
            table = _tabulate(block.element, numbering.elements[k], nodes, x, X, grad)
        else:
            local, table = numbering.cell_nodes[k][cells], numbering.elements[k].tabulate(X, grad)
            if grad:
                nodes = mesh_points[block.nodes[cells]]
                with np.errstate(all="ignore"):
                    table = small.product(table, inverse_jacobians(block.element, nodes, X))
        parts.append((cells, local, table))
    result = _combine(values, parts)
    return result.reshape(*batch, *result.shape[1:]) if batch else result[0]


@compiled
def _gather(tables: tuple[Array, Array], points: Array, cells: Array) -> tuple[Array, Array]:
    return take(points, tables[0][cells]), tables[1][cells]


@compiled
def _tabulate(
    geometry: FiniteElement, element: FiniteElement, nodes: Array, x: Array, X: Array, grad: bool
) -> Float[Array, "point node *dim"]:
    """The basis at reference points that follow the physical points and the mesh."""
    residual = lambda X, params: miss(geometry, params[0], params[1], X)
    divide = lambda X, params, r: small.product(
        inverse_jacobians(geometry, params[0], X), r[..., None]
    )
    X = as_root(X, residual, lambda *args: divide(*args)[..., 0], (nodes, x))
    table = element.tabulate(X, grad)
    # A constant basis would otherwise hide a point that is NaN.
    return (
        small.product(table, inverse_jacobians(geometry, nodes, X))
        if grad
        else table + 0 * X[:, :1]
    )


@compiled
def _combine(values: Array, parts: list[tuple[Array, Array, Array]]) -> Array:
    """Each point's value from a block that holds it, and NaN where none does."""
    result: Any = None
    found = jnp.zeros(len(parts[0][0]), bool)
    for cells, local, table in parts:
        subscripts = "pn...,pn->p..." if table.ndim == 2 else "pn...,pnd->p...d"
        part = einsum(subscripts, take(values, local), table)
        column = lambda mask, ndim=part.ndim: mask.reshape(-1, *[1] * (ndim - 1))
        result = part if result is None else jnp.where(column(found), result, part)
        found |= cells >= 0
    return result * jnp.where(column(found), 1, jnp.nan)
