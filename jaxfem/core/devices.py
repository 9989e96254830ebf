"""What the host can tell of where a program will run, and of how many copies of it."""

import contextlib
import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import equinox as eqx
import jax
from jax import lax
from jaxtyping import Array

from jaxfem.core.arrays import is_traced

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_UNKNOWN = 2**33  # What a small GPU has.
T = TypeVar("T")
# Whether the program around was given arrays on another device. `jit` traces anew under it.
elsewhere = jax.make_user_context(False)


@functools.cache
def device_memory() -> int:
    """The bytes of the default device. Where the system does not tell, 8 GiB."""
    device = jax.local_devices()[0]
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit") or _UNKNOWN
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=_UNKNOWN)


def is_on_cpu(tree: object = None) -> bool:
    """Of the devices that these arrays are known to be on, or else of the default one."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    devices = (jax.typeof(x).sharding.mesh.abstract_device for x in arrays)
    default = jax.default_device.value or jax.default_backend()
    kinds = (own.device_kind for own in devices if own)
    return not elsewhere.value and next(kinds, getattr(default, "platform", default)) == "cpu"


def by_platform(*operands: Array, cpu: Callable[..., T], default: Callable[..., T]) -> T:
    """Where all points to a CPU, only its branch is traced, so that must be right on any platform.

    A machine with a GPU may yet run the program on its CPU, and gets both.
    """
    if is_on_cpu(operands):
        return cpu(*operands)
    return lax.platform_dependent(*operands, cpu=cpu, default=default)


def batch_size(tree: object) -> int:
    """How many members the `vmap`s around the caller give these arrays.

    It is only a hint, since a `vmap` outside a `jit` or a loop cannot be seen from within.
    """
    sizes = []

    @jax.custom_batching.custom_vmap
    def look(arrays: list[Array]) -> tuple[()]:
        return ()

    @look.def_vmap
    def note(
        size: int, batched: list[list[bool]], arrays: list[Array]
    ) -> tuple[tuple[()], tuple[()]]:
        sizes.append(size)
        return look(arrays), ()

    if tracers := [
        leaf for leaf in jax.tree.leaves(tree) if is_traced(leaf) and eqx.is_inexact_array(leaf)
    ]:
        look(lax.stop_gradient(tracers))
    return math.prod(sizes)
