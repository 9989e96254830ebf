"""What is computed from a solution: fluxes and reactions."""

import math
import warnings
from typing import Literal, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfem.core import as_tuple, compiled, concrete, einsum, nested_like
from jaxfem.forms import Form, assemble
from jaxfem.mesh import Patch, Place, coordinates, is_affine, patches_of_sides, topology_of
from jaxfem.problems.poisson import conduct
from jaxfem.reference import MAX_DEGREE, DiscontinuousElement, facet_nodes
from jaxfem.spaces import (
    CoefficientLike,
    Function,
    FunctionSpace,
    Numbering,
    Region,
    as_coefficient,
    check_function,
    check_nodal,
    node_ids,
    nodes_on,
    numbering_of,
    point_shape,
)
from jaxfem.systems import Functions


def flux(u: Function, alpha: CoefficientLike = 1.0) -> Function:
    """The flux −α∇u. It is exact for polynomial α on straight simplices.

    Args:
        u: A scalar Function.
        alpha: A coefficient: a scalar or a tensor.

    Returns:
        A discontinuous Function, with a vector at each point.

    Raises:
        ValueError: If `u` is not scalar, or `alpha` has another shape.

    Examples:
        >>> u = fem.interpolate(lambda x: x[0], fem.FunctionSpace(fem.interval(4)))
        >>> print(fem.flux(u, alpha=3.0)(0.6))
        [-3.]
    """
    V, field = check_function(u, "flux").space, as_coefficient(alpha, "alpha")
    if shape := point_shape(V):
        raise ValueError(f"flux takes a scalar Function, but this one has shape {shape}.")
    mesh, topology = V.mesh, topology_of(V.mesh)
    slope = as_coefficient(u.grad, "u")
    degree = max(
        slope.degree(k)
        + (field.degree(k) if math.isfinite(field.degree(k)) else 2)
        + (0 if is_affine(block.element) else 1)
        for k, block in enumerate(topology.blocks)
    )
    W = FunctionSpace(
        mesh, min(int(degree), MAX_DEGREE[topology.dim]), (mesh.dim,), DiscontinuousElement
    )
    points, values = coordinates(mesh), []
    for k, (block, element) in enumerate(zip(topology.blocks, numbering_of(W).elements)):
        # A fit at interior points, unlike nodes, never samples α across a jump at a facet.
        region = Region.of_degree(
            mesh, points, Patch(k, np.arange(len(block.nodes))), 2 * element.degree
        )
        root = np.sqrt(region.weights)
        fit = np.linalg.pinv(root[:, None] * element.tabulate(region.X[0])) * root
        values.append(_flux(fit, field.sample(region), slope.sample(region)))
    return Function(W, jnp.concatenate(values))


@compiled
def _flux(fit: Array, alpha: Array, gradients: Array) -> Array:
    signature = f"({','.join('ab'[: alpha.ndim - 2])}),(d)->(d)"
    with jax.numpy_rank_promotion("allow"), jax.default_matmul_precision("highest"):
        samples = -jnp.vectorize(conduct, signature=signature)(alpha, gradients)
    samples = jnp.broadcast_to(samples, (len(samples), fit.shape[1], samples.shape[2]))
    return einsum("nq,cqd->cnd", fit, samples).reshape(-1, samples.shape[2])


@overload
def reaction(a: Form, L: Form | Literal[0], u: Function, on: Place) -> Array: ...
@overload
def reaction(
    a: Form, L: Form | Literal[0], u: tuple[Function, ...], on: Place
) -> tuple[Array, ...]: ...
def reaction(a: Form, L: Form | Literal[0], u: Functions, on: Place) -> Array | tuple[Array, ...]:
    """What flows in at a support: the vector a(u, ·) − L, summed over the nodes of a place.

    Outside `jit`, it warns if another support shares those nodes.

    Args:
        a: The form of two fields that was solved.
        L: The load, or `0`.
        u: The solution: a Function, or a tuple of them.
        on: The place.

    Returns:
        The sum for each component, or a tuple of these.

    Raises:
        MeshError: If the place has no nodes.

    Examples:
        >>> u = fem.interpolate(lambda x: x[0], fem.FunctionSpace(fem.interval(4)))
        >>> print(fem.reaction(*fem.poisson_forms(alpha=3.0), u, "right"))
        3.0
    """
    spaces = [check_function(part, "reaction").space for part in as_tuple(u)]
    vectors = cast(tuple[Array, ...], as_tuple(assemble(a - L, u, nested_like(u, spaces))))
    sums = []
    for V, vector in zip(spaces, vectors):
        if numbering_of(V).is_global:  # No support holds it.
            sums.append(jnp.zeros(V.shape))
            continue
        check_nodal(V, "reaction", "Integrate the field over the place with fem.ds.")
        nodes = node_ids(numbering_of(V), nodes_on(V, on))
        _warn_of_shared_nodes(numbering_of(V), nodes, concrete(vector), on)
        sums.append(vector[nodes].sum(0))
    return nested_like(u, sums)


def _warn_of_shared_nodes(
    numbering: Numbering, nodes: np.ndarray, vector: np.ndarray | None, on: Place
) -> None:
    """A node has one reaction, which cannot be told apart among the supports that meet there."""
    if vector is None:
        return
    sizes, inside = np.abs(vector).reshape(len(vector), -1), np.zeros(len(vector), bool)
    inside[nodes] = True
    exterior, beside = np.zeros_like(inside), np.zeros_like(inside)
    for patch in patches_of_sides(numbering.topology, numbering.topology.boundary.sides):
        own = facet_nodes(numbering.elements[patch.block])[patch.sides]
        rows = numbering.cell_nodes[patch.block][patch.cells]
        exterior[rows[own]] = True
        beside[rows[own & (inside[rows] & own).any(1, keepdims=True)]] = True
    # What a solve leaves at free nodes is not a reaction.
    noise = 100 * np.median(sizes[~exterior]) if not exterior.all() else 0
    if (sizes[beside & ~inside] > max(noise, 1e-2 * sizes[inside].max())).any():
        warnings.warn(
            f"{on!r} shares nodes with another support, and its reaction includes all that those "
            "nodes carry. So the reactions of the two overlap. For their total, give both places "
            "in one tuple.",
            stacklevel=3,
        )
