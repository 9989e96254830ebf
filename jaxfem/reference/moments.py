"""Elements of vectors whose nodes are moments: Raviart and Thomas's, and Nédélec's first kind.

A moment is the integral of one component over a sub-entity, times a weight. The weights are a nodal
basis on symmetric points. So two cells that meet have the same moments, but for their order and
their directions.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxfem.core import AnyArray, einsum, frozen
from jaxfem.reference.cells import (
    ReferenceCell,
    as_cell,
    centre,
    entity_cell,
    facet_normals,
    is_cube,
    is_simplex,
    vertex_weights,
)
from jaxfem.reference.elements import FiniteElement, Mapping, complete_entities
from jaxfem.reference.nodes import lagrange_nodes
from jaxfem.reference.polynomials import check_degree, mode_degrees, vandermonde_matrix
from jaxfem.reference.rules import quadrature

Points = Float[np.ndarray, "point ref"]


class Moments(NamedTuple):
    """Those of the sub-entities of one dimension, as sums over a quadrature rule."""

    nodes: Int[np.ndarray, "entity moment"]
    points: Float[np.ndarray, "entity point ref"]
    weights: Float[np.ndarray, "moment point"]
    directions: Float[np.ndarray, "entity moment ref"]
    axes: Int[np.ndarray, " moment"]  # Which of the entity's directions each one takes.

    def of(self, values: Float[AnyArray, "entity point k ref"]) -> Float[AnyArray, "node k"]:
        """Each moment of each of k functions."""
        along = einsum("mq,eqkr->emkr", self.weights, values)
        return einsum("emkr,emr->emk", along, self.directions).reshape(self.nodes.size, -1)


class MomentElement(FiniteElement):
    """Its `nodes` only say where each moment's weight is one."""

    mapping: ClassVar[Mapping]

    def __init__(self, cell: ReferenceCell | str, degree: int) -> None:
        self.cell = cell = as_cell(cell)
        if cell.dim < 2 or not (is_simplex(cell) or is_cube(cell)):
            raise ValueError(
                f"{type(self).__name__} is for triangles, quads, tetrahedra and hexahedra, and not "
                f"for the {cell.name}."
            )
        self.degree = check_degree(cell, degree, 1)
        self.moments, self.nodes, self.basis_coefs = _constructed(
            self._span, self._components, cell, self.degree
        )
        owned = {dim: dict(enumerate(own.nodes.tolist())) for dim, own in self.moments.items()}
        self.entity_nodes = complete_entities(cell, owned, len(self.nodes))

    @staticmethod
    def _span(cell: ReferenceCell, degree: int) -> Float[np.ndarray, "mode k ref"]:
        """A basis of the element's polynomials, in terms of the prime basis."""
        raise NotImplementedError

    @staticmethod
    def _components(cell: ReferenceCell, degree: int, dim: int) -> "_Components | None":
        """What is integrated over the sub-entities of one dimension."""
        raise NotImplementedError

    @functools.cached_property
    def partners(self) -> Int[np.ndarray, " node"]:
        """The moments of a shared triangle come in pairs, with one weight. Any other is its own."""
        partners = np.arange(len(self.nodes))
        if self.cell.name == "tetra" and (faces := self.moments.get(2)) and faces.axes.any():
            partners[faces.nodes] = np.roll(faces.nodes, len(faces.axes) // 2, axis=1)
        return partners

    def interpolate(self, fn: Callable[[np.ndarray], ArrayLike]) -> Float[Array, " node"]:
        """The moments of a callable that gives a vector at one reference point."""
        found = [
            own.of(jnp.asarray([[[fn(X)] for X in points] for points in own.points]))
            for own in self.moments.values()
        ]
        return jnp.concatenate(found)[:, 0]

    def content(self) -> tuple[object, ...]:
        return self.cell, self.degree, self.mapping


class _Components(NamedTuple):
    directions: Float[np.ndarray, "entity axis ref"]
    degrees: Int[np.ndarray, "axis sub"]  # Of the weights: in each direction, or all the total.


class RaviartThomasElement(MomentElement):
    """Vectors whose normal part is continuous, for fluxes. It is a `FiniteElement`.

    The divergence of degree p is discontinuous, and of degree p − 1. At degree 1 a Function's
    values are the flows through the facets, each out of the first cell that has it.

    Args:
        cell: A triangle, quad, tetrahedron or hexahedron, or its name.
        degree: The polynomial degree, from 1.

    Raises:
        ValueError: If the cell is another, or the degree is 0 or past the limit.

    Examples:
        >>> V = fem.FunctionSpace(fem.unit_square(2), family=fem.RaviartThomasElement)
        >>> print(V.num_dofs, fem.interpolate(lambda x: x, V)([0.25, 0.5]).round(3))
        16 [0.25 0.5 ]
    """

    mapping = Mapping.CONTRAVARIANT

    @staticmethod
    def _span(cell: ReferenceCell, degree: int) -> Float[np.ndarray, "mode k ref"]:
        if is_cube(cell):
            return _on_cube(cell, degree, degree - 1 + np.eye(cell.dim, dtype=int))
        return _on_simplex(cell, degree, np.eye(cell.dim)[None])

    @staticmethod
    def _components(cell: ReferenceCell, degree: int, dim: int) -> _Components | None:
        if dim == cell.dim - 1:
            return _Components(facet_normals(cell)[:, None], np.full((1, dim), degree - 1))
        lower = np.eye(dim, dtype=int) if is_cube(cell) else np.ones((dim, dim), int)
        return _Components(np.eye(dim)[None], degree - 1 - lower) if dim == cell.dim else None


class NedelecElement(MomentElement):
    """Vectors whose tangential part is continuous, for electromagnetics. It is a `FiniteElement`.

    It is of the first kind: degree p holds the gradients of Lagrange elements of degree p. At
    degree 1 a Function's values are the integrals along the edges.

    Args:
        cell: A triangle, quad, tetrahedron or hexahedron, or its name.
        degree: The polynomial degree, from 1.

    Raises:
        ValueError: If the cell is another, or the degree is 0 or past the limit.

    Examples:
        >>> V = fem.FunctionSpace(fem.unit_square(2), family=fem.NedelecElement)
        >>> E = fem.interpolate(lambda x: jnp.array([-x[1], x[0]]), V)
        >>> print(f"{fem.assemble(fem.dx(lambda E: E.curl), E):.3f}")
        2.000
    """

    mapping = Mapping.COVARIANT

    @staticmethod
    def _span(cell: ReferenceCell, degree: int) -> Float[np.ndarray, "mode k ref"]:
        units = np.eye(cell.dim, dtype=int)
        if is_cube(cell):
            return _on_cube(cell, degree, degree - units)
        turns = [np.outer(a, b) - np.outer(b, a) for a, b in itertools.combinations(units, 2)]
        return _on_simplex(cell, degree, np.array(turns))

    @staticmethod
    def _components(cell: ReferenceCell, degree: int, dim: int) -> _Components | None:
        shape, corners = _entities(cell, dim)
        ends = (shape.vertices == np.eye(dim)[:, None]).all(2).argmax(1)
        lower = 2 - np.eye(dim, dtype=int) if is_cube(shape) else np.full((dim, dim), dim)
        return _Components(corners[:, ends] - corners[:, :1], degree - lower)


def _entities(
    cell: ReferenceCell, dim: int
) -> tuple[ReferenceCell, Float[np.ndarray, "entity vertex ref"]]:
    vertices = np.array(cell.topology[dim])
    return cell if dim == cell.dim else entity_cell(dim, vertices.shape[1]), cell.vertices[vertices]


@functools.lru_cache(32)
def _constructed(
    spanned: Callable[[ReferenceCell, int], np.ndarray],
    integrated: Callable[[ReferenceCell, int, int], _Components | None],
    cell: ReferenceCell,
    degree: int,
) -> tuple[dict[int, Moments], Points, Float[np.ndarray, "mode node ref"]]:
    """The moments by dimension, their places, and the basis that is dual to them."""
    moments, places = {}, list[Points]()
    for dim in range(1, cell.dim + 1):
        components = integrated(cell, degree, dim)
        if components is None or components.degrees.min() < 0:
            continue
        shape, corners = _entities(cell, dim)
        X, rule = quadrature(shape, 2 * degree + 3)  # Finer than the element needs, for callables.
        peaks, weights = zip(*(_nodal_weights(shape, own, X) for own in components.degrees))
        axes = np.repeat(range(len(peaks)), list(map(len, peaks)))
        nodes = sum(map(len, places)) + np.arange(len(corners) * len(axes))
        moments[dim] = Moments(
            nodes=nodes.reshape(len(corners), -1),
            points=vertex_weights(shape, X) @ corners,
            weights=np.concatenate(weights) * rule,
            directions=components.directions[:, axes],
            axes=axes,
        )
        places += list(vertex_weights(shape, np.concatenate(peaks)) @ corners)
    span = spanned(cell, degree)

    def rows() -> Iterator[AnyArray]:
        for own in moments.values():
            prime = np.stack([vandermonde_matrix(cell, degree, X) for X in own.points])
            yield own.of(np.tensordot(prime, span, 1))

    dual = np.linalg.inv(np.concatenate(list(rows())))
    return moments, frozen(np.concatenate(places)), frozen((span.mT @ dual).mT)


def _nodal_weights(
    shape: ReferenceCell, degrees: Int[np.ndarray, " sub"], X: Points
) -> tuple[Points, Float[np.ndarray, "weight point"]]:
    """Points inside a sub-entity, and at X the polynomials that are one at one of them."""
    top = int(degrees.max())
    if is_cube(shape):
        lines = ((np.polynomial.legendre.leggauss(n + 1)[0] + 1) / 2 for n in degrees)
        peaks = np.array(list(itertools.product(*lines)))
    else:
        outer = lagrange_nodes(shape, top, "lobatto") - centre(shape)
        peaks = centre(shape) + outer * (top + 1) / (top + 2)
    modes = (mode_degrees(shape, top) <= degrees).all(1)
    at_peaks, at_points = (vandermonde_matrix(shape, top, x)[:, modes] for x in (peaks, X))
    return peaks, np.linalg.solve(at_peaks.T, at_points.T)


def _on_cube(
    cell: ReferenceCell, degree: int, degrees: Int[np.ndarray, "ref ref"]
) -> Float[np.ndarray, "mode k ref"]:
    """Each component has its own degree in each direction."""
    return _unit_vectors(np.asarray((mode_degrees(cell, degree)[:, None] <= degrees).all(2)))


def _on_simplex(
    cell: ReferenceCell, degree: int, matrices: Float[np.ndarray, "matrix ref ref"]
) -> Float[np.ndarray, "mode k ref"]:
    """All vectors of one degree less, and their highest scalars times each matrix times X."""
    orders, (X, weights) = mode_degrees(cell, degree).sum(1), quadrature(cell, 2 * degree)
    prime = vandermonde_matrix(cell, degree, X)
    highest, next_highest = prime * (orders == degree), prime[:, orders == degree - 1]
    products = np.einsum(
        "q,qm,qk,jrs,qs->mrjk", weights, highest, next_highest, matrices, X, optimize="greedy"
    )
    basis, sizes, _ = np.linalg.svd(products.reshape(len(orders) * cell.dim, -1), False)
    extra = basis[:, sizes > 1e-8 * sizes[0]].reshape(len(orders), cell.dim, -1).mT
    lower = _unit_vectors(np.repeat(orders[:, None] < degree, cell.dim, axis=1))
    return np.concatenate([lower, extra], axis=1)


def _unit_vectors(chosen: np.ndarray) -> Float[np.ndarray, "mode k ref"]:
    """One for each chosen pair of a mode and a component."""
    modes, components = np.nonzero(chosen)
    span = np.zeros((len(chosen), len(modes), chosen.shape[1]))
    span[modes, np.arange(len(modes)), components] = 1
    return span
