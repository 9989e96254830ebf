"""The directions of moments. Each cell has its own, and those that it shares need one for all.

A flow counts out of the first cell that has its facet. A tangent points away from the lowest vertex
of its edge or face: along the quad's own axis, or on a triangle to the next vertex or the last.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfem.core import AnyArray, MeshError, namespace
from jaxfem.mesh import Block, Interfaces, Periodic, Topology, connect
from jaxfem.reference import FiniteElement, Mapping, MomentElement, entity_cell, is_simplex

Factors = Float[AnyArray, "*cell factor node"]


class Turn(NamedTuple):
    """From the moments of a Function to those of a cell.

    Each is a multiple of the same moment and, if there is a second factor, of its partner.
    """

    factors: Factors
    partners: Int[np.ndarray, " node"]

    def __call__(self, values: AnyArray, axis: int = 0) -> AnyArray:
        """For values whose nodes are on this axis, with any axes of cells before it."""
        xp, cells = namespace(self.factors, values), self.factors.ndim - 2
        others = [*range(cells, axis), *range(axis + 1, values.ndim)]
        own, *other = (
            xp.expand_dims(self.factors[..., k, :], others) for k in range(self.factors.shape[-2])
        )
        turned = own * values
        return turned + other[0] * xp.take(values, self.partners, axis) if other else turned

    @property
    def T(self) -> "Turn":
        if self.factors.shape[-2] == 1:
            return self
        own, other = self.factors[..., 0, :], self.factors[..., 1, self.partners]
        return self._replace(factors=namespace(own).stack([own, other], axis=-2))

    def inverse(self) -> "Turn":
        if self.factors.shape[-2] == 1:
            return self
        own, other = self.factors[..., 0, :], self.factors[..., 1, :]
        determinants = own * own[..., self.partners] - other * other[..., self.partners]  # ±1
        rows = [own[..., self.partners] * determinants, -other * determinants]
        return self._replace(factors=namespace(own).stack(rows, axis=-2))


def turn_of(element: FiniteElement, factors: Factors | None) -> Turn | None:
    if factors is None or not isinstance(element, MomentElement):
        return None
    return Turn(factors, element.partners)


def redirected(values: np.ndarray, old: Turn | None, new: Turn | None) -> np.ndarray:
    """Values at the nodes of each cell, from the directions of one numbering to another's."""
    if old is None or new is None or np.array_equal(old.factors, new.factors):
        return values
    return np.asarray(new.inverse()(old(values, axis=1), axis=1))


def turning_factors(
    topology: Topology,
    elements: Sequence[MomentElement],
    cell_nodes: Sequence[np.ndarray],
    periodic: Periodic,
) -> list[Int[np.ndarray, "cell factor node"]]:
    """Those of the `Turn` of each block."""
    if elements[0].mapping == Mapping.CONTRAVARIANT:
        return _outflows(cell_nodes)
    ranks = _vertex_ranks(topology, periodic)
    return [_tangents(block, element, ranks) for block, element in zip(topology.blocks, elements)]


def _outflows(cell_nodes: Sequence[np.ndarray]) -> list[Int[np.ndarray, "cell 1 node"]]:
    every = np.concatenate([nodes.ravel() for nodes in cell_nodes])
    _, first, counts = np.unique(every, return_index=True, return_counts=True)
    if counts.max() > 2:
        raise MeshError("a Raviart-Thomas space needs a mesh with at most two cells at each facet.")
    signs = np.full(len(every), -1, np.int8)
    signs[first] = 1
    parts = np.split(signs, np.cumsum([nodes.size for nodes in cell_nodes])[:-1])
    return [own.reshape(len(nodes), 1, -1) for own, nodes in zip(parts, cell_nodes)]


def _vertex_ranks(topology: Topology, periodic: Periodic) -> Int[np.ndarray, " point"]:
    """An order of the points that is the same on two periodic sides."""
    count = len(topology.points)
    if not periodic:
        return np.arange(count)
    pairs = [Interfaces.across(topology, *pair).vertices.mT.reshape(-1, 2) for pair in periodic]
    # The copies of one point are periods apart, so a skew direction orders them all alike.
    along = topology.points @ np.pi ** -np.arange(topology.points.shape[1])
    return np.argsort(np.lexsort([along, connect(pairs, count)]))


def _tangents(
    block: Block, element: MomentElement, ranks: np.ndarray
) -> Int[np.ndarray, "cell factor node"]:
    paired = (element.partners != np.arange(len(element.nodes))).any()
    factors = np.zeros((len(block.nodes), 1 + paired, len(element.nodes)), np.int8)
    factors[:, 0] = 1
    for dim, moments in element.moments.items():
        if dim == block.cell.dim:
            continue
        for vertices, nodes in zip(block.cell.topology[dim], moments.nodes):
            shape, own = entity_cell(dim, len(vertices)), ranks[block.nodes[:, vertices]]
            if not is_simplex(shape):
                factors[:, 0, nodes] = 1 - 2 * shape.vertices[own.argmin(1)][:, moments.axes]
                continue
            corners = shape.vertices[own.argsort(1).argsort(1)]  # In the shared directions.
            for k in range(dim):
                along = (moments.axes + k) % dim
                factors[:, k, nodes] = corners[:, 1 + moments.axes, along] - corners[:, 0, along]
    return factors
