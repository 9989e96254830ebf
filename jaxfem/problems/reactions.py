"""The force on a support, or the flow through it."""

from typing import Literal, NamedTuple, cast, overload

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse

from jaxfem.core import (
    AnyArray,
    as_tuple,
    compiled,
    epsilon,
    largest,
    nested_like,
    safe_divide,
    segment_sum,
    sparing,
    take,
)
from jaxfem.forms import Form, assemble
from jaxfem.mesh import (
    SIDES,
    Place,
    coordinates,
    facet_sizes,
    global_cells,
    groups_of,
    open_sides,
    patches_of_sides,
)
from jaxfem.reference import facet_nodes, facet_shape, on_facets, quadrature
from jaxfem.spaces import (
    Function,
    FunctionSpace,
    check_function,
    check_nodal,
    has_nodes_on,
    node_ids,
    nodes_on,
    numbering_of,
    point_shape,
)
from jaxfem.systems import Functions


@overload
def reaction(a: Form, L: Form | Literal[0], u: Function, on: Place) -> Array: ...
@overload
def reaction(
    a: Form, L: Form | Literal[0], u: tuple[Function, ...], on: Place
) -> tuple[Array, ...]: ...
def reaction(a: Form, L: Form | Literal[0], u: Functions, on: Place) -> Array | tuple[Array, ...]:
    """What flows in at a support: the vector a(u, ·) − L, summed over the nodes of a place.

    A node that the place shares with another supported side is divided between them, by what the
    nodes beside it carry. So the reactions of all sides add up to the total.

    Args:
        a: The form of two fields that was solved.
        L: The load, or `0`.
        u: The solution: a Function, or a tuple of them.
        on: The place.

    Returns:
        The sum for each component, or a tuple of these. In a tuple it is zero for a space that has
        no node there, and NaN for one whose values are moments.

    Raises:
        MeshError: If the place has no nodes.

    Examples:
        >>> u = fem.interpolate(lambda x: x[0], fem.FunctionSpace(fem.interval(4)))
        >>> print(fem.reaction(*fem.poisson_forms(alpha=3.0), u, "right"))
        3.0
    """
    spaces = [check_function(part, "reaction").space for part in as_tuple(u)]
    vectors = cast(tuple[Array, ...], as_tuple(assemble(a - L, u, nested_like(u, spaces))))
    local = [V for V in spaces if not numbering_of(V).is_global]
    held = [V for V in local if not numbering_of(V).has_moments and has_nodes_on(V, on)] or local

    def of_space(V: FunctionSpace, vector: Array) -> Array:
        if not any(V is own for own in held):
            return jnp.full(point_shape(V), np.nan if numbering_of(V).has_moments else 0.0)
        check_nodal(V, "reaction", "Integrate the field over the place with fem.ds.")
        nodes = np.unique(node_ids(numbering_of(V), nodes_on(V, on)))
        whole, rim = vector[nodes].sum(0), _Rim.of(V, nodes)
        return whole if rim is None else whole - _carried_outside(rim, vector)

    return nested_like(u, list(map(of_space, spaces, vectors)))


class _Rim(NamedTuple):
    """The nodes where a place's facets meet others. Each has a share for each side that meets it.

    A side is a set of exterior facets that are in the same groups.
    """

    nodes: Int[np.ndarray, " share"]
    is_outside: Bool[np.ndarray, " share"]
    integrals: Float[AnyArray, " share"]  # Of the node's basis function, over that side.
    sizes: Float[AnyArray, " share"]  # Of that side's facets at the node.
    # The nodes nearby that only this side has, with their shares and their integrals.
    near_nodes: Int[np.ndarray, " near"]
    near_shares: Int[np.ndarray, " near"]
    near_integrals: Float[AnyArray, " near"]

    @staticmethod
    def of(V: FunctionSpace, place: Int[np.ndarray, " node"]) -> "_Rim | None":
        numbering, inside = numbering_of(V), np.isin(np.arange(V.num_nodes), place)
        exterior = open_sides(numbering.topology, numbering.periodic)
        if numbering.topology.dim == 1 or not numbering.is_continuous or not len(exterior):
            return None
        facets, nodes, means = _facet_nodes(V, exterior)
        is_outside = np.bincount(facets, ~inside[nodes]) > 0
        sides, pins = _sides(V, exterior, is_outside)
        keys, shares = np.unique(sides[facets] * V.num_nodes + nodes, return_inverse=True)
        node_of, outside = keys % V.num_nodes, np.bincount(shares, is_outside[facets]) > 0
        meets = [np.isin(node_of, node_of[own]) for own in (outside, ~outside)]
        if not len(rim := np.flatnonzero(meets[0] & meets[1])):
            return None

        is_own = (np.bincount(node_of)[node_of] == 1) & ~np.isin(node_of, pins)
        incidence = sparse.csr_array((np.ones(len(shares)), (facets, shares)))
        neighbours = (incidence.T @ incidence).tocsr()
        ring = neighbours[rim]
        lacking = sparse.diags_array(1.0 * (ring @ (1.0 * is_own) == 0))
        rows, near = (ring + lacking @ ring @ neighbours).nonzero()
        rows, near = rows[is_own[near]], near[is_own[near]]

        vertices = numbering.topology.side_vertices(exterior)
        areas = facet_sizes(coordinates(V.mesh), vertices)[facets]
        integrals, sizes = (
            segment_sum(jnp.asarray(x), shares, len(keys)) for x in (areas * means, areas)
        )
        return _Rim(
            node_of[rim],
            outside[rim],
            integrals[rim],
            sizes[rim],
            node_of[near],
            rows,
            integrals[near],
        )


