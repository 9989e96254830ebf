"""Reverse mode for a `while_loop` in an integrand, such as the Newton iteration of a return map.

JAX cannot transpose a loop of unknown length. At one point it has few inputs, so these rules find
its whole Jacobian in forward mode, and the product with that can be transposed.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxfem.core import (
    AnyArray,
    FlatFunction,
    Program,
    Rules,
    Step,
    is_float,
    operations_within,
    sealed,
    with_some,
)

_Arrays = Sequence[AnyArray]
_MOST_INPUTS = 256  # A loop that depends on more numbers than this is left to JAX.
_ORDERS = 2  # The derivatives that can be taken in reverse, one after the other.


def loop_rules(program: Program) -> Rules:
    return {step.primitive.name: _rule for step in program.steps if _has_open_loop(step)}


def _has_open_loop(step: Step) -> bool:
    """A loop under a custom rule needs none of ours."""
    names = step.primitive.name, *operations_within(step.params)
    ruled = step.needs_seal or not {"sealed", "custom_linear_solve"}.isdisjoint(names)
    return "while" in names and not (ruled or step.has_effects)


def _rule(step: Step, *operands: Array) -> Sequence[Array] | None:
    return sealed(_reversible(step.apply, _ORDERS), operands) if _has_open_loop(step) else None


def _reversible(function: FlatFunction, orders: int) -> FlatFunction:
    def derivative(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[_Arrays, _Arrays]:
        moving = [k for k, t in enumerate(tangents) if type(t) is not SymbolicZero and is_float(t)]
        along = [tangents[k] for k in moving]
        if not 0 < sum(t.size for t in along) <= _MOST_INPUTS:
            at = [primals[k] for k in moving]
            results, changes = jax.jvp(with_some(function, primals, moving), at, along)
            return list(results), list(changes)
        both = _reversible(functools.partial(_with_jacobians, function, moving), orders - 1)
        found, direction = both(*primals), ravel_pytree(along)[0]
        results, jacobians = found[: len(found) // 2], found[len(found) // 2 :]
        return list(results), [
            jnp.tensordot(J, direction, 1, precision="highest").astype(x.dtype)
            if is_float(x)
            else np.zeros(x.shape, jax.dtypes.float0)
            for x, J in zip(results, jacobians)
        ]

    if not orders:
        return function
    wrapped: jax.custom_jvp = jax.custom_jvp(lambda *operands: function(*operands))
    wrapped.defjvp(derivative, symbolic_zeros=True)
    return wrapped


def _with_jacobians(function: FlatFunction, moving: list[int], *operands: Array) -> list[Array]:
    """The results, and then the Jacobian of each in the operands at these positions."""
    flat, unravel = ravel_pytree([operands[k] for k in moving])

    def floats(flat: Array) -> tuple[list[Array], Sequence[Array]]:
        results = with_some(function, operands, moving)(*unravel(flat))
        return [x if is_float(x) else jnp.zeros(()) for x in results], results

    jacobians, results = jax.jacfwd(floats, has_aux=True)(flat)
    return [*results, *jacobians]
