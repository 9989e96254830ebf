"""The facets between two cells, which may lie on two periodic sides."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfem.core import MeshError, and_more, digest
from jaxfem.mesh.access import members
from jaxfem.mesh.geometry import format_point
from jaxfem.mesh.mesh import Mesh
from jaxfem.mesh.patches import Patch
from jaxfem.mesh.places import Periodic, Place, all_passing
from jaxfem.mesh.surfaces import faces_backward
from jaxfem.mesh.topology import SIDES, Topology, widened
from jaxfem.reference import facet_shapes, facet_ways


class Interfaces(NamedTuple):
    """Each facet as a side of both its cells. The two rows of vertices match."""

    sides: Int[np.ndarray, "facet 2"]
    vertices: Int[np.ndarray, "facet 2 vertex"]

    @staticmethod
    def of(topology: Topology, periodic: Periodic) -> "Interfaces":
        """Side 0 is in the cell of the lower number, or on the first of two periodic places."""

        def build() -> Interfaces:
            sides = np.sort(topology.neighbours, axis=1)
            _check_manifold(topology, sides)
            inner = Interfaces(sides, np.stack([_vertices(topology, sides[:, 0])] * 2, axis=1))
            parts = [inner, *(Interfaces.across(topology, *pair) for pair in periodic)]
            sides, vertices = map(np.concatenate, zip(*parts))
            once = np.sort(np.unique(sides.min(1), return_index=True)[1])
            return Interfaces(sides[once], vertices[once])

        return topology.cache.get(("interfaces", digest(periodic)), build)

    @staticmethod
    def across(topology: Topology, first: np.ndarray, second: np.ndarray) -> "Interfaces":
        """Between two sets of sides, one of which is a translate of the other."""
        ours, theirs = (_vertices(topology, sides) for sides in (first, second))
        x, y = topology.points[ours], topology.points[theirs]
        nearest, shift = translates(_centres(x, ours), _centres(y, theirs), "facet")
        gaps = np.abs((x + shift)[:, :, None] - y[nearest][:, None]).max(3)
        sizes = np.ptp(x, axis=1).max(1) if topology.dim > 1 else np.abs(shift).max()
        if len(bad := np.flatnonzero(gaps.min(2).max(1) > 1e-4 * sizes)):
            raise _unmatched(len(x), len(y), "facet", x[bad[0]].mean(0))
        matching = np.take_along_axis(theirs[nearest], gaps.argmin(2), 1)
        return Interfaces(np.stack([first, second[nearest]], 1), np.stack([ours, matching], 1))


def _centres(x: Float[np.ndarray, "facet vertex dim"], vertices: np.ndarray) -> np.ndarray:
    """A repeated vertex counts once."""
    return x.mean(1, where=np.diff(vertices, prepend=-1)[..., None] != 0)


def translates(
    x: Float[np.ndarray, "item dim"], y: Float[np.ndarray, "item dim"], kind: str
) -> tuple[Int[np.ndarray, " item"], Float[np.ndarray, " dim"]]:
    """The point of y that each of x is moved to, and the shift."""
    from scipy.spatial import KDTree

    shift, tree = (y.min(0) + y.max(0) - x.min(0) - x.max(0)) / 2, KDTree(y)
    distance, nearest = tree.query(x + shift)
    spacing = np.minimum(tree.query(y[nearest], k=2)[0][:, 1], np.linalg.norm(shift))
    if len(x) != len(y) or not (distance < 1e-4 * spacing).all():
        raise _unmatched(len(x), len(y), kind, x[distance.argmax()])
    return nearest, shift


def _unmatched(ours: int, theirs: int, kind: str, x: np.ndarray) -> MeshError:
    return MeshError(
        f"periodic places must match node for node after a translation. These have {ours} and "
        f"{theirs} {kind}s, and the one at {format_point(x)} has no partner. Mesh both sides alike "
        "(in Gmsh: Periodic)."
    )


def _vertices(topology: Topology, sides: np.ndarray) -> Int[np.ndarray, "facet vertex"]:
    return widened(topology.side_vertices(sides), topology.facet_widths[-1])


def _check_manifold(topology: Topology, sides: Int[np.ndarray, "facet 2"]) -> None:
    if len(crowded := np.flatnonzero(np.bincount(sides.ravel()) > 1)):
        where = topology.points[topology.side_vertices(crowded[:1])[0]].mean(0)
        raise MeshError(
            f"more than two cells meet in the facet at {format_point(where)}"
            f"{and_more(len(crowded))}, so it has no two sides."
        )


def interior_patches(mesh: Mesh, place: Place | None, periodic: Periodic) -> list[Patch]:
    """One for each shape of facet and each pair of blocks. `facet_ways` has the sides beyond."""
    topology = mesh._topology
    every = Interfaces.of(topology, periodic)
    chosen, flipped = np.ones(len(every.sides), bool), np.zeros(len(every.sides), bool)
    cut = flipped  # The facets that are named as such, and so need one orientation.
    if place is not None:
        chosen, inside = _selected(mesh, every, place)
        within = inside[every.sides // SIDES]
        border, is_seam = within[:, 0] != within[:, 1], np.diff(every.vertices, axis=1).any((1, 2))
        chosen, flipped, cut = chosen | border, border & within[:, 1], chosen & ~border & ~is_seam
        if not chosen.any():
            what = "the predicate" if callable(place) else f"the place {place!r}"
            raise MeshError(f"{what} selects no facet between two cells. For others, use ds.")

    def build() -> list[Patch]:
        turned = flipped.copy()
        if cut.any():
            turned[cut] = faces_backward(topology, every.sides[cut, 0], every.vertices[cut, 0])
        facets, order = np.flatnonzero(chosen)[:, None], turned[chosen, None] ^ np.arange(2)
        return _patches(topology, Interfaces(*(x[facets, order] for x in every)))

    return topology.cache.get(("interior", digest(periodic, chosen, flipped, cut)), build)


def _selected(
    mesh: Mesh, every: Interfaces, place: Place
) -> tuple[Bool[np.ndarray, " facet"], Bool[np.ndarray, " cell"]]:
    """The facets that a place names, and the cells whose border it stands for."""
    facets, cells = np.zeros(len(every.sides), bool), np.zeros(mesh.num_cells, bool)
    if isinstance(place, tuple):
        for own_facets, own_cells in (_selected(mesh, every, part) for part in place):
            facets, cells = facets | own_facets, cells | own_cells
    elif callable(place):
        facets |= all_passing(mesh._topology, place, every.vertices).any(1)
    else:
        found = members(mesh, place, "facet", "cell")
        facets |= np.isin(every.sides, found.get("facet", [])).any(1)
        cells[found.get("cell", slice(0))] = True
    return facets, cells


def _patches(topology: Topology, facets: Interfaces) -> list[Patch]:
    patches = []
    for k, near in enumerate(topology.blocks):
        here, cells, sides = near.among(facets.sides[:, 0])
        order = np.lexsort([sides, np.argsort(topology.local_order[k])[cells]])
        here, cells, sides = here[order], cells[order], sides[order]
        for shape, alike in facet_shapes(near.cell).items():
            own = np.flatnonzero(np.isin(sides, alike))
            corners = near.nodes[
                cells[own, None], near.cell.facets[sides[own], : len(shape.vertices)]
            ]
            ours, theirs = facets.vertices[here[own]].swapaxes(0, 1)
            matching = np.take_along_axis(theirs, _positions(corners, ours), 1)
            for j, far in enumerate(topology.blocks):
                items, others, _ = far.among(facets.sides[here[own], 1])
                if len(items):
                    local = _positions(matching[items], far.vertices[others])
                    beyond = Patch(j, others, _row_numbers(local, facet_ways(far.cell, shape)))
                    patches.append(Patch(k, cells[own[items]], sides[own[items]], beyond))
    return patches


def _positions(entries: np.ndarray, rows: np.ndarray) -> Int[np.ndarray, "row entry"]:
    return (entries[:, :, None] == rows[:, None]).argmax(2)


def _row_numbers(rows: np.ndarray, table: np.ndarray) -> Int[np.ndarray, " row"]:
    digits = 8 ** np.arange(table.shape[1])
    numbers = np.zeros(8 * digits[-1], int)
    numbers[table @ digits] = np.arange(len(table))
    return numbers[rows @ digits]
