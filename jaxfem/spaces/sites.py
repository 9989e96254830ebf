"""Reference points in the cells of a patch, and what a mesh or a function is there."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfem.core import (
    AnyArray,
    Gathered,
    Static,
    compiled,
    digest,
    einsum,
    float_dtype,
    map_items,
    small,
    take,
    total,
)
from jaxfem.mesh import Mesh, Patch, topology_of
from jaxfem.reference import FiniteElement, is_simplex
from jaxfem.spaces.numbering import Numbering

_UNCACHED = 500_000  # Points from which reading them in a mesher's order is slow.


class Tables(Static):
    """An element's basis at the points of each side. Static, so that its zeros can fold away."""

    def __init__(self, element: FiniteElement, X: Float[np.ndarray, "side point ref"]) -> None:
        self._content = element, X
        at = lambda X, grad: np.stack([element.tabulate(x, grad) for x in X])
        constant = element.degree <= is_simplex(element.cell)
        tables = at(X, False), at(X[:, :1] if constant else X, True)
        # Entries that are whole numbers but for rounding become exact.
        self._tables = [np.where(abs(x - x.round()) < 1e-14, x.round(), x) for x in tables]
        slopes = self._tables[1]
        sums = np.abs(slopes.sum(2)).max(initial=0)
        self._has_constants = slopes.shape[2] > 1 and bool(sums <= 1e-9 * np.abs(slopes).max())

    def content(self) -> tuple[Any, ...]:
        return self._content

    def on(self, side: Array | None) -> "Table":
        tables = (x.astype(float_dtype()) for x in self._tables)
        values, gradients = (x[0] if side is None else take(x, side) for x in tables)
        return Table(values, gradients, self._has_constants)


class Corners(NamedTuple):
    """The coordinates of a cell's nodes, and what rounding took from them."""

    rounded: Any
    remainders: Any


def remainders(points: Float[AnyArray, "point dim"]) -> Float[np.ndarray, "point dim"] | None:
    """What float32 loses of a mesh's points. Cells far from the origin need it for their shape."""
    if not isinstance(points, np.ndarray) or points.dtype == float_dtype():
        return None
    return (points - points.astype(float_dtype())).astype(float_dtype())


def gather_corners(points: Array, lost: Array | None, nodes: Array) -> Corners:
    return Corners(Gathered(points, nodes), None if lost is None else Gathered(lost, nodes))


class Table(NamedTuple):
    """A basis at some points. A gradient that is constant is given at one point."""

    values: Float[AnyArray, "point node"]
    gradients: Float[AnyArray, "#point node ref"]
    has_constants: bool

    def value(self, local: Float[Array, "node *shape"]) -> Float[Array, "point *shape"]:
        return einsum("qn,n...->q...", self.values, local)

    def jacobian(self, corners: Corners) -> Float[Array, "#point dim ref"]:
        edges = total(x[1:] - x[:1] for x in corners if x is not None)
        return einsum("qnr,nd->qdr", self.gradients[:, 1:], edges)

    def gradient(
        self, local: Float[Array, "node *shape"], inverse: Float[Array, "#point ref dim"]
    ) -> Float[Array, "#point *shape dim"]:
        slopes = self.gradients
        if self.has_constants:  # Differences come first, so that an offset cancels exactly.
            slopes, local = slopes[:, 1:], local[1:] - local[:1]
        reference = einsum("qnr,n...->q...r", slopes, local)
        count = max(len(reference), len(inverse))
        return einsum("q...r,qrd->q...d", spread(reference, count), spread(inverse, count))


class Basis(NamedTuple):
    columns: Int[np.ndarray, "node item"]  # Items last, the order in which loops read them.
    table: Tables

    @property
    def nodes(self) -> Int[AnyArray, "item node"]:
        return self.columns.T


def spread(values: Any, count: int) -> Array:
    """Repeat along a leading axis of length one."""
    return jnp.broadcast_to(values, (count, *values.shape[1:]))


class Sites(NamedTuple):
    """The points `X[side]` in each cell of a patch. A patch without sides uses `X[0]`."""

    mesh: Mesh
    points: Float[AnyArray, "point dim"]
    patch: Patch
    X: Float[np.ndarray, "side point ref"]

    def subset(self, items: np.ndarray) -> "Sites":
        return self._replace(patch=self.patch.subset(items))

    def basis(self, numbering: Numbering) -> Basis:
        k = self.patch.block
        return self._basis(numbering.elements[k], numbering.cell_nodes[k], numbering)

    @property
    def geometry(self) -> Basis:
        block = topology_of(self.mesh).blocks[self.patch.block]
        return self._basis(block.element, block.nodes, None)

    def compact_geometry(self) -> tuple[Float[AnyArray, "point dim"], Basis]:
        """`points` and `geometry`, renumbered in the patch's order if they outgrow the cache."""
        geometry = self.geometry
        if len(self.points) < _UNCACHED:
            return self.points, geometry

        def build() -> tuple[np.ndarray, np.ndarray]:
            visits, place = geometry.nodes.ravel(), np.empty(len(self.points), np.int32)
            place[visits] = turns = np.arange(len(visits), dtype=np.int32)
            used = visits[place.take(visits) == turns]
            place[used] = turns[: len(used)]
            return used, place.take(geometry.columns)

        used, columns = topology_of(self.mesh).cache.get(("compact", self.patch), build)
        on_host = isinstance(self.points, np.ndarray)
        points = self.points.take(used, 0) if on_host else take(self.points, used)
        return points, geometry._replace(columns=columns)

    def _basis(self, element: FiniteElement, nodes: np.ndarray, owner: Any) -> Basis:
        topology, patch = topology_of(self.mesh), self.patch
        owner = topology if owner is None or nodes is topology.blocks[patch.block].nodes else owner
        rows = owner.cache.get(("nodes", patch), lambda: nodes.take(patch.cells, 0).T.copy())
        return Basis(rows, element.cache.get(digest(self.X), lambda: Tables(element, self.X)))

    def positions(self) -> Float[Array, "item point dim"]:
        return _values(self.points, self.geometry, self.patch.sides)

    def values(self, numbering: Numbering, values: Array) -> Float[Array, "item #point *shape"]:
        return _values(values, self.basis(numbering), self.patch.sides)

    def gradients(self, numbering: Numbering, values: Array) -> Float[Array, "item #point ..."]:
        points = self.points, remainders(self.points)
        return _gradients(values, self.basis(numbering), points, self.geometry, self.patch.sides)

    def projectors(self) -> Float[Array, "item #point dim dim"]:
        """The projection onto the tangent space, which is the gradient of the position."""
        return _gradients(
            self.points, self.geometry, (self.points, None), self.geometry, self.patch.sides
        )


@compiled
def _values(values: Array, basis: Basis, sides: Array | None) -> Array:
    local = Gathered(values, basis.nodes)
    if basis.nodes.shape[1] == 1:
        return take(*local)
    return map_items(lambda local, side: basis.table.on(side).value(local), local, sides)


@compiled
def _gradients(
    values: Array, basis: Basis, points: tuple[Array, Array | None], geometry: Basis, sides: Any
) -> Array:
    def gradient(local: Array, nodes: Corners, side: Array | None) -> Array:
        J = geometry.table.on(side).jacobian(nodes)
        return basis.table.on(side).gradient(local, small.inverse(J))

    return map_items(
        gradient, Gathered(values, basis.nodes), gather_corners(*points, geometry.nodes), sides
    )
