"""Pictures of reference elements and quadrature rules."""

from typing import Any

import numpy as np

from jaxfem.mesh import Mesh, type_name
from jaxfem.plot.canvas import Axes, add_lines, axes, flat, frame
from jaxfem.plot.fields import function
from jaxfem.reference import FiniteElement, QuadratureRule, ReferenceCell, as_cell, quadrature
from jaxfem.spaces import Function, FunctionSpace


def _outline(cell: ReferenceCell, ax: Axes | None) -> Axes:
    ax = axes(ax, cell.dim == 3)
    add_lines(ax, cell.vertices[np.array(cell.topology[1])], color="0.4", linewidth=1)
    frame(ax, cell.vertices)
    if cell.dim == 1:
        ax.set_yticks([])
    return ax


def nodes(element: FiniteElement, ax: Axes | None = None, *, numbers: bool = True) -> Axes:
    """The nodes, coloured by the dimension of the sub-entity that owns each."""
    ax, points = _outline(element.cell, ax), flat(element.nodes)
    for dim, entities in element.entity_nodes.items():
        if owned := [node for members in entities.values() for node in members]:
            ax.plot(*points[owned].T, "o", color=f"C{dim}", clip_on=False)
    for i, x in enumerate(points if numbers else ()):
        ax.text(*x, f"  {i}", fontsize=8, va="bottom")
    return ax


def basis(
    element: FiniteElement, index: int | None = None, ax: Axes | None = None, **style: Any
) -> Axes:
    """One basis function, drawn as by `function`. By default all in 1D, and otherwise the first."""
    cell, count = element.cell, len(element.nodes)
    if index is not None and not 0 <= index < count:
        raise ValueError(f"index must be from 0 to {count - 1}, but is {index}.")
    alone = FiniteElement(cell, element.degree, element.nodes, {cell.dim: {0: range(count)}})
    mesh = Mesh(cell.vertices, {type_name(cell, 1): [range(len(cell.vertices))]})
    V = FunctionSpace(mesh, element.degree, family=lambda cell, degree: alone)
    for i in range(count) if index is None and cell.dim == 1 else [index or 0]:
        ax = function(Function(V, np.arange(count) == i), ax, **{"label": f"φ{i}", **style})
    assert ax is not None
    if cell.dim == 1 or (cell.dim == 2 and ax.name != "3d"):
        ax.plot(
            *flat(element.nodes).T,
            "o",
            color="black",
            markerfacecolor="white",
            markersize=4,
            clip_on=False,
        )
    return ax


def quadrature_rule(cell: Any, degree: int | None = None, ax: Axes | None = None) -> Axes:
    """The points of `quadrature(cell, degree)`, or of a given rule, with areas as their weights."""
    if isinstance(cell, QuadratureRule):
        rule, simplex = cell, cell.weights.sum() < 0.75
        names = [
            "interval",
            "triangle" if simplex else "quad",
            "tetra" if simplex else "hexahedron",
        ]
        cell = names[rule.points.shape[1] - 1]
    else:
        rule = quadrature(cell, degree)  # type: ignore[arg-type]
    ax = _outline(as_cell(cell), ax)
    ax.scatter(*flat(rule.points).T, s=150 * rule.weights / rule.weights.max(), zorder=3)
    return ax
