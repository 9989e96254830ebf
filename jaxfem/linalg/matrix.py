"""The matrix of a problem's unknowns, which is what every solver is given."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import sparse

from jaxfem.core import epsilon, largest, matmul, replace, take
from jaxfem.linalg.ell import Ell, Entries, Vector, fill
from jaxfem.linalg.layout import Border, Indices, Layout, reciprocal
from jaxfem.linalg.sparse import as_bcsr

if TYPE_CHECKING:
    from jax.experimental.sparse import BCSR


class LevelEntries(NamedTuple):
    """A matrix's entries on a layout and, if the solver needs them, on its coarse level."""

    fine: Entries
    coarse: Entries | None = None
    parts: tuple["LevelEntries", ...] = ()  # Its diagonal blocks, on the layout's parts.

    def plus(self, factor: Array, other: "LevelEntries") -> "LevelEntries":
        return jax.tree.map(lambda a, b: a + factor * b, self, other)


class Matrix(eqx.Module):
    """What a `Solver` is given. `A @ x` takes a flat vector, or a matrix of such columns."""

    indices: Indices
    entries: Entries
    ell: Ell
    coarse: Entries | None  # On the layout's coarse level, if the solver asked for that.
    units: Vector  # See `Balance.units`.
    border: Border | None = None  # Only the library's own solvers are given one.
    parts: tuple[LevelEntries, ...] = ()  # As `coarse`.
    # Only while a solver is being planned: compiled programs must not keep it alive.
    layout: Layout | None = eqx.field(static=True, default=None)

    def __repr__(self) -> str:
        return f"<Matrix of {self.shape[0]} unknowns with {self.entries.size} entries>"

    @property
    def shape(self) -> tuple[int, int]:
        """The number of unknowns, twice."""
        return len(self.units), len(self.units)

    @property
    def dtype(self) -> np.dtype:
        """The working precision."""
        return self.entries.dtype

    @property
    def T(self) -> "Matrix":
        """The transpose."""
        entries, coarse = self.indices.transpose(self.entries), None
        if self.coarse is not None and self.layout is not None and self.layout.coarse is not None:
            coarse = self.layout.coarse.layout.indices.transpose(self.coarse)
        return replace(self, entries=entries, ell=fill(self.indices.tiers, entries), coarse=coarse)

    def __matmul__(self, x: Float[Array, "dof *column"]) -> Float[Array, "dof *column"]:
        if np.ndim(x) not in (1, 2) or len(x) != self.shape[1]:
            raise ValueError(f"a matrix of shape {self.shape} cannot multiply {np.shape(x)}.")
        if x.ndim == 2:
            return jax.vmap(self.__matmul__, 1, 1)(x)
        product = self.ell @ jnp.asarray(x, self.dtype)
        return product if self.border is None else product + self.border @ x

    def magnitudes(self, x: Vector) -> Vector:
        """|A| |x|, which bounds the rounding in a product."""
        bound = abs(self.ell) @ abs(x)
        if self.border is None:
            return bound
        return bound + self.border._replace(W=jnp.abs(self.border.W)) @ abs(x)

    def is_symmetric(self) -> Bool[Array, ""]:
        scales = reciprocal(jnp.sqrt(abs(self.ell).row_sums()))
        skew = self.indices.scaled(
            self.entries - self.indices.transpose(self.entries), scales, scales
        )
        return largest(skew) <= epsilon() ** 0.5

    def without_border(self) -> "Matrix":
        return replace(self, border=None)

    def diagonal(self) -> Vector:
        """The diagonal, as a flat vector."""
        return self.indices.diagonal_of(self.entries)

    def todense(self) -> Float[Array, "dof dof"]:
        """A JAX array with every entry."""
        dense = self.indices.dense(self.entries)
        return dense if self.border is None else dense + matmul(self.border.W.T, self.border.W)

    def to_bcsr(self) -> "BCSR":
        """A `jax.experimental.sparse.BCSR` of single numbers, whose index arrays are known."""
        assert self.layout is not None
        pattern, positions = self.layout.pattern, np.arange(self.entries.size, dtype=np.int32)
        blocks = positions.reshape(self.entries.shape), pattern.columns, pattern.starts
        csr = sparse.bsr_array(blocks, shape=self.shape).tocsr()
        return as_bcsr(take(self.entries.ravel(), csr.data), csr.indices, csr.indptr, self.shape)
