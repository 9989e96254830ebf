"""Operations that keep their custom derivative rules, whatever loop they end up in.

When a `scan` is differentiated, JAX inlines the `custom_jvp` calls in its body, and the next
derivative then ignores their rules with no error. A primitive cannot be inlined. This one holds a
jaxpr, and each transformation of it is the plain one of that jaxpr, sealed again.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxfem.core.arrays import AnyArray, full_precision, is_float
from jaxfem.core.control import vary_alike

FlatFunction = Callable[..., Sequence[Array]]
Axes = Sequence[int | None]


def sealed(function: FlatFunction, operands: Sequence[AnyArray]) -> list[Array]:
    """`function(*operands)`, for a function that closes over no tracer."""
    operands = vary_alike(list(operands))
    with full_precision():  # A custom rule is traced only now.
        body = jax.make_jaxpr(function)(*operands)
    return _sealed.bind(*operands, body=body)


def operations_within(params: Mapping[str, object]) -> Iterator[str]:
    """The names of the operations in the jaxprs among a primitive's parameters, at any depth."""
    for value in jax.tree.leaves(dict(params)):
        if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            for equation in value.eqns:
                yield equation.primitive.name
                yield from operations_within(equation.params)


def with_some(function: FlatFunction, operands: Sequence[Array], at: Sequence[int]) -> FlatFunction:
    """`function` of the operands at these positions, with the others held."""
    return lambda *new: function(*(dict(enumerate(operands)) | dict(zip(at, new))).values())


def define_batching(
    primitive: core.Primitive, rule: Callable[..., tuple[list[Array], Axes]]
) -> None:
    """`rule(operands, axes, **params)` is called if at least one operand is batched."""

    def batch(
        _: object, operands: Sequence[Array], axes: Axes, **params: object
    ) -> tuple[list[Array], Axes]:
        if any(axis is not None for axis in axes):
            return rule(operands, axes, **params)
        results = primitive.bind(*operands, **params)
        return results, [None] * len(results)

    batching.fancy_primitive_batchers[primitive] = batch


def floats_of(function: FlatFunction) -> FlatFunction:
    """The function, less those of its results that have no derivative."""
    return lambda *operands: list(filter(is_float, function(*operands)))


def _run(*operands: Array, body: core.ClosedJaxpr) -> list[Array]:
    return core.jaxpr_as_fun(body)(*operands)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array], *, body: core.ClosedJaxpr
) -> tuple[list[Array], list[Array | ad.Zero]]:
    moving = [k for k, t in enumerate(tangents) if type(t) is not ad.Zero and is_float(t)]
    floats = floats_of(core.jaxpr_as_fun(body))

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
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    return results, [next(changes) if is_float(x) else zero for x, zero in zip(results, zeros)]


def _transpose(
    cotangents: Sequence[Array], *operands: Array, body: core.ClosedJaxpr
) -> list[Array | None]:
    linear = [k for k, x in enumerate(operands) if ad.is_undefined_primal(x)]
    filled = [
        jnp.zeros(aval.shape, aval.dtype) if k in linear else x
        for k, (x, aval) in enumerate(zip(operands, body.in_avals))
    ]

    def transposed(*given: Array) -> Sequence[Array]:
        function = with_some(core.jaxpr_as_fun(body), given[: len(filled)], linear)
        transpose = jax.linear_transpose(function, *(given[k] for k in linear))
        return transpose(list(given[len(filled) :]))

    results = sealed(transposed, [*filled, *map(ad.instantiate_zeros, cotangents)])
    return [dict(zip(linear, results)).get(k) for k in range(len(operands))]


def _batch(
    operands: Sequence[Array], axes: Axes, *, body: core.ClosedJaxpr
) -> tuple[list[Array], Axes]:
    results = sealed(jax.vmap(core.jaxpr_as_fun(body), tuple(axes)), operands)
    return results, [0] * len(results)


_sealed = core.Primitive("sealed")
_sealed.multiple_results = True
_sealed.def_impl(_run)
_sealed.def_abstract_eval(lambda *_, body: body.out_avals)
mlir.register_lowering(_sealed, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_sealed] = _jvp
ad.primitive_transposes[_sealed] = _transpose
define_batching(_sealed, _batch)
