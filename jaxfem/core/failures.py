"""NaN as the mark of a failure, in values and in derivatives.

A product with NaN would also spoil the gradient of a loss that leaves the failed result out, since
0 × NaN is NaN. So the product is a primitive, whose transpose keeps a cotangent that is all zero.
"""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxfem.core.arrays import Flag, is_float, is_traced, total
from jaxfem.core.control import vary_alike
from jaxfem.core.sealing import Axes, define_batching

T = TypeVar("T")


def nan_unless(tree: T, ok: Flag, inputs: object = ()) -> T:
    """`tree`, with NaN for floats unless `ok`. Unlike `where`, this reaches derivatives.

    It also reaches those with respect to `inputs`, which a failure may have cut off from `tree`.
    """
    traced = [x for x in jax.tree.leaves(inputs) if is_traced(x) and is_float(x)]
    zeros = [jnp.sum(0 * jnp.where(jnp.isinf(x), 0, x)) for x in traced]

    def mark(leaf: Array) -> Array:
        if not is_float(leaf):
            return leaf
        tied = jnp.asarray(leaf + total(zeros).astype(leaf.dtype) if zeros else leaf)
        return _bind(tied, jnp.asarray(ok), keeps_zeros=False)

    return jax.tree.map(mark, tree)


def _bind(x: Array, ok: Array, keeps_zeros: bool) -> Array:
    return _marked.bind(*vary_alike((x, ok)), keeps_zeros=keeps_zeros)[0]


def _mark(x: Array, ok: Array, *, keeps_zeros: bool) -> list[Array]:
    """Under `vmap`, `ok` has the leading axes of x."""
    own = tuple(range(ok.ndim, x.ndim))
    ok = ok | (jnp.abs(x).sum(own) == 0) if keeps_zeros else ok
    return [x * jnp.expand_dims(jnp.where(ok, 1, jnp.nan).astype(x.dtype), own)]


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array], *, keeps_zeros: bool
) -> tuple[list[Array], list[Array]]:
    (x, ok), change = primals, ad.instantiate_zeros(tangents[0])
    return [_bind(x, ok, keeps_zeros)], [_bind(change, ok, keeps_zeros)]


def _transpose(
    cotangents: Sequence[Array], x: object, ok: Array, *, keeps_zeros: bool
) -> list[Array | None]:
    return [_bind(ad.instantiate_zeros(cotangents[0]), ok, keeps_zeros=True), None]


def _batch(operands: Sequence[Array], axes: Axes, *, keeps_zeros: bool) -> tuple[list[Array], Axes]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes) if axis is not None)
    x, ok = (batching.bdim_at_front(x, axis, size) for x, axis in zip(operands, axes))
    return [_bind(x, ok, keeps_zeros)], [0]


_marked = Primitive("nan_unless")
_marked.multiple_results = True
_marked.def_impl(_mark)
_marked.def_abstract_eval(lambda x, ok, keeps_zeros: [x.update(weak_type=False)])
mlir.register_lowering(_marked, mlir.lower_fun(_mark, multiple_results=True))
ad.primitive_jvps[_marked] = _jvp
ad.primitive_transposes[_marked] = _transpose
define_batching(_marked, _batch)
