"""A scan whose reverse mode recomputes steps instead of storing them."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxfem.core.control import vary_alike
from jaxfem.core.trees import choose

State = TypeVar("State")
Output = TypeVar("Output")
Data = TypeVar("Data")
KEEP = "keep"  # The `checkpoint_name` of values that cost more to recompute than to store.
# The states that are stored on each level: as many as fit in these bytes, within these bounds.
_BYTES, _FEWEST, _MOST = 2**27, 64, 128


class Light(NamedTuple):
    """For a step whose derivative needs little beside its state, which is stored and not redone."""

    idle: PyTree  # The data of a step that changes nothing.
    unroll: int


def checkpointed_scan(
    step: Callable[[State, Data], tuple[State, Output]],
    start: State,
    data: Data,
    light: Light | None = None,
) -> tuple[State, Output]:
    """As `lax.scan`. Memory grows with the logarithm of the number of steps."""
    count, unroll = len(jax.tree.leaves(data)[0]), light.unroll if light else 1
    size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(start))
    branching = min(max(_BYTES // size, _FEWEST), _MOST)
    levels = max(1, math.ceil(math.log(count, branching) - 1e-9))
    width = unroll * math.ceil(count ** (1 / levels) / unroll - 1e-9)
    shape = (-(-count // width ** (levels - 1)), *[width] * (levels - 1))
    # The levels are filled up in front with steps that are idle, or else are thrown away.
    extra = math.prod(shape) - count
    index = np.arange(-extra, count).reshape(shape)
    real, items = jnp.asarray(index >= 0), jax.tree.map(lambda x: x[index.clip(0)], data)

    def body(state: State, item: tuple[Array, Data]) -> tuple[State, Output]:
        new, output = step(state, item[1])
        return vary_alike(new if light else choose(item[0], new, state), state), output

    if light:
        items = choose(real, items, light.idle)
        run = functools.partial(lax.scan, body, unroll=unroll)
    else:
        kept = jax.checkpoint_policies.save_only_these_names(KEEP)
        run = functools.partial(lax.scan, jax.checkpoint(body, policy=kept))
    for _ in range(levels - 1):
        run = functools.partial(lax.scan, jax.checkpoint(run, prevent_cse=False))
    end, outputs = run(start, (real, items))
    return end, jax.tree.map(lambda y: y.reshape(index.size, *y.shape[levels:])[extra:], outputs)
