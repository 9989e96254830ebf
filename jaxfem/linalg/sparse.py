"""The sparse matrix that `assemble` gives to users."""

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike
from scipy import sparse

from jaxfem.core import AnyArray, as_number, compiled, replace, segment_sum, take, total
from jaxfem.linalg.pattern import Pattern

if TYPE_CHECKING:
    from jax.experimental.sparse import BCSR


class Origin(NamedTuple):
    """What a pattern was made for. Those of the same `spaces` differ only by their `links`."""

    spaces: tuple[Hashable, ...]  # Of the rows and of the columns.
    links: frozenset


class SparseMatrix(eqx.Module):
    """A matrix from values of the trial space to values of the test space.

    Matrices of the same spaces add and subtract, and they scale by numbers.
    """

    _entries: Float[Array, " entry"]
    _pattern: Pattern = eqx.field(static=True)
    _shapes: tuple[tuple[int, ...], tuple[int, ...]] = eqx.field(static=True)
    _origin: Origin = eqx.field(static=True)

    __array_ufunc__ = None

    def __repr__(self) -> str:
        return f"<SparseMatrix with {self._pattern}>"

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self._pattern.shape

    @property
    def T(self) -> "SparseMatrix":
        """The transpose."""
        pattern, source = self._pattern.transposed
        origin = self._origin._replace(spaces=self._origin.spaces[::-1])
        return SparseMatrix(take(self._entries, source), pattern, self._shapes[::-1], origin)

    def __matmul__(self, values: ArrayLike) -> Float[Array, "..."]:
        """The product with a Function's values, a flat vector, or a matrix of flat columns."""
        x = jnp.asarray(values)
        result, expected = self._shapes
        if x.shape != expected:
            if x.shape[:1] != self.shape[1:] or x.ndim > 2:
                raise ValueError(f"this matrix takes values of shape {expected}, not {x.shape}.")
            result = (self.shape[0], *x.shape[1:])
        columns = x.reshape(math.prod(expected), -1)
        pattern = self._pattern
        product = _product(self._entries, pattern.rows, pattern.columns, columns, self.shape[0])
        return product.reshape(result)

    def __add__(self, other: "SparseMatrix | int") -> "SparseMatrix":
        if isinstance(other, int) and other == 0:  # So that `sum` works.
            return self
        if not isinstance(other, SparseMatrix):
            return NotImplemented
        if other._origin.spaces != self._origin.spaces:
            raise ValueError(
                f"only matrices of the same spaces can be added, but these have {self._pattern} "
                f"and {other._pattern}, and differ in their meshes, elements or shapes."
            )
        if (other._pattern, other._shapes) == (self._pattern, self._shapes):
            return replace(self, _entries=self._entries + other._entries)
        pattern, places = self._pattern.cache.get(
            ("union", other._pattern), lambda: _union(self._pattern, other._pattern)
        )
        entries = (
            segment_sum(A._entries, at, pattern.size) for A, at in zip((self, other), places)
        )
        origin = self._origin._replace(links=self._origin.links | other._origin.links)
        return SparseMatrix(total(entries), pattern, self._shapes, origin)

    __radd__ = __add__

    def __sub__(self, other: "SparseMatrix") -> "SparseMatrix":
        return self + -other if isinstance(other, SparseMatrix) else NotImplemented

    def __neg__(self) -> "SparseMatrix":
        return replace(self, _entries=-self._entries)

    def __mul__(self, factor: ArrayLike) -> "SparseMatrix":
        return replace(self, _entries=self._entries * _number(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> "SparseMatrix":
        return replace(self, _entries=self._entries / _number(divisor))

    def diagonal(self) -> Float[Array, " row"]:
        """The diagonal, as a flat vector."""
        pattern = self._pattern
        return segment_sum(
            take(self._entries, pattern.diagonal), pattern.rows[pattern.diagonal], min(self.shape)
        )

    def to_bcsr(self) -> "BCSR":
        """A `jax.experimental.sparse.BCSR` of the same entries."""
        return as_bcsr(self._entries, self._pattern.columns, self._pattern.starts, self.shape)

    def todense(self) -> Float[Array, "row column"]:
        """A JAX array with every entry."""
        zeros = jnp.zeros(self.shape, self._entries.dtype)
        return zeros.at[self._pattern.rows, self._pattern.columns].set(self._entries)

    def to_scipy(self) -> sparse.csr_array:
        """A `scipy.sparse.csr_array` with a copy of the entries."""
        return self._pattern.to_scipy(np.asarray(self._entries)).copy()


def _union(*patterns: Pattern) -> tuple[Pattern, list[np.ndarray]]:
    """Also where the entries of each lie in it."""
    union = Pattern(patterns[0].to_scipy() + patterns[1].to_scipy())
    return union, [union.find(pattern.rows, pattern.columns) for pattern in patterns]


def origin_of(A: SparseMatrix) -> Origin:
    return A._origin


def contents(A: SparseMatrix) -> tuple[Pattern, Float[Array, " entry"]]:
    return A._pattern, A._entries


def as_bcsr(
    entries: Array, columns: np.ndarray, starts: np.ndarray, shape: tuple[int, int]
) -> "BCSR":
    """Its index arrays are known, even under `jit`."""
    from jax.experimental.sparse import BCSR

    with jax.ensure_compile_time_eval():
        indices = jnp.asarray(columns), jnp.asarray(starts)
    return BCSR((entries, *indices), shape=shape, indices_sorted=True, unique_indices=True)


def _number(factor: ArrayLike) -> Float[AnyArray, ""]:
    if isinstance(factor, SparseMatrix) or (number := as_number(factor, "a matrix's factor")).ndim:
        raise TypeError("a matrix scales by one number. For its product with values, use @.")
    return number


@compiled
def _product(entries: Array, rows: Array, columns: Array, x: Array, size: int) -> Array:
    return jax.ops.segment_sum(entries[:, None] * take(x, columns), rows, size, True)
