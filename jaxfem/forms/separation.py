"""A load that is a sum of fixed profiles, each with a factor that depends on the time alone.

Most sources are, and their profiles then need assembling only once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxfem.core import Room, Staged, float_dtype, replace
from jaxfem.forms.degrees import CONSTANT, ZERO, Degrees, output_degrees
from jaxfem.forms.integral import Integral
from jaxfem.forms.kernel import Input

_MOST_FACTORS = 9


class _Cut(NamedTuple):
    """A callable as its factors, which read only the time, and the rest, which reads them."""

    factors: Staged[list[Array]]
    rest: Staged[Array]
    slots: list[int]

    @staticmethod
    def of(staged: Staged, time: int) -> "_Cut":
        """`time` is the position of that input. Any other varies in space."""
        program = staged.program
        temporal, spatial = {time}, set(range(program.num_inputs)) - {time}
        read = set(program.outputs)
        for step in program.steps:
            small = all(program.types[slot].size <= _MOST_FACTORS for slot in step.outputs)
            timed = not temporal.isdisjoint(step.inputs)
            if not spatial.isdisjoint(step.inputs) or (timed and not small):
                spatial.update(step.outputs)
                read.update(step.inputs)
            elif timed:
                temporal.update(step.outputs)
        before, after = program.cut_at(slots := sorted(temporal & read))
        factors = Staged[list[Array]](staged.numbers, before, jax.tree.structure(slots))
        return _Cut(factors, replace(staged, program=after), slots)

    @property
    def types(self) -> list[jax.core.ShapedArray]:
        return [self.rest.program.types[slot] for slot in self.slots]

    def degree(self, inputs: Sequence[Degrees]) -> Degrees:
        return output_degrees(self.rest.program, inputs, variables=self.slots)[0]

    def factors_at(self, t: Array) -> list[Array]:
        return self.factors(*[t] * self.factors.program.num_inputs)

    def with_factors(self, factors: list[Array]) -> Staged[Array]:
        return replace(self.rest, numbers=[*self.rest.numbers, *factors])


class Separated(NamedTuple):
    """An integral that is affine in its `factors`, if all fields but the last are zero."""

    integral: Integral
    kernel: _Cut
    coefficients: dict[str, _Cut]

    @staticmethod
    def of(integral: Integral) -> "Separated | None":
        inputs = integral.kernel.inputs
        kernel = _Cut.of(integral.kernel.staged, time=[x.kind for x in inputs].index("t"))
        coefficients = {name: _Cut.of(samples, time=0) for name, samples in integral.timed.items()}

        def degree(input: Input) -> Degrees:
            if input.kind == "coefficient" and input.name in coefficients:
                return coefficients[input.name].degree([CONSTANT])
            return ZERO if input.field < -1 else CONSTANT

        types = [spec for cut in (kernel, *coefficients.values()) for spec in cut.types]
        few = 0 < sum(spec.size for spec in types) <= _MOST_FACTORS
        real = all(spec.dtype == float_dtype() for spec in types)
        affine = kernel.degree(list(map(degree, inputs))).highest <= 1
        return Separated(integral, kernel, coefficients) if few and real and affine else None

    def padded(self, room: Room) -> "Separated":
        return self._replace(integral=self.integral.padded(room))

    def factors(self, t: Array) -> Float[Array, " factor"]:
        return ravel_pytree(self._factors(t))[0]

    def with_factors(self, factors: Float[Array, " factor"], t: Array) -> Integral:
        """`t` only gives them their shapes."""
        own, others = ravel_pytree(self._factors(t))[1](factors)
        samples = {
            name: cut.with_factors(others[name])(t) for name, cut in self.coefficients.items()
        }
        kernel = replace(self.integral.kernel, staged=self.kernel.with_factors(own))
        coefficients = self.integral.coefficients | samples
        return self.integral._replace(kernel=kernel, coefficients=coefficients, timed={})

    def _factors(self, t: Array) -> tuple[list[Array], dict[str, list[Array]]]:
        others = {name: cut.factors_at(t) for name, cut in self.coefficients.items()}
        return self.kernel.factors_at(t), others
