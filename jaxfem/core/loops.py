"""Loops over many small problems: one traced body, batched, in chunks that bound memory."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxfem.core.arrays import AnyArray, add_at, is_float, segment_sum, take, total
from jaxfem.core.control import vary_alike
from jaxfem.core.program import Rules, Step, stage
from jaxfem.core.scalars import Unsuitable, run_on_columns, unknown_numbers

_MANY = 20_000  # Items from which columns repay their longer compilation.
_SHORT = 4  # Sums of up to this many terms are written out.
_CHUNK = 2**22  # The numbers in one intermediate array of a chunk.

T = TypeVar("T")
# The segment that each term is added to, with items on the last axis, and the number of segments.
Target = tuple[Int[np.ndarray, "... item"], int]


class Gathered(NamedTuple):
    """`values[indices]`, read in whichever layout suits the loop."""

    values: AnyArray
    indices: AnyArray


def map_items(function: Callable[..., T], *data: object) -> T:
    """`vmap`, without the tiny matrix products and reductions that XLA runs so slowly.

    On many items a short function becomes plain arithmetic on columns. Otherwise it is batched
    by `vmap`, with its short sums written out.
    """
    leaves, structure = jax.tree.flatten(data, lambda x: isinstance(x, Gathered))
    shapes = [
        (*x.indices.shape, *x.values.shape[1:]) if isinstance(x, Gathered) else x.shape
        for x in leaves
    ]
    specs = [
        jax.ShapeDtypeStruct(shape[1:], getattr(x, "values", x).dtype)
        for x, shape in zip(leaves, shapes)
    ]
    staged = stage(function, *jax.tree.unflatten(structure, specs))
    if shapes[0][0] >= _MANY:
        with contextlib.suppress(Unsuitable):
            inputs = [
                unknown_numbers(spec.shape, functools.partial(_column, x))
                for x, spec in zip(leaves, specs)
            ]
            return jax.tree.unflatten(
                staged.structure, run_on_columns(staged, inputs, shapes[0][0])
            )
    rules: Rules = {"reduce_sum": _short_sum, "dot_general": _short_product}
    arrays = [take(*x) if isinstance(x, Gathered) else x for x in leaves]
    return jax.vmap(lambda *item: staged(*item, rules=rules))(*arrays)


def _column(x: Gathered | Array, index: tuple[int, ...]) -> Array:
    if isinstance(x, Gathered):
        return take(jnp.asarray(x.values)[:, *index[1:]], x.indices[:, index[0]])
    return x[:, *index]


def _short_sum(step: Step, x: Array) -> list[Array] | None:
    axes = step.params["axes"]
    if not all(0 < np.shape(x)[axis] <= _SHORT for axis in axes):
        return None
    for axis in sorted(axes, reverse=True):
        x = total(lax.index_in_dim(x, i, axis, keepdims=False) for i in range(x.shape[axis]))
    return [x]


def _short_product(step: Step, a: Array, b: Array) -> list[Array] | None:
    if not is_float(a) or b.dtype != a.dtype or step.params["preferred_element_type"] != a.dtype:
        return None
    summed, batch = dimension_numbers = step.params["dimension_numbers"]
    sizes = [a.shape[axis] for axis in summed[0]]
    if not 0 < math.prod(sizes) <= _SHORT:
        return [lax.dot_general(a, b, dimension_numbers, precision="highest")]
    free = [
        [axis for axis in range(x.ndim) if axis not in (*summed[k], *batch[k])]
        for k, x in enumerate((a, b))
    ]
    result = [(0, axis) for axis in (*batch[0], *free[0])] + [(1, axis) for axis in free[1]]
    shape = [(a, b)[k].shape[axis] for k, axis in result]

    def factor(k: int, index: tuple[int, ...]) -> Array:
        x = lax.transpose((a, b)[k], (*summed[k], *batch[k], *free[k]))
        for i in index:
            x = lax.index_in_dim(x, i, keepdims=False)
        axes = [*range(len(batch[k])), *(result.index((k, axis)) for axis in free[k])]
        return lax.broadcast_in_dim(x, shape, axes)

    return [total(lax.mul(factor(0, index), factor(1, index)) for index in np.ndindex(*sizes))]


def scatter_sum(
    compute: Callable[[T], Sequence[AnyArray]],
    data: T,
    targets: Sequence[Target],
    cost: int,
) -> list[Array]:
    """Sum each result of `compute(data)` into the segments of its `(indices, size)` target.

    Items are on the first axis of `data` and of the results, and on the last of the indices. One
    item needs `cost` numbers of working memory. An index of `size` drops its term.
    """
    count = targets[0][0].shape[-1]
    chunks = -(-count // max(1, _CHUNK // cost))

    def flat(terms: AnyArray, at: AnyArray) -> Array:
        return jnp.moveaxis(terms, 0, at.ndim - 1).reshape(-1, *terms.shape[at.ndim :])

    if chunks <= 1:
        return [
            segment_sum(flat(terms, at), at.ravel(), size)
            for terms, (at, size) in zip(compute(data), targets)
        ]
    length = -(-count // chunks)
    columns = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), data)

    def window(x: AnyArray, start: Array) -> Array:
        return lax.dynamic_slice_in_dim(x, start, length, x.ndim - 1)

    @jax.jit
    def chunk(start: Array) -> Sequence[AnyArray]:
        return compute(jax.tree.map(lambda x: jnp.moveaxis(window(x, start), -1, 0), columns))

    def add(sums: list[Array], start: Array) -> tuple[list[Array], None]:
        # The last chunk slides back to fit, and drops the items that it sees again.
        again = jnp.minimum(start, count - length) + jnp.arange(length) < start
        new = []
        for old, terms, (at, size) in zip(sums, chunk(start), targets):
            index = jnp.where(jnp.expand_dims(again, range(at.ndim - 1)), size, window(at, start))
            new.append(add_at(old, index.ravel(), flat(terms, at)))
        return new, None

    starts = length * jnp.arange(chunks, dtype=jnp.int32)
    shapes = chunk.eval_shape(starts[0])
    zeros = [jnp.zeros((n, *s.shape[at.ndim :]), s.dtype) for s, (at, n) in zip(shapes, targets)]
    return lax.scan(add, vary_alike(zeros, data, [at for at, _ in targets]), starts)[0]
