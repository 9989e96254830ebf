"""A matrix and a load that the user has assembled, as summands of a residual."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfem.core import AnyArray, Room, concrete, epsilon, padded, segment_sum, take
from jaxfem.forms import Shapes, whole_pattern
from jaxfem.linalg import Entries, SparseMatrix, contents, origin_of
from jaxfem.spaces import FunctionSpace, Values
from jaxfem.systems.dofmap import padded_shapes, with_more_nodes
from jaxfem.systems.structure import MatrixStructure, Piece


class StoredLoad(NamedTuple):
    values: Values
    error: AnyArray | float = 0.0  # The share of it that the mesh may be off by, where that counts.

    @property
    def is_load(self) -> bool:
        return True

    def padded(self, room: Room) -> "StoredLoad":
        return self._replace(values=with_more_nodes(self.values, room))

    def parts(self) -> list["StoredLoad"]:
        return [StoredLoad(tuple(map(part, self.values))) for part in (jnp.real, jnp.imag)]

    def vector(self, u: Values, shapes: Shapes) -> Values:
        return tuple(-jnp.asarray(values) for values in self.values)

    def matrices(self, u: Values | None, shapes: Shapes) -> list[Entries]:
        return []


class StoredMatrix(NamedTuple):
    entries: Float[Array, " entry"]
    rows: Int[np.ndarray, " entry"]
    columns: Int[np.ndarray, " entry"]
    sources: list[Int[np.ndarray, "entry b c"]]  # The entries that make up each piece.
    shapes: Shapes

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
        return StoredMatrix(entries, pattern.rows, pattern.columns, sources, shapes)

    def padded(self, room: Room) -> "StoredMatrix":
        zero, size = len(self.rows), room("number", len(self.rows))
        shapes, places = padded_shapes(self.shapes, room)
        rows, columns = (padded(places[x], size) for x in (self.rows, self.columns))
        sources = [padded(x, room("entry", len(x)), fill=zero) for x in self.sources]
        return StoredMatrix(padded(self.entries, size, fill=0), rows, columns, sources, shapes)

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


def in_pairs(A: SparseMatrix, spaces: Sequence[FunctionSpace]) -> SparseMatrix:
    """The real matrix [[Re A, −Im A], [Im A, Re A]], for A's spaces as `PairedSpace`s."""
    (old, entries), origin = contents(A), origin_of(A)
    pattern = whole_pattern(spaces, spaces, origin.links)[2]

    def build() -> Int[np.ndarray, " entry"]:
        dofs, parts, start = [], [], 0
        for V in spaces:
            nodes, part, component = np.indices((V.num_nodes, 2, size := math.prod(V.shape) // 2))
            dofs.append((start + size * nodes + component).ravel())
            parts.append(part.ravel())
            start += V.num_dofs // 2
        dof, part = np.concatenate(dofs), np.concatenate(parts)
        kind = (part[pattern.rows] - part[pattern.columns]) % 3
        return (kind * old.size + old.find(dof[pattern.rows], dof[pattern.columns])).astype(
            np.int32
        )

    numbers = jnp.concatenate([entries.real, entries.imag, -entries.imag])
    shapes = (pattern.shape[:1],) * 2
    return SparseMatrix(take(numbers, pattern.cache.get("pairs", build)), pattern, shapes, origin)


def is_known_symmetric(A: SparseMatrix) -> bool:
    """To rounding, and only if its entries are not traced."""
    pattern, entries = contents(A)
    if (known := concrete(entries)) is None:
        return False
    sizes = np.maximum.reduceat(np.abs(known), pattern.starts[:-1])
    skew = np.abs(known - known[pattern.transposed[1]])
    rounding = 16 * epsilon() * np.minimum(sizes[pattern.rows], sizes[pattern.columns])
    return bool((skew <= rounding).all())
