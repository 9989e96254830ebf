"""Values and derivatives of a function at arbitrary points."""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxfem.core import AnyArray, compiled, float_dtype, is_traced, replace, small, sparing, take
from jaxfem.mesh import Location, coordinates, is_affine
from jaxfem.reference import FiniteElement, Mapping, derivatives
from jaxfem.spaces.orientation import Factors, Turn, turn_of
from jaxfem.spaces.points import as_points, located
from jaxfem.spaces.quantities import ORDERS, CellBasis, Frame, map_order
from jaxfem.spaces.space import FunctionSpace
from jaxfem.spaces.tables import Table


def evaluate(
    V: FunctionSpace,
    values: AnyArray,
    points: ArrayLike,
    quantity: str,
    beside: ArrayLike | None = None,
) -> Float[Array, "..."]:
    """Where cells meet, it is that of the cell which has the point `beside`."""
    read = functools.partial(_evaluate, V, values, quantity, beside)
    return sparing(read)(coordinates(V.mesh), as_points(V.mesh, points, "points"))


def _evaluate(
    V: FunctionSpace,
    values: AnyArray,
    quantity: str,
    beside: ArrayLike | None,
    mesh_points: AnyArray,
    x: AnyArray,
) -> Float[Array, "..."]:
    batch, found = x.shape[:-1], located(V.mesh, mesh_points, x.reshape(-1, V.mesh.dim), beside)
    probes = _traced_probes if is_traced((mesh_points, x)) else _Probes.at
    numbering = V._numbering
    factors: Iterable[Factors | None] = numbering.turning_factors or itertools.repeat(None)
    blocks = zip(
        numbering.topology.blocks, numbering.elements, numbering.cell_nodes, factors, found
    )
    with np.errstate(all="ignore"):
        parts = [
            probes(
                (block.element, element), (block.nodes, nodes), turns, mesh_points, own, quantity
            )
            for block, element, nodes, turns, own in blocks
        ]
    result = _combine(values, parts, quantity)
    return result.reshape(*batch, *result.shape[1:]) if batch else result[0]


class _Probes(NamedTuple):
    """Each point in its own cell of one block, or with −1 for a cell."""

    cells: Int[AnyArray, " point"]
    nodes: Int[AnyArray, "point node"]
    table: Table
    frame: Frame | None  # None for a value that no mapping changes.
    turn: Turn | None

    @staticmethod
    def at(
        elements: tuple[FiniteElement, FiniteElement],
        cell_nodes: tuple[AnyArray, AnyArray],
        factors: Factors | None,
        points: AnyArray,
        found: Location,
        quantity: str,
    ) -> "_Probes":
        """A pair is the mesh's, then the space's."""
        (geometry, element), (cells, X), frame = elements, found, None
        table = Table.at(element, X, ORDERS[quantity])
        # A constant basis would otherwise hide a point that is NaN.
        zeros = 0 * X[:, 0].reshape(-1, *[1] * (table.values.ndim - 1))
        table = replace(table, values=table.values + zeros)
        if quantity != "value" or element.mapping != Mapping.IDENTITY:
            order = 1 if is_affine(geometry) else map_order(element, quantity)
            frame = _frames(geometry, points[cell_nodes[0][cells]], X, order)
        own = None if factors is None else factors[cells].astype(float_dtype())
        return _Probes(cells, cell_nodes[1][cells], table, frame, turn_of(element, own))

    def read(self, values: Array, quantity: str) -> Float[Array, "point ..."]:
        def at_one(
            local: Array, table: Table, frame: Frame | None, factors: Factors | None
        ) -> Array:
            table, frame = jax.tree.map(lambda x: x[None], (table, frame))
            if frame is None:
                return table.value(local)[0]
            turn = (
                None if self.turn is None or factors is None else Turn(factors, self.turn.partners)
            )
            return CellBasis(table, frame, turn).read(quantity, local)[0]

        factors = None if self.turn is None else self.turn.factors
        return jax.vmap(at_one)(take(values, self.nodes), self.table, self.frame, factors)


def _frames(
    geometry: FiniteElement, nodes: Float[AnyArray, "point node dim"], X: AnyArray, order: int
) -> Frame:
    edges, found = (nodes - nodes[:, :1]).mT, []
    for slopes in (derivatives(geometry, X, k + 1) for k in range(order)):
        flat = small.product(edges, slopes.reshape(*slopes.shape[:2], math.prod(slopes.shape[2:])))
        found.append(flat.reshape(*flat.shape[:2], *slopes.shape[2:]))
    return Frame(small.inverse(found[0]), tuple(found))


_traced_probes = compiled(_Probes.at)


@sparing
@compiled
def _combine(values: Array, parts: list[_Probes], quantity: str) -> Array:
    """Each point's value from the first block that holds it, and NaN where none does."""
    result, found = parts[0].read(values, quantity), parts[0].cells >= 0
    column = (-1, *[1] * (result.ndim - 1))
    for part in parts[1:]:
        result = jnp.where(found.reshape(column), result, part.read(values, quantity))
        found |= part.cells >= 0
    return result * jnp.where(found.reshape(column), 1, jnp.nan)
