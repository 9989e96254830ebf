"""One integrand, staged: its operations, its numbers, and how it depends on its inputs."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from jaxfem.core import (
    KEEP_ZEROS,
    Rules,
    Staged,
    as_tuple,
    check_indices,
    is_complex,
    nested_like,
    number_dtype,
    stage,
)
from jaxfem.forms.degrees import CONSTANT, LINEAR, ZERO, Degrees, output_degrees
from jaxfem.forms.field import Field
from jaxfem.forms.form import Term
from jaxfem.forms.inner_loops import loop_rules
from jaxfem.forms.integrand import Argument, as_density, call_integrand
from jaxfem.forms.measures import InteriorFacets
from jaxfem.forms.sides import Axes, check_sides, over_sides
from jaxfem.forms.spectra import spectral_rules
from jaxfem.spaces import (
    ORDERS,
    FunctionSpace,
    PairedSpace,
    Quantity,
    Spaces,
    check_has_gradient,
    numbering_of,
    quantity_shapes,
)


class Input(NamedTuple):
    """One array that a kernel takes at each point."""

    kind: Quantity | Literal["coefficient", "x", "n", "t"]
    name: str
    shape: tuple[int, ...]
    field: int = 0  # Counted from the end, so that −1 is the test function.
    space: int = 0  # Within a mixed field.
    side: int = 0  # Of an interior facet.
    is_complex: bool = False  # Only a coefficient may be. A field comes as its two parts.

    @property
    def order(self) -> int:
        """That of the derivative which it is."""
        return ORDERS.get(self.kind, 0)

    @property
    def dtype(self) -> np.dtype:
        return number_dtype(self.is_complex)


class Kernel(eqx.Module):
    staged: Staged[Array]
    inputs: tuple[Input, ...] = eqx.field(static=True)

    @staticmethod
    def of(
        term: Term,
        fields: Sequence[Spaces],
        coefficients: Mapping[str, jax.ShapeDtypeStruct],
        timed: bool,
        dim: int,
        result: Literal["density", "weak", "array"] = "density",
    ) -> "Kernel":
        """For the term's own fields in these spaces, and coefficients of these shapes and types.

        A `weak` form's test function is real, as the basis is. In a `PairedSpace` its first part
        tests the real part of the equation, and its second the imaginary.
        """
        sides = (2,) * isinstance(term.measure, InteriorFacets)
        inputs = [
            Input(kind, name, (*V.shape, *shape), field, k, side)
            for field, (name, spaces) in enumerate(zip(term.fields, fields), -len(fields))
            for k, V in enumerate(as_tuple(spaces))
            for side in range(math.prod(sides))
            for kind, shape in quantity_shapes(numbering_of(V).mapping, dim).items()
        ]
        shapes = {name: (*sides, *spec.shape) for name, spec in coefficients.items()}
        inputs += [
            Input("coefficient", name, shapes[name], is_complex=is_complex(spec))
            for name, spec in coefficients.items()
        ]
        inputs += [Input("x", "x", (dim,)), Input("n", "n", (dim,)), Input("t", "t", ())]

        def evaluate(arrays: list[Array], tested: int | None = None) -> Array:
            known = dict(zip(inputs, arrays))
            given: dict[str, Argument] = {
                input.name: x
                for input, x in known.items()
                if input.kind == "coefficient" or input.kind in term.reserved
            }
            for field, (name, spaces) in enumerate(zip(term.fields, fields), -len(fields)):
                parts = [
                    _field(known, (field, k), V, tested if field == -1 else None)
                    for k, V in enumerate(as_tuple(spaces))
                ]
                given[name] = nested_like(spaces, parts)
            value = call_integrand(term, given, timed)
            value = value if result == "array" else as_density(value, shapes)
            return jnp.asarray(term.scale * value if is_complex(term.scale) else value)

        def in_parts(arrays: list[Array]) -> Array:
            return evaluate(arrays, tested=0).real + evaluate(arrays, tested=1).imag

        splits = result == "weak" and fields and isinstance(as_tuple(fields[-1])[0], PairedSpace)
        staged = _stage_on(in_parts if splits else evaluate, inputs)
        if sides:
            check_sides(evaluate, _specs(inputs), list(map(_axes, inputs)))
        check_indices(staged.program, staged.numbers, "the integrand")
        for k, input in enumerate(inputs):
            if input.order and k in staged.program.live:
                check_has_gradient(as_tuple(fields[input.field])[input.space], input.name)
        return Kernel(staged, tuple(inputs))

    def __call__(self, arrays: Sequence[Array]) -> Inexact[Array, "*shape"]:
        return self.evaluate(arrays, {})

    def evaluate(self, arrays: Sequence[Array], more: Rules) -> Inexact[Array, "*shape"]:
        program = self.staged.program
        rules = {**KEEP_ZEROS, **spectral_rules(program), **loop_rules(program), **more}
        # A coefficient that is complex anywhere may be real in one region.
        arrays = [x.astype(i.dtype) if i.is_complex else x for x, i in zip(arrays, self.inputs)]
        return self.staged(arrays, rules=rules)

    @property
    def is_complex(self) -> bool:
        program = self.staged.program
        return is_complex(program.types[program.outputs[0]])

    def parts(self) -> list["Kernel"]:
        """The real part and, if it has one, the imaginary."""
        if not self.is_complex:
            return [self]

        def density(part: Callable[[Array], Array], arrays: list[Array]) -> Array:
            return part(self.staged(arrays, seal=False))

        return [
            Kernel(_stage_on(functools.partial(density, part), self.inputs), self.inputs)
            for part in (jnp.real, jnp.imag)
        ]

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

    @property
    def read(self) -> list[Input]:
        return [input for k, input in enumerate(self.inputs) if self.reads(k)]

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


def _field(
    known: Mapping[Input, Array], which: tuple[int, int], V: FunctionSpace, part: int | None
) -> Field:
    """Of one space of one field. Of a pair it takes one part or, for None, both."""
    found = defaultdict[str, list[Array]](list)
    for input, x in known.items():
        if (input.field, input.space) == which:
            if isinstance(V, PairedSpace):
                x = lax.complex(x[0], x[1]) if part is None else x[part]
            found[input.kind].append(x)
    own = {kind: over_sides(jnp.stack(x)) if x[1:] else x[0] for kind, x in found.items()}
    return Field(own.pop("value"), own.pop("grad"), own.pop("hess"), own, found["value"][0].shape)


def _stage_on(density: Callable[[list[Array]], Array], inputs: Sequence[Input]) -> Staged[Array]:
    return stage(density, _specs(inputs), pointwise=True)


def _specs(inputs: Sequence[Input]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(input.shape, input.dtype) for input in inputs]


def _axes(input: Input) -> Axes:
    """In `dS`, where a coefficient comes with both its sides, and a field with one."""
    others: Axes = tuple("other" for _ in input.shape)
    return ("sides", *others[1:]) if input.kind == "coefficient" else others
