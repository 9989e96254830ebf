"""Penalties on roughness. They see both gradients within cells and jumps between them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfem.core import compiled, einsum, safe_sqrt, small, take
from jaxfem.forms import assemble, dx
from jaxfem.mesh import SIDES, coordinates, topology_of
from jaxfem.reference import entity_cell, facet_normals, quadrature, vertex_weights
from jaxfem.spaces import Function, Numbering, check_function, nodal_values, numbering_of


def tikhonov(function: Function) -> Float[Array, ""]:
    """∫|∇m|². A jump between two cells counts as a slope from one centroid to the other."""
    m = check_function(function, "tikhonov")
    inside = assemble(dx(lambda m: jnp.sum(m.grad**2)), m) if numbering_of(m.space).degree else 0
    return inside + _across(m, lambda squares, distance: squares / distance)


def total_variation(function: Function, smoothing: Any = None) -> Float[Array, ""]:
    """∫|∇m| plus the jumps between cells, each |·| rounded off so that its gradient is finite.

    `smoothing` is the change in m, over a jump or across the domain, below which it is rounded.
    By default that is a thousandth of m's root mean square.
    """
    m = check_function(function, "total_variation")
    if smoothing is None:
        smoothing = 1e-3 * safe_sqrt(jnp.mean(m.values**2))
    rounded = lambda squares, small: safe_sqrt(squares + small**2) - small
    result = _across(m, lambda squares, distance: rounded(squares, smoothing))
    if numbering_of(m.space).degree:
        slope = smoothing / float(np.linalg.norm(np.ptp(topology_of(m.space.mesh).points, axis=0)))
        result += assemble(dx(lambda m, slope: rounded(jnp.sum(m.grad**2), slope), slope=slope), m)
    return result


def _across(m: Function, penalty: Callable[[Array, Array], Array]) -> Any:
    """The integral over interior facets of `penalty(jump², distance between centroids)`."""
    numbering, mesh = numbering_of(m.space), m.space.mesh
    if numbering.is_continuous or not len(numbering.topology.neighbours):
        return 0
    plans = numbering.cache.get("jumps", lambda: _plan_jumps(numbering))
    cells = (numbering.topology.neighbours // SIDES).astype(np.int32)
    squares, distance, measure = _jumps(
        nodal_values(m), coordinates(mesh), mesh.centroids, cells, plans
    )
    return jnp.sum(measure * penalty(squares, distance[:, None]))


def _plan_jumps(numbering: Numbering) -> list[tuple[Any, ...]]:
    """For each block, the sides of interior facets in it, with tables at points that both share."""
    topology = numbering.topology
    sides = topology.neighbours.ravel()
    shared = np.repeat(topology.side_vertices(sides[::2]), 2, axis=0)
    plans = []
    for block, element, nodes in zip(topology.blocks, numbering.elements, numbering.cell_nodes):
        cell, facet = block.cell, entity_cell(block.cell, block.cell.dim - 1)
        curved = max(b.element.degree for b in topology.blocks) - 1
        rule = quadrature(facet, 2 * (numbering.degree + curved) + (facet.name == "quad"))
        here, cells, local = block.among(sides)
        corners = (block.vertices[cells][:, None] == shared[here][:, :, None]).argmax(2)
        kinds, kind = np.unique(corners, axis=0, return_inverse=True)
        X = vertex_weights(facet, rule.points) @ cell.vertices[kinds]
        values = np.array([element.tabulate(x) for x in X])
        gradients = np.array([block.element.tabulate(x, grad=True) for x in X])
        normals = facet_normals(cell)[local]
        tables = values, gradients, rule.weights, normals
        if len(here):
            plans.append(
                (
                    here.astype(np.int32),
                    kind.astype(np.int32),
                    nodes[cells],
                    block.nodes[cells],
                    *tables,
                )
            )
    return plans


@compiled
def _jumps(values: Array, points: Array, centroids: Array, cells: Array, plans: list[Any]) -> Any:
    count = len(plans[0][6])
    samples = jnp.zeros((cells.size, count, values[0].size))
    measures = jnp.zeros((cells.size, count))
    for here, kind, nodes, corners, table, gradients, weights, normals in plans:
        local = take(values.reshape(len(values), -1), nodes)
        samples = samples.at[here].set(einsum("fqn,fnc->fqc", take(table, kind), local))
        x = take(points, corners)
        J = einsum("fnd,fqnr->fqdr", x - x[:, :1], take(gradients, kind))
        stretch = small.length(small.orientation(J)) * small.length(
            einsum("fr,fqrd->fqd", normals, small.inverse(J))
        )
        measures = measures.at[here].set(weights[None] * stretch)
    distance = small.length(take(centroids, cells[:, 0]) - take(centroids, cells[:, 1]))
    return jnp.sum((samples[::2] - samples[1::2]) ** 2, axis=2), distance, measures[::2]
