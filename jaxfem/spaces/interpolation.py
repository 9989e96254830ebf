"""Values of a coefficient at the nodes of a space."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfem.core import compiled, epsilon
from jaxfem.mesh import Patch, coordinates, patches_of_cells, topology_of
from jaxfem.spaces.coefficients import (
    Coefficient,
    Formula,
    Piecewise,
    Samples,
    as_coefficient,
    shaped,
)
from jaxfem.spaces.function import Function
from jaxfem.spaces.sites import Sites
from jaxfem.spaces.space import FunctionSpace, value_shape

# A coefficient, the nodes that take its values, and the component that they set, if only one.
Assignment = tuple[Coefficient, Sequence[Patch], tuple[int, ...]]


def interpolate(coefficient: Any, V: FunctionSpace) -> Function:
    """The Function of `V` that equals the coefficient at every node.

    Where it jumps at a node, a discontinuous space takes each cell's own value. In a continuous
    one a dict's later entry wins, and otherwise one of the cells.
    """
    field = as_coefficient(coefficient, "the coefficient", onto=V.mesh)
    numbering = V._numbering
    if not isinstance(field, Piecewise):
        return Function(V, assign(V, [(field, numbering.owners, ())]))
    choice = field.choices(V.mesh, np.arange(V.mesh.num_cells))
    assignments: list[Assignment] = []
    for k in np.unique(choice):
        patches = patches_of_cells(numbering.topology, np.flatnonzero(choice == k))
        assignments.append((field.pieces[k], numbering.once_each([(p, True) for p in patches]), ()))
    return Function(V, assign(V, assignments))


def assign(
    V: FunctionSpace, assignments: Sequence[Assignment], t: Any = None
) -> Float[Array, "node *shape"]:
    """Nodal values from each assignment in turn, and zero where none reaches."""
    numbering, points = V._numbering, coordinates(V.mesh)
    updates = []
    for coefficient, patches, component in assignments:
        for patch in patches:
            sites = Sites(V.mesh, points, patch, numbering.elements[patch.block].nodes[:, None])
            if isinstance(coefficient, Formula) and not numbering.is_continuous:
                values = _from_inside(coefficient, sites, t)
            else:
                values = coefficient.sample(sites, t)
            updates.append((numbering.ids(patch), component, values, coefficient.name))
    return _assign(value_shape(V), updates)


def _from_inside(formula: Formula, sites: Sites, t: Any) -> Samples:
    """Where a callable jumps at a node, as `u.grad` does, its limit from the node's own cell."""
    centre = topology_of(sites.mesh).blocks[sites.patch.block].cell.vertices.mean(0)
    inward = 2 * epsilon() ** (1 / 3) * (centre - sites.X)
    at = lambda steps: formula.sample(sites._replace(X=sites.X + steps * inward), t)
    return _limit(at(0), at(1), at(2))


@compiled
def _limit(on: Samples, near: Samples, far: Samples) -> Samples:
    limit = 2 * near - far
    jumps = jnp.abs(on - limit) > 10 * (jnp.abs(near - far) + epsilon() * jnp.abs(limit))
    # The derivative may jump where the value does not, so it is always the limit's.
    smooth = limit - lax.stop_gradient(limit)
    return lax.stop_gradient(jnp.where(jumps & jnp.isfinite(on), limit, on)) + smooth


@compiled
def _assign(
    shape: tuple[int, ...], updates: list[tuple[Array, tuple[int, ...], Array, str]]
) -> Any:
    result = jnp.zeros(shape)
    for nodes, component, values, name in updates:
        values = shaped(values, shape[1 + len(component) :], name)[:, 0]
        result = result.at[(nodes, *component)].set(values, unique_indices=True)
    return result
