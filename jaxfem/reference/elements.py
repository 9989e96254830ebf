"""Nodal finite elements, each built by inverting a Vandermonde matrix."""

import enum
import functools
from collections import abc
from collections.abc import Callable, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jaxfem.core import AnyArray, Static, compiled, einsum, frozen, is_traced
from jaxfem.reference.cells import (
    ReferenceCell,
    as_cell,
    bounds,
    facet_shapes,
    narrowing,
    on_facets,
)
from jaxfem.reference.nodes import EntityNodes, lagrange_nodes, nodes_by_entity
from jaxfem.reference.polynomials import (
    check_degree,
    mode_degrees,
    reference_points,
    vandermonde_matrix,
)
from jaxfem.reference.rules import quadrature

Owners = abc.Mapping[int, abc.Mapping[int, Sequence[int]]]


class Mapping(enum.Enum):
    """How a value on the reference cell becomes one in a cell whose Jacobian is J."""

    IDENTITY = enum.auto()
    COVARIANT = enum.auto()  # J⁻ᵀ û, which keeps integrals along lines.
    CONTRAVARIANT = enum.auto()  # J û / |det J|, which keeps the flow out of each facet.


class FiniteElement(Static):
    """The basis of P (simplices) or Q (cubes) that is 1 at one node and 0 at the others.

    On a wedge and a pyramid, it is P on each triangle and Q on each quad.

    Args:
        cell: A `ReferenceCell`, or its name.
        degree: The polynomial degree.
        nodes: Reference points, of shape `(nodes, dim)`, whose values determine a polynomial.
        entity_nodes: `{dim: {entity: [nodes]}}`, the nodes that a sub-entity owns, which cells that
            meet there share. By default a node belongs to the lowest one that it lies on.

    Attributes:
        cell: The `ReferenceCell`.
        degree: The degree.
        nodes: The nodes.
        entity_nodes: As above, for every sub-entity.
        basis_coefs: `vandermonde_matrix` times this gives the nodal basis.

    Raises:
        ValueError: If the nodes are not unisolvent, or `entity_nodes` does not list each once.

    Examples:
        >>> element = fem.FiniteElement("interval", 1, [[0.25], [0.75]])
        >>> print(element.tabulate([[0.0]]).round(3))
        [[ 1.5 -0.5]]
    """

    mapping: ClassVar[Mapping] = Mapping.IDENTITY

    def __init__(
        self,
        cell: ReferenceCell | str,
        degree: int,
        nodes: ArrayLike,
        entity_nodes: Owners | None = None,
    ) -> None:
        self.cell = as_cell(cell)
        self.degree = check_degree(self.cell, degree)
        self.nodes = frozen(reference_points(self.cell, nodes))
        self.basis_coefs = frozen(self._invert_vandermonde())
        self.entity_nodes = (
            nodes_by_entity(self.cell, self.nodes)
            if entity_nodes is None
            else complete_entities(self.cell, entity_nodes, len(self.nodes))
        )

    def _modes(self) -> Bool[np.ndarray, " mode"]:
        """Which polynomials of the prime basis the element spans."""
        return np.ones(len(mode_degrees(self.cell, self.degree)), bool)

    def _invert_vandermonde(self) -> Float[np.ndarray, "mode node"]:
        modes = self._modes()
        matrix = vandermonde_matrix(self.cell, self.degree, self.nodes)[:, modes]
        problem = f"the nodes are not unisolvent for degree {self.degree} on the {self.cell.name}"
        if len(self.nodes) != modes.sum():
            raise ValueError(f"{problem}: it takes {modes.sum()} nodes, not {len(self.nodes)}.")
        if not np.isfinite(matrix).all() or np.linalg.cond(matrix, 1) > 1e12:
            raise ValueError(
                f"{problem}: a nonzero polynomial vanishes at all of them. "
                "Look for repeated nodes, or too many on one line."
            )
        coefs = np.zeros((len(modes), len(self.nodes)))
        coefs[modes] = np.linalg.inv(matrix)
        return coefs

    def tabulate(self, points: ArrayLike, grad: bool = False) -> Float[AnyArray, "point node *ref"]:
        """Each basis function at each point.

        Args:
            points: Reference points, of shape `(points, dim)`. They may be traced.
            grad: Whether to give the gradients instead.

        Returns:
            An array of shape `(points, nodes)`, or `(points, nodes, dim)`. An element of vectors
            has an axis for their components after the nodes.
        """
        prime = vandermonde_matrix(self.cell, self.degree, points, grad)
        node = "nr"[: self.basis_coefs.ndim - 1]
        return einsum(f"pm...,m{node}->p{node}...", prime, self.basis_coefs)

    def interpolate(self, fn: Callable[[np.ndarray], ArrayLike]) -> Float[Array, "node ..."]:
        """The values of a function at the nodes.

        Args:
            fn: A callable of one reference point.

        Returns:
            An array with a row for each node.
        """
        return jnp.asarray([fn(node) for node in self.nodes])

    def content(self) -> tuple[object, ...]:
        content = self.cell, self.degree, self.nodes, self.entity_nodes
        if type(self).tabulate is FiniteElement.tabulate:
            return *content, self._modes()
        # A subclass with a basis of its own is known by that basis, whatever state it has.
        points = quadrature(self.cell, 2 * self.degree + 2).points
        with jax.ensure_compile_time_eval():
            return *content, [np.asarray(self.tabulate(points, grad)) for grad in (False, True)]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.cell.name!r}, {self.degree})"


