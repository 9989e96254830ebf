"""Array helpers that serve NumPy on the host and JAX on the device alike."""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from types import ModuleType
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int
from numpy.typing import ArrayLike

AnyArray = Array | np.ndarray
Flag = Bool[Array, ""] | np.bool_ | bool
T = TypeVar("T")
_ROWS = 2**14


def float_dtype() -> np.dtype:
    """The working precision: float64 where JAX allows it, and float32 otherwise."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def epsilon() -> float:
    return float(np.finfo(float_dtype()).eps)


def narrowed(x: T) -> T:
    """A NumPy array of 64 bits as a new one, in JAX's present type. Anything else as it is.

    JAX remembers the type that an array had in the first program to close over it. An array that
    we keep would so carry float32 into a later float64 program, and the other way round.
    """
    if not isinstance(x, np.ndarray) or x.itemsize < 8:
        return x
    return cast(T, x.astype(jax.dtypes.canonicalize_dtype(x.dtype), copy=False).view())


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def concrete(value: ArrayLike) -> np.ndarray | None:
    """The numbers in `value` where they are known now, as they are under a plain `grad`."""
    if isinstance(value, jax.core.Tracer):
        value = lax.stop_gradient(value)
    if isinstance(value, jax.core.Tracer):
        return None
    return replicated(cast(Array, value)) if is_split(value) else np.asarray(value)


def is_split(x: object) -> bool:
    """Whether it is a known array of which some device holds only a part."""
    return isinstance(x, jax.Array) and not is_traced(x) and not x.is_fully_replicated


def replicated(x: Array) -> np.ndarray:
    """On the host. If other processes hold parts of it, they must ask too."""
    if x.is_fully_addressable or not isinstance(x.sharding, jax.NamedSharding):
        return np.asarray(x)
    with jax.core.eval_context():
        return np.asarray(jax.device_put(x, jax.NamedSharding(x.sharding.mesh, jax.P())))


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of the arrays is traced, and `numpy` otherwise."""
    return jnp if is_traced(arrays) else np


def as_float(value: object, name: str) -> Float[AnyArray, "..."]:
    """Real numbers in the working precision. Host data stays on the host."""
    array = as_number(value, name, "real numbers")
    if is_complex(array):
        raise TypeError(f"{name} must be real numbers, but is {value!r:.80}.")
    return array


def as_number(value: object, name: str, kind: str = "numbers") -> Inexact[AnyArray, "..."]:
    """As `as_float`, but they may be complex."""
    value = unmasked(value)
    xp = jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)) else np
    # A pytree that only NumPy can convert, as it can a Function, is not meant as an array.
    items = jax.tree.leaves(value, lambda item: not isinstance(item, list | tuple))
    plain = jax.tree_util.all_leaves([x for x in items if not hasattr(x, "__jax_array__")])
    try:
        array = xp.asarray(value) if plain else np.asarray(None)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if not any(jnp.issubdtype(array.dtype, own) for own in (jnp.number, bool)):
        raise TypeError(f"{name} must be {kind}, but is {value!r:.80}.")
    dtype = number_dtype(is_complex(array))
    return array if array.dtype == dtype else array.astype(dtype)


def unmasked(value: T) -> T:
    """With NaN for what a NumPy mask hides, which a plain conversion would uncover."""

    def filled(x: object) -> object:
        return np.ma.filled(1.0 * x, np.nan) if isinstance(x, np.ma.MaskedArray) else x

    if not any(map(np.ma.is_masked, jax.tree.leaves(value))):
        return value
    return jax.tree.map(filled, value)


def is_complex(tree: object) -> bool:
    """Whether any of its arrays is."""
    dtypes = (x.dtype for x in jax.tree.leaves(tree) if hasattr(x, "dtype"))
    return any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in dtypes)


def number_dtype(complex: bool) -> np.dtype:
    return np.result_type(float_dtype(), np.complex64) if complex else float_dtype()


