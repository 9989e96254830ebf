"""The sparse matrix that `assemble` gives to users."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike
from scipy import sparse

from jaxfem.core import compiled, take
from jaxfem.linalg.pattern import Pattern


class SparseMatrix(eqx.Module):
    """A matrix from values of the trial space to values of the test space."""

    _entries: Float[Array, " entry"]
    _pattern: Pattern = eqx.field(static=True)
    _shapes: tuple[tuple[int, ...], tuple[int, ...]] = eqx.field(static=True)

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
        return SparseMatrix(take(self._entries, source), pattern, self._shapes[::-1])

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

    def todense(self) -> Float[Array, "row column"]:
        """A JAX array with every entry."""
        zeros = jnp.zeros(self.shape, self._entries.dtype)
        return zeros.at[self._pattern.rows, self._pattern.columns].set(self._entries)

    def to_scipy(self) -> sparse.csr_array:
        """A `scipy.sparse.csr_array` with a copy of the entries."""
        return self._pattern.to_scipy(np.asarray(self._entries)).copy()


@compiled
def _product(entries: Array, rows: Array, columns: Array, x: Array, size: int) -> Array:
    return jax.ops.segment_sum(entries[:, None] * take(x, columns), rows, size, True)
