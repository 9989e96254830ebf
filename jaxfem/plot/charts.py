"""Charts of matrices, convergence and fits."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy import sparse

from jaxfem.linalg import SparseMatrix
from jaxfem.plot.canvas import Style, axes


def sparsity(
    A: SparseMatrix | sparse.sparray | ArrayLike, ax: Axes | None = None, **style: Style
) -> Axes:
    """Draw where a matrix has entries.

    Args:
        A: An assembled, a SciPy or a dense matrix.
        ax: The axes to draw on. By default new ones.
        **style: Keywords for matplotlib.

    Returns:
        The axes.

    Raises:
        ValueError: If `A` is not a matrix.

    Examples:
        >>> ax = fem.plot.sparsity(jnp.eye(4))
    """
    matrix, ax = A.to_scipy() if hasattr(A, "to_scipy") else A, axes(ax)
    matrix = matrix if sparse.issparse(matrix) else np.asarray(matrix)
    ax.spy(matrix, **{"markersize": float(np.clip(150 / max(np.shape(matrix)), 0.3, 8)), **style})
    ax.set(xlabel="column", ylabel="row")
    return ax


def convergence(
    h: ArrayLike,
    errors: ArrayLike | Mapping[str, ArrayLike],
    ax: Axes | None = None,
    *,
    label: str = "error",
    **style: Style,
) -> Axes:
    """Draw errors against mesh sizes, with each fitted rate in the legend.

    Args:
        h: The mesh sizes.
        errors: One for each size, or a dict of such lists by name.
        ax: The axes to draw on. By default new ones.
        label: The name of a single list.
        **style: Keywords for matplotlib.

    Returns:
        The axes.

    Raises:
        ValueError: Unless there are two or more positive sizes, and a positive error for each.

    Examples:
        >>> ax = fem.plot.convergence([0.2, 0.1], [0.04, 0.01])
        >>> ax.get_legend_handles_labels()[1]
        ['error: rate 2.00']
    """
    ax, sizes = axes(ax), np.asarray(h, float)
    for name, given in errors.items() if isinstance(errors, Mapping) else [(label, errors)]:
        values = np.asarray(given, float)
        if (
            values.shape != sizes.shape
            or len(sizes) < 2
            or not (np.minimum(values, sizes) > 0).all()
        ):
            raise ValueError(
                "a rate needs two or more positive sizes, and a positive error for each."
            )
        rate = np.polyfit(np.log(sizes), np.log(values), 1)[0]
        text = f"{_drawable(str(name))}: rate {rate:.2f}"
        ax.loglog(sizes, values, **{"marker": "o", "label": text, **style})
    ax.set(xlabel="h", ylabel="error")
    ax.legend()
    return ax


def _drawable(label: str) -> str:
    """The label itself if Matplotlib can draw it, and otherwise with its dollar signs as text."""
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(label)
    except ValueError:
        return label.replace("$", r"\$")
    return label


class HasLosses(Protocol):
    @property
    def losses(self) -> ArrayLike: ...


def history(result: HasLosses | ArrayLike, ax: Axes | None = None, **style: Style) -> Axes:
    """Draw the loss at each step of a fit.

    Args:
        result: What `fit` returned, or a list of losses.
        ax: The axes to draw on. By default new ones.
        **style: Keywords for matplotlib.

    Returns:
        The axes.

    Raises:
        ValueError: If the losses are not numbers.

    Examples:
        >>> ax = fem.plot.history([1.0, 0.1, 0.05])
    """
    losses, ax = np.asarray(getattr(result, "losses", result), float), axes(ax)
    ax.plot(losses, **style)
    ax.set(xlabel="step", ylabel="loss", yscale="log" if (losses > 0).all() else "linear")
    return ax
