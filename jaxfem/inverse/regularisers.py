"""Penalties on roughness. They see both gradients within cells and jumps between them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfem.core import AnyArray, largest, safe_sqrt, small
from jaxfem.forms import assemble, dS, dx, jump, squares
from jaxfem.mesh import Mesh, topology_of
from jaxfem.reference import DiscontinuousElement
from jaxfem.spaces import Function, FunctionSpace, check_function, numbering_of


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
    m, unit = _in_own_units(check_function(function, "tikhonov"))
    inside = assemble(dx(lambda m: squares(m.grad)), m) if numbering_of(m.space).degree else 0
    return unit * (inside + _across(m, lambda square, distance: square / distance)) * unit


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
    m, unit = _in_own_units(check_function(function, "total_variation"))
    if smoothing is None:
        smoothing = 1e-3 * safe_sqrt(squares(m.values) / m.values.size)
    else:
        smoothing = smoothing / unit
    result = _across(m, lambda square, distance: _rounded(square, smoothing))
    if numbering_of(m.space).degree:
        slope = smoothing / float(np.linalg.norm(np.ptp(topology_of(m.space.mesh).points, axis=0)))
        result += assemble(dx(lambda m, slope: _rounded(squares(m.grad), slope), slope=slope), m)
    return unit * result


def _in_own_units(m: Function) -> tuple[Function, Array]:
    """Over a power of two near its size, so that no square underflows in float32."""
    unit = jnp.ldexp(1.0, jnp.frexp(largest(jax.lax.stop_gradient(m.values)))[1])
    return m / unit, unit


def _rounded(square: Array, smoothing: float | Array) -> Array:
    return safe_sqrt(square + smoothing**2) - smoothing


def _across(m: Function, penalty: Callable[[Array, AnyArray], Array]) -> Float[Array, ""]:
    """The integral over interior facets of `penalty(jump², distance between centroids)`."""
    numbering, mesh = numbering_of(m.space), m.space.mesh
    if numbering.is_continuous:
        return jnp.zeros(())
    blocks = numbering.topology.blocks
    curved = max(block.element.degree for block in blocks) - 1
    offset = _from_centroids(mesh, curved + 1)
    form = dS(
        lambda m, offset: penalty(squares(jump(m.value)), small.length(jump(offset))),
        degree=2 * (numbering.degree + curved) + (4 in numbering.topology.facet_widths),
        offset=offset,
    )
    return assemble(form, m)


def _from_centroids(mesh: Mesh, degree: int) -> Function:
    """x less its cell's centroid, from the mesh's own digits. x itself may be far from zero."""
    W = FunctionSpace(mesh, degree, (mesh.dim,), DiscontinuousElement)
    widths = [np.full(len(nodes), nodes.shape[1]) for nodes in numbering_of(W).cell_nodes]
    cells = np.repeat(np.arange(mesh.num_cells), np.concatenate(widths))
    return Function(W, W.points - mesh.centroids[cells])
