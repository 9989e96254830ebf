"""Python callables turned into data: a static list of operations, and the numbers they use.

A callable may close over tracers, so it cannot be a static argument. Staging separates its
structure, which is hashable and decides what gets compiled, from its numbers, which are leaves.
"""

import contextlib
import copy
import functools
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.tree_util import PyTreeDef
from jaxtyping import Array

from jaxfem.core.arrays import AnyArray, full_precision, is_float, is_split, is_traced
from jaxfem.core.compilation import operand
from jaxfem.core.control import on_one_device, vary_alike, vary_as, vary_everywhere
from jaxfem.core.elimination import written_out
from jaxfem.core.placed import Placed
from jaxfem.core.sealing import floats_of, operations_within, sealed, with_some
from jaxfem.core.static import digest

# By a primitive's name: a function of a step and its operands that gives the results, or None to
# leave the step as it is.
Rules = Mapping[str, Callable[..., Sequence[Array] | None]]
T = TypeVar("T", covariant=True)
Params = dict[str, Any]  # JAX gives each primitive parameters of its own.
_CUSTOM = frozenset({"custom_jvp_call", "custom_vjp_call"})
_DEEPEST_RULE = 4


class Step(NamedTuple):
    """One primitive. It reads and writes numbered slots."""

    primitive: core.Primitive
    params: Params
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    has_effects: bool

    def apply(self, *operands: AnyArray) -> list[Array]:
        results = self.primitive.bind(*operands, **self.primitive.get_bind_params(self.params))
        return list(results) if self.primitive.multiple_results else [results]

    def fit(self, operands: list[AnyArray]) -> list[AnyArray]:
        """Under `shard_map`, operands vary alike, or as a scan's body was traced to expect."""
        if self.primitive.name != "scan":
            return vary_alike(operands)
        return list(map(vary_as, operands, self.params["jaxpr"].in_avals))

    @property
    def needs_seal(self) -> bool:
        """Whether it holds a custom derivative rule that a loop around it could lose."""
        if self.has_effects or self.primitive.name == "sealed":
            return False
        return not _CUSTOM.isdisjoint([self.primitive.name, *operations_within(self.params)])


