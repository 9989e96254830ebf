"""The one assembler. Element vectors and matrices are derivatives of a cell's integral."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfem.core import compiled, map_items, scatter_sum, vary_everywhere
from jaxfem.forms.integral import Cell, Integral, Values

Shapes = Sequence[tuple[int, ...]]
# For each field: its nodal values or, if it is left open, None.
Given = Sequence[Values | None]


def _cost(integral: Integral, shapes: Shapes) -> tuple[int, int]:
    """A field's local unknowns, and the numbers in its values and gradients over one item."""
    sizes = [math.prod(shape[1:]) for shape in shapes]
    dofs = sum(basis.nodes.shape[1] * size for basis, size in zip(integral.bases[-1], sizes))
    return dofs, len(integral.weights) * sum(sizes) * integral.points.shape[1]


def _zeros(integral: Integral, field: int, shapes: Shapes) -> Values:
    bases = integral.bases[field]
    sizes = [(len(basis.columns), *shape[1:]) for basis, shape in zip(bases, shapes)]
    return vary_everywhere(tuple(map(jnp.zeros, sizes)))


def _put(local: Sequence[Any], field: int, values: Values) -> list[Any]:
    result = list(local)
    result[field] = values
    return result


def total_integral(integral: Integral, given: Given) -> Float[Array, ""]:
    return item_integrals(integral, given).sum()


def item_integrals(integral: Integral, given: Given) -> Float[Array, " item"]:
    on_cell = lambda *data: integral.on_cell(*data[:-1])(*data[-1])
    return map_items(on_cell, *integral.gather(integral.cells(), given))


def element_vectors(
    integral: Integral, given: Given, field: int, shapes: Shapes, cells: Cell
) -> Values:
    """For each space of the open field, an array of shape (item, node, *shape)."""

    def vector(*data: Any) -> Values:
        value = integral.on_cell(*data[:-1])
        return jax.grad(lambda v: value(*_put(data[-1], field, v)))(_zeros(integral, field, shapes))

    return map_items(vector, *integral.gather(cells, given))


@compiled
def vector(integral: Integral, given: Given, field: int, shapes: Shapes) -> Values:
    """The element vectors, summed into arrays of the given shapes."""
    compute = lambda cells: element_vectors(integral, given, field, shapes, cells)
    targets = [(basis.columns, shape[0]) for basis, shape in zip(integral.bases[field], shapes)]
    return tuple(scatter_sum(compute, integral.cells(), targets, _cost(integral, shapes)[1]))


def element_matrices(
    integral: Integral,
    given: Given,
    fields: tuple[int, int],
    shapes: tuple[Shapes, Shapes],
    cells: Cell,
) -> Float[Array, "item test trial"]:
    """The second derivative in the (trial, test) fields. A given trial field is linearised at."""
    flat: Callable[[Values], Array] = lambda values: jnp.concatenate([v.ravel() for v in values])

    def matrix(*data: Any) -> Array:
        value, local = integral.on_cell(*data[:-1]), data[-1]
        trial, test = (_zeros(integral, *pair) for pair in zip(fields, shapes))
        trial = local[fields[0]] or trial
        ends = [sum(v.size for v in trial[: k + 1]) for k in range(len(trial) - 1)]

        def residual(dofs: Array) -> Array:
            u = tuple(part.reshape(v.shape) for part, v in zip(jnp.split(dofs, ends), trial))
            tested = lambda v: value(*_put(_put(local, fields[0], u), fields[1], v))
            return flat(jax.grad(tested)(test))

        return jax.jacfwd(residual)(flat(trial))

    return map_items(matrix, *integral.gather(cells, given))


def matrix(
    integral: Integral,
    given: Given,
    fields: tuple[int, int],
    shapes: tuple[Shapes, Shapes],
    targets: Sequence[tuple[Array, int]],
    arrange: Callable[[Array], Sequence[Array]],
) -> list[Array]:
    """The element matrices, arranged for each `(slots, size)` target and summed into it."""
    compute = lambda cells: arrange(element_matrices(integral, given, fields, shapes, cells))
    dofs, samples = _cost(integral, shapes[1])
    return scatter_sum(compute, integral.cells(), targets, dofs * max(dofs, samples))
