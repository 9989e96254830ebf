"""A `jit` with a bounded cache."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

import jax
import numpy as np
from jax import lax
from jax.tree_util import PyTreeDef
from jaxtyping import Array

from jaxfem.core.arrays import AnyArray, float_dtype, is_split, is_traced, narrowed
from jaxfem.core.control import vary_alike
from jaxfem.core.devices import elsewhere, is_on_cpu
from jaxfem.core.fences import settled
from jaxfem.core.placed import Placed, as_ref
from jaxfem.core.static import Cache

T = TypeVar("T")

_Slots = list[int | tuple[Hashable]]  # For each leaf: its place among the arrays, or itself.
_PROGRAMS = Cache(96)
# With no more numbers than this, a program takes far longer to optimise than to run.
_SMALL = 2**18


def compiled(function: Callable[..., T], small: float = _SMALL) -> Callable[..., T]:
    """Compile `function` once for each structure and shape of its arguments.

    Arrays are traced and every other leaf is static. Plans are pytrees of arrays, so the
    cache holds no mesh, and meshes of one size share a program. One that runs on its own, and is
    given no more than `small` numbers, is compiled with little optimisation.
    """

    @functools.wraps(function)
    def call(*args: object) -> T:
        leaves, structure = jax.tree.flatten(args)
        arrays: list[AnyArray | Placed] = []
        slots: _Slots = []
        seen: dict[int, int] = {}
        for leaf in leaves:
            if not isinstance(leaf, jax.Array | np.ndarray | np.generic | Placed):
                slots.append((leaf,))
                continue
            # An index array that appears twice is passed once, so that XLA sees they are equal.
            indices = isinstance(leaf, np.ndarray) and leaf.dtype == np.int32
            shared = indices or isinstance(leaf, Placed)
            slots.append(seen.setdefault(id(leaf), len(arrays)) if shared else len(arrays))
            if slots[-1] == len(arrays):
                arrays.append(cast(AnyArray, leaf))
        fresh = {id(array): operand(array) for array in arrays}
        given = [fresh[id(array)] for array in arrays]
        shapes = tuple((array.shape, array.dtype) for array in given)
        devices = jax.sharding.get_abstract_mesh()
        quick = sum(array.size for array in given) <= small and runs_now(given)
        key = (function, structure, tuple(slots), shapes, float_dtype(), devices.manual_axes)
        # JAX 0.10 sets the empty mesh in some places and none in others, and traces once for each.
        with jax.sharding.use_abstract_mesh(devices), elsewhere(not is_on_cpu(given)):
            return _PROGRAMS.get((key, quick), lambda: _jit(function, structure, slots, quick))(
                *given
            )

    return call


def operand(x: AnyArray | Placed) -> AnyArray:
    """As JAX should be given it. What is split must not become a constant of a larger program."""
    if isinstance(x, Placed):
        return x.read(traced=not runs_now(()))
    return as_ref(cast(Array, x))[...] if is_split(x) and not runs_now(()) else narrowed(x)


def runs_now(arrays: object) -> bool:
    """Whether a call is no part of a larger program, which JAX compiles with that one's options."""
    return not is_traced(arrays) and not is_traced(settled(np.zeros((), np.float32)))


@functools.cache
def _quick_options() -> dict[str, bool | int] | None:
    if jax.default_backend() != "cpu":
        return None
    options = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
    if jax.__version_info__ < (0, 11):  # Later versions have no other emitters.
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def _jit(
    function: Callable[..., T], structure: PyTreeDef, slots: _Slots, quick: bool
) -> Callable[..., T]:
    def program(*given: Array) -> T:
        # Under an outer `jit` index arrays are constants, which XLA would spend seconds folding.
        arrays = [
            lax.optimization_barrier(x) if x.dtype == np.int32 else x for x in vary_alike(given)
        ]
        leaves = [slot[0] if isinstance(slot, tuple) else arrays[slot] for slot in slots]
        return function(*jax.tree.unflatten(structure, leaves))

    program.__name__ = function.__name__
    return jax.jit(program, compiler_options=_quick_options() if quick else None)
