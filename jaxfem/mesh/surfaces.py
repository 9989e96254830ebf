"""Lines and surfaces that are made of facets: their sizes, their kinks and their two sides."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfem.core import AnyArray, namespace, small
from jaxfem.mesh.topology import SIDES, Topology, connect, label_rows, widened

# The vertices of points, segments, triangles or quads. A triangle may repeat its last.
Rows = Int[np.ndarray, "facet vertex"]
Points = Float[AnyArray, "point dim"]


def facet_sizes(points: Points, rows: Rows) -> Float[AnyArray, " facet"]:
    """Those of the straight facets between these vertices."""
    if rows.shape[1] == 1:
        return np.ones(len(rows))
    tangents = namespace(points).stack(_tangents(points, rows), axis=-1)
    return small.length(small.orientation(tangents)) / tangents.shape[-1]


def _tangents(points: Points, rows: Rows) -> list[Float[AnyArray, "facet dim"]]:
    """A segment's own vector, or a polygon's diagonals."""
    ends = widened(rows, 4).T
    return [points[ends[k + 2]] - points[ends[k]] for k in range(min(rows.shape[1] - 1, 2))]


def _unit(x: Float[AnyArray, "... dim"]) -> Float[AnyArray, "... dim"]:
    return x / small.length(x)[..., None]


def _across(x: Float[AnyArray, "... dim"], along: Float[AnyArray, "... dim"]) -> AnyArray:
    """Without its part along a unit vector."""
    return x - (x * along).sum(-1, keepdims=True) * along


class Hinges(NamedTuple):
    """The vertices of a line, or the edges of a surface, at which exactly two facets meet."""

    facets: Int[np.ndarray, "hinge 2"]
    ends: Int[np.ndarray, "hinge end"]

    @staticmethod
    def of(rows: Rows) -> "Hinges":
        if rows.shape[1] == 1 or not len(rows):
            return Hinges(np.zeros((0, 2), int), rows[:0, :1])
        ends = np.stack([rows, np.roll(rows, -1, 1)][: 1 + (rows.shape[1] > 2)], axis=-1)
        facets, turns = np.nonzero(rows != np.roll(rows, -1, 1))
        labels, _ = label_rows(ends[facets, turns])
        paired = np.flatnonzero(np.bincount(labels)[labels] == 2)
        first, second = paired[np.argsort(labels[paired], kind="stable")].reshape(-1, 2).T
        return Hinges(facets[np.stack([first, second], 1)], ends[facets[first], turns[first]])

    def conormals(self, points: Points, rows: Rows) -> Float[AnyArray, "hinge 2 dim"]:
        """The unit vectors that lead straight from each hinge into its two facets."""
        origins = points[self.ends[:, :1]]
        inward = (points[rows[self.facets]] - origins[:, None]).mean(2)
        if self.ends.shape[1] == 2:
            inward = _across(inward, _unit(points[self.ends[:, 1:]] - origins))
        return _unit(inward)


def kinks(points: Points, rows: Rows) -> Float[AnyArray, " hinge"]:
    """The squared angles by which the facets turn, as far as those are small."""
    return (Hinges.of(rows).conormals(points, rows).sum(1) ** 2).sum(1)


def faces_backward(
    topology: Topology, sides: Int[np.ndarray, " facet"], rows: Rows
) -> Bool[np.ndarray, " facet"]:
    """Which sides' normals to turn, so that each connected piece has one orientation.

    A closed piece then faces outward. Any other faces up the axis that it is most across.
    """
    points, count = topology.points, len(sides)
    centres = points[rows].mean(1)
    normals, unit = centres - topology.centroids[sides // SIDES], np.zeros_like(centres)
    for tangent in _tangents(points, rows):
        unit = _unit(_across(tangent, unit))
        normals = _across(normals, unit)
    normals = _unit(normals)

    # Each facet has two faces, k and k + count. Those that continue each other are joined.
    hinges = Hinges.of(rows)
    (s, t), (m, n) = (
        x.swapaxes(0, 1) for x in (hinges.conormals(points, rows), normals[hinges.facets])
    )
    opposed = np.vecdot(m, t) * np.vecdot(n, s) < np.vecdot(m, n) * np.vecdot(s, t)
    pairs = hinges.facets + count * np.column_stack([0 * opposed, opposed])
    faces = connect([pairs, (pairs + count) % (2 * count)], 2 * count)
    pieces, turned = np.minimum(faces[:count], faces[count:]), faces[:count] > faces[count:]

    areas = np.where(turned, -1, 1)[:, None] * facet_sizes(points, rows)[:, None] * normals
    net = np.column_stack([np.bincount(pieces, own) for own in areas.T])
    enclosed = np.bincount(pieces, np.vecdot(areas, centres - centres.mean(0)))
    is_closed = np.abs(net).sum(1) < 1e-9 * np.bincount(pieces, np.abs(areas).sum(1))
    leading = np.argmax(np.abs(net) * (1 - 1e-6 * np.arange(net.shape[1])), axis=1)
    forward = np.where(is_closed, enclosed, net[np.arange(len(net)), leading]) >= 0
    return np.asarray(turned == forward[pieces])


def border_of(topology: Topology, cells: Int[np.ndarray, " cell"]) -> Rows:
    """The facets that only one of these cells has."""
    sides, inside = topology.neighbours, np.zeros(topology.num_cells, bool)
    inside[cells] = True
    within, outer = inside[sides // SIDES], topology.boundary.sides
    border = np.append(sides[within[:, 0] != within[:, 1], 0], outer[inside[outer // SIDES]])
    return topology.side_vertices(border)
