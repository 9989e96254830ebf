"""Loops and branches that also trace under `shard_map`, and skip work under `vmap`."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
from jax import lax
from jaxtyping import Array, Bool

from jaxfem.core.arrays import Flag
from jaxfem.core.trees import choose

T = TypeVar("T")
TEAM_AXIS = "jaxfem"  # That of our own `shard_map`, under which JAX does not track what varies.
on_one_device = jax.make_user_context(False)  # `jit` traces anew under it.


def varying_axes(leaf: Array) -> frozenset[Hashable]:
    """Those of a `shard_map` over which it differs between devices."""
    return jax.typeof(leaf).manual_axis_type.varying


def vary_alike(tree: T, *others: object) -> T:
    """Mark each leaf as varying over every `shard_map` axis that any of the arguments does.

    JAX's loops and solvers demand it of their starting values. Elsewhere this does nothing.
    """
    tracers = [x for x in jax.tree.leaves((tree, others)) if isinstance(x, jax.core.Tracer)]
    axes = frozenset().union(*map(varying_axes, tracers))
    return _vary(tree, axes)


def vary_everywhere(tree: T) -> T:
    """Vary over all axes. A gradient with respect to anything less is summed over devices."""
    return _vary(tree, frozenset(jax.sharding.get_abstract_mesh().manual_axes) - {TEAM_AXIS})


def may_split() -> bool:
    """Not within a `shard_map`, nor in a callable that is staged to run within ours."""
    return not (on_one_device.value or jax.sharding.get_abstract_mesh().manual_axes)


def team_size() -> int:
    """The devices of the `Team.each` around the caller, or one."""
    return jax.sharding.get_abstract_mesh().shape.get(TEAM_AXIS, 1)


def vary_as(leaf: T, aval: jax.core.ShapedArray) -> T:
    return _vary(leaf, aval.manual_axis_type.varying)


def _vary(tree: T, axes: frozenset[Hashable]) -> T:
    if not axes:
        return tree

    def vary(leaf: Array) -> Array:
        missing = tuple(axes - varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(vary, tree)


def while_loop(go_on: Callable[[T], Flag], step: Callable[[T], T], start: T) -> T:
    """`lax.while_loop` for a state that mixes computed values with constants."""
    return lax.while_loop(go_on, lambda state: vary_alike(step(state)), vary_alike(start))


def when(needed: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if it is needed. Unlike `cond`, under `vmap` it runs only if a member needs it.

    A `while_loop` of at most one turn will not do: XLA hoists its body and runs it regardless.
    """
    otherwise = vary_alike(otherwise, needed)

    def chosen() -> T:
        return vary_alike(choose(needed, compute(), otherwise), otherwise)

    return lax.cond(in_any_member(needed), chosen, lambda: otherwise)


@jax.custom_batching.custom_vmap
def in_any_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag itself or, under `vmap`, one for the whole batch."""
    return flag


@in_any_member.def_vmap
def _over_a_batch(
    size: int, batched: list[bool], flags: Bool[Array, " member"]
) -> tuple[Bool[Array, ""], bool]:
    return in_any_member(flags.any()), False