class LagrangeElement(FiniteElement):
    """Continuous P or Q. It is a `FiniteElement`, and the default family of a space.

    Args:
        cell: A `ReferenceCell`, or its name.
        degree: The polynomial degree, from 1.
        nodes: `"lobatto"`, which stays well conditioned at high degrees, or `"equispaced"`.

    Raises:
        ValueError: If the degree is 0 or past the limit, or `nodes` is neither of these.

    Examples:
        >>> print(fem.LagrangeElement("interval", 2).nodes.ravel())
        [0.  1.  0.5]
    """

    def __init__(self, cell: ReferenceCell | str, degree: int, nodes: str = "lobatto") -> None:
        cell = as_cell(cell)
        if degree == 0:
            raise ValueError("degree 0 is not continuous. Use family=DiscontinuousElement.")
        super().__init__(cell, degree, lagrange_nodes(cell, check_degree(cell, degree, 1), nodes))


class DiscontinuousElement(FiniteElement):
    """P or Q with no node shared between cells. It is a `FiniteElement`.

    Args:
        cell: A `ReferenceCell`, or its name.
        degree: The polynomial degree, from 0.

    Raises:
        ValueError: If the degree is negative or past the limit.

    Examples:
        >>> fem.FunctionSpace(fem.interval(4), 1, family=fem.DiscontinuousElement).num_dofs
        8
    """

    def __init__(self, cell: ReferenceCell | str, degree: int) -> None:
        cell = as_cell(cell)
        nodes = lagrange_nodes(cell, check_degree(cell, degree), "lobatto")
        super().__init__(cell, degree, nodes, {cell.dim: {0: range(len(nodes))}})


class ConstantElement(DiscontinuousElement):
    """Degree 0, with one node that all the cells of a mesh share."""

    def content(self) -> tuple[object, ...]:
        return self.cell, "constant"


class QuadratureElement(FiniteElement):
    """A value at each point of a quadrature rule, and none between. `degree` is the rule's."""

    def __init__(self, cell: ReferenceCell, degree: int) -> None:
        self.cell, self.nodes = cell, quadrature(cell, degree).points
        self.degree, count = int(degree), len(self.nodes)
        self.entity_nodes = complete_entities(cell, {cell.dim: {0: range(count)}}, count)

    def has_points(self, points: ArrayLike) -> bool:
        return not is_traced(points) and np.array_equal(points, self.nodes)

    def tabulate(self, points: ArrayLike, grad: bool = False) -> Float[AnyArray, "point node *ref"]:
        if grad:  # Whoever reads a gradient has to refuse this element first.
            return np.zeros((np.shape(points)[0], *self.nodes.shape))
        if not self.has_points(points):
            raise ValueError(
                "a Function of a QuadratureSpace has values only at the points of its own rule, "
                f"of degree {self.degree}. For any others, fem.project it onto a FunctionSpace."
            )
        return np.eye(len(self.nodes))

    def content(self) -> tuple[object, ...]:
        return self.cell, "quadrature", self.nodes


class SerendipityElement(FiniteElement):
    """The geometry of quadratic cells with nodes on edges only: quadratic one way at most."""

    def _modes(self) -> Bool[np.ndarray, " mode"]:
        ways = bounds(self.cell) * (bounds(self.cell).sum(0) == 1)
        return (mode_degrees(self.cell, 2) @ ways.T == 2).sum(1) <= 1


