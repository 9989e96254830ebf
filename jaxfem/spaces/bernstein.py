"""Bernstein's basis of a Lagrange space, in which a bound on the values bounds the function."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfem.core import AnyArray, replace, take
from jaxfem.reference import BernsteinElement, DiscontinuousElement, LagrangeElement, quadrature
from jaxfem.spaces.numbering import Numbering
from jaxfem.spaces.space import FunctionSpace

NodeValues = Float[AnyArray, "node *shape"]


class _Combination(NamedTuple):
    """Each value as a combination of those in one of its cells."""

    nodes: Int[np.ndarray, "node term"]
    weights: Float[np.ndarray, "node term"]

    @staticmethod
    def of(numbering: Numbering, matrices: list[np.ndarray]) -> "_Combination":
        shape = numbering.count, max(map(len, matrices))
        nodes, weights = np.zeros(shape, np.int32), np.zeros(shape)
        for patch in numbering.owners:
            rows, own = numbering.ids(patch), matrices[patch.block][patch.sides]
            nodes[rows, : own.shape[1]] = numbering.cell_nodes[patch.block][patch.cells]
            weights[rows, : own.shape[1]] = np.where(np.abs(own) < 1e-12, 0, own)
        return _Combination(np.where(weights == 0, np.arange(len(nodes))[:, None], nodes), weights)

    def __call__(self, values: NodeValues) -> Array:
        """The weights sum to one. In differences, a constant stays the same to the last bit."""
        weights = jnp.expand_dims(self.weights.astype(values.dtype), range(2, values.ndim + 1))
        return jnp.sum(weights * (take(values, self.nodes) - values[:, None]), axis=1) + values


class Bernstein(NamedTuple):
    space: FunctionSpace  # It has the nodes of the Lagrange space.
    inward: _Combination  # From values at the nodes.
    outward: _Combination

    @staticmethod
    def for_bounds(V: FunctionSpace, fixed: np.ndarray) -> "Bernstein | None":
        """None where bounds at the nodes do, or where this basis cannot fix just those values.

        They do not if a basis function has a negative integral, as at the vertices of a quadratic
        tetrahedron. A load towards the bound then pulls that node away from it.
        """
        own = V._numbering
        if not all(type(e) in (LagrangeElement, DiscontinuousElement) for e in own.elements):
            return None
        rules = [(quadrature(e.cell, e.degree), e) for e in own.elements]
        if all((rule.weights @ e.tabulate(rule.points)).min() > -1e-12 for rule, e in rules):
            return None
        elements = list(map(BernsteinElement, own.elements))
        outward = _Combination.of(own, [element.at_nodes for element in elements])
        inward = _Combination.of(own, [np.linalg.inv(element.at_nodes) for element in elements])
        if (fixed & ~fixed[inward.nodes].all(1)).any():
            return None
        numbering = Numbering.of(own.topology, elements, own.periodic)
        return Bernstein(replace(V, _numbering=numbering), inward, outward)

    def bound(self, values: NodeValues) -> Array:
        """From one at the nodes. Beside a node that has none, it stays as it is."""
        finite = jnp.isfinite(values)
        complete = take(finite, self.inward.nodes).all(1)
        return jnp.where(complete, self.inward(jnp.where(finite, values, 0)), values)
