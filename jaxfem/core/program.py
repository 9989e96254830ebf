"""Python callables turned into data: a static list of operations, and the numbers they use.

A callable may close over tracers, so it cannot be a static argument. Staging separates its
structure, which is hashable and decides what gets compiled, from its numbers, which are leaves.
"""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend import core

from jaxfem.core.arrays import is_traced
from jaxfem.core.compiled import vary_alike, vary_everywhere
from jaxfem.core.static import digest

Rules = Mapping[str, Callable[..., Any]]


class Step(NamedTuple):
    """One primitive. It reads and writes numbered slots."""

    primitive: Any
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Program:
    """A jaxpr with its `jit` calls inlined, equal to any other of the same structure."""

    def __init__(self, closed: Any, numbers: list[Any]) -> None:
        """Appends the program's floats and arrays to `numbers`: they are not part of it."""
        self.steps: list[Step] = []
        self.literals: dict[int, Any] = {}
        self.number_slots: list[int] = []
        self.num_inputs = self._slots = len(closed.in_avals)
        self.outputs = self._inline(closed, range(self.num_inputs), numbers)
        self.live = self._prune()
        self._key = (
            tuple((aval.shape, aval.dtype) for aval in closed.in_avals),
            tuple((s.primitive, _key(s.params), s.inputs, s.outputs) for s in self.steps),
            _key(self.literals),
            tuple(self.number_slots),
            tuple(self.outputs),
        )
        self._hash = hash(self._key)

    def _inline(self, closed: Any, inputs: Sequence[int], numbers: list[Any]) -> list[int]:
        def new_slot() -> int:
            self._slots += 1
            return self._slots - 1

        def constant(value: Any, aval: Any) -> int:
            slot = new_slot()
            if not is_traced(value):
                value = np.asarray(value, aval.dtype) if aval.dtype.kind in "biuf" else value
                # Zeros and integers are structure: they decide what is linear, and what is picked.
                zero = aval.dtype.kind == "f" and not value.any()
                if zero or (aval.dtype.kind in "biu" and not aval.shape):
                    self.literals[slot] = value
                    return slot
            self.number_slots.append(slot)
            numbers.append(value)
            return slot

        def read(atom: Any) -> int:
            return constant(atom.val, atom.aval) if isinstance(atom, core.Literal) else slots[atom]

        jaxpr = closed.jaxpr
        slots = dict(zip(jaxpr.invars, inputs))
        slots.update({v: constant(c, v.aval) for v, c in zip(jaxpr.constvars, closed.consts)})
        for equation in jaxpr.eqns:
            reads = tuple(map(read, equation.invars))
            if equation.primitive.name == "jit":
                writes = tuple(self._inline(equation.params["jaxpr"], reads, numbers))
            elif equation.primitive.name == "pvary":
                writes = reads
            else:
                writes = tuple(new_slot() for _ in equation.outvars)
                self.steps.append(Step(equation.primitive, equation.params, reads, writes))
            slots.update(zip(equation.outvars, writes))
        return list(map(read, jaxpr.outvars))

    def _prune(self) -> set[int]:
        """Drop the steps that no output needs, and give the slots that are still read."""
        live, kept = set(self.outputs), []
        for step in reversed(self.steps):
            if not step.outputs or live.intersection(step.outputs):
                live.update(step.inputs)
                kept.append(step)
        self.steps = kept[::-1]
        return live

    def run(self, numbers: Sequence[Any], inputs: Sequence[Any], rules: Rules) -> list[Any]:
        """Evaluate. A rule may stand in for a primitive, or return None to leave it be."""
        values = {**dict(enumerate(inputs)), **self.literals}
        values.update(zip(self.number_slots, numbers))
        for primitive, params, reads, writes in self.steps:
            operands = vary_alike([values[slot] for slot in reads])
            result = rules[primitive.name](*operands, **params) if primitive.name in rules else None
            if result is None:
                result = primitive.bind(*operands, **primitive.get_bind_params(params))
            values.update(zip(writes, result if primitive.multiple_results else [result]))
        return [values[slot] for slot in self.outputs]

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    def __hash__(self) -> int:
        return self._hash


def _key(value: Any) -> Hashable:
    """Something hashable that is equal only for parameters that compute the same thing."""
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        numbers: list[Any] = []
        return Program(as_closed(value), numbers), digest(*map(np.asarray, numbers))
    if isinstance(value, dict):
        return tuple((name, _key(item)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    if isinstance(value, np.ndarray):
        return digest(value)
    # A derivative rule is a new object at each trace. Only JAX's own are known to hide no state.
    source = getattr(getattr(value, "debug_info", None), "func_src_info", "")
    if os.path.dirname(jax.__file__) + os.sep in source:
        return source
    return value if isinstance(value, Hashable) else object()


def as_closed(jaxpr: Any) -> Any:
    return jaxpr if isinstance(jaxpr, core.ClosedJaxpr) else core.ClosedJaxpr(jaxpr, ())


class Staged(eqx.Module):
    """A callable as a pytree, whose leaves are the numbers that it closed over."""

    numbers: list[Any]
    program: Program = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __call__(self, *args: Any, rules: Rules | None = None) -> Any:
        outputs = self.program.run(self.numbers, jax.tree.leaves(args), rules or {})
        return jax.tree.unflatten(self.structure, outputs)


def stage(function: Callable[..., Any], *examples: Any) -> Staged:
    """Trace `function` for arguments with the shapes and types of `examples`."""
    specs = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), examples)
    # The lambda is new each time: JAX would remember what `function` closed over last time.
    local = lambda *args: function(*vary_everywhere(args))
    closed, result = jax.make_jaxpr(local, return_shape=True)(*specs)
    numbers: list[Any] = []
    return Staged(numbers, Program(closed, numbers), jax.tree.structure(result))
