"""An integrand as a sum, so that each summand can have the quadrature rule that it would alone.

Sums are followed through the operations that are linear in them. Summands of equal degrees stay
together, so there are only ever a few.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfem.core import Step, replace
from jaxfem.forms.degrees import SUMS, ZERO, Degrees, slot_degrees, step_degrees
from jaxfem.forms.kernel import Kernel

STORED = math.inf  # The `resolution` of what reads a QuadratureSpace.


class Grading(NamedTuple):
    """One way to count degrees: those of the kernel's inputs. See `output_degrees`."""

    inputs: Sequence[Degrees]
    piecewise: bool = False


class Grade(NamedTuple):
    """What a summand's quadrature rule depends on."""

    degrees: tuple[Degrees, ...]  # In each grading.
    resolution: float  # The highest degree of the Functions among its coefficients.


class Summands:
    """`grades` are those of the summands, and `kernel` gives the sum of any of them."""

    def __init__(
        self, kernel: Kernel, gradings: Sequence[Grading], resolutions: Sequence[float]
    ) -> None:
        self._kernel, self._gradings, self._resolutions = kernel, gradings, resolutions
        self._original = original = kernel.staged.program
        self._program = original.copy()
        self._degrees = [slot_degrees(original, *grading) for grading in gradings]
        self._reads = {k: frozenset([k]) for k in range(original.num_inputs)}
        self._sums: dict[int, dict[Grade, int]] = {}  # The slots of a value's summands.
        has_effects = any(step.has_effects for step in original.steps)
        for step in original.steps:
            reads = frozenset().union(*map(self._inputs_of, step.inputs))
            self._reads.update(dict.fromkeys(step.outputs, reads))
            if not has_effects:
                self._follow(step)
        self._summands = self._parts(original.outputs[0])
        self.grades = list(self._summands)

    def kernel(self, grades: Sequence[Grade]) -> Kernel:
        if len(grades) == len(self.grades):
            return self._kernel
        output = self._total(self._summands[grade] for grade in grades)
        staged = replace(self._kernel.staged, program=self._program.giving([output]))
        return replace(self._kernel, staged=staged)

    def _inputs_of(self, slot: int) -> frozenset[int]:
        return self._reads.get(slot, frozenset())

    def _fields_of(self, slot: int) -> set[int]:
        return {self._kernel.inputs[k].field for k in self._inputs_of(slot)} - {0}

    def _grade(self, slot: int) -> Grade:
        resolution = max((self._resolutions[k] for k in self._inputs_of(slot)), default=0)
        return Grade(tuple(known[slot] for known in self._degrees), resolution)

    def _parts(self, slot: int, split: bool = True) -> dict[Grade, int]:
        return self._sums[slot] if split and slot in self._sums else {self._grade(slot): slot}

    def _follow(self, step: Step) -> None:
        """Apply a step to each summand, where that gives summands of different grades."""
        found: dict[Grade, list[list[int | None]]] = {}
        for operands in self._expansion(step):
            grades, slots = zip(*operands)
            degrees = tuple(
                step_degrees(step, [grade.degrees[k] for grade in grades], self._original, pieces)
                for k, (_, pieces) in enumerate(self._gradings)
            )
            if degrees[0] != ZERO:
                resolution = max(grade.resolution for grade in grades)
                grade = Grade(cast(tuple[Degrees, ...], degrees), resolution)
                found.setdefault(grade, []).append(list(slots))
        if len(found) > 1:
            self._sums[step.outputs[0]] = {
                grade: self._total(self._applied(step, slots) for slots in every)
                for grade, every in found.items()
            }

    def _expansion(self, step: Step) -> Iterable[Sequence[tuple[Grade, int | None]]]:
        """Sets of operands whose results add up to the step's. None stands for zero."""
        name, slots, types = step.primitive.name, step.inputs, self._original.types
        if name in ("mul", "dot_general", "div"):
            splits = zip(slots, self._distributes(*slots), (True, name != "div"))
            return itertools.product(*(self._parts(k, a and b).items() for k, a, b in splits))
        cases = slots[name == "select_n" :]
        is_inexact = (jnp.issubdtype(types[k].dtype, jnp.inexact) for k in (*cases, *step.outputs))
        if name not in SUMS | {"select_n"} or len(step.outputs) > 1 or not all(is_inexact):
            return []
        chooser = [(self._grade(k), k) for k in slots[: len(slots) - len(cases)]]
        parts, zero = list(map(self._parts, cases)), Grade((ZERO,) * len(self._gradings), 0)
        return [
            [*chooser, *((grade, own[grade]) if grade in own else (zero, None) for own in parts)]
            for grade in dict.fromkeys(itertools.chain(*parts))
        ]

    def _distributes(self, a: int, b: int) -> tuple[bool, bool]:
        """Which factors to expand. The terms of (u − g)², or of a stress, cancel point by point."""
        ours, theirs = self._fields_of(a), self._fields_of(b)
        if STORED in (self._grade(a).resolution, self._grade(b).resolution):
            return False, False
        if ours & theirs:
            return -1 not in theirs and -1 in ours, -1 not in ours and -1 in theirs
        return (bool(ours or theirs) or not {a, b} <= self._sums.keys(),) * 2

    def _applied(self, step: Step, operands: Sequence[int | None]) -> int:
        def zero(like: int) -> int:
            slot = self._new_slot(like)
            spec = self._program.types[slot]
            self._program.literals[slot] = np.zeros(spec.shape, spec.dtype)
            return slot

        inputs = tuple(zero(old) if k is None else k for k, old in zip(operands, step.inputs))
        output = self._new_slot(step.outputs[0])
        self._program.steps.append(step._replace(inputs=inputs, outputs=(output,)))
        return output

    def _total(self, slots: Iterable[int]) -> int:
        first, *others = slots
        for slot in others:
            first = self._applied(
                Step(lax.add_p, {}, (first, slot), (first,), False), [first, slot]
            )
        return first

    def _new_slot(self, like: int) -> int:
        self._program.types.append(self._program.types[like])
        return len(self._program.types) - 1
