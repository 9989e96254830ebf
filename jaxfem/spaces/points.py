"""Single points of a mesh: the cells that they lie in, and the regions that they make."""

import functools
from typing import cast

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
    float_dtype,
    is_traced,
    namespace,
    small,
    take,
    unmasked,
)
from jaxfem.linalg import as_root
from jaxfem.mesh import (
    Location,
    Mesh,
    Place,
    all_cells,
    format_point,
    groups_of,
    image_offset,
    inverse_jacobians,
    listed_points,
    locate_beside,
    topology_of,
)
from jaxfem.reference import FiniteElement
from jaxfem.spaces.region import Region, Spots


def as_points(mesh: Mesh, points: ArrayLike, name: str) -> Float[AnyArray, "... dim"]:
    x = jnp.asarray(points, float) if is_traced(points) else np.asarray(unmasked(points), float)
    if mesh.dim == 1 and x.shape[-1:] != (1,):
        x = x[..., None]
    if x.shape[-1:] != (mesh.dim,):
        raise ValueError(
            f"{name} must have shape (..., {mesh.dim}) on this mesh, but {x.shape} was given."
        )
    return x


def located(
    mesh: Mesh, points: AnyArray, x: Float[AnyArray, "point dim"], beside: ArrayLike | None = None
) -> list[Location]:
    """In each block, with reference points that follow x and the mesh's `points`.

    Where cells meet, one is preferred that also has the point `beside`.
    """
    topology, known_points, known_x = topology_of(mesh), concrete(points), concrete(x)
    near = None if beside is None else as_points(mesh, beside, "points").reshape(x.shape)
    if known_points is None or known_x is None:
        found = locate_beside(topology, points, x, near)
    else:
        known = jax.tree.map(lambda own: np.asarray(concrete(own), float), (points, x, near))
        found = locate_beside(topology, *known)
        outside = np.flatnonzero(np.all([cells < 0 for cells, _ in found], axis=0))
        if len(outside):
            raise MeshError(
                f"point {outside[0]}{and_more(len(outside))}, at "
                f"{format_point(known_x[outside[0]])}, lies outside the mesh or in a hole of it."
            )
    if not is_traced((points, x)):
        return found
    return [
        own._replace(X=_following(block.element, block.nodes, points, x, own))
        for block, own in zip(topology.blocks, found)
    ]


@compiled
def _following(
    geometry: FiniteElement, cell_nodes: Array, points: Array, x: Array, found: Location
) -> Float[AnyArray, "point ref"]:
    def residual(X: AnyArray, params: tuple[AnyArray, AnyArray]) -> AnyArray:
        return image_offset(geometry, *params, X)

    def solve(X: AnyArray, params: tuple[AnyArray, AnyArray], r: AnyArray) -> AnyArray:
        return small.product(inverse_jacobians(geometry, params[0], X), r[..., None])[..., 0]

    return as_root(found.X, residual, solve, (take(points, cell_nodes[found.cells]), x))


def on_mesh_points(mesh: Mesh, place: Place) -> list[Location]:
    """The points of a group in their order, or the vertices that a predicate accepts."""
    topology = topology_of(mesh)
    chosen = listed_points(topology, groups_of(mesh), place)
    if callable(place):
        vertices = np.concatenate([block.vertices.ravel() for block in topology.blocks])
        if not len(chosen := chosen[np.isin(chosen, vertices)]):
            raise MeshError("the predicate selects no vertex of any cell. Give the points as at=.")
    locations = []
    for block in topology.blocks:
        slots, width = np.full(len(topology.points), -1), block.nodes.shape[1]
        slots[block.nodes.ravel()] = np.arange(block.nodes.size)
        cells, nodes = np.divmod(slots[chosen], width)
        locations.append(Location(cells, block.element.nodes[nodes]))
    if len(unused := chosen[np.all([cells < 0 for cells, _ in locations], axis=0)]):
        raise MeshError(
            f"point {unused[0]}{and_more(len(unused))} of {place!r}, at "
            f"{format_point(topology.points[unused[0]])}, belongs to no cell. Embed it in the "
            "mesh, or give its position as at=."
        )
    return locations


def spot_regions(
    mesh: Mesh, points: AnyArray, found: list[Location], weights: Float[AnyArray, " point"]
) -> list[tuple[Int[np.ndarray, " spot"], Region]]:
    """A region for each block, and which of the points it has. Each counts in the first.

    Where their cells are traced, every region has them all: with a weight of zero if they count in
    another, and of NaN if in none.
    """
    xp, topology, regions = namespace([own.cells for own in found]), topology_of(mesh), []
    inside = xp.stack([own.cells >= 0 for own in found])
    for k, (patch, (cells, X)) in enumerate(zip(all_cells(topology), found)):
        counts = inside[k] & ~inside[:k].any(0)
        which = np.flatnonzero(counts) if xp is np else np.arange(len(cells))
        shares = xp.where(inside.any(0), counts, np.nan).astype(float_dtype())
        ranks = topology.cache.get(("ranks", k), functools.partial(_ranks, patch.cells))
        spots = Spots(xp.asarray(ranks)[cells[which]], (shares * weights)[which])
        region = Region(mesh, points, patch, cast(np.ndarray, X[which, None]), spots=spots)
        regions.append((which, region))
    return [(which, region) for which, region in regions if len(which)]


def _ranks(order: Int[np.ndarray, " cell"]) -> Int[np.ndarray, " cell"]:
    return np.argsort(order).astype(np.int32)