def as_pair(x: Inexact[AnyArray, "n *shape"]) -> Float[AnyArray, "n 2 *shape"]:
    """The real and the imaginary parts of each row."""
    return (jnp if isinstance(x, jax.Array) else np).stack([x.real, x.imag], axis=1)


def from_pair(x: Float[AnyArray, "n 2 *shape"]) -> Complex[Array, "n *shape"]:
    return lax.complex(x[:, 0], x[:, 1])


def take(values: Float[AnyArray, "n ..."], indices: Int[AnyArray, "..."]) -> Float[Array, "..."]:
    """`values[indices]`, for indices that are known to be in range."""
    rank, rest = np.ndim(indices), values.shape[1:]
    if len(values) == 1:  # The transpose is then a reduction: see `add_at`.
        return jnp.broadcast_to(narrowed(values)[0], (*np.shape(indices), *rest))
    if rest and math.prod(rest) == 1:  # Axes of length one make XLA copy between layouts.
        return take(values.reshape(-1), indices).reshape(*np.shape(indices), *rest)
    numbers = lax.GatherDimensionNumbers(tuple(range(rank, rank + len(rest))), (0,), (0,))
    starts = lax.expand_dims(narrowed(indices), [rank])
    values = jnp.asarray(narrowed(values))
    return lax.gather(values, starts, numbers, (1, *rest), mode="promise_in_bounds")


def take_or_zero(values: Float[Array, " n"], indices: Int[AnyArray, "..."]) -> Float[Array, "..."]:
    """Zero for an index that is too large."""
    return take(jnp.append(values, 0), jnp.minimum(indices, len(values)))


def index_at(x: Array, k: Int[AnyArray, ""], axis: int = 0) -> Array:
    """`x` at a traced index along one axis, which is known not to be negative."""
    return lax.dynamic_index_in_dim(x, k, axis, keepdims=False, allow_negative_indices=False)


def slice_at(x: AnyArray, start: Int[AnyArray, ""], length: int, axis: int = 0) -> Array:
    """As `index_at`, for several."""
    return lax.dynamic_slice_in_dim(x, start, length, axis, allow_negative_indices=False)


def set_at(x: Array, start: Int[AnyArray, ""], part: Array, axis: int = 0) -> Array:
    """`x` with a new `part` in the place of `slice_at`."""
    return lax.dynamic_update_slice_in_dim(x, part, start, axis, allow_negative_indices=False)


def add_at(
    sums: Float[Array, "n ..."], indices: Int[AnyArray, " term"], terms: Float[AnyArray, "term ..."]
) -> Float[Array, "n ..."]:
    """`sums.at[indices].add(terms)`, which drops a term whose index is too large.

    It leaves out the handling of negative indices, each step of which XLA compiles on its own.
    """
    if len(sums) == 1:  # Added one by one, as a scatter does, many float32 terms lose most digits.
        kept = jnp.expand_dims(indices == 0, range(1, terms.ndim))
        return sums + jnp.where(kept, terms, 0).sum(0, keepdims=True)
    rest = () if math.prod(sums.shape[1:]) == 1 else (math.prod(sums.shape[1:]),)
    # The windows keep their axis of length one. XLA would copy the terms to put it in.
    numbers = lax.ScatterDimensionNumbers((1, 2) if rest else (1,), (), (0,))
    into, terms = sums.reshape(len(sums), *rest), terms.reshape(len(terms), 1, *rest)
    starts = lax.expand_dims(indices, [1])
    return lax.scatter_add(into, starts, terms, numbers, mode="drop").reshape(sums.shape)


def segment_sum(
    terms: Float[AnyArray, "term ..."], indices: Int[AnyArray, " term"], size: int
) -> Float[Array, "n ..."]:
    return add_at(jnp.zeros((size, *terms.shape[1:]), terms.dtype), indices, terms)


