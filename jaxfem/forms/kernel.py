"""One integrand, staged: its operations, its numbers, and how it depends on its inputs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfem.core import KEEP_ZEROS, Staged, as_tuple, check_indices, float_dtype, nested_like, stage
from jaxfem.forms.degrees import CONSTANT, LINEAR, ZERO, Degrees, output_degrees
from jaxfem.forms.form import RESERVED, Field, Term
from jaxfem.forms.inner_loops import loop_rules
from jaxfem.forms.integrand import Argument, as_density, call_integrand
from jaxfem.forms.spectra import spectral_rules
from jaxfem.spaces import Spaces, check_has_gradient


class Input(NamedTuple):
    """One array that a kernel takes at each point."""

    kind: Literal["value", "grad", "coefficient", "x", "n", "t"]
    name: str
    shape: tuple[int, ...]
    field: int = 0  # Counted from the end, so that −1 is the test function.
    space: int = 0  # Within a mixed field.


class Kernel(eqx.Module):
    staged: Staged[Array]
    inputs: tuple[Input, ...] = eqx.field(static=True)

    @staticmethod
    def of(
        term: Term,
        fields: Sequence[Spaces],
        coefficients: Mapping[str, tuple[int, ...]],
        timed: bool,
        dim: int,
        scalar: bool = True,
    ) -> "Kernel":
        """For the term's own fields in these spaces, and coefficients of these shapes."""
        inputs = []
        for field, (name, spaces) in enumerate(zip(term.fields, fields), -len(fields)):
            for k, V in enumerate(as_tuple(spaces)):
                inputs.append(Input("value", name, V.shape, field, k))
                inputs.append(Input("grad", name, (*V.shape, dim), field, k))
        inputs += [Input("coefficient", name, shape) for name, shape in coefficients.items()]
        inputs += [Input("x", "x", (dim,)), Input("n", "n", (dim,)), Input("t", "t", ())]

        def density(arrays: list[Array]) -> Array:
            stream, given = iter(arrays), dict[str, Argument]()
            for name, spaces in zip(term.fields, fields):
                parts = [Field(next(stream), next(stream)) for _ in as_tuple(spaces)]
                given[name] = nested_like(spaces, parts)
            given |= {name: next(stream) for name in coefficients}
            given |= {name: x for name, x in zip(RESERVED, stream) if name in term.reserved}
            value = call_integrand(term, given, timed)
            return jnp.asarray(as_density(value, coefficients) if scalar else value)

        staged = _stage_on(density, inputs)
        check_indices(staged.program, staged.numbers, "the integrand")
        for k, input in enumerate(inputs):
            if input.kind == "grad" and k in staged.program.live:
                check_has_gradient(as_tuple(fields[input.field])[input.space], input.name)
        return Kernel(staged, tuple(inputs))

    def __call__(self, arrays: Sequence[Array]) -> Float[Array, "*shape"]:
        program = self.staged.program
        rules = {**KEEP_ZEROS, **spectral_rules(program), **loop_rules(program)}
        return self.staged(arrays, rules=rules)

    @property
    def shape(self) -> tuple[int, ...]:
        program = self.staged.program
        return program.types[program.outputs[0]].shape

    @property
    def fields(self) -> list[str]:
        return list({input.field: input.name for input in self.inputs if input.field}.values())

    def variation(self) -> "Kernel":
        """The derivative in the first field, along a new last one."""
        first = [input for input in self.inputs if input.field == -len(self.fields)]
        along = [input._replace(field=-1) for input in first]
        old = [input._replace(field=input.field and input.field - 1) for input in self.inputs]

        def density(arrays: list[Array]) -> Array:
            u, rest, v = arrays[: len(first)], arrays[len(first) : len(old)], arrays[len(old) :]
            return jax.jvp(lambda u: self.staged(u + rest, seal=False), (u,), (v,))[1]

        return Kernel(_stage_on(density, old + along), (*old, *along))

    def degree(self, of_input: Callable[[Input], Degrees], piecewise: bool = False) -> Degrees:
        """The polynomial degrees of its terms, from those of the inputs."""
        return output_degrees(self.staged.program, list(map(of_input, self.inputs)), piecewise)[0]

    def degree_in(self, chosen: Callable[[Input], bool]) -> Degrees:
        return self.degree(lambda input: LINEAR if chosen(input) else CONSTANT)

    def uses(self, chosen: Callable[[Input], bool]) -> bool:
        return self.degree_in(chosen).highest > 0

    def reads(self, position: int) -> bool:
        return position in self.staged.program.live

    def couplings(self, test: int, trial: int) -> list[tuple[int, int]]:
        """The positions of the inputs of two fields that may occur in one term."""

        def coupled(k: int, l: int) -> bool:
            found = [ZERO if input.field == test else CONSTANT for input in self.inputs]
            found[k], found[l] = CONSTANT, LINEAR
            return output_degrees(self.staged.program, found)[0].highest > 0

        # A custom derivative need not vanish where its function does.
        custom = any(step.needs_seal for step in self.staged.program.steps)
        tests, trials = (
            [k for k, input in enumerate(self.inputs) if input.field == field and self.reads(k)]
            for field in (test, trial)
        )
        return [(k, l) for k in tests for l in trials if custom or coupled(k, l)]

    def is_affine_in(self, field: int) -> bool:
        return self.degree_in(lambda input: input.field == field).highest <= 1

    def require_linear(self, field: int, advice: str) -> None:
        names, found = self.fields, CONSTANT
        if -field <= len(names):
            found = self.degree_in(lambda input: input.field == field)
        if found not in (LINEAR, ZERO):
            name = names[field] if -field <= len(names) else "a field that it lacks"
            why = "is nonlinear in it" if found.highest > 1 else "has a part without it"
            raise ValueError(
                f"the integrand of ({', '.join(names)}) must be linear in {name}, but {why}. "
                + advice
            )


def _stage_on(density: Callable[[list[Array]], Array], inputs: Sequence[Input]) -> Staged[Array]:
    specs = [jax.ShapeDtypeStruct(input.shape, float_dtype()) for input in inputs]
    return stage(density, specs, pointwise=True)
