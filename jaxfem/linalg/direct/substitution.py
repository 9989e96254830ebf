"""Solving with the factors of the fronts: up the tree, and down again."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxfem.core import add_at, einsum, matmul, take, vary_alike
from jaxfem.linalg.direct.fronts import Factors, Panel
from jaxfem.linalg.direct.stages import Stage, Stages
from jaxfem.linalg.ell import Vector

Columns = Float[Array, "position column"]
Loads = Float[Array, "dof column"]


@functools.partial(jax.jit, static_argnames="transpose")
def substitute(plan: Stages, factors: list[Factors], b: Vector, transpose: bool) -> Vector:
    """Under `vmap`, the loads that share a matrix become columns, which read its factors once."""
    plain = functools.partial(_substitute, transpose)
    solve = jax.custom_batching.custom_vmap(plain)

    @solve.def_vmap
    def batch(
        size: int, batched: PyTree, plan: Stages, factors: list[Factors], b: Array
    ) -> tuple[Array, bool]:
        if any(jax.tree.leaves(batched[:2])):
            axes = jax.tree.map(lambda varies: 0 if varies else None, tuple(batched))
            return jax.vmap(plain, axes)(plan, factors, b), True
        x = solve(plan, factors, lax.collapse(jnp.moveaxis(b, 0, 1), 1))
        return jnp.moveaxis(x.reshape(len(x), size, -1), 1, 0), True

    return solve(plan, factors, vary_alike(b, factors)[:, None])[:, 0]


def _substitute(transpose: bool, plan: Stages, factors: list[Factors], b: Loads) -> Loads:
    x, pairs = plan.by_position(b, 0), list(zip(plan.stages, factors))
    for stage, (_, right, left) in pairs:
        x = _sweep(_up, stage, [right if transpose or left is None else left], x, reverse=False)
    for stage, (inverse, right, left) in reversed(pairs):
        panels = [inverse, left if transpose and left is not None else right]
        x = _sweep(functools.partial(_down, transpose), stage, panels, x, reverse=True)
    return take(x, plan.positions)


def _sweep(
    apply: Callable[..., Columns], stage: Stage, panels: list[Panel], x: Columns, reverse: bool
) -> Columns:
    starts, arrays = stage.steps.start, [jnp.asarray(stage.steps.boundary), *panels]
    if stage.chained:
        return lax.scan(lambda x, a: (apply(x, *a), None), x, (starts, *arrays), reverse=reverse)[0]
    return apply(x, starts[0], *(lax.collapse(a, 0, 2) for a in arrays))


def _pivots_of(x: Columns, start: Array, panel: Panel) -> Float[Array, "front p column"]:
    count, _, p = panel.shape
    own = lax.dynamic_slice_in_dim(x, start, count * p, allow_negative_indices=False)
    return own.reshape(count, p, -1)


def _up(b: Columns, start: Array, boundary: Int[Array, "front q"], left: Panel) -> Columns:
    if not boundary.size:
        return b
    passed = matmul(left, -_pivots_of(b, start, left))
    return add_at(b, boundary.ravel(), lax.collapse(passed, 0, 2))


def _down(
    transpose: bool,
    x: Columns,
    start: Array,
    boundary: Int[Array, "front q"],
    inverse: Panel,
    right: Panel,
) -> Columns:
    own = einsum(
        "fij,fjk->fik" if transpose else "fji,fjk->fik", inverse, _pivots_of(x, start, right)
    )
    if boundary.size:
        own -= einsum("fqp,fqk->fpk", right, take(x, boundary))
    own = lax.collapse(own, 0, 2)
    return lax.dynamic_update_slice_in_dim(x, own, start, 0, allow_negative_indices=False)
