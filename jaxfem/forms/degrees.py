"""Reading from an integrand's operations how it depends on its inputs.

Each value is given the range of the polynomial degrees of its terms. That one fact says which
quadrature is exact, whether a form is linear in a field, and whether an input is used at all.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfem.core import Program, Step


class Degrees(NamedTuple):
    lowest: float
    highest: float


ZERO = Degrees(math.inf, -math.inf)
CONSTANT = Degrees(0, 0)
LINEAR = Degrees(1, 1)
NOT_POLYNOMIAL = Degrees(0, math.inf)

# Linear in their floating-point operands taken together.
SUMS = frozenset(
    """add add_any sub neg reduce_sum cumsum broadcast_in_dim reshape transpose squeeze expand_dims
    slice dynamic_slice dynamic_update_slice gather scatter scatter-add scatter_add concatenate
    stack unstack split tile pad rev copy copy_p real imag complex conj
    convert_element_type""".split()  # noqa: SIM905
)
# These only run the jaxpr in the named parameter. Others, such as `reduce`, do more with theirs.
_CALLS = {
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}
_ON_REFS = frozenset({"new_ref", "get", "swap", "addupdate", "freeze"})


def output_degrees(
    program: Program,
    inputs: Sequence[Degrees],
    piecewise: bool = False,
    variables: Sequence[int] = (),
) -> list[Degrees]:
    """The degrees of the outputs, from those of the inputs.

    If `piecewise`, they are those of the pieces between which the program chooses. The numbers in
    the slots `variables` count as linear, and others as constant.
    """
    known = slot_degrees(program, inputs, piecewise, variables)
    return [known[slot] for slot in program.outputs]


def slot_degrees(
    program: Program,
    inputs: Sequence[Degrees],
    piecewise: bool = False,
    variables: Sequence[int] = (),
) -> dict[int, Degrees]:
    """As `output_degrees`, for every value in the program."""
    known = dict(enumerate(inputs)) | dict.fromkeys(program.number_slots, CONSTANT)
    known |= dict.fromkeys(variables, LINEAR)
    for slot, value in program.literals.items():
        known[slot] = CONSTANT if np.any(value) else ZERO
    for step in program.steps:
        results = step_degrees(step, [known[slot] for slot in step.inputs], program, piecewise)
        for slot in step.inputs:
            if step.has_effects and isinstance(program.types[slot], jax.ref.AbstractRef):
                # One verdict on the whole step also covers what it may have written.
                known[slot] = results if isinstance(results, Degrees) else NOT_POLYNOMIAL
        many = results if isinstance(results, list) else [results] * len(step.outputs)
        known.update(zip(step.outputs, many))
    return known


def step_degrees(
    step: Step, operands: list[Degrees], program: Program, piecewise: bool
) -> Degrees | list[Degrees]:
    """One for all its results, or one for each."""
    return (piecewise and _of_pieces(step, operands, program)) or _apply(step, operands, piecewise)


def _sum(terms: Sequence[Degrees]) -> Degrees:
    return Degrees(min(t.lowest for t in terms), max(t.highest for t in terms))


def _product(a: Degrees, b: Degrees) -> Degrees:
    return ZERO if ZERO in (a, b) else Degrees(a.lowest + b.lowest, a.highest + b.highest)


def _of_pieces(step: Step, operands: list[Degrees], program: Program) -> Degrees | None:
    real = (jnp.issubdtype(program.types[slot].dtype, jnp.inexact) for slot in step.outputs)
    if step.primitive.name in ("sign", "floor", "ceil", "round") or not any(real):
        return CONSTANT
    choices = "abs", "max", "min", "clamp", "reduce_max", "reduce_min", "rem", "stop_gradient"
    return _sum(operands) if step.primitive.name in choices else None


def _apply(step: Step, operands: list[Degrees], piecewise: bool) -> Degrees | list[Degrees]:
    name, params = step.primitive.name, step.params
    fixed = [operand.highest <= 0 for operand in operands]

    def linear_in(at: Sequence[int]) -> Degrees:
        others_fixed = all(fixed[i] for i in range(len(operands)) if i not in at)
        return _sum([operands[i] for i in at]) if others_fixed else NOT_POLYNOMIAL

    rounds = name == "convert_element_type" and np.dtype(params["new_dtype"]).kind not in "fc"
    if name in ("mul", "dot_general"):
        return _product(*operands)
    if name in ("dynamic_slice", "gather", "div"):
        return linear_in([0])
    if name == "dynamic_update_slice":
        return linear_in([0, 1])
    if name in ("scatter", "scatter-add", "scatter_add"):
        return linear_in([0, 2])
    if name in _ON_REFS:
        return linear_in(range(min(len(operands), 1 if name == "get" else 2)))
    if name in SUMS and not rounds:
        return _sum(operands)
    if name == "select_n":
        return linear_in(range(1, len(operands)))
    if all(fixed):
        return CONSTANT
    if name in ("integer_pow", "square") and (power := params.get("y", 2)) >= 0:
        return Degrees(*(power * d for d in operands[0])) if power else CONSTANT
    if name == "triangular_solve":
        return linear_in([1])
    if name == "custom_linear_solve":
        return linear_in(range(sum(params["const_lengths"]), len(operands)))
    if name == "cond" and fixed[0]:
        branches = (
            output_degrees(Program(jaxpr, []), operands[1:], piecewise)
            for jaxpr in params["branches"]
        )
        return [*map(_sum, zip(*branches))]
    if name in _CALLS:
        return output_degrees(Program(params[_CALLS[name]], []), operands, piecewise)
    return NOT_POLYNOMIAL
