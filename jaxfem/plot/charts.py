"""Charts of matrices, convergence and fits."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfem.plot.canvas import Axes, axes


def sparsity(A: Any, ax: Axes | None = None, **style: Any) -> Axes:
    """The nonzero entries of an assembled, a SciPy or a dense matrix."""
    matrix, ax = A.to_scipy() if hasattr(A, "to_scipy") else A, axes(ax)
    matrix = matrix if hasattr(matrix, "nnz") else np.asarray(matrix)
    ax.spy(matrix, **{"markersize": float(np.clip(150 / max(matrix.shape), 0.3, 8)), **style})
    ax.set(xlabel="column", ylabel="row")
    return ax


def convergence(
    h: Any, errors: Any, ax: Axes | None = None, *, label: str = "error", **style: Any
) -> Axes:
    """Errors against mesh sizes, with each fitted rate. `errors` is a list, or a dict of lists."""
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


def history(result: Any, ax: Axes | None = None, **style: Any) -> Axes:
    """The loss at each step of a fit."""
    losses, ax = np.asarray(getattr(result, "losses", result), float), axes(ax)
    ax.plot(losses, **style)
    ax.set(xlabel="step", ylabel="loss", yscale="log" if (losses > 0).all() else "linear")
    return ax