class Program:
    """A jaxpr with its `jit` calls inlined, equal to any other of the same structure."""

    def __init__(self, jaxpr: core.Jaxpr | core.ClosedJaxpr, numbers: list[AnyArray]) -> None:
        """Appends the program's floats and arrays to `numbers`: they are not part of it."""
        closed = jaxpr if isinstance(jaxpr, core.ClosedJaxpr) else core.ClosedJaxpr(jaxpr, ())
        self.steps: list[Step] = []
        self.literals: dict[int, np.ndarray] = {}
        self.number_slots: list[int] = []
        self.types = list(closed.in_avals)  # Of each slot.
        self.num_inputs = len(self.types)
        self.outputs = self._inline(closed, range(self.num_inputs), numbers)
        self.live = self._prune()

    def _inline(
        self, closed: core.ClosedJaxpr, inputs: Sequence[int], numbers: list[AnyArray]
    ) -> list[int]:
        def new_slot(aval: jax.core.ShapedArray) -> int:
            self.types.append(aval)
            return len(self.types) - 1

        def constant(value: AnyArray, aval: jax.core.ShapedArray) -> int:
            slot, kind = new_slot(aval), getattr(aval.dtype, "kind", "key")
            if kind in "biufc" and _is_plain(value):
                value = np.asarray(value, aval.dtype)
                # Zeros and integers are structure: they decide what is linear, and what is picked.
                if not value.any() if kind in "fc" else not aval.shape:
                    self.literals[slot] = value
                    return slot
            self.number_slots.append(slot)
            numbers.append(value)
            return slot

        def read(atom: core.Var | core.Literal) -> int:
            aval = cast(jax.core.ShapedArray, atom.aval)
            if isinstance(atom, core.Literal):
                return constant(atom.val, aval)
            return slots[atom] if atom in slots else constant(consts[atom], aval)

        jaxpr = closed.jaxpr
        slots, consts = dict(zip(jaxpr.invars, inputs)), dict(zip(jaxpr.constvars, closed.consts))
        # A plan's array is a number like any other, and not the ref that it was read from.
        plans = {v: placed for v, c in consts.items() if (placed := Placed.behind(c)) is not None}
        slots.update({v: constant(c, v.aval) for v, c in consts.items() if v not in plans})
        for equation in jaxpr.eqns:
            if equation.primitive.name == "get" and equation.invars[0] in plans:
                (result,), placed = equation.outvars, plans[equation.invars[0]]
                slots[result] = constant(cast(AnyArray, placed), result.aval)
                continue
            primitive, reads = equation.primitive, tuple(map(read, equation.invars))
            if primitive.name == "jit":
                writes = tuple(self._inline(written_out(equation), reads, numbers))
            elif primitive.name == "pvary":
                writes = reads
            else:
                writes = tuple(new_slot(v.aval) for v in equation.outvars)
                effects = bool(equation.effects)
                self.steps.append(Step(primitive, equation.params, reads, writes, effects))
            slots.update(zip(equation.outvars, writes))
        return list(map(read, jaxpr.outvars))

    def _prune(self) -> set[int]:
        """Drop the steps that no output needs, and give the slots that are still read."""
        live, kept = set(self.outputs), []
        for step in reversed(self.steps):
            if step.has_effects or live.intersection(step.outputs):
                live.update(step.inputs)
                kept.append(step)
        self.steps = kept[::-1]
        return live

    def copy(self) -> "Program":
        """One to which steps, slots and literals may be added."""
        new = object.__new__(Program)
        own = {k: v for k, v in vars(self).items() if not hasattr(Program, k)}  # Nothing cached.
        vars(new).update({k: copy.copy(v) for k, v in own.items()})
        return new

    def giving(self, slots: Sequence[int]) -> "Program":
        """The part that these slots need, with them as its outputs."""
        new = self.copy()
        new.outputs = list(slots)
        new.live = new._prune()
        new.literals = {slot: x for slot, x in new.literals.items() if slot in new.live}
        return new

    def cut_at(self, slots: Sequence[int]) -> tuple["Program", "Program"]:
        """The part that gives these slots, and the rest, which takes them as its last numbers."""
        after = self.copy()
        after.number_slots += slots
        after.steps = [step for step in self.steps if set(slots).isdisjoint(step.outputs)]
        return self.giving(slots), after.giving(self.outputs)

    @functools.cached_property
    def cost(self) -> int:
        """A rough count of its operations, which is huge if it calls back to Python."""
        for step in self.steps:
            names = step.primitive.name, *operations_within(step.params)
            if step.has_effects or any("callback" in name for name in names):
                return sys.maxsize
        return 1 + sum(self.types[slot].size for slot in self.live)

    def run(
        self, numbers: Sequence[AnyArray], inputs: Sequence[AnyArray], rules: Rules, seal: bool
    ) -> list[AnyArray]:
        values = {**dict(enumerate(inputs)), **self.literals}
        for slot, x in zip(self.number_slots, numbers):
            values[slot] = operand(x) if isinstance(x, Placed) else x
        for step in self.steps:
            operands = step.fit([values[slot] for slot in step.inputs])
            rule = rules.get(step.primitive.name)
            results = rule(step, *operands) if rule else None
            if results is None and seal and step.needs_seal:
                results = sealed(step.apply, operands)
            values.update(zip(step.outputs, step.apply(*operands) if results is None else results))
        return [values[slot] for slot in self.outputs]

    def key(self, within: tuple[Hashable, ...] | None) -> Hashable:
        """`within` lists the rules that this program is a derivative of. None leaves rules out."""
        return (
            tuple((aval.shape, aval.dtype) for aval in self.types[: self.num_inputs]),
            tuple(
                (s.primitive, self._step_key(s, within), s.inputs, s.outputs) for s in self.steps
            ),
            _key(self.literals, within),
            tuple(self.number_slots),
            tuple(self.outputs),
        )

    def _step_key(self, step: Step, within: tuple[Hashable, ...] | None) -> Hashable:
        """A rule is a new object at each trace and may close over anything, so it is traced.

        Most rules call their own function again. That is followed once more, and no further.
        """
        if step.primitive.name not in _CUSTOM:
            return _key(step.params, within)
        function = _key(step.params["call_jaxpr"], None)
        if within is None or within.count(function) == 2:
            return function
        if len(within) == _DEEPEST_RULE:
            return object()
        specs = [
            jax.ShapeDtypeStruct(self.types[k].shape, self.types[k].dtype) for k in step.inputs
        ]
        try:
            with full_precision():
                derivative = jax.make_jaxpr(functools.partial(_derivative, step))(*specs)
        except Exception:  # A broken rule raises again if a derivative is ever taken.
            return object()
        return function, _key(derivative, (*within, function))

    @functools.cached_property
    def _identity(self) -> tuple[int, Hashable]:
        key = self.key(())
        return hash(key), key

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._identity == other._identity)

    def __hash__(self) -> int:
        return self._identity[0]


