"""A program run in exact fractions on the host, to test an identity between polynomials.

Whatever is not a polynomial of the inputs that matter is given a random value. An identity that
holds for random values then holds for all, whatever their sizes and units.
"""

import math
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np

from jaxfem.core.arrays import float_dtype, is_complex, total
from jaxfem.core.program import Program, Staged, Step
from jaxfem.core.scalars import MOVES, AxisPair, Unsuitable, paired_factors

Exact = np.ndarray | None  # Fractions for floats. None for integers that are not known.
_ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "copy": np.positive,
}
_COMPARISONS: dict[str, Callable[..., np.ndarray]] = {
    "eq": np.equal,
    "lt": np.less,
    "ge": np.greater_equal,
}
_REARRANGEMENTS = frozenset(
    {"gather", "dynamic_slice", "dynamic_update_slice", "scatter", "rev", "tile"}
)


@dataclass(frozen=True)
class _Complex:
    real: Fraction
    imag: Fraction

    def __add__(self, other: "_Complex") -> "_Complex":
        return _Complex(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other: "_Complex | Fraction | int") -> "_Complex":
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return _Complex(a * c - b * d, a * d + b * c)

    def __sub__(self, other: "_Complex") -> "_Complex":
        return self + -other

    def __pos__(self) -> "_Complex":
        return self

    def __neg__(self) -> "_Complex":
        return self * -1

    def __truediv__(self, other: "_Complex") -> "_Complex":
        return self * other.conjugate() * (1 / (other.real**2 + other.imag**2))

    def conjugate(self) -> "_Complex":
        return _Complex(self.real, -self.imag)

    def __bool__(self) -> bool:
        return bool(self.real or self.imag)


_joined = np.frompyfunc(_Complex, 2, 1)
_as_complex = np.frompyfunc(lambda z: _Complex(Fraction(z.real), Fraction(z.imag)), 1, 1)
_ARITHMETIC |= {
    "complex": _joined,
    "real": np.frompyfunc(lambda z: z.real, 1, 1),
    "imag": np.frompyfunc(lambda z: z.imag, 1, 1),
    "conj": np.frompyfunc(lambda z: z.conjugate(), 1, 1),
}


def random_fractions(
    shape: tuple[int, ...], source: random.Random, complex: bool = False
) -> np.ndarray:
    if complex:
        return np.asarray(_joined(*(random_fractions(shape, source) for _ in range(2))), object)
    numbers = [Fraction(source.getrandbits(48) + 1) for _ in range(math.prod(shape))]
    return np.array(numbers, object).reshape(shape)


def run_exactly(
    staged: Staged, inputs: Sequence[np.ndarray], variables: set[int], source: random.Random
) -> list[Exact]:
    """Raises `Unsuitable` unless the outputs are polynomials of the inputs at `variables`."""
    program, varying = staged.program, set(variables)

    def unknown(slot: int) -> Exact:
        spec = program.types[slot]
        return random_fractions(spec.shape, source, is_complex(spec)) if _is_inexact(spec) else None

    values: dict[int, Exact] = dict(enumerate(inputs))
    for slot, number in [*program.literals.items(), *zip(program.number_slots, staged.numbers)]:
        plain = isinstance(number, np.ndarray) and number.size <= 100 and np.isfinite(number).all()
        if np.size(number) > 10_000:
            raise Unsuitable
        values[slot] = _exactly(np.asarray(number)) if plain else unknown(slot)
    for step in program.steps:
        results = _apply(step, [values[slot] for slot in step.inputs], program, source)
        if varying.intersection(step.inputs):
            if results is None:
                raise Unsuitable
            varying.update(step.outputs)
        values.update(zip(step.outputs, results or map(unknown, step.outputs)))
    return [values[slot] for slot in program.outputs]


def _is_inexact(spec: jax.core.ShapedArray) -> bool:
    return jnp.issubdtype(spec.dtype, jnp.inexact)


def _exactly(x: np.ndarray) -> np.ndarray:
    if x.dtype.kind == "c":
        return np.asarray(_as_complex(x.astype(object)), object)
    if x.dtype.kind != "f":
        return x
    return np.array(list(map(Fraction, x.ravel().tolist())), object).reshape(x.shape)


def _apply(
    step: Step, given: list[Exact], program: Program, source: random.Random
) -> list[Exact] | None:
    """None if the results are no polynomials of the operands."""
    name, result = step.primitive.name, program.types[step.outputs[0]] if step.outputs else None
    if name == "select_n" and given[0] is None and result is not None and _is_inexact(result):
        # Any mixture of the cases. What holds for that holds for each.
        return [np.asarray(total(x * random_fractions(result.shape, source) for x in given[1:]))]
    operands = [x for x in given if x is not None]
    if (
        len(operands) < len(given)
        or result is None
        or (found := _compute(step, operands, result)) is None
    ):
        return None
    kind = object if _is_inexact(result) else result.dtype
    return [np.asarray(x, kind) for x in (found if isinstance(found, list) else [found])]


def _compute(
    step: Step, operands: list[np.ndarray], result: jax.core.ShapedArray
) -> np.ndarray | list[np.ndarray] | None:
    name, params, real = step.primitive.name, step.params, _is_inexact(result)
    integral = all(x.dtype != object for x in operands)
    if name == "iota":
        return _exactly(np.indices(result.shape, result.dtype)[params["dimension"]])
    if name in MOVES:
        return MOVES[name](*operands, **params)
    if name in _ARITHMETIC:
        return _ARITHMETIC[name](*operands)
    if name in _COMPARISONS and integral:
        return _COMPARISONS[name](*operands)
    if name == "convert_element_type" and (real or integral):
        if integral:
            return _exactly(operands[0].astype(result.dtype))
        return (_as_complex if is_complex(result) else _ARITHMETIC["real"])(operands[0])
    if name == "select_n":
        return np.choose(operands[0].astype(int), operands[1:])
    if name == "div" and real and operands[1].astype(bool).all():
        return operands[0] / operands[1]
    if name == "reduce_sum":
        return operands[0].sum(tuple(params["axes"]))
    if name == "dot_general" and real:
        return _product(operands[0], operands[1], *params["dimension_numbers"])
    return _rearranged(step, operands) if name in _REARRANGEMENTS and real else None


def _product(a: np.ndarray, b: np.ndarray, summed: AxisPair, batch: AxisPair) -> np.ndarray:
    left, right = paired_factors(a, b, summed, batch)
    return np.asarray(left * right).sum(tuple(range(len(summed[0]))))


def _rearranged(step: Step, operands: list[np.ndarray]) -> np.ndarray | None:
    """JAX moves a label for each number."""
    pool, labelled = list[Fraction](), []
    for x in operands:
        labels = np.arange(len(pool), len(pool) + x.size, dtype=float_dtype()).reshape(x.shape)
        labelled.append(labels + 1 if x.dtype == object else x)
        pool += x.ravel().tolist()
    with jax.ensure_compile_time_eval():
        labels = np.asarray(step.apply(*labelled)[0])
    zero = (
        _Complex(*[Fraction(0)] * 2) if any(isinstance(x, _Complex) for x in pool) else Fraction(0)
    )
    filled = step.params.get("fill_value") not in (None, 0) or not np.isfinite(labels).all()
    return None if filled else np.array([zero, *pool], object)[labels.astype(int)]
