"""A matrix and a load that the user has assembled, as summands of a residual."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfem.core import concrete, epsilon, segment_sum, take
from jaxfem.forms import Shapes
from jaxfem.linalg import Entries, SparseMatrix, contents
from jaxfem.spaces import Values
from jaxfem.systems.structure import MatrixStructure, Piece


class StoredLoad(NamedTuple):
    values: Values

    @property
    def is_load(self) -> bool:
        return True

    def vector(self, u: Values, shapes: Shapes) -> Values:
        return tuple(-jnp.asarray(values) for values in self.values)

    def matrices(self, u: Values | None, shapes: Shapes) -> list[Entries]:
        return []


class StoredMatrix(NamedTuple):
    entries: Float[Array, " entry"]
    rows: Int[np.ndarray, " entry"]
    columns: Int[np.ndarray, " entry"]
    sources: list[Int[np.ndarray, "entry b c"]]  # The entries that make up each piece.

    @staticmethod
    def of(A: SparseMatrix, shapes: Shapes, pieces: Sequence[Piece]) -> "StoredMatrix":
        (pattern, entries), starts = contents(A), np.cumsum([0, *map(math.prod, shapes)])

        def dofs(space: int, structure: MatrixStructure, rows: np.ndarray) -> np.ndarray:
            b = structure.dofmap.block
            return starts[space] + b * structure.dofmap.units[rows, None] + np.arange(b)

        def find(piece: Piece) -> np.ndarray:
            rows = dofs(piece.test, piece.test_rows, piece.pattern.rows)
            columns = dofs(piece.trial, piece.trial_rows, piece.pattern.columns)
            return pattern.find(rows[:, :, None], columns[:, None])

        sources = [
            p.pattern.cache.get(
                ("sources", pattern.digest, p.test, p.trial), functools.partial(find, p)
            )
            for p in pieces
        ]
        return StoredMatrix(entries, pattern.rows, pattern.columns, sources)

    @property
    def is_load(self) -> bool:
        return False

    def vector(self, u: Values, shapes: Shapes) -> Values:
        x = jnp.concatenate([values.ravel() for values in u])
        y = segment_sum(self.entries * take(x, self.columns), self.rows, len(x))
        ends = np.cumsum(list(map(math.prod, shapes)))[:-1]
        return tuple(part.reshape(shape) for part, shape in zip(jnp.split(y, ends), shapes))

    def matrices(self, u: Values | None, shapes: Shapes) -> list[Entries]:
        return [take(self.entries, sources) for sources in self.sources]


def is_known_symmetric(A: SparseMatrix) -> bool:
    """To rounding, and only if its entries are not traced."""
    pattern, entries = contents(A)
    if (known := concrete(entries)) is None:
        return False
    sizes = np.maximum.reduceat(np.abs(known), pattern.starts[:-1])
    skew = np.abs(known - known[pattern.transposed[1]])
    rounding = 16 * epsilon() * np.minimum(sizes[pattern.rows], sizes[pattern.columns])
    return bool((skew <= rounding).all())
