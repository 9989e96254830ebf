"""Derivatives of a solution from the equations that it solves, in both modes and to any order.

This is the rule of `lax.custom_root`, on a primitive of its own. In JAX 0.10, `scan` inlines a
`custom_root` when it is differentiated twice, and the second derivative comes out wrong with no
error. A primitive cannot be inlined. Its rule is also traced only when it is needed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool

from jaxfem.core import Axes, define_batching, total, vary_alike

T = TypeVar("T")
P = TypeVar("P")
# The tangents of the solution, from all operands and their tangents. None is a zero tangent.
Rule = Callable[[list[Array], list[Array | None]], list[Array]]


def as_root(
    solution: T,
    residual: Callable[[T, P], T],
    solve: Callable[[T, P, T], T],
    params: P,
    found: Bool[Array, ""] | None = None,
) -> T:
    """`solution`, whose derivatives are those of the root of `residual(solution, params)`.

    `solve(solution, params, rhs)` applies the inverse of the residual's Jacobian. Neither
    function may close over a tracer: whatever they need comes in `params`.

    Unless it was `found`, the solution is zero, and no derivative passes through its equations,
    which may hold NaN. The caller marks it with `nan_unless`, and that reaches all the parameters.
    """
    solution = _unless_failed(jax.lax.stop_gradient(solution), found)
    arrays, static = eqx.partition((solution, params, found), eqx.is_array)
    leaves, structure = jax.tree.flatten(vary_alike(arrays))

    def rebuild(leaves: list[Array]) -> tuple[T, P, Array | None]:
        return eqx.combine(jax.tree.unflatten(structure, leaves), static)

    def rule(primals: list[Array], tangents: list[Array | None]) -> list[Array]:
        primals = list(map(jnp.asarray, primals))  # Constants arrive as Python scalars.
        moving = {i: tangent for i, tangent in enumerate(tangents) if tangent is not None}

        def residual_at(moved: dict[int, Array]) -> T:
            return residual(*rebuild([moved.get(i, old) for i, old in enumerate(primals)])[:2])

        root, params, found = rebuild(primals)
        at, along = {i: primals[i] for i in moving}, _unless_failed(moving, found)
        change = jax.tree.map(jnp.negative, jax.jvp(residual_at, (at,), (along,))[1])
        changes = jax.tree.leaves(_unless_failed(solve(root, params, change), found))
        if found is None:
            return changes
        # Zero, but it carries a NaN back to every parameter and, through the root, at every order.
        tie = 0 * primals[0].ravel()[0] * total(jnp.sum(x).real for x in moving.values())
        return [x + tie for x in changes]

    own, shape = jax.tree.flatten(solution)
    return jax.tree.unflatten(shape, _root.bind(*leaves, count=len(own), rule=rule))


def _unless_failed(tree: T, found: Array | None) -> T:
    return tree if found is None else jax.tree.map(lambda x: jnp.where(found, x, 0), tree)


def _solution(*operands: T, count: int, rule: Rule) -> list[T]:
    return list(operands[:count])


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array], *, count: int, rule: Rule
) -> tuple[list[Array], list[Array]]:
    solution = _root.bind(*primals, count=count, rule=rule)
    moving = [None if type(tangent) is ad.Zero else tangent for tangent in tangents[count:]]
    if all(tangent is None for tangent in moving):
        return solution, list(tangents[:count])
    return solution, rule([*solution, *primals[count:]], [None] * count + moving)


def _batch(
    operands: Sequence[Array], axes: Axes, *, count: int, rule: Rule
) -> tuple[list[Array], Axes]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes) if axis is not None)
    solution = [batching.bdim_at_front(x, axis, size) for x, axis in zip(operands, axes[:count])]
    batched = functools.partial(_batched_rule, rule, [0] * count + list(axes[count:]))
    return _root.bind(*solution, *operands[count:], count=count, rule=batched), [0] * count


def _batched_rule(
    rule: Rule, axes: Axes, primals: list[Array], tangents: list[Array | None]
) -> list[Array]:
    tangent_axes = [None if tangent is None else axis for tangent, axis in zip(tangents, axes)]
    return jax.vmap(rule, (axes, tangent_axes))(primals, tangents)


_root = Primitive("root")
_root.multiple_results = True
_root.def_impl(_solution)
_root.def_abstract_eval(_solution)
mlir.register_lowering(_root, lambda _, *operands, **params: _solution(*operands, **params))
ad.primitive_jvps[_root] = _jvp
define_batching(_root, _batch)
