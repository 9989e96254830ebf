"""A function of the time as a table, which can be padded where its program cannot."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfem.core.arrays import AnyArray
from jaxfem.core.compilation import compiled
from jaxfem.core.program import Staged, stage

T = TypeVar("T")


def with_rate(function: Staged[T], t: Array) -> list[T]:
    """Its value and its derivative, with 0 for an infinite one."""
    value, rate = jax.jvp(function.__call__, (t,), (jnp.ones_like(t),))
    return [value, jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), rate)]


def tabulated(
    function: Staged[T], times: Float[AnyArray, " time"], pad: Callable[[T], T], rates: bool = False
) -> Staged[T]:
    """Right at these times alone, as is its derivative with `rates`. `pad` takes whole tables."""
    tables = list(map(pad, _tables(function, times, rates)))

    def look_up(t: Array) -> T:
        row = functools.partial(jnp.take, indices=jnp.argmin(jnp.abs(times - t)), axis=0)
        value, *rate = jax.tree.map(row, tables)
        return jax.tree.map(lambda x, r: x + (t - row(times)) * r, value, *rate) if rate else value

    return stage(look_up, jax.ShapeDtypeStruct((), times.dtype))


@compiled
def _tables(function: Staged[T], times: Array, rates: bool) -> list[T]:
    return lax.map(lambda t: with_rate(function, t) if rates else [function(t)], times)
