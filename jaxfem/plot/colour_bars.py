"""One colour bar for each axes, which keeps to the size that the plot is drawn at."""

from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.transforms import Bbox
from mpl_toolkits.mplot3d import Axes3D

_SLENDER = 4  # A plot this many times as wide as it is tall has its bar beneath it.
# In inches. The gap beneath leaves room for the numbers and the label of the x axis.
_THICKNESS, _GAP_BESIDE, _GAP_BENEATH = 0.14, 0.14, 0.55


class _Beside:
    """Where a bar is drawn. Matplotlib asks each time, once the plot has its aspect."""

    def __init__(self, plot: Axes, bar: Colorbar) -> None:
        self.plot, self.bar = plot, bar

    def get_subplotspec(self) -> SubplotSpec | None:
        """Without it, `tight_layout` would leave the bar no room."""
        return self.bar.ax.get_subplotspec()

    def __call__(self, own: object, renderer: object) -> Bbox:
        self.bar.ax.set_box_aspect(None)  # A constrained layout sets one at each drawing.
        figure, box = cast(Figure, self.plot.figure), self.plot.get_position()
        across, up = np.divide(figure.dpi, figure.bbox.size)
        if self.bar.orientation == "horizontal":
            thickness = min(_THICKNESS * up, max(box.height, _THICKNESS * up / 2))
            bottom = box.y0 - thickness - _GAP_BENEATH * up * (self.plot.name != "3d")
            return Bbox.from_bounds(box.x0 + box.width / 5, bottom, 0.6 * box.width, thickness)
        gap, margin = (
            (4 * _GAP_BESIDE, box.height / 8) if self.plot.name == "3d" else (_GAP_BESIDE, 0)
        )
        left, height = box.x1 + gap * across, box.height - 2 * margin
        return Bbox.from_bounds(left, box.y0 + margin, _THICKNESS * across, height)


def _is_slender(ax: Axes) -> bool:
    width, height = np.abs(ax.viewLim.size)
    if isinstance(ax, Axes3D):
        across = sorted(np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1))
        width, height = across[1], max(across[0], np.ptp(ax.get_zlim()))
    return bool(width > _SLENDER * height)


def colour_bar(ax: Axes, artist: ScalarMappable, label: str | None) -> None:
    """A bar that the axes already has is taken over, since the new plot covers the old."""
    figure = cast(Figure, ax.figure)
    for other in figure.axes:
        if isinstance(place := other.get_axes_locator(), _Beside) and place.plot is ax:
            place.bar.update_normal(artist)
            place.bar.set_label(label or "")
            artist.colorbar = place.bar
            artist.callbacks.connect("changed", place.bar.update_normal)
            return
    location, anchor = "bottom" if _is_slender(ax) else "right", ax.get_anchor()
    bar = figure.colorbar(artist, ax=ax, label=label, location=location)
    ax.set_anchor(anchor)
    bar.ax.set_axes_locator(beside := _Beside(ax, bar))
    bar.ax.apply_aspect(beside(bar.ax, None))