def _is_plain(value: object) -> bool:
    """Whether the host can have its numbers."""
    return not (is_traced(value) or is_split(value) or isinstance(value, jax.Ref | Placed))


def _derivative(step: Step, *operands: Array) -> object:
    """What a step's custom rule computes. The constants of its function come first."""
    moving = [k for k, x in enumerate(operands) if k >= step.params["num_consts"] and is_float(x)]
    function, at = with_some(floats_of(step.apply), operands, moving), [operands[k] for k in moving]
    # The barriers keep a direction apart from the point that stands in for it.
    if step.primitive.name == "custom_jvp_call":
        return jax.jvp(function, at, jax.lax.optimization_barrier(at))
    results, pull_back = jax.vjp(function, *at)
    return results, pull_back(jax.lax.optimization_barrier(results))


def _key(value: object, within: tuple[Hashable, ...] | None) -> Hashable:
    """Something hashable that is equal only for parameters that compute the same thing."""
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        numbers: list[AnyArray] = []
        return Program(value, numbers).key(within), _key(numbers, within)
    if isinstance(value, dict):
        return tuple((name, _key(item, within)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(_key(item, within) for item in value)
    if is_traced(value):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return value.dtype, _key(jax.random.key_data(value), within)
    if isinstance(value, np.ndarray | jax.Array):
        return digest(np.asarray(value))
    return value if isinstance(value, Hashable) else object()


class Staged(eqx.Module, Generic[T]):
    """A callable as a pytree, whose leaves are the numbers that it closed over."""

    numbers: list[AnyArray]
    program: Program = eqx.field(static=True)
    structure: PyTreeDef = eqx.field(static=True)

    def __call__(self, *args: object, rules: Rules | None = None, seal: bool = True) -> T:
        """Sealed steps keep their derivative rules, but hide from `forms.degrees`."""
        outputs = self.program.run(self.numbers, jax.tree.leaves(args), rules or {}, seal)
        return jax.tree.unflatten(self.structure, outputs)


def stage(function: Callable[..., T], *examples: object, pointwise: bool = False) -> Staged[T]:
    """Trace `function` for arguments with the shapes and types of `examples`.

    A user's `pointwise` function runs on each device for its own points, and so splits nothing.
    """
    specs = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), examples)
    # The lambda is new each time: JAX would remember what `function` closed over last time.
    trace = jax.make_jaxpr(lambda *args: function(*vary_everywhere(args)), return_shape=True)
    with on_one_device(True) if pointwise else contextlib.nullcontext(), full_precision():
        closed, result = trace(*specs)
    numbers: list[AnyArray] = []
    return Staged(numbers, Program(closed, numbers), jax.tree.structure(result))
