"""A field as values at the corners of the segments or triangles that a picture is made of."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxfem.mesh import Mesh, format_point, topology_of
from jaxfem.plot.canvas import lattice, mapped, resolution, visible
from jaxfem.reference import digits
from jaxfem.spaces import Function, numbering_of, sample_on_host

# A point of a plane, and its normal.
Plane = tuple[ArrayLike, ArrayLike]

# With a tetrahedron's corners in rising order, the edges of each triangle in which a plane cuts it,
# and how many corners then lie below.
_CUTS = (1, "01 02 03"), (2, "02 03 13"), (2, "02 13 12"), (3, "03 13 23")


class Sampled(NamedTuple):
    x: Float[np.ndarray, "point dim"]
    components: Float[np.ndarray, "point component"]
    table: Int[np.ndarray, "piece corner"]
    values: Float[np.ndarray, " point"]  # What the colours show.
    is_vector: bool  # Whether the components are along the axes of x.
    is_smooth: bool  # Whether values vary within a piece.
    labels: Sequence[str] = "xyz"

    @staticmethod
    def of(u: Function, deform: Function | None, plane: Plane | None) -> "Sampled":
        mesh, degree = u.space.mesh, numbering_of(u.space).degree
        parts = resolution(mesh, max(degree, numbering_of((deform or u).space).degree))

        def rows_at(k: int, cells: np.ndarray, X: np.ndarray) -> Float[np.ndarray, "cell point n"]:
            """The position, the deformed one, and the components."""
            x, values = mapped(mesh, k, cells, X), sample_on_host(u, k, X, cells)
            moved = (
                x if deform is None else x + sample_on_host(deform, k, X, cells).reshape(x.shape)
            )
            return np.concatenate([x, moved, values.reshape(*x.shape[:2], -1)], axis=2)

        if plane is None:
            rows, table = _joined(rows_at, visible(mesh, parts))
        else:
            rows, table = _cut(mesh, rows_at, min(parts, 3), *_unit(mesh, plane))
        x, components = rows[:, mesh.dim : 2 * mesh.dim], rows[:, 2 * mesh.dim :]
        values = np.linalg.norm(components, axis=1) if u.space.shape else components[:, 0]
        return Sampled(x, components, table, values, u.space.shape == (mesh.dim,), degree > 0)

    def seen_along(self, normal: ArrayLike) -> "Sampled":
        """In the plane's own coordinates, which are two of x, y and z where they can be."""
        n = np.asarray(normal, float) / np.linalg.norm(normal)
        kept = np.delete(np.arange(3), np.abs(n).argmax())
        Q, R = np.linalg.qr(np.column_stack([n, np.eye(3)[:, kept]]))
        axes = (Q * np.sign(np.diag(R)))[:, 1:]
        labels = [
            "xyz"[k] if axis[k] > 1 - 1e-12 else f"along {format_point(axis.round(2) + 0.0)}"
            for k, axis in zip(kept, axes.T)
        ]
        components = self.components @ axes if self.is_vector else self.components
        return self._replace(x=self.x @ axes, components=components, labels=labels)

    def on_grid(self, axes: Sequence[np.ndarray]) -> Float[np.ndarray, "y x component"]:
        """The components at a grid's points, and NaN at those that no triangle covers."""
        corners = self.x[self.table]
        low, high = (
            np.stack([np.searchsorted(axis, x) for axis, x in zip(axes, ends.T)], axis=1)
            for ends in (corners.min(1), np.nextafter(corners.max(1), np.inf))
        )
        counts = (high - low).prod(1)
        piece = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(piece)) - (np.cumsum(counts) - counts)[piece]
        j, i = np.divmod(within, (high - low)[piece, 0])
        i, j = i + low[piece, 0], j + low[piece, 1]
        a = corners[piece] - np.stack([axes[0][i], axes[1][j]], axis=1)[:, None]
        b, c = np.roll(a, 1, axis=1), np.roll(a, 2, axis=1)
        areas = b[..., 0] * c[..., 1] - b[..., 1] * c[..., 0]
        with np.errstate(all="ignore"):
            weights = areas / areas.sum(1, keepdims=True)
        inside = (weights >= -1e-9).all(1)
        grid = np.full((len(axes[1]), len(axes[0]), self.components.shape[1]), np.nan)
        found = np.einsum("pk,pkc->pc", weights[inside], self.components[self.table[piece[inside]]])
        grid[j[inside], i[inside]] = found
        return grid


_RowsAt = Callable[[int, np.ndarray, np.ndarray], np.ndarray]
_Pieces = Iterable[tuple[int, np.ndarray, np.ndarray, np.ndarray]]


def _joined(rows_at: _RowsAt, pieces: _Pieces) -> tuple[np.ndarray, np.ndarray]:
    rows, tables, start = [], [], 0
    for k, cells, X, local in pieces:
        rows.append(rows_at(k, cells, X).reshape(len(cells) * len(X), -1))
        first = start + len(X) * np.arange(len(cells))
        tables.append((first[:, None, None] + local).reshape(-1, local.shape[1]))
        start += len(rows[-1])
    return np.concatenate(rows), np.concatenate(tables)


def _unit(mesh: Mesh, plane: Plane) -> tuple[np.ndarray, np.ndarray]:
    if topology_of(mesh).dim != 3:
        raise ValueError(f"only a solid can be sliced, but this mesh has {topology_of(mesh)}.")
    try:
        point, normal = np.array(plane, float).reshape(2, 3)
    except (TypeError, ValueError):
        point = normal = np.zeros(3)
    if not (normal.any() and np.isfinite([point, normal]).all()):
        raise ValueError(
            f"slice must be (point, normal), with three numbers in each and a normal that is not "
            f"zero, but is {plane!r:.80}."
        )
    return point, normal / np.linalg.norm(normal)


def _cut(
    mesh: Mesh, rows_at: _RowsAt, parts: int, point: np.ndarray, normal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The triangles in which the plane meets small tetrahedra of the cells near it."""
    heights, pieces = (np.asarray(mesh.points, float) - point) @ normal, []
    for k, block in enumerate(topology_of(mesh).blocks):
        own = heights[block.nodes]
        if len(cells := np.flatnonzero(np.abs(own).min(1) <= np.ptp(own, axis=1))):
            pieces.append((k, cells, *lattice(block.cell, parts)))
    triangles = np.zeros((0, 3, 6))
    if pieces:
        rows, table = _joined(rows_at, pieces)
        height = (rows[:, :3] - point) @ normal
        height[np.abs(height) < 1e-7 * np.ptp(height)] = 0
        # A plane through facets takes them from the cells on one side, which must have some.
        height *= 1 if height.min() < 0 else -1
        table = np.take_along_axis(table, np.argsort(height[table], axis=1), axis=1)
        found, below = [], (height[table] < 0).sum(1)
        for count, edges in _CUTS:
            a, b = np.moveaxis(table[below == count][:, np.array(digits(edges))], 2, 0)
            share = (height[a] / (height[a] - height[b]))[..., None]
            found.append((1 - share) * rows[a] + share * rows[b])
        triangles = np.concatenate(found)
    sides = triangles[:, 1:, :3] - triangles[:, :1, :3]
    triangles = triangles[np.cross(sides[:, 0], sides[:, 1]).any(1)]
    if not len(triangles):
        raise ValueError(
            f"the slice through {format_point(point)} misses the mesh, which lies from "
            f"{heights.min():.4g} to {heights.max():.4g} along its normal."
        )
    return triangles.reshape(3 * len(triangles), -1), np.arange(3 * len(triangles)).reshape(-1, 3)
