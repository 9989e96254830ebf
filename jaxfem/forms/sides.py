"""Keeping the axis of the two sides of `dS` apart from those of space and of components.

In the plane all have length two, so broadcasting would mix them with no error. Each axis is
therefore followed through the integrand's operations, as far as those are known.
"""

from collections.abc import Callable, Sequence
from typing import Literal

import jax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

from jaxfem.core import Program, Step, operations_within, stage

Axis = Literal["sides", "other"] | None
Axes = tuple[Axis, ...]

_checking = jax.make_user_context(False)  # `jit` traces anew under it.
_MARK = "sides"
_MOVING = frozenset(
    """conv_general_dilated custom_linear_solve dot_general eig eigh gather pure_callback reshape
    scatter scatter-add svd transpose triangular_solve""".split()  # noqa: SIM905
)


def over_sides(q: Array) -> Array:
    """`q`, whose leading axis is about to be read as the two sides."""
    return checkpoint_name(q, _MARK) if _checking.value else q


def check_sides(
    integrand: Callable[[list[Array]], Array],
    specs: Sequence[jax.ShapeDtypeStruct],
    axes: Sequence[Axes],
) -> None:
    """For a function of arrays with these axes. Raises `ValueError` where it mixes them."""
    with _checking(True):
        program = stage(integrand, list(specs), pointwise=True).program
    known = dict(enumerate(axes))
    for step in program.steps:
        given = [known.get(k, (None,) * program.types[k].ndim) for k in step.inputs]
        if step.outputs and (found := _axes_after(step, given, program)) is not None:
            known[step.outputs[0]] = found


def _joined(*axes: Axis) -> Axis:
    if len(kinds := set(axes) - {None}) > 1:
        raise ValueError(
            "this integrand of dS mixes the axis of the two sides with one of space or of "
            "components, which only broadcasts because both have length 2. Fields and coefficients "
            "lead with the sides, and n and x have none. Write k[:, None] * u.grad for k * u.grad, "
            "and take fem.jump and fem.mean only of what has sides."
        )
    return next(iter(kinds), None)


def _axes_after(step: Step, given: list[Axes], program: Program) -> Axes | None:
    """None if the operation is not known."""
    name, params, result = step.primitive.name, step.params, program.types[step.outputs[0]].shape
    shapes = [program.types[slot].shape for slot in step.inputs]
    if name == "name" and params["name"] == _MARK:
        return _joined(given[0][0], "sides"), *given[0][1:]
    if name == "broadcast_in_dim":
        old = zip(params["broadcast_dimensions"], given[0], shapes[0])
        placed = {k: axis for k, axis, n in old if n == result[k]}
        return tuple(map(placed.get, range(len(result))))
    if name == "transpose":
        return tuple(given[0][k] for k in params["permutation"])
    if name == "squeeze" or (name.startswith("reduce_") and "axes" in params):
        gone = params["dimensions" if name == "squeeze" else "axes"]
        return tuple(axis for k, axis in enumerate(given[0]) if k not in gone)
    if name in ("slice", "dynamic_slice"):
        return tuple(axis if n == m else None for axis, n, m in zip(given[0], shapes[0], result))
    if name == "reshape" and [n for n in shapes[0] if n > 1] == [n for n in result if n > 1]:
        long = (axis for axis, n in zip(given[0], shapes[0]) if n > 1)
        return tuple(next(long) if n > 1 else None for n in result)
    if name in ("concatenate", "stack"):
        at = params["dimension" if name == "concatenate" else "axis"]
        others = [axes[:at] + axes[at + (name == "concatenate") :] for axes in given]
        common = [_joined(*axes) for axes in zip(*others)]
        return *common[:at], None, *common[at:]
    if name == "dot_general":
        summed, batch = params["dimension_numbers"]
        paired = [
            [_joined(given[0][i], given[1][j]) for i, j in zip(*own)] for own in (batch, summed)
        ]
        free = (
            axis
            for axes, *used in zip(given, summed, batch)
            for k, axis in enumerate(axes)
            if k not in (*used[0], *used[1])
        )
        return *paired[0], *free
    if name == "gather":
        numbers = params["dimension_numbers"]
        gone = *numbers.collapsed_slice_dims, *numbers.operand_batching_dims
        sliced = zip(given[0], shapes[0], params["slice_sizes"])
        kept = (axis if n == m else None for k, (axis, n, m) in enumerate(sliced) if k not in gone)
        picked = iter(given[1])
        return tuple(next(kept if k in numbers.offset_dims else picked) for k in range(len(result)))
    arrays = [(axes, shape) for axes, shape in zip(given, shapes) if axes]
    if not _is_elementwise(step, [shape for _, shape in arrays], result):
        return None
    # A vector of one component may scale both sides, unless it has sides itself.
    return tuple(
        _joined(*(axes[k] for axes, shape in arrays if shape[k] == n or "sides" in axes))
        for k, n in enumerate(result)
    )


def _is_elementwise(step: Step, shapes: list[tuple[int, ...]], result: tuple[int, ...]) -> bool:
    """Judged by the shapes, for any operation but those that may move an axis and keep them."""
    names = step.primitive.name, *operations_within(step.params)
    return _MOVING.isdisjoint(names) and all(
        len(shape) == len(result) and all(m in (1, n) for m, n in zip(shape, result))
        for shape in shapes
    )
