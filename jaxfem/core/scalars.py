"""A small program rewritten as arithmetic on single numbers, to run on a column for each.

Reshapes, slices and stacks vanish, zeros and ones in tables fold away, and repeated terms are
shared. What is left is element-wise on long vectors, which every back end runs at full speed.
Only the operations that are listed here, on the types that are listed here, are rewritten.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Union, cast

import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

from jaxfem.core.arrays import AnyArray, float_dtype, is_traced
from jaxfem.core.control import vary_alike
from jaxfem.core.fences import settled
from jaxfem.core.program import Rules, Staged, Step

Column = AnyArray | np.number  # A value for each item, or one for all.
Scalar = Union["Number", np.number]
AxisPair = tuple[Sequence[int], Sequence[int]]
_LONGEST = 320  # Operations. XLA repeats them for each output, so a longer program gains nothing.
_CLOCK = itertools.count()
_FOLDED: dict[str, Callable[..., Column]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "eq": operator.eq,
    "ge": operator.ge,
}
ELEMENTWISE = frozenset(
    """add sub mul div neg abs sign max min exp log log1p sqrt rsqrt sin cos tanh logistic pow
    integer_pow square eq ne lt le gt ge select_n convert_element_type""".split()  # noqa: SIM905
)


class Unsuitable(Exception):
    """The program is too long, or uses an operation that has no rule here."""


class Number:
    """One unknown number: `compute` applied to others."""

    def __init__(self, compute: Callable[..., Column], operands: Sequence[Scalar] = ()) -> None:
        self.compute, self.operands, self.age = compute, operands, next(_CLOCK)


_OPAQUE_ZERO = Number(lambda: np.zeros((), float_dtype()))


def _marked_product(step: Step, *factors: Array) -> list[Array]:
    return step.apply(*(checkpoint_name(factor, "factor") for factor in factors))


# Run with these rules, a user's code keeps the NaN of 0 × NaN: no zero among its factors folds.
KEEP_ZEROS: Rules = dict.fromkeys(("mul", "dot_general"), _marked_product)


def unknown_numbers(
    shape: tuple[int, ...], read: Callable[[tuple[int, ...]], Column]
) -> np.ndarray:
    """An array of unknown numbers, each read by its index when it is needed."""
    array = np.empty(shape, object)
    for index in np.ndindex(shape):
        array[index] = Number(lambda index=index: read(index))
    return array


def run_on_columns(staged: Staged, inputs: Sequence[np.ndarray], count: int) -> list[Array]:
    """Each output with a leading axis of `count` items, from `numbers` that read columns."""
    program, rewriter = staged.program, _Rewriter()
    types = [program.types[slot] for slot in program.live]
    known = (float_dtype(), bool, np.int32, np.int64)
    if any(t.dtype not in known or 0 in t.shape for t in types):
        raise Unsuitable
    values = dict(enumerate(inputs))
    for slot, value in [*program.literals.items(), *zip(program.number_slots, staged.numbers)]:
        if slot not in program.live:
            continue
        if np.size(value) > _LONGEST:
            raise Unsuitable
        values[slot] = (
            unknown_numbers(value.shape, value.__getitem__) if is_traced(value) else _known(value)
        )
    for step in program.steps:
        results = rewriter.apply(step, [values[slot] for slot in step.inputs])
        results = results if isinstance(results, list) else [results]
        values.update(zip(step.outputs, (np.asarray(r, object) for r in results)))
    outputs = [values[slot] for slot in program.outputs]

    columns: dict[Number, Column] = {}

    def column(x: Scalar) -> Column:
        return columns[x] if isinstance(x, Number) else x

    for number in _needed_by([x for o in outputs for x in o.flat]):
        columns[number] = number.compute(*map(column, number.operands))
    stacked = (
        jnp.concatenate([jnp.broadcast_to(column(x), count) for x in o.flat]) for o in outputs
    )
    return [
        jnp.moveaxis(settled(x).reshape(*o.shape, count), -1, 0) for x, o in zip(stacked, outputs)
    ]


def _needed_by(results: Sequence[Scalar]) -> list[Number]:
    """The numbers that the results depend on, each after its own operands."""
    needed: set[Number] = set()
    waiting = list(results)
    while waiting:
        if isinstance(number := waiting.pop(), Number) and number not in needed:
            needed.add(number)
            waiting += number.operands
    if len(needed) > _LONGEST:
        raise Unsuitable
    return sorted(needed, key=lambda number: number.age)


def _known(value: AnyArray) -> np.ndarray:
    """NumPy scalars in an array of objects, where they keep their type."""
    array = np.empty(np.size(value), object)
    array[:] = list(np.ravel(value))
    return array.reshape(np.shape(value))


def _is(x: Scalar, value: int) -> bool:
    return not isinstance(x, Number) and x == value


def _hide_zero(x: Scalar) -> Scalar:
    return _OPAQUE_ZERO if isinstance(x, np.floating) and x == 0 else x


class _Rewriter:
    def __init__(self) -> None:
        self.seen: dict[Hashable, Number] = {}

    def scalar(
        self,
        name: str,
        compute: Callable[..., Column],
        key: tuple[tuple[str, Hashable], ...],
        *operands: Scalar,
    ) -> Scalar:
        a, b = operands[0], operands[-1]
        if name in _FOLDED and not any(isinstance(x, Number) for x in operands):
            return cast(np.number, _FOLDED[name](*operands))
        if name == "convert_element_type" and not isinstance(a, Number):
            return cast(np.dtype, dict(key)["new_dtype"]).type(a)
        if name == "select_n" and not isinstance(a, Number):
            return operands[1 + int(a)]
        if name == "mul" and (_is(a, 0) or _is(b, 1)):
            return a
        if name == "mul" and (_is(b, 0) or _is(a, 1)):
            return b
        if name in ("add", "sub") and _is(b, 0):
            return a
        if name == "add" and _is(a, 0):
            return b
        if len(self.seen) > 20 * _LONGEST:
            raise Unsuitable
        # As keys, 1, 1.0 and True are equal, and so are 0.0 and −0.0.
        distinct = [x if isinstance(x, Number) else repr(x) for x in operands]
        identity = frozenset(distinct) if name in ("add", "mul") else tuple(distinct)
        return self.seen.setdefault((name, key, identity), Number(compute, operands))

    def sum(self, terms: Sequence[Scalar]) -> Scalar:
        result = terms[0]
        for term in terms[1:]:
            result = self.scalar("add", operator.add, (), result, term)
        return result

    def apply(self, step: Step, operands: list[np.ndarray]) -> np.ndarray | list[np.ndarray]:
        name, params = step.primitive.name.replace("add_any", "add"), step.params
        if name == "name":
            return np.frompyfunc(_hide_zero, 1, 1)(operands[0])
        if name in ELEMENTWISE:

            def compute(*xs: Column) -> Column:
                return step.primitive.bind(*vary_alike(jnp.broadcast_arrays(*xs)), **params)

            key = () if name in _FOLDED else tuple(params.items())
            one = functools.partial(self.scalar, name, _FOLDED.get(name, compute), key)
            result = np.empty(np.broadcast_shapes(*(x.shape for x in operands)), object)
            result.flat[:] = [
                one(*xs) for xs in zip(*(x.flat for x in np.broadcast_arrays(*operands)))
            ]
            return result
        if name == "reduce_sum":
            x = np.moveaxis(operands[0], params["axes"], range(len(params["axes"])))
            return self.sum_leading(x, len(params["axes"]))
        if name == "dot_general":
            return self.product(operands[0], operands[1], *params["dimension_numbers"])
        if name not in MOVES:
            raise Unsuitable
        return MOVES[name](*operands, **params)

    def sum_leading(self, x: np.ndarray, axes: int) -> np.ndarray:
        result = np.empty(x.shape[axes:], object)
        result.flat[:] = [self.sum(terms) for terms in x.reshape(-1, result.size).T]
        return result

    def product(
        self, a: np.ndarray, b: np.ndarray, summed: AxisPair, batch: AxisPair
    ) -> np.ndarray:
        left, right = paired_factors(a, b, summed, batch)
        if left.size > 20 * _LONGEST:
            raise Unsuitable
        terms = np.empty(left.shape, object)
        terms.flat[:] = [
            self.scalar("mul", operator.mul, (), *xs) for xs in zip(left.flat, right.flat)
        ]
        return self.sum_leading(terms, len(summed[0]))


def paired_factors(
    a: np.ndarray, b: np.ndarray, summed: AxisPair, batch: AxisPair
) -> tuple[np.ndarray, ...]:
    """Views of one shape, whose product is that of `dot_general` with the summed axes in front."""
    front = len(summed[0]) + len(batch[0])
    a, b = (np.moveaxis(x, (*summed[k], *batch[k]), range(front)) for k, x in enumerate((a, b)))
    left = a.reshape(*a.shape, *[1] * (b.ndim - front))
    right = b.reshape(*b.shape[:front], *[1] * (a.ndim - front), *b.shape[front:])
    return np.broadcast_arrays(left, right)


def _broadcast(
    x: np.ndarray, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: object
) -> np.ndarray:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new), shape)


def _slice(
    x: np.ndarray,
    *,
    start_indices: Sequence[int],
    limit_indices: Sequence[int],
    strides: Sequence[int] | None,
) -> np.ndarray:
    return (
        x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))] if x.ndim else x
    )


def _pad(
    x: np.ndarray, fill: np.ndarray, *, padding_config: Sequence[tuple[int, int, int]]
) -> np.ndarray:
    if any(low < 0 or high < 0 or inner for low, high, inner in padding_config):
        raise Unsuitable
    result = np.empty(
        [low + n + high for n, (low, high, _) in zip(x.shape, padding_config)], object
    )
    result.flat[:] = [fill[()]]
    result[tuple(slice(low, low + n) for n, (low, _, _) in zip(x.shape, padding_config))] = x
    return result


# Operations that only move numbers about.
MOVES: dict[str, Callable[..., np.ndarray | list[np.ndarray]]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "pad": _pad,
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "iota": lambda dtype, shape, dimension, **_: _known(np.indices(shape, dtype)[dimension]),
}
