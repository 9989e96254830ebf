"""Pictures of Functions."""

from collections.abc import Sequence
from typing import Literal, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from jaxfem.plot.canvas import Style, add_lines, axes, frame, mapped, resolution, visible
from jaxfem.spaces import Function, check_function, numbering_of, sample_on_host

_ARROWS = 500


def function(
    u: Function,
    ax: Axes | None = None,
    *,
    surface: bool = False,
    colorbar: bool = True,
    label: str | None = None,
    **style: Style,
) -> Axes:
    """Draw a Function: a curve in 1D, colours in 2D, and the boundary of a solid.

    A vector is drawn as its length, with arrows.

    Args:
        u: The Function.
        ax: The axes to draw on. By default new ones.
        surface: Whether to draw a 2D one as a surface.
        colorbar: Whether to add a colour bar.
        label: That of the colour bar or the curve.
        **style: Keywords for matplotlib, such as `cmap` or `vmin`.

    Returns:
        The axes.

    Raises:
        TypeError: If `u` is not a Function.
        ValueError: If a solid or a surface is given axes that are not 3D.

    Examples:
        >>> ax = fem.plot.function(fem.per_cell(fem.unit_square(1), [1, 2]), label="α")
    """
    mesh, shape = check_function(u, "plot.function").space.mesh, u.space.shape
    parts = resolution(mesh, numbering_of(u.space).degree)
    samples = [
        (mapped(mesh, k, cells, X), sample_on_host(u, k, X, cells), pieces)
        for k, cells, X, pieces in visible(mesh, parts)
    ]
    if mesh.dim == 1:
        return _curve(axes(ax), samples, label, style)
    x = np.concatenate([x.reshape(-1, mesh.dim) for x, _, _ in samples])
    vectors = np.concatenate([v.reshape(v.shape[0] * v.shape[1], -1) for _, v, _ in samples])
    values = np.linalg.norm(vectors, axis=1) if shape else vectors[:, 0]
    pieces, start = [], 0
    for points, _, local in samples:
        first = start + points.shape[1] * np.arange(len(points))
        pieces.append((first[:, None, None] + local).reshape(-1, local.shape[1]))
        start += points[..., 0].size
    table = np.concatenate(pieces)

    surface &= mesh.dim == 2
    ax = axes(ax, mesh.dim == 3 or surface)
    style = {"cmap": "viridis", **style}
    limits = style.pop("vmin", None), style.pop("vmax", None)
    if surface and table.shape[1] == 3:
        artist = cast(Axes3D, ax).plot_trisurf(
            *x.T, values, triangles=table, linewidth=0, antialiased=False, **style
        )
        ax.set(xlabel="x", ylabel="y")
    elif table.shape[1] == 2 or mesh.dim == 3:
        if table.shape[1] == 2:
            artist = add_lines(ax, x[table], linewidths=3, **style)
        else:
            polygons = Poly3DCollection(x[table], antialiased=False, **style)
            artist = cast(Axes3D, ax).add_collection3d(polygons)
        artist.set_array(values[table].mean(1))
    else:
        shading: Literal["gouraud", "flat"] = "gouraud" if numbering_of(u.space).degree else "flat"
        artist = ax.tripcolor(
            Triangulation(x[:, 0], x[:, 1], table),
            values,
            shading=shading,
            rasterized=True,
            **style,
        )
    artist.set_clim(*limits)
    if not surface:
        frame(ax, x)
    if shape == (mesh.dim,) and not surface and values.max() > 0:
        _arrows(ax, x[table].mean(1), vectors[table].mean(1))
    if colorbar:
        ax.figure.colorbar(
            artist, ax=ax, label=label, shrink=0.8, pad=0.12 if ax.name == "3d" else 0.04
        )
    return ax


def _curve(
    ax: Axes, samples: Sequence[tuple[np.ndarray, ...]], label: str | None, style: dict[str, Style]
) -> Axes:
    """One line, broken between cells so that jumps show."""
    x, y = (np.concatenate([sample[i] for sample in samples]) for i in (0, 1))
    broken = (np.insert(v, v.shape[1], np.nan, axis=1).reshape(x.size + len(x), -1) for v in (x, y))
    ax.plot(*broken, label=label, **style)
    ax.set_xlabel("x")
    return ax


def _arrows(ax: Axes, x: np.ndarray, vectors: np.ndarray) -> None:
    """One arrow in each box of a coarse grid."""
    spacing = np.ptp(x, axis=0).max() / (_ARROWS**0.5 if x.shape[1] == 2 else 8) or 1
    boxes = (x - x.min(0)) / spacing
    order = np.argsort(np.linalg.norm(boxes % 1 - 0.5, axis=1))
    chosen = order[np.unique(boxes[order].astype(int), axis=0, return_index=True)[1]]
    longest = np.linalg.norm(vectors[chosen], axis=1).max() or 1
    arrows = vectors[chosen] * (1.3 * spacing / longest)
    if x.shape[1] == 2:
        ax.quiver(
            *x[chosen].T, *arrows.T, color="w", angles="xy", scale_units="xy", scale=1, pivot="mid"
        )
    else:
        ax.quiver(*x[chosen].T, *arrows.T, color="black", linewidth=0.7)
