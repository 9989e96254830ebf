"""Penalties on roughness. They see both gradients within cells and jumps between them."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfem.core import AnyArray, safe_sqrt, small
from jaxfem.forms import assemble, derived, dS, dx, jump, squares
from jaxfem.mesh import topology_of
from jaxfem.spaces import Function, check_function, numbering_of, per_cell


def tikhonov(function: Function) -> Float[Array, ""]:
    """A penalty on roughness, ∫|∇m|².

    A jump between two cells counts as a slope from one centroid to the other.

    Args:
        function: The Function m, which may be discontinuous.

    Returns:
        The penalty.

    Raises:
        TypeError: If it is not a Function.

    Examples:
        >>> u = fem.interpolate(lambda x: x[0], fem.FunctionSpace(fem.interval(4)))
        >>> print(fem.tikhonov(3 * u))
        9.0
    """
    m = check_function(function, "tikhonov")
    inside = assemble(dx(lambda m: squares(m.grad)), m) if numbering_of(m.space).degree else 0
    return inside + _across(m, lambda square, distance: square / distance)


def total_variation(function: Function, smoothing: float | Array | None = None) -> Float[Array, ""]:
    """A penalty that allows sharp edges: ∫|∇m|, plus the jumps between cells.

    Args:
        function: The Function m, which may be discontinuous.
        smoothing: The change in m, over a jump or across the domain, below which |·| is rounded off
            so that its gradient is finite. By default a thousandth of m's root mean square.

    Returns:
        The penalty.

    Raises:
        TypeError: If it is not a Function.

    Examples:
        >>> print(f"{fem.total_variation(fem.per_cell(fem.interval(4), [0, 2, 2, 1])):.2f}")
        3.00
    """
    m = check_function(function, "total_variation")
    if smoothing is None:
        smoothing = 1e-3 * safe_sqrt(squares(m.values) / m.values.size)
    result = _across(m, lambda square, distance: _rounded(square, smoothing))
    if numbering_of(m.space).degree:
        slope = smoothing / float(np.linalg.norm(np.ptp(topology_of(m.space.mesh).points, axis=0)))
        result += assemble(dx(lambda m, slope: _rounded(squares(m.grad), slope), slope=slope), m)
    return result


def _rounded(square: Array, smoothing: float | Array) -> Array:
    return safe_sqrt(square + smoothing**2) - smoothing


def _across(m: Function, penalty: Callable[[Array, AnyArray], Array]) -> Float[Array, ""]:
    """The integral over interior facets of `penalty(jump², distance between centroids)`."""
    numbering, mesh = numbering_of(m.space), m.space.mesh
    if numbering.is_continuous:
        return jnp.zeros(())
    blocks = numbering.topology.blocks
    curved = max(block.element.degree for block in blocks) - 1
    offset = derived(lambda x, centroid: x - centroid, centroid=per_cell(mesh, mesh.centroids))
    form = dS(
        lambda m, offset: penalty(squares(jump(m.value)), small.length(jump(offset))),
        degree=2 * (numbering.degree + curved) + (4 in numbering.topology.facet_widths),
        offset=offset,
    )
    return assemble(form, m)
