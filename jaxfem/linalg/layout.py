"""What the solvers know about a square matrix before its values exist."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfem.core import (
    NO_HALO,
    Halo,
    Room,
    Team,
    add_at,
    einsum,
    is_on_cpu,
    padded,
    replace,
    safe_divide,
    segment_sum,
    small,
    take,
)
from jaxfem.linalg.ell import Entries, Tier, Vector, padded_tiers, plan_tiers
from jaxfem.linalg.pattern import Pattern

COARSEST = 400  # Unknowns that a dense inverse handles faster than another level would.


class Coarse(NamedTuple):
    """A smaller problem that the caller assembles too, and the interpolation from it."""

    layout: "Layout"
    pattern: Pattern
    weights: Float[np.ndarray, " entry"]
    sweeps: int  # How much smoothing the step down to it needs.


class Auxiliary(NamedTuple):
    """Another space and the map P from it, in which a preconditioner solves with Pᵀ A P."""

    layout: "Layout"  # But for its pattern.
    pattern: Pattern
    weights: Float[np.ndarray, "entry b c"]
    is_kernel: bool = False  # Whether the highest derivatives do not see its images.


class Cells(NamedTuple):
    """The unknowns of each cell, none of which more than two cells have. Each list is by type.

    The matrix of the first `apart` in each cell comes unsummed, in the place of a coarse level.
    """

    rows: list[Int[np.ndarray, "cell local"]]  # One past the last, for a value that is fixed.
    owns: list[Bool[np.ndarray, "cell local"]]  # In one of two cells, for which it counts outward.
    apart: list[int]
    part: int | None  # Whose coarse level that is, if the layout has parts.
    stretch: float  # The longest edge of a typical cell, over its shortest.


class Indices(NamedTuple):
    """The index arrays of a structurally symmetric pattern, for use on the device."""

    rows: Int[np.ndarray, " entry"]
    columns: Int[np.ndarray, " entry"]
    diagonal: Int[np.ndarray, " row"]
    mirror: Int[np.ndarray, " entry"]  # The entry that each becomes in the transpose.
    tiers: list[Tier]
    across: Halo = NO_HALO  # Of the entries that `mirror` reads.

    @staticmethod
    def of(p: Pattern) -> "Indices":
        (_, mirror, across), team = p.mirrored, p.team
        diagonal = team.place(np.split(p.local(p.diagonal), len(team.own)))
        rows, columns = p.place(p.local_rows), p.place(p.local_columns[0])
        return Indices(
            rows, columns, diagonal, p.place(mirror, fill=p.room - 1), plan_tiers(p), across
        )

    def padded(self, room: Room) -> "Indices":
        """The new entries stay zero, and the first of them is the diagonal of every new row."""
        zero, size = len(self.rows), room("entry", len(self.rows))
        return Indices(
            rows=padded(self.rows, size, fill=0),
            columns=padded(self.columns, size, fill=0),
            diagonal=padded(self.diagonal, room("row", len(self.diagonal)), fill=zero),
            mirror=padded(self.mirror, size, fill=zero),
            tiers=padded_tiers(self.tiers, room),
        )

    @property
    def is_padding(self) -> Bool[Array, " row"]:
        return take(self.rows, self.diagonal) != lax.iota(np.int32, len(self.diagonal))

    @property
    def team(self) -> Team:
        return self.across.team

    def transpose(self, entries: Entries) -> Entries:
        return self.across.take(entries, self.mirror).mT

    def diagonal_of(self, entries: Entries) -> Vector:
        return jnp.ravel(small.diagonal(self.team.take(entries, self.diagonal)))

    def scaled(self, entries: Entries, left: Vector, right: Vector) -> Entries:
        """The entries of diag(left) A diag(right)."""
        left, right = (x.reshape(-1, entries.shape[1]) for x in (left, right))
        left, right = self.team.take(left, self.rows), self.tiers[0].halo.take(right, self.columns)
        return left[:, :, None] * entries * right[:, None]

    def plus_diagonal(self, entries: Entries, diagonal: Vector) -> Entries:
        blocks = jax.vmap(jnp.diag)(diagonal.reshape(-1, entries.shape[1]))
        return self.team.each(add_at)(entries, self.diagonal, blocks)

    def stiffened(self, entries: Entries, share: float) -> Entries:
        return self.plus_diagonal(entries, share * self.diagonal_of(entries))

    def dense(self, entries: Entries) -> Float[Array, "dof dof"]:
        n, b = len(self.diagonal), entries.shape[1]
        blocks = segment_sum(entries, self.rows * n + self.columns, n * n).reshape(n, n, b, b)
        return blocks.transpose(0, 2, 1, 3).reshape(n * b, n * b)


@dataclass(eq=False)
class Layout:
    """A pattern of b × b blocks, with what multigrid needs to coarsen it.

    `modes` are the vectors that the matrix may barely see, such as constants or rigid motions.
    Only rows of the same `kind` are aggregated, and `points` says which rows are close. The last
    fields hold for the matrices of one problem, and are set on a copy.
    """

    pattern: Pattern
    modes: Float[np.ndarray, "row b mode"]
    points: Float[np.ndarray, "row dim"]
    kinds: Int[np.ndarray, " row"]
    thin: bool = False  # Whether the body or its cells are so flat that multigrid slows down.
    coarse: Coarse | None = None  # These two are of no use up to `COARSEST` unknowns.
    auxiliary: Sequence[Auxiliary] = ()
    cells: Cells | None = None
    parts: Sequence["Part"] = ()
    present: Bool[np.ndarray, " row"] | None = (
        None  # If it is split, the rows that are not padding.
    )
    near: float = 2.0  # A neighbour is strong within this many times the distance to the nearest.
    paired: bool = False  # Whether a row has the real parts of some values, then the imaginary.
    symmetric: bool = False
    coarsens: bool = True  # Whether multigrid can be expected to converge quickly.
    has_kernel: bool = False  # Whether it barely sees a share of all vectors, as a curl does.
    solves: int = 2  # That are expected with each matrix.
    copies: int = 1  # The matrices that are held at once, under `vmap`.
    on_cpu: bool = field(default_factory=is_on_cpu)  # Its plans are still right on any platform.

    def as_one(self) -> "Layout":
        return replace(self, parts=())

    def without_coarse(self) -> "Layout":
        parts = [part._replace(layout=part.layout.without_coarse()) for part in self.parts]
        return replace(self, coarse=None, cells=None, parts=parts)

    @property
    def num_dofs(self) -> int:
        return self.modes.shape[0] * self.modes.shape[1]

    @property
    def indices(self) -> Indices:
        return self.pattern.cache.get("indices", lambda: Indices.of(self.pattern))


class Part(NamedTuple):
    """The unknowns of one space among several, and the layout of their diagonal block."""

    layout: Layout
    rows: Int[np.ndarray, " dof"]  # In the whole matrix, or one past its last for a fixed value.
    # Of the block's operator: 2 with gradients on both sides, else 0, or −1 if it has no terms.
    order: int = 2
    is_global: bool = False  # Whether its few unknowns are coupled to all the others.


class Border(NamedTuple):
    """The term W Wᵀ that lifts a null space Z off zero. Wᵀ Z is the identity."""

    Z: Float[Array, "k dof"]
    W: Float[Array, "k dof"]

    def __matmul__(self, x: Vector) -> Vector:
        return combination(self.W, components(self.W, x))


def components(vectors: Float[Array, "k dof"], x: Vector) -> Float[Array, " k"]:
    return einsum("kn,n->k", vectors, x)


def combination(vectors: Float[Array, "k dof"], weights: Float[Array, " k"]) -> Vector:
    return einsum("kn,k->n", vectors, weights)


def reciprocal(x: Array) -> Array:
    return safe_divide(jnp.ones_like(x), x)
