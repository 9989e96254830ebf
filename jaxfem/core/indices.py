"""Finding a fixed index that is out of range, which JAX would clamp or drop in silence."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxfem.core.arrays import AnyArray, is_traced
from jaxfem.core.program import Program, Step

# What JAX makes of most indices. Anything else is left to JAX itself, which has to compile it.
_ON_HOST: dict[str, Callable[..., AnyArray]] = {
    "lt": np.less,
    "add": np.add,
    "select_n": lambda which, *cases: np.choose(np.asarray(which, int), cases),
}


def check_indices(program: Program, numbers: Sequence[AnyArray], name: str) -> None:
    known: dict[int, AnyArray | None] = {
        **program.literals,
        **dict(zip(program.number_slots, numbers)),
    }
    source = {slot: step for step in program.steps for slot in step.outputs}

    def fixed(slot: int) -> AnyArray | None:
        """The integers in a slot, or None unless they follow from constants alone."""
        if slot not in known:
            step, known[slot] = source.get(slot), None
            plain = step is not None and len(step.outputs) == 1 and not step.has_effects
            if step and plain and all(_is_integral(program.types[k]) for k in step.inputs):
                known[slot] = _evaluate(step, list(map(fixed, step.inputs)))
        return None if is_traced(known[slot]) else known[slot]

    for step in program.steps:
        for index, count, width in _reads(step, program, fixed):
            wrong = index[(index < 0) | (index + width > count)]
            if wrong.size:
                raise IndexError(
                    f"{name} uses the index {wrong[0] - count * (wrong[0] < 0)}, which is out of "
                    f"range for an axis of {count} component(s). Components count from 0."
                )
        for inner in jax.tree.leaves(step.params):
            if isinstance(inner, core.ClosedJaxpr | core.Jaxpr):
                own: list[AnyArray] = []
                check_indices(Program(inner, own), own, name)


def _is_integral(spec: jax.core.ShapedArray) -> bool:
    return jnp.issubdtype(spec.dtype, jnp.integer) or spec.dtype == bool


def _evaluate(step: Step, given: list[AnyArray | None]) -> AnyArray | None:
    operands = [operand for operand in given if operand is not None]
    if len(operands) < len(given):
        return None
    if step.primitive.name in _ON_HOST:
        return _ON_HOST[step.primitive.name](*operands)
    with jax.ensure_compile_time_eval():
        return step.apply(*operands)[0]


def _reads(
    step: Step, program: Program, fixed: Callable[[int], AnyArray | None]
) -> Iterator[tuple[np.ndarray, int, int]]:
    """For each axis with fixed indices: those, its length, and how many entries each one takes."""
    name, params = step.primitive.name, step.params
    starts: Mapping[int, AnyArray | None] = {}
    if name == "dynamic_slice":
        starts = dict(enumerate(map(fixed, step.inputs[1:])))
    elif name == "gather" and params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        starts = _by_axis(fixed(step.inputs[1]), params["dimension_numbers"].start_index_map)
    elif name.startswith("scatter") and params["mode"] != lax.GatherScatterMode.CLIP:
        axes = params["dimension_numbers"].scatter_dims_to_operand_dims
        starts = _by_axis(fixed(step.inputs[1]), axes)
    for axis, index in starts.items():
        if index is not None:
            width = params["slice_sizes"][axis] if "slice_sizes" in params else 1
            yield np.ravel(index), program.types[step.inputs[0]].shape[axis], width


def _by_axis(indices: AnyArray | None, axes: Sequence[int]) -> dict[int, np.ndarray]:
    return {} if indices is None else dict(zip(axes, np.moveaxis(np.asarray(indices), -1, 0)))
