"""A scan whose reverse mode recomputes steps instead of storing them."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfem.core.control import vary_alike
from jaxfem.core.trees import choose

State = TypeVar("State")
Output = TypeVar("Output")
Data = Sequence[Array]
KEEP = "keep"  # The `checkpoint_name` of values that cost more to recompute than to store.
# The states that are stored on each level: as many as fit in these bytes, within these bounds.
_BYTES, _FEWEST, _MOST = 2**27, 32, 128


def checkpointed_scan(
    step: Callable[[State, Data], tuple[State, Output]], start: State, data: Data
) -> Output:
    """The stacked outputs. Memory grows with the logarithm of the number of steps."""
    count = len(data[0])
    size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(start))
    branching = min(max(_BYTES // size, _FEWEST), _MOST)
    levels = max(1, math.ceil(math.log(count, branching) - 1e-9))
    width = math.ceil(count ** (1 / levels) - 1e-9)
    shape = (-(-count // width ** (levels - 1)), *[width] * (levels - 1))
    # The levels are filled up in front with copies of the first step, which are then thrown away.
    extra = math.prod(shape) - count
    index = np.arange(-extra, count).reshape(shape)

    def masked(state: State, item: tuple[Array, Data]) -> tuple[State, Output]:
        new, output = step(state, item[1])
        return vary_alike(choose(item[0], new, state), state), output

    body = jax.checkpoint(masked, policy=jax.checkpoint_policies.save_only_these_names(KEEP))
    for _ in range(levels - 1):
        body = jax.checkpoint(lambda state, items, inner=body: lax.scan(inner, state, items))
    items = index >= 0, jax.tree.map(lambda x: x[index.clip(0)], data)
    outputs = lax.scan(body, start, items)[1]
    return jax.tree.map(lambda y: y.reshape(index.size, *y.shape[levels:])[extra:], outputs)
