"""The nodes of a space that a place selects."""

import warnings
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxfem.core import MeshError, and_more, digest
from jaxfem.mesh import (
    KINDS,
    Members,
    Patch,
    Place,
    Predicate,
    all_cells,
    as_place,
    edges_of,
    format_point,
    members,
    passes,
    passing,
    patches_of_cells,
    patches_of_sides,
)
from jaxfem.reference import facet_nodes, positions_in
from jaxfem.spaces.numbering import Numbering
from jaxfem.spaces.space import FunctionSpace


def nodes_on(V: FunctionSpace, place: Place) -> list[Patch]:
    """The nodes of a place, sought among facet, then point, then cell groups."""
    numbering, place = V._numbering, as_place(place)
    if isinstance(place, tuple) and any(map(callable, jax.tree.leaves(place))):
        ids = [node_ids(numbering, nodes_on(V, part)) for part in place]
        return _patches_of(numbering, np.concatenate(ids))
    if callable(place) and (numbering.is_continuous or numbering.has_moments):
        return _accepted(V, place)
    return _named(V, place)


def every_node_on(V: FunctionSpace, place: Place) -> list[Patch]:
    """As `nodes_on`, but a predicate takes all that it accepts, and not the boundary alone."""
    if not callable(place := as_place(place)):
        return nodes_on(V, place)
    accepted = np.flatnonzero(_passing_nodes(V._numbering, place))
    return _patches_of(V._numbering, accepted) or _named(V, place)


def node_ids(numbering: Numbering, patches: Sequence[Patch]) -> Int[np.ndarray, " node"]:
    return np.concatenate([np.zeros(0, int), *map(numbering.ids, patches)])


def _named(V: FunctionSpace, place: Place) -> list[Patch]:
    if not (patches := _nodes_of(V._numbering, _members(V, place))):
        raise MeshError(
            f"this space has no node on {place!r}. A discontinuous element has none on facets, "
            "and a point that no cell uses is not a node."
        )
    return patches


def has_nodes_on(V: FunctionSpace, place: Place) -> bool:
    """False for a discontinuous space on facets. A place that is empty is left to `nodes_on`."""
    if V._numbering.is_continuous or V._numbering.has_moments:
        return True
    parts = jax.tree.leaves(as_place(place))
    return any(not callable(own) and _nodes_of(V._numbering, _members(V, own)) for own in parts)


def _members(V: FunctionSpace, place: Place) -> Members:
    return members(V.mesh, place, *KINDS, "edge", periodic=V._numbering.periodic)


def _passing_nodes(numbering: Numbering, predicate: Predicate) -> Bool[np.ndarray, " node"]:
    """A periodic node passes if either copy does, and a moment if all its edge or face does."""
    topology, accepted = numbering.topology, np.zeros(numbering.count, bool)
    if not numbering.has_moments:
        plain = Numbering.of(topology, numbering.elements, ())
        passed = passes(predicate, plain.points)
        for nodes, copies in zip(numbering.cell_nodes, plain.cell_nodes):
            accepted[nodes[passed[copies]]] = True
        return accepted
    passed = passes(predicate, topology.points)
    for block, element, nodes in zip(topology.blocks, numbering.elements, numbering.cell_nodes):
        for dim, entities in block.cell.topology.items():
            for k, vertices in enumerate(entities):
                inside = passed[block.nodes[:, vertices]].all(1)
                accepted[nodes[inside][:, element.entity_nodes[dim][k]]] = True
    return accepted


def _nodes_of(numbering: Numbering, found: Members) -> list[Patch]:
    key = ("nodes on", digest(list(found.items())))
    return numbering.cache.get(key, lambda: numbering.once_each(_candidates(numbering, found)))


def _accepted(V: FunctionSpace, predicate: Predicate) -> list[Patch]:
    """The nodes of the exterior facets that pass, and any other node that passes.

    A region that reaches the boundary, such as x < 0.5, stands for its share of the boundary alone.
    """
    numbering = V._numbering
    accepted = _passing_nodes(numbering, predicate)
    outer = _nodes_of(numbering, {"facet": passing(numbering.topology, predicate, "facet")})
    others = accepted.copy()
    others[node_ids(numbering, outer)] = False
    if not others.any():
        return outer or _named(V, predicate)
    whole_cells = (nodes[accepted[nodes].all(1)] for nodes in numbering.cell_nodes)
    if not outer or not any(others[nodes].any() for nodes in whole_cells):
        ids = np.concatenate([node_ids(numbering, outer), np.flatnonzero(others)])
        return _patches_of(numbering, ids)
    if not accepted.all():
        warnings.warn(
            f"a predicate accepts whole cells, but only its exterior facets are taken, and not "
            f"the node at {format_point(numbering.points[others.argmax()])}"
            f"{and_more(int(others.sum()))}. Say which is meant with mesh.with_groups: facets= for "
            "the boundary alone, or cells= or points= for the whole region.",
            stacklevel=2,
        )
    return outer


def _patches_of(numbering: Numbering, ids: Int[np.ndarray, " node"]) -> list[Patch]:
    parts = [p.subset(np.flatnonzero(np.isin(numbering.ids(p), ids))) for p in numbering.owners]
    return [patch for patch in parts if len(patch.cells)]


def _candidates(numbering: Numbering, found: Members) -> list[tuple[Patch, np.ndarray | bool]]:
    topology, elements = numbering.topology, numbering.elements
    sides = found.get("facet", np.zeros(0, int))
    candidates: list[tuple[Patch, np.ndarray | bool]] = []
    if "point" in found:
        marked = np.zeros(len(topology.points), bool)
        marked[found["point"]] = True
        for block, element, patch in zip(topology.blocks, elements, all_cells(topology)):
            at = positions_in(block.element.nodes, element.nodes)
            held = marked[block.nodes[patch.cells][:, at]] & (at >= 0) & (not numbering.has_moments)
            if len(found.get("edge", ())):
                for k, on_edge in enumerate(np.isin(edges_of(block, patch.cells), found["edge"]).T):
                    held[:, element.entity_nodes[1][k]] |= on_edge[:, None]
            candidates.append((patch, held))
    if "cell" in found:
        candidates += [(patch, True) for patch in patches_of_cells(topology, found["cell"])]
    patches = patches_of_sides(topology, sides)
    return [(p, facet_nodes(elements[p.block])[p.sides]) for p in patches] + candidates
