"""A product with a symmetric matrix, whose transpose is the same product.

JAX would turn each of its gathers into a scatter, which is several times as slow.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxfem.core import Axes, define_batching, total, vary_alike, with_some

M = TypeVar("M")
T = TypeVar("T")

# From the arrays of x and of the matrix, and whether it will be differentiated in the latter.
_Flat = Callable[[list[Array], list[Array], bool], list[Array]]


def symmetric_product(multiply: Callable[[M, T, bool], T], A: M, x: T) -> T:
    """`multiply(A, x, False)`. The derivative in A is that of `multiply(A, x, True)`.

    Both are pytrees of arrays, and `multiply` may close over no tracer.
    """
    (vectors, shape), (arrays, structure) = map(jax.tree.flatten, vary_alike((x, A)))

    def flat(vectors: list[Array], arrays: list[Array], in_matrix: bool) -> list[Array]:
        A, x = jax.tree.unflatten(structure, arrays), jax.tree.unflatten(shape, vectors)
        return jax.tree.leaves(multiply(A, x, in_matrix))

    return jax.tree.unflatten(
        shape, _product.bind(*vectors, *arrays, count=len(vectors), flat=flat)
    )


def _run(*operands: Array, count: int, flat: _Flat) -> list[Array]:
    return flat(list(operands[:count]), list(operands[count:]), False)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array], *, count: int, flat: _Flat
) -> tuple[list[Array], list[Array]]:
    x, arrays, changes = list(primals[:count]), primals[count:], []
    if any(type(t) is not ad.Zero for t in tangents[:count]):
        along = vary_alike(list(map(ad.instantiate_zeros, tangents[:count])), x)
        changes.append(_product.bind(*along, *arrays, count=count, flat=flat))
    if moving := [k for k, t in enumerate(tangents[count:]) if type(t) is not ad.Zero]:
        in_matrix = with_some(lambda *arrays: flat(x, list(arrays), True), arrays, moving)
        at, along = ([own[count + k] for k in moving] for own in (primals, tangents))
        # Reverse mode then stores x, and not all that is gathered from it.
        changes.append(jax.jvp(jax.checkpoint(in_matrix, prevent_cse=False), at, along)[1])
    return _product.bind(*primals, count=count, flat=flat), total(changes)


def _transpose(
    cotangents: Sequence[Array], *operands: Array, count: int, flat: _Flat
) -> list[Array | None]:
    arrays = operands[count:]
    x = vary_alike(list(map(ad.instantiate_zeros, cotangents)), arrays)
    results = _product.bind(*x, *arrays, count=count, flat=flat)
    wanted = [y if ad.is_undefined_primal(own) else None for y, own in zip(results, operands)]
    return wanted + [None] * len(arrays)


def _batch(
    operands: Sequence[Array], axes: Axes, *, count: int, flat: _Flat
) -> tuple[list[Array], Axes]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes) if axis is not None)
    x = [batching.bdim_at_front(x, axis, size) for x, axis in zip(operands, axes[:count])]
    batched = jax.vmap(flat, (0, list(axes[count:]), None))
    return _product.bind(*x, *operands[count:], count=count, flat=batched), [0] * count


_product = Primitive("symmetric_product")
_product.multiple_results = True
_product.def_impl(_run)
_product.def_abstract_eval(lambda *operands, count, flat: list(operands[:count]))
mlir.register_lowering(_product, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_product] = _jvp
ad.primitive_transposes[_product] = _transpose
define_batching(_product, _batch)
