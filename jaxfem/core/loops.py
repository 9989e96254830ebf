"""Loops over many small problems: one traced body, batched, in chunks that bound memory."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxfem.core.arrays import AnyArray, add_at, slice_at, take
from jaxfem.core.control import team_size, vary_alike
from jaxfem.core.devices import by_platform
from jaxfem.core.lanes import run_on_lanes
from jaxfem.core.program import stage
from jaxfem.core.scalars import Unsuitable, run_on_columns, unknown_numbers

_MANY = 20_000  # Items from which columns repay their longer compilation.
_SEVERAL = 2000  # Items from which storing intermediate results does.
# The numbers in one intermediate array of a chunk. A CPU's stay near its cache, and elsewhere
# chunks only bound the memory.
_CHUNK, _DEVICE_CHUNK = 2**22, 2**27

T = TypeVar("T")
# The segment that each term is added to, with items on the last axis, and the number of segments.
Target = tuple[Int[AnyArray, "... item"], int]


class Gathered(NamedTuple):
    """`values[indices]`, read in whichever layout suits the loop."""

    values: AnyArray
    indices: AnyArray


def map_items(function: Callable[..., T], *data: object) -> T:
    """`vmap`, without the tiny matrix products and reductions that XLA runs so slowly.

    On many items a short function becomes plain arithmetic on columns. Otherwise its arrays
    gain a last axis for the items.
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
    if any(step.has_effects for step in staged.program.steps):
        return jax.vmap(staged.__call__)(
            *(take(*x) if isinstance(x, Gathered) else x for x in leaves)
        )
    arrays = [_lanes(x) if isinstance(x, Gathered) else jnp.moveaxis(x, 0, -1) for x in leaves]
    results = run_on_lanes(staged, arrays, settle=shapes[0][0] >= _SEVERAL)
    return jax.tree.unflatten(staged.structure, [jnp.moveaxis(x, -1, 0) for x in results])


def _lanes(x: Gathered) -> Array:
    return jnp.moveaxis(take(x.values, x.indices.T), 1, -1)


def _column(x: Gathered | Array, index: tuple[int, ...]) -> Array:
    if isinstance(x, Gathered):
        return take(jnp.asarray(x.values)[:, *index[1:]], x.indices[:, index[0]])
    return x[:, *index]


def scatter_sum(
    compute: Callable[[T], Sequence[AnyArray]],
    data: T,
    targets: Sequence[Target],
    cost: int,
    onto: Sequence[AnyArray] | None = None,
) -> list[Array]:
    """Sum each result of `compute(data)` into the segments of its `(indices, size)` target.

    Items are on the first axis of `data` and of the results, and on the last of the indices. One
    item needs `cost` numbers of working memory. An index of `size` drops its term. The sums start
    from `onto`, or from zero.
    """
    count = targets[0][0].shape[-1]
    sizes = _CHUNK // team_size(), _DEVICE_CHUNK  # A CPU's devices share its cache.
    many, few = (-(-count // max(1, size // cost)) for size in sizes)
    summed = functools.partial(_sum_in_chunks, compute, data, targets, onto)
    if many == few:
        return summed(many)
    return by_platform(cpu=lambda: summed(many), default=lambda: summed(few))


def _sum_in_chunks(
    compute: Callable[[T], Sequence[AnyArray]],
    data: T,
    targets: Sequence[Target],
    onto: Sequence[AnyArray] | None,
    chunks: int,
) -> list[Array]:
    count = targets[0][0].shape[-1]

    def flat(terms: AnyArray, at: AnyArray) -> Array:
        return jnp.moveaxis(terms, 0, at.ndim - 1).reshape(-1, *terms.shape[at.ndim :])

    def origins(results: Sequence[AnyArray]) -> list[Array]:
        if onto is not None:
            return list(map(jnp.asarray, onto))
        return [
            jnp.zeros((n, *x.shape[at.ndim :]), x.dtype) for x, (at, n) in zip(results, targets)
        ]

    if chunks <= 1:
        results = compute(data)
        return [
            add_at(sums, at.ravel(), flat(terms, at))
            for sums, terms, (at, _) in zip(origins(results), results, targets)
        ]
    length = -(-count // chunks)
    columns = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), data)

    def window(x: AnyArray, start: Array) -> Array:
        return slice_at(x, start, length, x.ndim - 1)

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
    first = origins(chunk.eval_shape(starts[0]))
    return lax.scan(add, vary_alike(first, data, [at for at, _ in targets]), starts)[0]
