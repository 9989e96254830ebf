"""A program run on many items at once, with the items on the last axis.

`vmap` puts them first. XLA's innermost loops then run over a few components, and cannot use vector
instructions. The operations here only gain an axis, and any other is left to `vmap`.
"""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfem.core.arrays import AnyArray, is_float, total
from jaxfem.core.control import vary_alike
from jaxfem.core.fences import settled
from jaxfem.core.program import Program, Staged, Step
from jaxfem.core.scalars import ELEMENTWISE, MOVES
from jaxfem.core.sealing import sealed
from jaxfem.core.trees import as_tuple

_SHORT = 4  # Sums of up to this many terms are written out.
_COSTLY = 12  # Operations that are not worth repeating.
_IN_ALL = 144  # Nor are fewer, if all their repeats come to more, as in the inverse of a 3 × 3.


class Lanes(NamedTuple):
    """A value that differs between the items."""

    array: Array
    cost: int = 1  # The operations for each of its numbers, since values were last stored.


Operand = Lanes | AnyArray


def run_on_lanes(staged: Staged, inputs: Sequence[Array], settle: bool) -> list[Array]:
    """Inputs and outputs have the items last. With `settle`, what is costly is computed once.

    The program must have no effects.
    """
    count, program = inputs[0].shape[-1], staged.program
    repeated = _read_repeatedly(program) if settle else {}

    def stored(slot: int, x: Operand) -> Operand:
        if isinstance(x, Lanes) and x.cost > repeated.get(slot, math.inf):
            return Lanes(settled(x.array))
        return x

    values = {k: stored(k, Lanes(x, _COSTLY + 1)) for k, x in enumerate(inputs)}
    values.update([*program.literals.items(), *zip(program.number_slots, staged.numbers)])
    for step in program.steps:
        operands = [values[slot] for slot in step.inputs]
        cost = _cost(step, operands, program)
        for slot, x in zip(step.outputs, _apply(step, operands, count)):
            values[slot] = stored(slot, Lanes(x.array, cost) if isinstance(x, Lanes) else x)
    return [_spread(values[slot], count) for slot in program.outputs]


def _cost(step: Step, operands: list[Operand], program: Program) -> int:
    name, types = step.primitive.name, program.types
    each = sum(x.cost for x in operands if isinstance(x, Lanes)) + (name not in MOVES)
    if name == "reduce_sum":
        return each * math.prod(types[step.inputs[0]].shape[axis] for axis in step.params["axes"])
    if name == "dot_general":  # A product of matrices is stored anyway.
        terms = math.prod(
            types[step.inputs[0]].shape[axis] for axis in step.params["dimension_numbers"][0][0]
        )
        return each * terms if terms <= _SHORT else 1
    return each


