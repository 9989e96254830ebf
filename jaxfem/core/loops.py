"""Loops over many small problems: one traced body, batched, in chunks that bound memory."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfem.core.arrays import total
from jaxfem.core.compiled import vary_alike
from jaxfem.core.program import stage

_SHORT = 4  # Sums of up to this many terms are written out.
_CHUNK = 2**22  # The numbers in one intermediate array of a chunk.


def map_items(function: Callable[..., Any], *data: Any) -> Any:
    """`vmap`, with the function's short sums written out.

    XLA fuses written-out sums into one loop over the items. As a batch of tiny matrix products
    or reductions, the same work takes several times as long.
    """
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), data)
    staged = stage(function, *one)
    rules = {"reduce_sum": _short_sum, "dot_general": _short_product}
    return jax.vmap(lambda *item: staged(*item, rules=rules))(*data)


def _short_sum(x: Any, *, axes: Sequence[int], **_: Any) -> Array | None:
    if not all(0 < np.shape(x)[axis] <= _SHORT for axis in axes):
        return None
    for axis in sorted(axes, reverse=True):
        x = total(lax.index_in_dim(x, i, axis, keepdims=False) for i in range(x.shape[axis]))
    return x


def _short_product(a: Any, b: Any, *, dimension_numbers: Any, **_: Any) -> Array | None:
    if a.dtype != b.dtype:
        return None
    summed, batch = dimension_numbers
    sizes = [a.shape[axis] for axis in summed[0]]
    if not 0 < math.prod(sizes) <= _SHORT:
        return lax.dot_general(a, b, dimension_numbers, precision="highest")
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

    return total(lax.mul(factor(0, index), factor(1, index)) for index in np.ndindex(*sizes))


def scatter_sum(
    compute: Callable[[Any], Sequence[Array]],
    data: Any,
    targets: Sequence[tuple[Array, int]],
    cost: int,
) -> list[Array]:
    """Sum each result of `compute(data)` into the segments of its `(indices, size)` target.

    `data` and the indices have one row for each item, and one item needs `cost` numbers of
    working memory. An index of `size` drops its term.
    """
    count = len(targets[0][0])
    chunks = -(-count // max(1, _CHUNK // cost))
    if chunks <= 1:
        return [
            jax.ops.segment_sum(terms.reshape(-1, *terms.shape[at.ndim :]), at.ravel(), size)
            for terms, (at, size) in zip(compute(data), targets)
        ]
    length = -(-count // chunks)

    def add(sums: list[Array], start: Array) -> tuple[list[Array], None]:
        # The last chunk slides back to fit, and drops the items that it sees again.
        rows = lambda x: lax.dynamic_slice_in_dim(x, start, length)
        again = jnp.minimum(start, count - length) + jnp.arange(length) < start
        new = []
        for old, terms, (at, size) in zip(sums, compute(jax.tree.map(rows, data)), targets):
            index = jnp.where(again.reshape(-1, *[1] * (at.ndim - 1)), size, rows(at))
            new.append(old.at[index].add(terms, mode="drop", wrap_negative_indices=False))
        return new, None

    shapes = jax.eval_shape(compute, data)
    zeros = [jnp.zeros((n, *s.shape[at.ndim :]), s.dtype) for s, (at, n) in zip(shapes, targets)]
    starts = length * jnp.arange(chunks, dtype=jnp.int32)
    return lax.scan(add, vary_alike(zeros, data, [at for at, _ in targets]), starts)[0]
