"""Operations that keep their custom derivative rules, whatever loop they end up in.

When a `scan` is differentiated, JAX inlines the `custom_jvp` calls in its body, and the next
derivative then ignores their rules with no error. A primitive cannot be inlined. This one holds a
jaxpr, and each transformation of it is the plain one of that jaxpr, sealed again.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxfem.core.control import vary_alike

Flat = Callable[..., Sequence[Array]]


def sealed(function: Flat, operands: Sequence[Array]) -> list[Array]:
    """`function(*operands)`, for a function that closes over no tracer."""
    operands = vary_alike(list(operands))
    return _sealed.bind(*operands, body=jax.make_jaxpr(function)(*operands))


def operations_within(params: Mapping[str, Any]) -> Iterator[str]:
    """The names of the operations in the jaxprs among a primitive's parameters, at any depth."""
    for value in jax.tree.leaves(dict(params)):
        if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            for equation in value.eqns:
                yield equation.primitive.name
                yield from operations_within(equation.params)


def with_some(function: Flat, operands: Sequence[Array], at: Sequence[int]) -> Flat:
    """`function` of the operands at these positions, with the others held."""
    return lambda *new: function(*(dict(enumerate(operands)) | dict(zip(at, new))).values())


def is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def _run(*operands: Array, body: core.ClosedJaxpr) -> list[Array]:
    return core.jaxpr_as_fun(body)(*operands)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, body: core.ClosedJaxpr) -> Any:
    moving = [k for k, t in enumerate(tangents) if type(t) is not ad.Zero and is_float(t)]
    floats = lambda *operands: list(filter(is_float, _run(*operands, body=body)))

    def derivative(*operands: Array) -> Sequence[Array]:
        held, along = operands[: len(primals)], operands[len(primals) :]
        function, at = with_some(floats, held, moving), tuple(held[k] for k in moving)
        if "custom_vjp_call" in operations_within({"body": body}):
            # A rule for reverse mode serves forward mode too, if it is linear in its cotangent.
            with contextlib.suppress(NotImplementedError, AssertionError):
                results, pull_back = jax.vjp(function, *at)
                return jax.linear_transpose(pull_back, results)(along)[0]
        return jax.jvp(function, at, along)[1]

    results = _sealed.bind(*primals, body=body)
    changes = iter(sealed(derivative, [*primals, *(tangents[k] for k in moving)]))
    zero = lambda x: ad.Zero(jax.typeof(x).to_tangent_aval())
    return results, [next(changes) if is_float(x) else zero(x) for x in results]


def _transpose(cotangents: Sequence[Any], *operands: Any, body: core.ClosedJaxpr) -> list[Any]:
    linear = [k for k, x in enumerate(operands) if ad.is_undefined_primal(x)]
    blank = lambda x: jnp.zeros(x.aval.shape, x.aval.dtype)
    filled = [blank(x) if k in linear else x for k, x in enumerate(operands)]

    def transposed(*given: Array) -> Sequence[Array]:
        function = with_some(core.jaxpr_as_fun(body), given[: len(filled)], linear)
        transpose = jax.linear_transpose(function, *(given[k] for k in linear))
        return transpose(list(given[len(filled) :]))

    results = sealed(transposed, [*filled, *map(ad.instantiate_zeros, cotangents)])
    return [dict(zip(linear, results)).get(k) for k in range(len(operands))]


def _batch(operands: Sequence[Array], axes: Sequence[Any], *, body: core.ClosedJaxpr) -> Any:
    results = sealed(jax.vmap(core.jaxpr_as_fun(body), tuple(axes)), operands)
    return results, [0] * len(results)


_sealed = core.Primitive("sealed")
_sealed.multiple_results = True
_sealed.def_impl(_run)
_sealed.def_abstract_eval(lambda *_, body: body.out_avals)
mlir.register_lowering(_sealed, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_sealed] = _jvp
ad.primitive_transposes[_sealed] = _transpose
batching.primitive_batchers[_sealed] = _batch
