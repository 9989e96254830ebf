"""Pictures of reference elements and quadrature rules."""

import numpy as np
from matplotlib.axes import Axes

from jaxfem.mesh import Mesh, type_name
from jaxfem.plot.canvas import Style, add_lines, add_text, axes, flat, frame
from jaxfem.plot.fields import function
from jaxfem.reference import FiniteElement, MomentElement, QuadratureRule, ReferenceCell, as_cell
from jaxfem.reference import quadrature as rule_of
from jaxfem.spaces import Function, FunctionSpace, numbering_of

_BY_DIMENSION = {
    1: ("interval",),
    2: ("triangle", "quad"),
    3: ("tetra", "hexahedron", "wedge", "pyramid"),
}


def _outline(cell: ReferenceCell, ax: Axes | None) -> Axes:
    ax = axes(ax, cell.dim == 3)
    add_lines(ax, cell.vertices[np.array(cell.topology[1])], color="0.4", linewidth=1)
    frame(ax, cell.vertices)
    if cell.dim == 1:
        ax.set_yticks([])
    return ax


def nodes(element: FiniteElement, ax: Axes | None = None, *, numbers: bool = True) -> Axes:
    """Draw an element's nodes, coloured by the dimension of the sub-entity that owns each.

    Args:
        element: The element.
        ax: The axes to draw on. By default new ones.
        numbers: Whether to number them.

    Returns:
        The axes.

    Raises:
        ValueError: If a solid is given axes that are not 3D.

    Examples:
        >>> ax = fem.plot.nodes(fem.LagrangeElement("quad", 3))
    """
    ax, points = _outline(element.cell, ax), flat(element.nodes)
    for dim, entities in element.entity_nodes.items():
        if owned := [node for members in entities.values() for node in members]:
            ax.plot(*points[owned].T, "o", color=f"C{dim}", clip_on=False)
    for i, x in enumerate(points if numbers else ()):
        add_text(ax, x, f"  {i}", fontsize=8, va="bottom")
    return ax


def basis(
    element: FiniteElement, index: int | None = None, ax: Axes | None = None, **style: Style
) -> Axes:
    """Draw a basis function, as `function` would.

    Args:
        element: The element.
        index: Its node. By default all in 1D, and otherwise the first.
        ax: The axes to draw on. By default new ones.
        **style: Keywords for `function`.

    Returns:
        The axes.

    Raises:
        ValueError: If there is no such node.

    Examples:
        >>> ax = fem.plot.basis(fem.LagrangeElement("triangle", 2), 3)
    """
    cell, count = element.cell, len(element.nodes)
    if index is not None and not 0 <= index < count:
        raise ValueError(f"index must be from 0 to {count - 1}, but is {index}.")
    alone = element
    if not isinstance(element, MomentElement):  # Its nodes need not be ones that cells can share.
        alone = FiniteElement(cell, element.degree, element.nodes, {cell.dim: {0: range(count)}})
    mesh = Mesh(cell.vertices, {type_name(cell, 1): [range(len(cell.vertices))]})
    V = FunctionSpace(mesh, element.degree, family=lambda cell, degree: alone)
    for i in range(count) if index is None and cell.dim == 1 else [index or 0]:
        values, turn = np.empty(count), numbering_of(V).turn(0, 0)
        values[numbering_of(V).cell_nodes[0][0]] = (
            np.eye(count)[i] if turn is None else turn.inverse()(np.eye(count)[i])
        )
        ax = function(Function(V, values), ax, **{"label": f"φ{i}", **style})
    assert ax is not None
    if cell.dim == 1 or (cell.dim == 2 and ax.name != "3d"):
        ax.plot(*flat(element.nodes).T, "ko", markerfacecolor="white", markersize=4, clip_on=False)
    return ax


def quadrature(
    cell: ReferenceCell | str | QuadratureRule, degree: int | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the points of a quadrature rule, with areas as their weights.

    Args:
        cell: A cell or its name, or a rule in place of both this and the degree.
        degree: The degree of the rule.
        ax: The axes to draw on. By default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: If a cell is given with no degree.

    Examples:
        >>> ax = fem.plot.quadrature("quad", 5)
    """
    if isinstance(cell, QuadratureRule):
        rule = cell
        names = _BY_DIMENSION[rule.points.shape[1]]
        cell = min(names, key=lambda name: abs(rule_of(name, 0).weights[0] - rule.weights.sum()))
    else:
        rule = rule_of(cell, degree)  # type: ignore[arg-type]
    ax = _outline(as_cell(cell), ax)
    style = {"s": 150 * rule.weights / rule.weights.max(), "zorder": 3}
    ax.scatter(*flat(rule.points).T, **style)
    return ax
