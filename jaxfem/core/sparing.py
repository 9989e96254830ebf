"""Keeping a NaN out of the gradient of a loss that does not use it.

What is computed from a failed solve has NaN for derivatives, and reverse mode multiplies those by
the cotangent even where that is zero. So a function is put between two identities, which a token
joins. Transposed, the second tells the first whether the result was used, and if not the first
drops any NaN. Finite numbers are never touched, so derivatives of every order stay as they are.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Literal, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxfem.core.arrays import is_float
from jaxfem.core.control import vary_alike
from jaxfem.core.sealing import Axes, define_batching

T = TypeVar("T")
End = Literal["enter", "leave"]

# Under `vmap`, what the members share is copied for each, or their cotangents would be summed too
# early. That is left out for an array this many times the size of a member's own.
_LARGEST_COPY = 8


def sparing(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, whose arguments get no NaN for a cotangent where all its result's are zero."""

    @functools.wraps(function)
    def call(*args: object) -> T:
        token, args = _through("enter", jnp.zeros(()), args) if _traced(args) else (None, args)
        result = function(*args)
        return result if token is None else _through("leave", token, result)[1]

    return call


def _traced(tree: object) -> dict[int, Array]:
    leaves = enumerate(jax.tree.leaves(tree))
    return {k: x for k, x in leaves if isinstance(x, jax.core.Tracer) and is_float(x)}


def _through(end: End, token: Array, tree: T) -> tuple[Array, T]:
    (leaves, structure), traced = jax.tree.flatten(tree), _traced(tree)
    token, *passed = _bind([token, *traced.values()], end, transposed=False)
    return token, jax.tree.unflatten(structure, _replaced(leaves, traced, passed))


def _replaced(items: Sequence[T], places: Iterable[int], new: Sequence[T]) -> list[T]:
    return list((dict(enumerate(items)) | dict(zip(places, new))).values())


def _bind(operands: Sequence[Array], end: End, transposed: bool) -> list[Array]:
    return _sparing.bind(*vary_alike(list(operands)), end=end, transposed=transposed)


def _run(*operands: Array, end: End, transposed: bool) -> list[Array]:
    return _TRANSPOSES[end](*operands) if transposed else list(operands)


@jax.jit
def _note_use(token: Array, *cotangents: Array) -> list[Array]:
    """Under `vmap`, the token has the leading axes of the others."""
    uses = ((x != 0).any(tuple(range(token.ndim, x.ndim))) for x in cotangents)
    return [sum(uses, token), *cotangents]


@jax.jit
def _drop_unless_used(token: Array, *cotangents: Array) -> list[Array]:
    def dropped(x: Array) -> Array:
        return jnp.where(jnp.expand_dims(token == 0, range(token.ndim, x.ndim)) & (x != x), 0, x)

    return [token, *map(dropped, cotangents)]


_TRANSPOSES = {"enter": _drop_unless_used, "leave": _note_use}


def _on_nonzeros(token: Array, linear: Sequence[Array], end: End, transposed: bool) -> list[Array]:
    present = {k: x for k, x in enumerate(linear) if not isinstance(x, ad.Zero)}
    token, *passed = _bind([ad.instantiate_zeros(token), *present.values()], end, transposed)
    return [token, *_replaced(linear, present, passed)]


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array], *, end: End, transposed: bool
) -> tuple[list[Array], list[Array]]:
    changes = list(tangents) if transposed else _on_nonzeros(tangents[0], tangents[1:], end, False)
    return _bind(primals, end, transposed), changes


def _transpose(
    cotangents: Sequence[Array], *operands: object, end: End, transposed: bool
) -> list[Array | None]:
    passed = _on_nonzeros(cotangents[0], cotangents[1:], end, not transposed)
    return [x if ad.is_undefined_primal(own) else None for x, own in zip(passed, operands)]


def _batch(
    operands: Sequence[Array], axes: Axes, *, end: End, transposed: bool
) -> tuple[list[Array], Axes]:
    batched = [(x.shape[axis], x.size) for x, axis in zip(operands, axes) if axis is not None]
    members, most = batched[0][0], _LARGEST_COPY * max(size for _, size in batched)
    own = {
        k: batching.bdim_at_front(x, axis, members)
        for k, (x, axis) in enumerate(zip(operands, axes))
        if axis is not None or not k or end == "leave" or members * x.size <= most
    }
    passed = _replaced(operands, own, _bind(list(own.values()), end, transposed))
    return passed, [0 if k in own else None for k in range(len(passed))]


_sparing = Primitive("sparing")
_sparing.multiple_results = True
_sparing.def_impl(_run)
_sparing.def_abstract_eval(lambda *avals, **_: list(avals))
mlir.register_lowering(_sparing, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_sparing] = _jvp
ad.primitive_transposes[_sparing] = _transpose
define_batching(_sparing, _batch)
