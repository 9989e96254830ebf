"""Axes, and the lines and triangles that stand for curved cells."""

from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection, LineCollection
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from jaxfem.mesh import Mesh, positions, topology_of
from jaxfem.reference import (
    ReferenceCell,
    as_simplices,
    facet_shapes,
    mode_degrees,
    on_facets,
    positions_in,
)

Style = Any  # A keyword that goes to matplotlib as it is.


def axes(ax: Axes | None, three_d: bool = False) -> Axes:
    if ax is None:
        return plt.figure(layout="constrained").add_subplot(projection="3d" if three_d else None)
    if three_d and ax.name != "3d":
        raise ValueError('this picture needs 3D axes, as from add_subplot(projection="3d").')
    return ax


def frame(ax: Axes, points: np.ndarray, labels: Sequence[str] = "xyz") -> None:
    """Label the axes, and fit them around the points with equal scales."""
    dim = points.shape[1]
    ax.set(**{f"{name}label": label for name, label in zip("xyz"[:dim], labels)})
    if dim == 3 and isinstance(ax, Axes3D):
        if not ax.get_autoscalex_on():  # They have been fitted before, and that picture stays.
            points = np.concatenate([points, np.reshape(ax.get_w_lims(), (3, 2)).T])
        size = np.maximum(np.ptp(points, axis=0), 0.05 * np.ptp(points, axis=0).max())
        ax.set(**{f"{n}lim": (a, a + s) for n, a, s in zip("xyz", points.min(0), size)})
        ax.set_box_aspect(size, zoom=0.85)
        for name, share in zip(("x", "y", "z"), size / size.max()):
            getattr(ax, f"{name}axis").set_major_locator(
                MaxNLocator(1 + int(4 * share), min_n_ticks=1)
            )
        return
    ax.update_datalim(flat(points))
    ax.autoscale_view()
    if dim == 2:
        ax.set_aspect("equal")


def flat(points: np.ndarray) -> np.ndarray:
    """Points of a line gain a zero y."""
    return np.concatenate([points, 0 * points], axis=-1) if points.shape[-1] == 1 else points


def add_lines(ax: Axes, lines: np.ndarray, **style: Style) -> Collection:
    if isinstance(ax, Axes3D):
        return ax.add_collection3d(Line3DCollection(list(lines), **style))
    return ax.add_collection(LineCollection([flat(line) for line in lines], **style))


def lattice(cell: ReferenceCell, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Points of a cell, and the segments, triangles or tetrahedra between them."""
    if cell.dim == 0:
        return np.zeros((1, 0)), np.zeros((1, 1), int)
    X = mode_degrees(cell, parts) / parts
    return X, positions_in(X, as_simplices(cell, parts).corners)


def visible(
    mesh: Mesh, parts: int, sides: np.ndarray | None = None
) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
    """The cells, or some facets, or a body's boundary, as (block, cells, points, pieces)."""
    topology = topology_of(mesh)
    if sides is None and topology.dim == 3:
        sides = topology.boundary.sides
    for k, block in enumerate(topology.blocks):
        if sides is None:
            yield k, np.arange(len(block.nodes)), *lattice(block.cell, parts)
            continue
        _, cells, local = block.among(sides)
        for shape, alike in facet_shapes(block.cell).items():
            X, pieces = lattice(shape, parts)
            for side, points in zip(alike, on_facets(block.cell, shape, X)[alike]):
                if len(chosen := cells[local == side]):
                    yield k, chosen, points, pieces


def mapped(mesh: Mesh, k: int, cells: np.ndarray, X: np.ndarray) -> np.ndarray:
    block = topology_of(mesh).blocks[k]
    nodes = np.asarray(mesh.points, float)[block.nodes[cells]]
    return np.asarray(positions(nodes, block.element.tabulate(X)))


def resolution(mesh: Mesh, degree: int) -> int:
    """Parts along each cell's edge: enough to look smooth, and few enough to draw quickly."""
    topology = topology_of(mesh)
    degree = max(degree, *(block.element.degree for block in topology.blocks))
    if degree == 1 and all(block.nodes.shape[1] == topology.dim + 1 for block in topology.blocks):
        return 1
    count = len(topology.boundary.sides) if topology.dim == 3 else mesh.num_cells
    room = (40_000 / count) ** (1 / min(topology.dim, 2))
    return int(np.clip(room, min(degree, 2), 4 * degree + (12 if topology.dim == 1 else 0)))


def add_text(ax: Axes, x: np.ndarray, text: str, **style: Style) -> None:
    ax.text(**dict(zip("xyz", x)), s=text, **style)
