"""Pictures of a field that changes in time."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxfem.forms import Shown, as_series
from jaxfem.plot.canvas import Style, frame
from jaxfem.plot.colour_bars import colour_bar
from jaxfem.plot.fields import axes_for, draw, labelled, sampled
from jaxfem.plot.samples import Plane, Sampled

_INTERVAL = 50  # Milliseconds for each frame.


def animate(
    frames: Sequence[Shown] | Shown,
    times: ArrayLike | None = None,
    ax: Axes | None = None,
    *,
    colorbar: bool = True,
    deform: Sequence[Shown] | Shown | None = None,
    slice: Plane | None = None,
    **style: Style,
) -> FuncAnimation:
    """Draw fields one after the other, with one colour scale and one view for all.

    Args:
        frames: A list of what `function` draws, or a Function whose values have a leading axis, as
            a solve in time gives with `observe=lambda u: u`, or a field that is derived from that.
        times: One for each frame, which is its title.
        ax: The axes to draw on, which each frame clears. By default new ones.
        colorbar: Whether to have a colour bar.
        deform: A displacement, or one for each frame.
        slice: As for `function`.
        **style: Other keywords of `function`.

    Returns:
        A matplotlib animation. Keep it in a variable to show it, or call its `save("name.gif")`.

    Raises:
        TypeError: If the frames are not fields.
        ValueError: If there is not one time and one displacement for each frame.

    Examples:
        >>> u = fem.per_cell(fem.unit_square(1), [1, 2])
        >>> fem.plot.animate([u, 2 * u], times=[0.0, 0.1]).save("growth.gif", writer="pillow")
    """
    if not (fields := as_series(frames, "plot.animate")):
        raise TypeError(
            f"frames must be a list of Functions or derived fields, but is {frames!r:.80}. For a "
            "solve in time to give Functions, pass it observe=lambda u: u."
        )
    moves: Sequence[Shown | None] = as_series(deform, "deform")
    moves = moves or [cast(Shown | None, deform)] * len(fields)
    titles = [""] * len(fields) if times is None else [f"t = {t:.4g}" for t in np.ravel(times)]
    if not len(fields) == len(moves) == len(titles):
        raise ValueError(
            f"there are {len(fields)} frames, but {len(titles)} times and {len(moves)} of deform."
        )

    style["label"] = labelled(fields[0], style.get("label"))

    def picture(k: int) -> Sampled:
        return sampled(fields[k], moves[k], slice, ax)

    boxes, ranges = zip(*(_extremes(picture(k)) for k in range(len(fields))))
    box, (low, high) = np.concatenate(boxes), (np.nanmin(ranges), np.nanmax(ranges))
    surface, curve = style.get("surface", False), box.shape[1] == 1
    own = axes_for(picture(0), ax, surface)
    if not curve:
        style = {"vmin": low, "vmax": high} | {k: v for k, v in style.items() if v is not None}

    def show(k: int) -> list[Artist]:
        own.clear()
        artist = draw(own, now := picture(k), **style)
        if curve or surface:
            margin = 0.05 * (high - low) or 1
            own.set(**{"ylim" if curve else "zlim": (low - margin, high + margin)})
            own.set(**{f"{n}lim": (x.min(), x.max()) for n, x in zip("xy", box.T)})
        else:
            frame(own, box, now.labels)
        if colorbar and artist is not None:
            colour_bar(own, artist, style.get("label"))
        own.set_title(titles[k])
        return []

    show(0)
    figure = cast(Figure, cast(Figure, own.figure).figure)
    return FuncAnimation(figure, show, frames=len(fields), interval=_INTERVAL)


def _extremes(picture: Sampled) -> tuple[np.ndarray, tuple[float, float]]:
    shown = picture.components if picture.x.shape[1] == 1 else picture.values
    return np.stack([picture.x.min(0), picture.x.max(0)]), (np.nanmin(shown), np.nanmax(shown))
