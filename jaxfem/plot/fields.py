"""Pictures of Functions."""

from typing import Any

import numpy as np
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from jaxfem.plot.canvas import Axes, add_lines, axes, frame, mapped, resolution, visible
from jaxfem.spaces import Function, check_function, numbering_of, sample_on_host

_ARROWS = 500


def function(
    u: Function,
    ax: Axes | None = None,
    *,
    surface: bool = False,
    colorbar: bool = True,
    label: str | None = None,
    **style: Any,
) -> Axes:
    """A curve in 1D, colours or a `surface` in 2D, and the boundary of a 3D body.

    A vector is drawn as its length, with arrows. `style` goes to matplotlib, as `cmap` or `vmin`.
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
        artist = ax.plot_trisurf(
            *x.T, values, triangles=table, linewidth=0, antialiased=False, **style
        )
        ax.set(xlabel="x", ylabel="y")
    elif table.shape[1] == 2 or mesh.dim == 3:
        if table.shape[1] == 2:
            artist = add_lines(ax, x[table], linewidths=3, **style)
        else:
            artist = ax.add_collection3d(Poly3DCollection(x[table], antialiased=False, **style))
        artist.set_array(values[table].mean(1))
    else:
        shading = "gouraud" if numbering_of(u.space).degree else "flat"
        artist = ax.tripcolor(*x.T, table, values, shading=shading, rasterized=True, **style)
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


def _curve(ax: Axes, samples: list[Any], label: str | None, style: dict[str, Any]) -> Axes:
    """One line, broken between cells so that jumps show."""
    x, y = (np.concatenate([sample[i] for sample in samples]) for i in (0, 1))
    gap = lambda v: np.concatenate([v, np.full_like(v[:, :1], np.nan)], axis=1).reshape(
        x.size + len(x), -1
    )
    ax.plot(gap(x), gap(y), label=label, **style)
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
            *x[chosen].T,
            *arrows.T,
            color="white",
            angles="xy",
            scale_units="xy",
            scale=1,
            pivot="mid",
        )
    else:
        ax.quiver(*x[chosen].T, *arrows.T, color="black", linewidth=0.7)
