"""Pictures of Functions."""

from typing import Literal, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from jaxfem.core import is_complex
from jaxfem.forms import Shown, as_shown
from jaxfem.mesh import check_mesh
from jaxfem.plot.canvas import Style, add_lines, axes, frame
from jaxfem.plot.colour_bars import colour_bar
from jaxfem.plot.samples import Plane, Sampled
from jaxfem.spaces import Function

_ARROWS = 500
_GRID = 200  # Points along each axis, between which streamlines are traced.


def function(
    u: Shown,
    ax: Axes | None = None,
    *,
    surface: bool = False,
    colorbar: bool = True,
    label: str | None = None,
    deform: Shown | None = None,
    slice: Plane | None = None,
    streamlines: bool = False,
    **style: Style,
) -> Axes:
    """Draw a field: a curve in 1D, colours in 2D, and the boundary of a solid.

    A vector is drawn as its length, with arrows. Values of a `QuadratureSpace` are drawn as each
    cell's mean, and a complex field as its real part.

    Args:
        u: A Function, its gradient, or a derived field.
        ax: The axes to draw on. By default new ones.
        surface: Whether to draw a 2D one as a surface.
        colorbar: Whether to have a colour bar. An axes never gets more than one.
        label: That of the colour bar or the curve.
        deform: A displacement that moves each point. Exaggerate it as in `deform=100 * u`.
        slice: A `(point, normal)`, whose plane cuts a solid before any `deform`. The cut is drawn
            flat, unless the axes are 3D.
        streamlines: Whether to draw those of a vector in a plane, in place of its arrows.
        **style: Keywords for matplotlib, such as `cmap` or `vmin`.

    Returns:
        The axes.

    Raises:
        TypeError: If `u` or `deform` is not such a field.
        ValueError: If a solid or a surface is given axes that are not 3D, `deform` is no
            displacement, the slice misses the mesh, or there are no streamlines to draw.

    Examples:
        >>> ax = fem.plot.function(fem.per_cell(fem.unit_square(1), [1, 2]), label="α")
    """
    u = as_shown(u, "plot.function")
    picture, label = sampled(u, deform, slice, ax), labelled(u, label)
    ax = axes_for(picture, ax, surface)
    artist = draw(ax, picture, surface=surface, streamlines=streamlines, label=label, **style)
    if colorbar and artist is not None:
        colour_bar(ax, artist, label)
    return ax


def labelled(u: Function, label: str | None) -> str | None:
    if not is_complex(u):
        return label
    return f"Re {label}" if label else "real part"


def sampled(u: Function, deform: Shown | None, plane: Plane | None, ax: Axes | None) -> Sampled:
    mesh, moves = u.space.mesh, None if deform is None else as_shown(deform, "deform")
    if moves is not None:
        check_mesh(moves.space.mesh, mesh, "deform")
        if (moves.space.shape or (1,)) != (mesh.dim,):
            raise ValueError(
                f"deform must be a displacement, of shape ({mesh.dim},), but has shape "
                f"{moves.space.shape}. To draw a scalar as a height, use surface=True."
            )
    picture = Sampled.of(u.real, None if moves is None else moves.real, plane)
    if plane is None or isinstance(ax, Axes3D):
        return picture
    return picture.seen_along(plane[1])


def axes_for(picture: Sampled, ax: Axes | None, surface: bool) -> Axes:
    dim = picture.x.shape[1]
    return axes(ax, dim == 3 or (surface and dim == 2))


def draw(
    ax: Axes,
    picture: Sampled,
    *,
    surface: bool = False,
    streamlines: bool = False,
    label: str | None = None,
    **style: Style,
) -> ScalarMappable | None:
    """What has the colours, which a curve has not."""
    x, vectors, table, values, *_ = picture
    surface &= x.shape[1] == 2
    if streamlines and (surface or not picture.is_vector or (x.shape[1], table.shape[1]) != (2, 3)):
        raise ValueError("streamlines need a vector field in a plane, or a flat slice of a solid.")
    if x.shape[1] == 1:
        _curve(ax, picture, label, style)
        return None
    style = {"cmap": "viridis", **style}
    limits = style.pop("vmin", None), style.pop("vmax", None)
    artist = _colours(ax, picture, surface, style)
    artist.set_clim(*limits)
    if surface:
        return artist
    if streamlines:
        _streamlines(ax, picture)
    elif picture.is_vector and values.max() > 0:
        _arrows(ax, x[table].mean(1), vectors[table].mean(1))
    frame(ax, x, picture.labels)
    return artist


def _colours(ax: Axes, picture: Sampled, surface: bool, style: dict[str, Style]) -> ScalarMappable:
    x, _, table, values, *_ = picture
    if surface and table.shape[1] == 3:
        ax.set(xlabel=picture.labels[0], ylabel=picture.labels[1])
        return cast(Axes3D, ax).plot_trisurf(
            *x.T, values, triangles=table, linewidth=0, antialiased=False, **style
        )
    if table.shape[1] == 3 and x.shape[1] == 2:
        shading: Literal["gouraud", "flat"] = "gouraud" if picture.is_smooth else "flat"
        triangles = Triangulation(x[:, 0], x[:, 1], table)
        return ax.tripcolor(triangles, values, shading=shading, rasterized=True, **style)
    if table.shape[1] == 2:
        artist = add_lines(ax, x[table], linewidths=3, **style)
    else:
        polygons = Poly3DCollection(x[table], antialiased=False, **style)
        artist = cast(Axes3D, ax).add_collection3d(polygons)
    artist.set_array(values[table].mean(1))
    return artist


def _curve(ax: Axes, picture: Sampled, label: str | None, style: dict[str, Style]) -> None:
    """One line, broken between cells so that jumps show."""
    ends = 1 + np.setdiff1d(np.arange(len(picture.x)), picture.table.min(1))
    broken = (np.insert(rows, ends, np.nan, axis=0) for rows in (picture.x, picture.components))
    ax.plot(*broken, label=label, **style)
    ax.set_xlabel("x")


def _streamlines(ax: Axes, picture: Sampled) -> None:
    grid = np.linspace(picture.x.min(0), picture.x.max(0), _GRID).T
    velocity = np.ma.masked_invalid(picture.on_grid(list(grid)))
    sizes = np.ptp(picture.x, axis=0)
    density = tuple(np.maximum(1.2 * sizes / sizes.max(), 0.35))
    across, up = velocity[..., 0], velocity[..., 1]
    ax.streamplot(
        grid[0], grid[1], across, up, density=density, color="w", linewidth=0.7, arrowsize=0.7
    )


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
