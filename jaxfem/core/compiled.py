"""A `jit` with a bounded cache, and control flow that also traces under `shard_map`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxfem.core.arrays import float_dtype, narrowed
from jaxfem.core.static import Cache

T = TypeVar("T")

_PROGRAMS = Cache(96)


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """Compile `function` once for each structure and shape of its arguments.

    Arrays are traced and every other leaf is static. Plans are pytrees of arrays, so the
    cache holds no mesh, and meshes of one size share a program.
    """

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        arrays: list[Any] = []
        slots: list[Any] = []
        seen: dict[int, int] = {}
        for leaf in leaves:
            if not isinstance(leaf, jax.Array | np.ndarray | np.generic):
                slots.append((leaf,))
                continue
            # An index array that appears twice is passed once, so that XLA sees they are equal.
            shared = isinstance(leaf, np.ndarray) and leaf.dtype == np.int32
            slots.append(seen.setdefault(id(leaf), len(arrays)) if shared else len(arrays))
            if slots[-1] == len(arrays):
                arrays.append(leaf)
        fresh = {id(array): narrowed(array) for array in arrays}
        arrays = [fresh[id(array)] for array in arrays]
        shapes = tuple((array.shape, array.dtype) for array in arrays)
        key = (function, structure, tuple(slots), shapes, float_dtype())
        # JAX 0.10 sets the empty mesh in some places and none in others, and traces once for each.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return _PROGRAMS.get(key, lambda: _jit(function, structure, slots))(*arrays)

    return call


def _jit(function: Callable[..., Any], structure: Any, slots: list[Any]) -> Callable[..., Any]:
    def program(*given: Any) -> Any:
        # Under an outer `jit` index arrays are constants, which XLA would spend seconds folding.
        opaque = lambda x: lax.optimization_barrier(x) if x.dtype == np.int32 else x
        arrays = list(map(opaque, vary_alike(given)))
        leaves = [slot[0] if isinstance(slot, tuple) else arrays[slot] for slot in slots]
        return function(*jax.tree.unflatten(structure, leaves))

    program.__name__ = function.__name__
    return jax.jit(program)


def _varying(leaf: Any) -> frozenset[Any]:
    return jax.typeof(leaf).manual_axis_type.varying


def vary_alike(tree: T, *others: Any) -> T:
    """Mark each leaf as varying over every `shard_map` axis that any of the arguments does.

    JAX's loops and solvers demand it of their starting values. Elsewhere this does nothing.
    """
    tracers = [x for x in jax.tree.leaves((tree, others)) if isinstance(x, jax.core.Tracer)]
    axes = frozenset().union(*map(_varying, tracers))
    return _vary(tree, axes)


def vary_everywhere(tree: T) -> T:
    """Vary over all axes. A gradient with respect to anything less is summed over devices."""
    return _vary(tree, frozenset(jax.sharding.get_abstract_mesh().manual_axes))


def _vary(tree: T, axes: frozenset[Any]) -> T:
    if not axes:
        return tree

    def vary(leaf: Any) -> Any:
        missing = tuple(axes - _varying(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(vary, tree)


def while_loop(go_on: Callable[[T], Any], step: Callable[[T], T], start: T) -> T:
    """`lax.while_loop` for a state that mixes computed values with constants."""
    return lax.while_loop(go_on, lambda state: vary_alike(step(state)), vary_alike(start))


def when(needed: Any, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if it is needed. Unlike `cond`, under `vmap` it runs only if a member needs it.

    A `while_loop` of at most one turn will not do: XLA hoists its body and runs it regardless.
    """
    otherwise = vary_alike(otherwise, needed)

    def chosen() -> T:
        found = jax.tree.map(lambda a, b: jnp.where(needed, a, b), compute(), otherwise)
        return vary_alike(found, otherwise)

    return lax.cond(_in_any_member(needed), chosen, lambda: otherwise)


@jax.custom_batching.custom_vmap
def _in_any_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag itself or, under `vmap`, one for the whole batch."""
    return flag


@_in_any_member.def_vmap
def _over_a_batch(
    size: int, batched: list[bool], flags: Bool[Array, " member"]
) -> tuple[Bool[Array, ""], bool]:
    return _in_any_member(flags.any()), False
