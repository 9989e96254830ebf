"""A field's value and derivatives in a cell, from those on the reference cell.

Each quantity is a few reference numbers, which the nodal values give, pushed into the cell by a
linear map. The assembler uses the two steps apart.
"""

import functools
import itertools
import math
from collections import abc
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfem.core import AnyArray, einsum, matmul, namespace, small, total
from jaxfem.reference import FiniteElement, Mapping, is_simplex
from jaxfem.spaces.orientation import Turn
from jaxfem.spaces.tables import Table

T = TypeVar("T")
Quantity = Literal["value", "grad", "hess", "div", "curl"]
ORDERS: dict[str, int] = {"value": 0, "grad": 1, "hess": 2, "div": 1, "curl": 1}
_OWN: dict[Mapping, tuple[Quantity, ...]] = {
    Mapping.IDENTITY: (),
    Mapping.CONTRAVARIANT: ("div",),
    Mapping.COVARIANT: ("curl",),
}
_CURL = {2: ([1], [0]), 3: ([2, 0, 1], [1, 2, 0])}  # Each entry is gradient[i, j] − gradient[j, i].


def quantity_shapes(mapping: Mapping, dim: int) -> dict[Quantity, tuple[int, ...]]:
    """Those of one component. A mapping keeps a `div` or a `curl` simpler than the gradient."""
    value = () if mapping == Mapping.IDENTITY else (dim,)
    shapes: dict[Quantity, tuple[int, ...]] = {
        "value": value,
        "grad": (*value, dim),
        "hess": (*value, dim, dim),
    }
    return shapes | {own: (3,) * (own == "curl" and dim == 3) for own in _OWN[mapping]}


def quantity_degree(element: FiniteElement, quantity: str) -> int:
    """Its polynomial degree on an affine cell."""
    return max(element.degree - ORDERS[quantity] * is_simplex(element.cell), 0)


def inverse_power(mapping: Mapping, quantity: str) -> int:
    """How often it divides by the Jacobian's determinant, which the measure makes up for once."""
    return 1 if quantity in _OWN[mapping] else ORDERS[quantity] + (mapping != Mapping.IDENTITY)


def map_order(element: FiniteElement, quantity: str) -> int:
    """The highest derivative of the cell's map that a quantity depends on."""
    if quantity in _OWN[element.mapping]:
        return 1
    return max(ORDERS[quantity] + (element.mapping != Mapping.IDENTITY), 1)


class Frame(NamedTuple):
    """The derivatives of a cell's map at some points. Those that are left out are zero."""

    inverse: Float[AnyArray, "*point ref dim"]  # Of the Jacobian.
    derivatives: tuple[Float[AnyArray, "..."], ...]  # The Jacobian is the first.

    @staticmethod
    def of(table: Table, edges: Float[AnyArray, "node dim"]) -> "Frame":
        """From the vectors to the cell's other nodes from its first."""
        J = einsum("qnr,nd->qdr", table.gradients[:, 1:], edges)
        higher = (einsum("qn...,nd->qd...", slopes[:, 1:], edges) for slopes in table.higher)
        return Frame(small.inverse(J), (J, *higher))


class CellBasis(NamedTuple):
    """A space's basis in one cell. An item with two cells has the `nodes` of both in turn."""

    table: Table
    frame: Frame
    turn: Turn | None = None
    nodes: slice = slice(None)

    def read(self, quantity: str, values: AnyArray) -> Float[Array, "#point ..."]:
        local = values if self.nodes == slice(None) else values[self.nodes]
        if self.table.mapping == Mapping.IDENTITY and quantity == "value":
            return self.table.value(local)
        if self.table.mapping == Mapping.IDENTITY and quantity == "grad":
            return self.table.gradient(local, self.frame.inverse)
        reference, flat = self.reference(quantity), local.reshape(len(local), -1)
        if self.turn is not None:
            flat = self.turn(flat)
        elif self.table.has_constants:
            reference, flat = reference[:, 1:], flat[1:] - flat[:1]
        push = functools.partial(pushed, self.table.mapping, quantity)
        found = over_points(push, einsum("qnr,nc->qcr", reference, flat), self.frame)
        return found.reshape(len(found), *local.shape[1:], *found.shape[2:])

    def reference(self, quantity: str) -> Float[AnyArray, "#point node number"]:
        """The reference numbers of each basis function, before it is turned."""
        slopes = self.table.gradients
        if quantity == "div":
            return total(slopes[..., k, k, None] for k in range(slopes.shape[-1]))
        if quantity == "curl":
            i, j = _CURL[slopes.shape[-1]]
            return slopes[..., i, j] - slopes[..., j, i]
        every = self.table.values, slopes, *self.table.higher
        parts = [every[order] for order in _orders(self.table.mapping, quantity, self.frame)]
        xp, count = namespace(parts), max(map(len, parts))
        flat = [x.reshape(*x.shape[:2], -1) for x in parts]
        if len(flat) == 1:
            return flat[0]
        return xp.concatenate([xp.broadcast_to(x, (count, *x.shape[1:])) for x in flat], axis=2)


