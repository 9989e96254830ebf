"""The moments of a coefficient, which are its nodal values in a space of vectors."""

import functools
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfem.core import compiled, einsum, map_items, take
from jaxfem.mesh import Patch, coordinates
from jaxfem.reference import Mapping, MomentElement, Moments
from jaxfem.spaces.coefficients import Coefficient, Samples, Time, shaped
from jaxfem.spaces.mapping import CellMap, Corners
from jaxfem.spaces.numbering import Numbering
from jaxfem.spaces.orientation import Turn
from jaxfem.spaces.quantities import over_points, pulled_back
from jaxfem.spaces.region import Region
from jaxfem.spaces.space import FunctionSpace
from jaxfem.spaces.tables import at_each


def moments_of(
    coefficient: Coefficient, V: FunctionSpace, nodes: Patch, shape: tuple[int, ...], t: Time
) -> Float[Array, "node *shape"]:
    """For the nodes of a patch. It is sampled only on the sub-entities that have those."""
    numbering, points = V._numbering, coordinates(V.mesh)
    plans, order = numbering.cache.get(("moments", nodes), lambda: _plan(numbering, nodes))
    parts = []
    for entities, moments, turn in plans:
        region = Region(V.mesh, points, entities, moments.points)
        samples = shaped(coefficient.sample(region, t), (*shape, V.mesh.dim), coefficient.name)
        parts.append(_integrated(numbering.mapping, moments, CellMap.of(region), turn, samples))
    return _picked(parts, order).reshape(-1, *shape)


class _Plan(NamedTuple):
    """For the sub-entities of one dimension."""

    entities: Patch  # Whose `sides` they are.
    moments: Moments
    turn: Turn  # From the cells' directions to the shared ones.


def _plan(numbering: Numbering, nodes: Patch) -> tuple[list[_Plan], Int[np.ndarray, " node"]]:
    """Also the place of each node among the moments of all the plans."""
    element, local = cast(MomentElement, numbering.elements[nodes.block]), nodes.sides
    assert local is not None
    plans, order, start = [], np.empty(len(local), np.int32), 0
    for moments in element.moments.values():
        (count, width), first = moments.nodes.shape, moments.nodes[0, 0]
        entity, rank = np.divmod(local - first, width)
        if not (own := (entity >= 0) & (entity < count)).any():
            continue
        keys, item = np.unique(count * nodes.cells[own] + entity[own], return_inverse=True)
        entities = Patch(nodes.block, *np.divmod(keys, count))
        whole = cast(Turn, numbering.turn(nodes.block, entities.cells)).inverse()
        factors = np.take_along_axis(whole.factors, moments.nodes[entities.sides, None], 2)
        plans.append(
            _Plan(entities, moments, Turn(factors, whole.partners[moments.nodes[0]] - first))
        )
        order[own] = start + width * item + rank[own]
        start += width * len(keys)
    return plans, order


@compiled
def _integrated(
    mapping: Mapping, moments: Moments, cell_map: CellMap, turn: Turn, samples: Samples
) -> Float[Array, "item moment component"]:
    def on_entity(corners: Corners, side: Array, vectors: Array) -> Array:
        (frame,) = cell_map.frames(corners, side)
        flat = vectors.reshape(len(vectors), -1, vectors.shape[-1])
        reference = over_points(functools.partial(pulled_back, mapping), flat, frame)
        along = einsum("mq,qcr->mcr", moments.weights, at_each(reference, moments.weights.shape[1]))
        return jnp.sum(along * take(moments.directions, side)[:, None], axis=2)

    corners, count = cell_map.corners(cell_map.basis.nodes), len(turn.factors)
    found = map_items(on_entity, corners, cell_map.sides, at_each(samples, count))
    return jnp.asarray(turn(found, axis=1))


@compiled
def _picked(parts: list[Array], order: Array) -> Array:
    return take(jnp.concatenate([x.reshape(-1, x.shape[2]) for x in parts]), order)