class BernsteinElement(FiniteElement):
    """The polynomials and nodes of a Lagrange element, in a basis that is nowhere negative.

    Every cell is a collapsed cube, on which that is a product of Bernstein's polynomials.
    """

    def __init__(self, lagrange: FiniteElement) -> None:
        from scipy.special import comb

        cell, p, X = lagrange.cell, lagrange.degree, lagrange.nodes
        self.cell, self.degree, self.nodes, self.entity_nodes = cell, p, X, lagrange.entity_nodes
        lattice = np.rint(p * lagrange_nodes(cell, p, "equispaced")).astype(int)
        widths, degrees = 1 - X @ narrowing(cell).T, p - lattice @ narrowing(cell).T
        along = np.clip(X / np.maximum(widths, 1e-12), 0, 1)[:, None]
        factors = comb(degrees, lattice) * along**lattice * (1 - along) ** (degrees - lattice)
        self.at_nodes = frozen(factors.prod(2))  # Each function's values, as a column.
        self.basis_coefs = frozen(lagrange.basis_coefs @ self.at_nodes)

    def content(self) -> tuple[object, ...]:
        return *super().content(), "bernstein"


def complete_entities(cell: ReferenceCell, given: Owners, count: int) -> EntityNodes:
    result = {
        dim: {e: [int(n) for n in given.get(dim, {}).get(e, ())] for e in range(len(entities))}
        for dim, entities in cell.topology.items()
    }
    listed = sorted(n for entities in result.values() for nodes in entities.values() for n in nodes)
    if listed != list(range(count)):
        raise ValueError(
            f"entity_nodes must give each of the nodes 0 to {count - 1} to one sub-entity of the "
            f"{cell.name}, as {{dim: {{entity: [nodes]}}}}, but gives {listed}."
        )
    return result


@functools.lru_cache(64)
def facet_nodes(element: FiniteElement) -> Bool[np.ndarray, "facet node"]:
    """The nodes that belong to each facet, or to its edges and vertices."""
    cell = element.cell
    table = np.zeros((len(cell.facets), len(element.nodes)), bool)
    for row, facet in zip(table, cell.facets):
        for dim in range(cell.dim):
            for entity, vertices in enumerate(cell.topology[dim]):
                row[element.entity_nodes[dim][entity]] = set(vertices) <= set(facet)
    return table


@functools.lru_cache(64)
def is_continuous(element: FiniteElement) -> bool:
    """Whether the values on a facet depend on that facet's nodes alone."""
    if isinstance(element, QuadratureElement) or element.mapping != Mapping.IDENTITY:
        return False
    cell = element.cell
    for shape, sides in facet_shapes(cell).items():
        points = on_facets(cell, shape, quadrature(shape, 2 * element.degree).points)
        for X, own in zip(points[sides], facet_nodes(element)[sides]):
            if not np.abs(element.tabulate(X)[:, ~own]).max(initial=0) < 1e-8:
                return False
    return True


@functools.lru_cache(64)
def has_constants(element: FiniteElement) -> bool:
    """Whether there are several basis functions, and they sum to a constant."""
    if element.mapping != Mapping.IDENTITY:
        return False
    points = quadrature(element.cell, 2 * element.degree).points
    with jax.ensure_compile_time_eval():
        slopes = np.asarray(element.tabulate(points, True))
    return slopes.shape[1] > 1 and bool(np.abs(slopes.sum(1)).max() <= 1e-9 * np.abs(slopes).max())


def derivatives(
    element: FiniteElement, X: Float[AnyArray, "point ref"], order: int
) -> Float[AnyArray, "point node ..."]:
    """Those of the basis, with a last axis for each order. They are known if the points are."""
    if order < 2:
        return element.tabulate(X, bool(order))
    if is_traced(X):
        return _higher_derivatives(element, X, order)
    with jax.core.eval_context(), jax.enable_x64(True):
        return np.asarray(_higher_derivatives(element, np.array(X, float), order))


@compiled
def _higher_derivatives(element: FiniteElement, X: Array, order: int) -> Array:
    def at_point(x: Array) -> AnyArray:
        return element.tabulate(x[None])[0]

    for _ in range(order):
        at_point = jax.jacfwd(at_point)
    return jnp.asarray(jax.vmap(at_point)(X))