def all_finite(x: Float[AnyArray, "..."]) -> Bool[Array, ""]:
    """As a sum, since XLA compiles a reduction of booleans into a tree of several kernels."""
    return jnp.sum(0 * lax.stop_gradient(jnp.ravel(x))) == 0


def all_true(x: Bool[AnyArray, "..."]) -> Bool[Array, ""]:
    return all_finite(jnp.where(x.ravel(), np.float32(0), np.float32(np.nan)))


def in_chunks(function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
    """A function of each row, on few enough at once that NumPy's temporaries stay in the cache."""
    first = function(rows[:_ROWS])
    result = np.empty((len(rows), *first.shape[1:]), first.dtype)
    result[:_ROWS] = first
    for start in range(_ROWS, len(rows), _ROWS):
        result[start : start + _ROWS] = function(rows[start : start + _ROWS])
    return result


def total(terms: Iterable[T], add: Callable[[Array, Array], Array] = operator.add) -> T:
    """The sum of one or more arrays or pytrees."""
    return functools.reduce(functools.partial(jax.tree.map, add), terms)


def largest(x: Float[AnyArray, "..."], axis: int | None = None) -> Float[Array, "..."]:
    """The largest magnitude, or infinity if there is a NaN, which XLA's own maximum may drop."""
    sizes = jnp.where(jnp.isnan(x), jnp.inf, jnp.abs(x))
    return jnp.max(jnp.where(_underflows(sizes), 0, sizes), axis, initial=0)


def _underflows(x: AnyArray | float) -> Bool[Array, "..."]:
    """A CPU takes a subnormal number for zero. A GPU keeps it, and its reciprocal is infinite."""
    return jnp.abs(x) < np.finfo(jnp.result_type(x, 1.0)).tiny


def norm(x: Float[Array, "..."]) -> Float[Array, ""]:
    """The 2-norm of all entries, safe from overflow and underflow."""
    size = largest(x)
    return size * plain_norm(safe_divide(x, size))


def plain_norm(x: Float[Array, "..."]) -> Float[Array, ""]:
    """The 2-norm in one pass, for entries that are known to be scaled."""
    return jnp.sqrt(jnp.sum(x * x))


def safe_divide(a: Float[AnyArray, "..."] | int, b: Float[AnyArray, "..."]) -> Float[Array, "..."]:
    """a / b, and zero where b is zero."""
    is_zero = _underflows(b)
    return jnp.where(is_zero, 0, a / jnp.where(is_zero, 1, b))


def full_precision() -> AbstractContextManager[object]:
    """For tracing a user's code, whose float32 products a GPU would otherwise round to 11 bits."""
    return jax.default_matmul_precision("highest")


def matmul(a: Float[AnyArray, "..."], b: Float[AnyArray, "..."]) -> Float[Array, "..."]:
    """a @ b at full precision, which GPUs and TPUs do not use unless asked."""
    return jnp.matmul(a, b, precision="highest")


def einsum(subscripts: str, *operands: AnyArray) -> Array:
    """`einsum` on the host where it can be, and at full precision on the device."""
    if is_traced(operands):
        return jnp.einsum(subscripts, *map(narrowed, operands), precision="highest")
    return np.einsum(subscripts, *operands, optimize=True)


def safe_sqrt(x: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def one_line(values: object) -> str:
    """An array's type and shape, and its range if that is known. Any other leaf as it prints."""
    if not isinstance(values, jax.Array | np.ndarray):
        return " ".join(repr(values).split())[:80]
    text = f"{values.dtype}{list(values.shape)}"
    if is_traced(values):
        return f"traced {text}"
    if not values.size or not jnp.issubdtype(values.dtype, jnp.floating):
        return text
    if isinstance(values, jax.Array) and (values.is_deleted() or not values.is_fully_addressable):
        return text
    known = np.asarray(values, float)
    return f"{text} from {known.min():.4g} to {known.max():.4g}"


def is_float(x: AnyArray) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)
