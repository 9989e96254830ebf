"""Values of a coefficient at the nodes of a space."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfem.core.compiled import compiled
from jaxfem.mesh.mesh import coordinates
from jaxfem.mesh.patches import Patch, patches_of_cells
from jaxfem.spaces.coefficients import Coefficient, Piecewise, as_coefficient, shaped
from jaxfem.spaces.function import Function
from jaxfem.spaces.sites import Sites
from jaxfem.spaces.space import FunctionSpace, value_shape

# A coefficient, the nodes that take its values, and the component that they set, if only one.
Assignment = tuple[Coefficient, Sequence[Patch], tuple[int, ...]]


def interpolate(coefficient: Any, V: FunctionSpace) -> Function:
    """The Function of `V` that equals the coefficient at every node.

    Where the coefficient jumps at a node, a dict's later entry wins, and otherwise the first cell.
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
            values = coefficient.sample(sites, t)
            updates.append((numbering.ids(patch), component, values, coefficient.name))
    return _assign(value_shape(V), updates)


@compiled
def _assign(
    shape: tuple[int, ...], updates: list[tuple[Array, tuple[int, ...], Array, str]]
) -> Any:
    result = jnp.zeros(shape)
    for nodes, component, values, name in updates:
        values = shaped(values, shape[1 + len(component) :], name)[:, 0]
        result = result.at[(nodes, *component)].set(values, unique_indices=True)
    return result