def _facet_nodes(V: FunctionSpace, exterior: np.ndarray) -> list[np.ndarray]:
    """For each node of each facet: the facet, the node, and the mean of its function there."""
    numbering, parts = numbering_of(V), []
    for patch in patches_of_sides(numbering.topology, exterior):
        element, local = numbering.elements[patch.block], cast(np.ndarray, patch.sides)
        rule = quadrature(shape := facet_shape(element.cell, local[0]), element.degree)
        tables = map(element.tabulate, on_facets(element.cell, shape, rule.points))
        means = np.stack([rule.weights @ table for table in tables]) / rule.weights.sum()
        items, own = np.nonzero(facet_nodes(element)[local])
        sides = SIDES * global_cells(numbering.topology, patch).astype(np.int64) + local
        nodes = numbering.cell_nodes[patch.block][patch.cells[items], own]
        parts.append((np.searchsorted(exterior, sides)[items], nodes, means[local[items], own]))
    return list(map(np.concatenate, zip(*parts)))


def _sides(
    V: FunctionSpace, exterior: np.ndarray, is_outside: np.ndarray
) -> tuple[Int[np.ndarray, " facet"], Int[np.ndarray, " node"]]:
    """The side of each facet, and the nodes of point groups that are no part of any."""
    numbering, groups = numbering_of(V), groups_of(V.mesh)
    topology, sets, pins = numbering.topology, list(groups.members["facet"].values()), []
    for name, members in groups.members["point"].items():
        sets.append(spanned := groups.span(topology, name).sides)
        pins.append(np.setdiff1d(members, topology.side_vertices(spanned)))
    marks, random = is_outside.astype(np.int64), np.random.default_rng(0)
    for sides in sets:
        marks[np.isin(exterior, sides)] ^= random.integers(2**62)
    is_pin = np.isin(numbering.mesh_points, np.concatenate([[], *pins]))
    return np.unique(marks, return_inverse=True)[1], np.flatnonzero(is_pin)


@sparing
@compiled
def _carried_outside(rim: _Rim, vector: Array) -> Array:
    """Each side gets what its own traction nearby accounts for, and of the rest in proportion."""
    r, count = vector.reshape(len(vector), -1), len(rim.nodes)

    def over_sides(x: Array) -> Array:
        return take(segment_sum(x, rim.nodes, len(r)), rim.nodes)

    forces = segment_sum(take(r, rim.near_nodes), rim.near_shares, count)
    areas = segment_sum(rim.near_integrals, rim.near_shares, count)[:, None]
    is_held = jnp.abs(forces) > epsilon() ** 0.5 * largest(r)  # And not only left by the solve.
    tractions = safe_divide(jnp.where(is_held, forces, 0), areas)
    expected, weights = tractions * rim.integrals[:, None], jnp.abs(tractions) * rim.sizes[:, None]
    # A place with no node of its own has no traction to go by, and takes all the rest.
    is_blind = over_sides(1.0 * ((areas == 0) & ~rim.is_outside[:, None])) > 0
    rest = jnp.where(is_blind, 0, take(r, rim.nodes) - over_sides(expected))
    shares = expected + rest * safe_divide(weights, over_sides(weights))
    return jnp.where(rim.is_outside[:, None], shares, 0).sum(0).reshape(vector.shape[1:])
