"""Values of a coefficient at the nodes of a space."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfem.core import (
    AnyArray,
    compiled,
    is_complex,
    is_small,
    may_pad,
    number_dtype,
    padded,
    standard_size,
    take,
    trimmed,
)
from jaxfem.mesh import Patch, coordinates, patches_of_cells
from jaxfem.spaces.coefficients import (
    Coefficient,
    CoefficientLike,
    Constant,
    Nodal,
    Samples,
    Time,
    shaped,
)
from jaxfem.spaces.conversion import as_coefficient
from jaxfem.spaces.function import Function, nodal_values
from jaxfem.spaces.moments import moments_of
from jaxfem.spaces.piecewise import Piecewise
from jaxfem.spaces.region import Region
from jaxfem.spaces.space import FunctionSpace, point_shape, value_shape

# A coefficient, the nodes that take its values, and the component that they set, if only one.
Assignment = tuple[Coefficient, Sequence[Patch], tuple[int, ...]]


def interpolate(coefficient: CoefficientLike, V: FunctionSpace) -> Function:
    """The Function that equals a coefficient at every node, or has its moments.

    Where it jumps at a node, a discontinuous space takes each cell's own value. In a continuous one
    a dict's later entry wins, and otherwise one of the cells.

    Args:
        coefficient: A constant, a callable of one point, a dict by place, or a Function, its
            gradient or a derived field, which may live on another mesh.
        V: The space.

    Returns:
        A Function of `V`.

    Raises:
        ValueError: If the coefficient's shape is not the space's.
        MeshError: If a dict leaves out a cell, or another mesh does not cover this one.

    Examples:
        >>> V = fem.FunctionSpace(fem.interval(4))
        >>> print(fem.interpolate(lambda x: 4 * x[0], V).values)
        [0. 1. 2. 3. 4.]
    """
    field = as_coefficient(coefficient, "the coefficient", point_shape(V)).onto(V.mesh)
    numbering = V._numbering
    if numbering.is_at_rule:
        return Function(V, _at_rule(field, V))
    if numbering.is_global and not isinstance(field, Constant):
        raise ValueError(
            "a ConstantSpace has one value, so it interpolates only a constant. For the mean of "
            "anything else use fem.project."
        )
    if not isinstance(field, Piecewise):
        return Function(V, assign(V, [(field, numbering.owners, ())]))
    choice = field.choices(V.mesh, np.arange(V.mesh.num_cells))
    assignments: list[Assignment] = []
    for k in np.unique(choice):
        patches = patches_of_cells(numbering.topology, np.flatnonzero(choice == k))
        assignments.append((field.pieces[k], numbering.once_each([(p, True) for p in patches]), ()))
    return Function(V, assign(V, assignments))


def _at_rule(field: Coefficient, V: FunctionSpace) -> Float[Array, "node *shape"]:
    points, parts = coordinates(V.mesh), []
    for k, (element, nodes) in enumerate(zip(V._numbering.elements, V._numbering.cell_nodes)):
        region = Region(V.mesh, points, Patch(k, np.arange(len(nodes))), element.nodes[None])
        samples = shaped(field.sample(region), V.shape, field.name)
        parts.append(jnp.broadcast_to(samples, (*nodes.shape, *V.shape)).reshape(-1, *V.shape))
    return jnp.concatenate(parts)


def assign(
    V: FunctionSpace, assignments: Sequence[Assignment], t: Time = None
) -> Float[Array, "node *shape"]:
    """Nodal values from each assignment in turn, and zero where none reaches."""
    numbering, points = V._numbering, coordinates(V.mesh)
    updates = []
    values: Samples
    for coefficient, patches, component in assignments:
        for patch in patches:
            nodes, X = numbering.ids(patch), numbering.elements[patch.block].nodes[:, None]
            if (own := _on_same_nodes(coefficient, V)) is not None:
                values = _gathered(own, nodes[:, None])
            elif numbering.has_moments:
                values = moments_of(coefficient, V, patch, V.shape[len(component) :], t)[:, None]
            else:
                region = Region(V.mesh, points, patch, X, inside=not numbering.is_continuous)
                values = coefficient.sample(region, t)
            updates.append(_Update(nodes, component, values, coefficient.name))
    count, *shape = value_shape(V)
    if not (is_small(count) and may_pad(updates)):
        return _assign((count, *shape), updates)
    size = standard_size(count)
    return trimmed(_assign((size, *shape), [update.padded(size) for update in updates]), count)


def _on_same_nodes(coefficient: Coefficient, V: FunctionSpace) -> AnyArray | None:
    """Such values are copied. Through the basis, one that is infinite would spoil its cell."""
    if not isinstance(coefficient, Nodal) or coefficient.quantity != "value":
        return None
    u = coefficient.function
    return nodal_values(u) if u.space._numbering == V._numbering else None


_gathered = compiled(take)


class _Update(NamedTuple):
    nodes: Int[np.ndarray, " item"]
    component: tuple[int, ...]
    values: Samples
    name: str

    def padded(self, size: int) -> "_Update":
        """The new nodes are out of range, and so set nothing."""
        nodes = np.append(self.nodes, np.arange(size, 2 * size - len(self.nodes), dtype=np.int32))
        values = padded(self.values, size) if len(self.values) > 1 else self.values
        return self._replace(nodes=nodes, values=values)


@compiled
def _assign(shape: tuple[int, ...], updates: list[_Update]) -> Array:
    result = jnp.zeros(shape, number_dtype(is_complex(updates)))
    for nodes, component, values, name in updates:
        values = shaped(values, shape[1 + len(component) :], name)[:, 0]
        place = result.at[(nodes, *component)]
        result = place.set(values, unique_indices=True, wrap_negative_indices=False)
    return result