def _orders(mapping: Mapping, quantity: str, frame: Frame) -> range:
    """The reference derivatives in a quantity. Where the map bends, lower ones enter too."""
    order, bends = ORDERS[quantity], len(frame.derivatives) > 1
    return range(min(order, mapping == Mapping.IDENTITY) if bends else order, order + 1)


def pushed(
    mapping: Mapping, quantity: str, numbers: Float[Array, "component number"], frame: Frame
) -> Float[Array, "component ..."]:
    """The quantity at one point."""
    J, ref = frame.derivatives[0], len(frame.inverse)
    if quantity in _OWN[mapping]:
        measure = small.length(orientation := small.orientation(J))
        if quantity == "div":
            return numbers[:, 0] / measure
        if ref == 3:
            return matmul(numbers, J.T / orientation[0])
        curl = numbers * (orientation / measure / measure)[None]  # On a surface, along its normal.
        return curl if len(J) == 3 else curl[:, 0]
    orders, vector = _orders(mapping, quantity, frame), mapping != Mapping.IDENTITY
    shapes = [(len(numbers), *[ref] * (vector + order)) for order in orders]
    if len(orders) > 1:
        ends = list(itertools.accumulate(math.prod(shape[1:]) for shape in shapes))[:-1]
        parts = [x.reshape(shape) for x, shape in zip(jnp.split(numbers, ends, 1), shapes)]
        if vector:
            return _through_a_bend(mapping, dict(zip(orders, parts)), frame)
        # Of the second derivative along a curved line, the gradient accounts for the curve's.
        found = parts[1] - einsum(
            "cd,drs->crs", matmul(parts[0], frame.inverse), frame.derivatives[1]
        )
    else:
        found = numbers.reshape(shapes[0])
    if vector:
        found = jnp.tensordot(found, _piola(mapping, J, frame.inverse), (1, 0), precision="highest")
    for _ in range(orders[-1]):
        found = jnp.tensordot(found, frame.inverse, (1, 0), precision="highest")
    return found


def _piola(mapping: Mapping, J: AnyArray, inverse: AnyArray) -> Float[AnyArray, "ref dim"]:
    return inverse if mapping == Mapping.COVARIANT else J.T / small.length(small.orientation(J))


def pulled_back(
    mapping: Mapping, vectors: Float[Array, "component dim"], frame: Frame
) -> Float[Array, "component ref"]:
    """The reference value of a vector at one point."""
    J = frame.derivatives[0]
    if mapping == Mapping.COVARIANT:
        return matmul(vectors, J)
    return matmul(vectors, frame.inverse.T * small.length(small.orientation(J)))


def _through_a_bend(mapping: Mapping, numbers: dict[int, Array], frame: Frame) -> Array:
    """The chain rule, as JAX applies it to the Taylor polynomials of a vector and of the map."""
    size = lax.stop_gradient(jnp.abs(frame.derivatives[0]).max())  # Its powers could overflow.
    slopes, ref = {k: x / size for k, x in enumerate(frame.derivatives)}, len(frame.inverse)

    def value(step: Array) -> Array:
        J = _taylor(slopes, step)
        return matmul(_taylor(numbers, step), _piola(mapping, J, small.inverse(J)))

    def gradient(of: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda step: matmul(jax.jacfwd(of)(step), small.inverse(_taylor(slopes, step)))

    found: Callable[[Array], Array] = value
    power = 1 if mapping == Mapping.COVARIANT else ref - 1
    for _ in range(max(numbers)):
        found = gradient(found)
    result = found(jnp.zeros(ref))
    for _ in range(power + max(numbers)):
        result /= size
    return result


def _taylor(derivatives: abc.Mapping[int, AnyArray], step: Array) -> Array:
    def term(order: int, x: Array) -> Array:
        for k in range(order):
            x = matmul(x, step / (k + 1))
        return x

    return total(itertools.starmap(term, derivatives.items()))


def over_points(function: Callable[..., T], *arguments: object) -> T:
    """`vmap`, where an array of length one is the same at every point. So may the result be."""
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*arrays: Array) -> T:
        return function(*jax.tree.unflatten(structure, arrays))

    given = [jnp.asarray(x if len(x) > 1 else x[0]) for x in leaves]
    if all(len(x) == 1 for x in leaves):
        return jax.tree.map(lambda x: x[None], flat(*given))
    return jax.vmap(flat, [0 if len(x) > 1 else None for x in leaves])(*given)
