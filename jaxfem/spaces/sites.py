"""Reference points in the cells of a patch, and what a mesh or a function is there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfem.core.arrays import AnyArray, einsum, take
from jaxfem.core.compiled import compiled
from jaxfem.core.loops import map_items
from jaxfem.core.small import inverse
from jaxfem.core.static import digest
from jaxfem.mesh.mesh import Mesh
from jaxfem.mesh.patches import Patch
from jaxfem.reference.cells import is_simplex
from jaxfem.reference.elements import FiniteElement
from jaxfem.spaces.numbering import Numbering


class Table(NamedTuple):
    """An element's basis at some points. A gradient that is constant is given at one point."""

    values: Float[AnyArray, "*side point node"]
    gradients: Float[AnyArray, "*side #point node ref"]

    def on(self, side: Array | None) -> "Table":
        return Table(*(x[0] if side is None else take(x, side) for x in self))

    def value(self, local: Float[Array, "node *shape"]) -> Float[Array, "point *shape"]:
        return einsum("qn,n...->q...", self.values, local)

    def jacobian(self, nodes: Float[Array, "node dim"]) -> Float[Array, "#point dim ref"]:
        return einsum("qnr,nd->qdr", self.gradients[:, 1:], nodes[1:] - nodes[:1])

    def gradient(
        self, local: Float[Array, "node *shape"], inverse: Float[Array, "#point ref dim"]
    ) -> Float[Array, "#point *shape dim"]:
        reference = einsum("qnr,n...->q...r", self.gradients, local)
        count = max(len(reference), len(inverse))
        return einsum("q...r,qrd->q...d", spread(reference, count), spread(inverse, count))


class Basis(NamedTuple):
    nodes: Int[np.ndarray, "item node"]
    table: Table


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
        block = self.mesh._topology.blocks[self.patch.block]
        return self._basis(block.element, block.nodes, None)

    def _basis(self, element: FiniteElement, nodes: np.ndarray, owner: Any) -> Basis:
        topology, patch = self.mesh._topology, self.patch
        owner = topology if owner is None or nodes is topology.blocks[patch.block].nodes else owner
        rows = owner.cache.get(("nodes", patch), lambda: nodes.take(patch.cells, axis=0))
        return Basis(rows, element.cache.get(digest(self.X), lambda: _tabulate(element, self.X)))

    def positions(self) -> Float[Array, "item point dim"]:
        return _values(self.points, self.geometry, self.patch.sides)

    def values(self, numbering: Numbering, values: Array) -> Float[Array, "item #point *shape"]:
        return _values(values, self.basis(numbering), self.patch.sides)

    def gradients(self, numbering: Numbering, values: Array) -> Float[Array, "item #point ..."]:
        basis = self.basis(numbering)
        return _gradients(values, basis, self.points, self.geometry, self.patch.sides)

    def projectors(self) -> Float[Array, "item #point dim dim"]:
        """The projection onto the tangent space, which is the gradient of the position."""
        return _gradients(self.points, self.geometry, self.points, self.geometry, self.patch.sides)


def _tabulate(element: FiniteElement, X: np.ndarray) -> Table:
    at: Callable[..., np.ndarray] = lambda X, grad: np.stack([element.tabulate(x, grad) for x in X])
    constant = element.degree <= is_simplex(element.cell)
    tables = at(X, False), at(X[:, :1] if constant else X, True)
    # Entries that are whole numbers but for rounding become exact, and keep exact zeros zero.
    return Table(*(np.where(abs(x - x.round()) < 1e-14, x.round(), x) for x in tables))


@compiled
def _values(values: Array, basis: Basis, sides: Array | None) -> Array:
    local = take(values, basis.nodes)
    if local.shape[1] == 1:
        return local
    return map_items(lambda local, side: basis.table.on(side).value(local), local, sides)


@compiled
def _gradients(values: Array, basis: Basis, points: Array, geometry: Basis, sides: Any) -> Array:
    def gradient(local: Array, nodes: Array, side: Array | None) -> Array:
        J = geometry.table.on(side).jacobian(nodes)
        return basis.table.on(side).gradient(local, inverse(J))

    return map_items(gradient, take(values, basis.nodes), take(points, geometry.nodes), sides)
