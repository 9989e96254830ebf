"""Pictures of meshes."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from jaxfem.mesh import SIDES, GroupName, Mesh, groups_of, topology_of
from jaxfem.plot.canvas import (
    Style,
    add_lines,
    add_text,
    axes,
    flat,
    frame,
    mapped,
    resolution,
    visible,
)


def mesh(
    mesh: Mesh,
    ax: Axes | None = None,
    *,
    groups: bool = True,
    numbers: bool = False,
    **style: Style,
) -> Axes:
    """Draw a mesh's edges, curved if they are.

    Args:
        mesh: The mesh.
        ax: The axes to draw on. By default new ones.
        groups: Whether to colour the groups.
        numbers: Whether to number the points and cells.
        **style: Keywords for matplotlib.

    Returns:
        The axes.

    Raises:
        ValueError: If a solid is given axes that are not 3D.

    Examples:
        >>> ax = fem.plot.mesh(fem.unit_square(2), numbers=True)
    """
    topology, ax = topology_of(mesh), axes(ax, mesh.dim == 3)
    points = np.asarray(mesh.points, float)
    parts = resolution(mesh, 1) if any(b.element.degree > 1 for b in topology.blocks) else 1
    style = {"color": "0.25", "linewidth": 0.6, **style}
    named = groups_of(mesh).members if groups else {"cell": {}, "facet": {}, "point": {}}
    colours = {key: f"C{i % 10}" for i, key in enumerate((k, n) for k in named for n in named[k])}
    if topology.dim == 3:
        _draw_body(ax, mesh, parts, named, colours, style)
    else:
        for name, cells in named["cell"].items():
            for k, local, X, pieces in visible(mesh, parts):
                chosen = local[np.isin(local + topology.blocks[k].start, cells)]
                _fill(ax, mapped(mesh, k, chosen, X)[:, pieces], colours["cell", name], 0.25)
        for k, block in enumerate(topology.blocks):
            t = np.linspace(0, 1, parts + 1)[:, None]
            for a, b in block.cell.vertices[np.array(block.cell.topology[1])]:
                add_lines(
                    ax, mapped(mesh, k, np.arange(len(block.nodes)), a + t * (b - a)), **style
                )
        for name, sides in named["facet"].items():
            for k, cells, X, pieces in visible(mesh, parts, sides):
                _fill(ax, mapped(mesh, k, cells, X)[:, pieces], colours["facet", name], 1)
    if topology.dim == 1:
        ax.plot(*flat(points).T, "|" if mesh.dim == 1 else ".", color="0.25")
    for name, members in named["point"].items():
        ax.plot(*flat(points[members]).T, "o", color=colours["point", name], markersize=4)
    if numbers:
        for labels, colour in (points, "black"), (np.asarray(mesh.centroids), "C3"):
            for i, x in enumerate(flat(labels)):
                box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 1}
                add_text(
                    ax, x, str(i), color=colour, ha="center", va="center", fontsize=8, bbox=box
                )
    if colours:
        handles = [
            Patch(color=colour, label=str(name).replace("$", r"\$"))
            for (_, name), colour in colours.items()
        ]
        ax.legend(
            handles=handles[:20],
            loc="upper left",
            bbox_to_anchor=(1.12 if mesh.dim == 3 else 1, 1),
            frameon=False,
        )
    frame(ax, points)
    if mesh.dim == 1:
        ax.set_yticks([])
    return ax


def _fill(ax: Axes, pieces: np.ndarray, colour: str, alpha: float) -> None:
    pieces = pieces.reshape(-1, *pieces.shape[2:])
    if not len(pieces):
        return
    if pieces.shape[1] == 1:
        ax.plot(*flat(pieces[:, 0]).T, "o", color=colour)
    elif pieces.shape[1] == 2:
        add_lines(ax, pieces, color=colour, linewidth=2.5, alpha=alpha)
    elif isinstance(ax, Axes3D):
        ax.add_collection3d(Poly3DCollection(pieces, facecolors=colour, alpha=alpha))
    else:
        ax.add_collection(
            PolyCollection(list(pieces), facecolors=colour, alpha=alpha, antialiased=False)
        )


def _draw_body(
    ax: Axes3D,
    mesh: Mesh,
    parts: int,
    named: Mapping[str, Mapping[GroupName, np.ndarray]],
    colours: Mapping[tuple[str, GroupName], str],
    style: dict[str, Style],
) -> None:
    """Each exterior facet as one polygon, in one collection so that near ones hide far ones."""
    topology = topology_of(mesh)
    sides = topology.boundary.sides
    paint = np.tile(to_rgba("0.9"), (len(sides), 1))
    for kind, ids in ("cell", sides // SIDES), ("facet", sides):
        for name, members in named[kind].items():
            paint[np.isin(ids, members)] = to_rgba(colours[kind, name])
    polygons, faces = [], []
    t = np.linspace(0, 1, parts, endpoint=False)[:, None, None]
    for k, block in enumerate(topology.blocks):
        here, cells, local = block.among(sides)
        for side, corners in enumerate(block.cell.vertices[block.cell.facets]):
            outline = (corners + t * (np.roll(corners, -1, axis=0) - corners)).swapaxes(0, 1)
            polygons += list(mapped(mesh, k, cells[local == side], outline.reshape(-1, 3)))
            faces += list(paint[here[local == side]])
    edges = {"edgecolors": style.pop("color"), **style}
    ax.add_collection3d(Poly3DCollection(polygons, facecolors=faces, **edges))