def _read_repeatedly(program: Program) -> dict[int, int]:
    """The slots that XLA would compute often or in a bad order, and the cost that each may have."""
    uses, found = collections.Counter[int](), dict.fromkeys(program.outputs, 2)
    for step in program.steps:
        for slot in step.inputs:
            grows = any(program.types[k].size > program.types[slot].size for k in step.outputs)
            uses[slot] += 1 + grows
    return {slot: min(_COSTLY, _IN_ALL // n) for slot, n in uses.items() if n > 1} | found


def _spread(x: Operand, count: int) -> Array:
    if isinstance(x, Lanes):
        return x.array
    return lax.broadcast_in_dim(x, (*np.shape(x), count), range(np.ndim(x)))


def _apply(step: Step, operands: list[Operand], count: int) -> Sequence[Operand]:
    def plainly(*arrays: AnyArray) -> list[Array]:
        fitted = step.fit(list(arrays))
        return sealed(step.apply, fitted) if step.needs_seal else step.apply(*fitted)

    arrays, axes = list(map(_array, operands)), _axes(operands)
    if not any(axes):
        return plainly(*arrays)
    found = _by_rule(step, operands, count)
    if found is None:
        found = jax.vmap(plainly, axes, -1, axis_size=count)(*arrays)
    return list(map(Lanes, as_tuple(found)))


def _array(x: Operand) -> AnyArray:
    return x.array if isinstance(x, Lanes) else x


def _axes(operands: Sequence[Operand]) -> list[int | None]:
    return [-1 if isinstance(x, Lanes) else None for x in operands]


def _by_rule(step: Step, operands: list[Operand], count: int) -> Array | list[Array] | None:
    name = step.primitive.name
    if name == "dot_general":
        return _product(step, operands[0], operands[1], count)
    if name == "pad":
        return _pad(_spread(operands[0], count), operands[1], step.params["padding_config"])
    if name in _RULES:
        return _RULES[name](*vary_alike([_spread(x, count) for x in operands]), **step.params)
    if name in ELEMENTWISE or name in ("add_any", "name"):
        arrays = [_spread(x, count) for x in operands]
        shape = np.broadcast_shapes(*(x.shape for x in arrays))
        return step.apply(*vary_alike([jnp.broadcast_to(x, shape) for x in arrays]))
    return None


def _sum(x: Array, *, axes: Sequence[int], **_: object) -> Array:
    if not all(0 < x.shape[axis] <= _SHORT for axis in axes):
        return lax.reduce_sum(x, axes)
    for axis in sorted(axes, reverse=True):
        x = total(lax.index_in_dim(x, i, axis, keepdims=False) for i in range(x.shape[axis]))
    return x


def _product(step: Step, a: Operand, b: Operand, count: int) -> Array | None:
    """A short one is written out, and a long one with a table is one product of matrices."""
    arrays, numbers = [_array(a), _array(b)], step.params["dimension_numbers"]
    if not all(is_float(x) and x.dtype == step.params["preferred_element_type"] for x in arrays):
        return None
    summed, batch = numbers
    ranks = [np.ndim(_array(x)) - isinstance(x, Lanes) for x in (a, b)]
    free = [[n for n in range(ranks[k]) if n not in (*summed[k], *batch[k])] for k in (0, 1)]
    if 0 < math.prod(arrays[0].shape[axis] for axis in summed[0]) <= _SHORT:
        orders = [(*summed[k], *batch[k], *free[k], ranks[k]) for k in (0, 1)]
        left, right = (lax.transpose(_spread(x, count), order) for x, order in zip((a, b), orders))
        return _written_out(left, right, len(summed[0]), len(batch[0]))
    if batch[0] or all(_axes([a, b])):
        multiply = functools.partial(
            lax.dot_general, dimension_numbers=numbers, precision="highest"
        )
        return jax.vmap(multiply, _axes([a, b]), -1)(*vary_alike(arrays))
    k = int(isinstance(b, Lanes))
    table = lax.transpose(arrays[1 - k], (*free[1 - k], *summed[1 - k]))
    x = settled(lax.transpose(arrays[k], (*summed[k], *free[k], ranks[k])))
    y = jnp.tensordot(table, x, len(summed[0]), precision="highest")
    return y if k else jnp.moveaxis(y, range(len(free[1])), range(len(free[0]), y.ndim - 1))


def _written_out(a: Array, b: Array, summed: int, shared: int) -> Array:
    """The axes of each factor are: those that are summed, those shared, its own, and the items."""
    shape, first = (*a.shape[summed:-1], *b.shape[summed + shared :]), a.ndim - summed - 1
    places = [*range(first), len(shape) - 1], [*range(shared), *range(first, len(shape))]

    def factor(x: Array, axes: list[int], index: tuple[int, ...]) -> Array:
        for i in index:
            x = lax.index_in_dim(x, i, keepdims=False)
        return lax.broadcast_in_dim(x, shape, axes)

    return total(
        factor(a, places[0], index) * factor(b, places[1], index)
        for index in np.ndindex(a.shape[:summed])
    )


def _broadcast(
    x: Array, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: object
) -> Array:
    return lax.broadcast_in_dim(x, (*shape, x.shape[-1]), (*broadcast_dimensions, len(shape)))


def _reshape(
    x: Array, *, new_sizes: Sequence[int], dimensions: Sequence[int] | None, **_: object
) -> Array:
    order = None if dimensions is None else (*dimensions, x.ndim - 1)
    return lax.reshape(x, (*new_sizes, x.shape[-1]), order)


def _slice(
    x: Array,
    *,
    start_indices: Sequence[int],
    limit_indices: Sequence[int],
    strides: Sequence[int] | None,
) -> Array:
    return lax.slice(
        x, (*start_indices, 0), (*limit_indices, x.shape[-1]), strides and (*strides, 1)
    )


def _pad(x: Array, fill: Operand, padding_config: Sequence[tuple[int, int, int]]) -> Array | None:
    """The derivative of an index is a pad, and runs many times as fast as a choice."""
    if isinstance(fill, Lanes):
        return None
    if any(any(pads) and (n != 1 or min(pads) < 0) for n, pads in zip(x.shape, padding_config)):
        return lax.pad(x, fill, (*padding_config, (0, 0, 0)))
    inside = np.pad(np.ones(x.shape[:-1], bool), [pads[:2] for pads in padding_config] or 0)
    return jnp.where(inside[..., None], x, fill)


_RULES: dict[str, Callable[..., Array | list[Array] | None]] = {
    "reduce_sum": _sum,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "transpose": lambda x, permutation: lax.transpose(x, (*permutation, x.ndim - 1)),
    "squeeze": lambda x, dimensions: lax.squeeze(x, dimensions),
    "concatenate": lambda *xs, dimension: lax.concatenate(xs, dimension),
    "stack": lambda *xs, axis: jnp.stack(xs, axis),
    "unstack": lambda x, axis: list(jnp.unstack(x, axis=axis)),
    "split": lambda x, sizes, axis: list(lax.split(x, sizes, axis)),
}
