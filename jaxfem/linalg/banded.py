"""LU with partial pivoting in a band, on arrays of a standard size.

Its loops stop at the last unknown, so one program serves every small mesh at little more cost.
In blocks as wide as the band the matrix is tridiagonal. Exchanging rows gives U a third block.
"""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfem.core import (
    AnyArray,
    add_at,
    epsilon,
    index_at,
    is_small,
    matmul,
    padded,
    plain_norm,
    power_above,
    replace,
    segment_sum,
    standard_size,
    take,
)
from jaxfem.linalg.dense import singular_below
from jaxfem.linalg.ell import Entries, Tier, Vector
from jaxfem.linalg.equilibration import equilibrate
from jaxfem.linalg.layout import Indices, Layout, scattered
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.pattern import Pattern
from jaxfem.linalg.solver import Inverse
from jaxfem.linalg.status import Method

_FEWEST_SLOTS = 16  # In a padded row.
_WIDEST = 256


class Band(eqx.Module):
    count: Int[AnyArray, ""]  # Of the unknowns that are no padding.
    width: int = eqx.field(static=True)
    symmetric: bool = eqx.field(static=True)

    method: ClassVar[Method] = Method.BANDED
    needs_coarse: ClassVar[bool] = False

    def prepare(self, A: Matrix) -> Inverse:
        rows, columns = equilibrate(A, self.symmetric)
        factors = _factorise(self, self._blocks(A, A.indices.scaled(A.entries, rows, columns)))
        solve = functools.partial(_substitute, self, factors)
        probe = solve(scattered(rows.shape) * (jnp.arange(len(rows)) < self.count), False)
        growth = plain_norm(solve(probe / plain_norm(probe), True))
        return _BandLU(self, factors, rows, columns, ~(growth * singular_below(epsilon()) < 1))

    @property
    def steps(self) -> Array:
        return lax.div(self.count + self.width - 1, np.int32(self.width))

    def _blocks(self, A: Matrix, entries: Entries) -> Float[Array, "step width 3*width"]:
        """Each row of blocks, from the one before its diagonal. Padding gets a diagonal of one."""
        w, b = self.width, entries.shape[1]
        length, within = w * (-(-A.shape[0] // w) + 1), np.arange(b, dtype=np.int32)

        def places(rows: Array, columns: Array) -> Array:
            return (3 * w * rows + columns - w * (lax.div(rows, np.int32(w)) - 1)).ravel()

        rows, columns = (b * x[:, None] + within[None] for x in A.indices[:2])
        at, own = places(rows[:, :, None], columns[:, None]), lax.iota(np.int32, length)
        flat = segment_sum(entries.ravel(), at, 3 * w * length)
        flat = add_at(flat, places(own, own), (own >= self.count).astype(A.dtype))
        return flat.reshape(-1, w, 3 * w)


def plan_band(layout: Layout) -> tuple[Band, Indices] | None:
    """With the layout's indices at a standard size. None unless the matrix is small and narrow."""
    pattern, block = layout.pattern, layout.modes.shape[1]

    def build() -> tuple[int, Indices] | None:
        slots = max(power_above(int(pattern.lengths.max()) - 1), _FEWEST_SLOTS)
        reach = block * (int((pattern.rows - pattern.columns).max()) + 1) - 1
        # The coarsest meshes get the band that finer ones of their kind will need.
        width = max(power_above(reach - 1), 4 * slots)
        cost = 8 * width * block**2
        if width > _WIDEST or not is_small(pattern.shape[0], cost):
            return None
        return width, _padded_indices(pattern, standard_size(0, cost), slots)

    found = pattern.cache.get("band", build) if is_small(pattern.shape[0]) else None
    if found is None:
        return None
    return Band(np.array(layout.num_dofs, np.int32), found[0], layout.symmetric), found[1]


def _padded_indices(pattern: Pattern, rows: int, slots: int) -> Indices:
    """The new rows are empty, and the new entries are zeros at the first row and column."""
    size, zero = rows * slots, pattern.size
    starts = padded(pattern.starts, rows + 1)
    return Indices(
        rows=padded(pattern.rows, size, fill=0),
        columns=padded(pattern.columns, size, fill=0),
        diagonal=padded(pattern.diagonal, rows, fill=zero),
        mirror=padded(pattern.transposed[1], size, fill=zero),
        tiers=[Tier.of(pattern.columns, None, starts[:-1], starts[1:], slots)],
    )


class _Factors(NamedTuple):
    """A step eliminates one column of blocks from two rows of them."""

    lu: Float[Array, "*step 2*width width"]
    order: Int[Array, "*step 2*width"]
    right: Float[Array, "*step width 2*width"]  # The rest of U's rows.


def _factorise(band: Band, blocks: Float[Array, "step width 3*width"]) -> _Factors:
    w = band.width

    def eliminate(k: Array, state: tuple[Array, _Factors]) -> tuple[Array, _Factors]:
        pending, factors = state
        both = jnp.vstack([jnp.hstack([pending, jnp.zeros((w, w))]), index_at(blocks, k + 1)])
        lu, _, order = lax.linalg.lu(both[:, :w])
        right, rest = _forward(lu, take(both[:, w:], order))
        store = functools.partial(lax.dynamic_update_index_in_dim, index=k, axis=0)
        return rest, jax.tree.map(store, factors, _Factors(lu, order, right))

    n = len(blocks) - 1
    lu, order = jnp.zeros((n, 2 * w, w)), jnp.zeros((n, 2 * w), np.int32)
    empty = _Factors(lu, order, right=jnp.zeros((n, w, 2 * w)))
    return lax.fori_loop(np.int32(0), band.steps, eliminate, (blocks[0, :, w:], empty))[1]


def _forward(lu: Array, x: Float[Array, "2*width column"]) -> tuple[Array, Array]:
    w = lu.shape[1]
    top = lax.linalg.triangular_solve(lu[:w], x[:w], left_side=True, lower=True, unit_diagonal=True)
    return top, x[w:] - matmul(lu[w:], top)


def _substitute(band: Band, factors: _Factors, b: Vector, transpose: bool) -> Vector:
    """Every step is a linear map of three blocks of the vector."""
    w = band.width

    def down(own: _Factors, x: Array) -> Array:
        return jnp.concatenate([*_forward(own.lu, take(x, own.order)), x[2 * w :]])

    def up(own: _Factors, x: Array) -> Array:
        left = x[:w] - matmul(own.right, x[w:])
        return jnp.concatenate(
            [lax.linalg.triangular_solve(own.lu[:w], left, left_side=True), x[w:]]
        )

    def sweep(step: Callable[[_Factors, Array], Array], x: Array, backwards: bool) -> Array:
        def advance(turn: Array, x: Array) -> Array:
            k = band.steps - 1 - turn if backwards else turn
            apply = functools.partial(step, _Factors(*(index_at(part, k) for part in factors)))
            window = lax.dynamic_slice_in_dim(x, k * w, 3 * w, allow_negative_indices=False)
            window = jax.linear_transpose(apply, window)(window)[0] if transpose else apply(window)
            return lax.dynamic_update_slice_in_dim(
                x, window, k * w, 0, allow_negative_indices=False
            )

        return lax.fori_loop(np.int32(0), band.steps, advance, x)

    first, second = (up, down) if transpose else (down, up)
    x = jnp.pad(b, (0, w * (len(factors.lu) + 2) - len(b)))[:, None]
    return sweep(second, sweep(first, x, backwards=False), backwards=True)[: len(b), 0]


class _BandLU(Inverse):
    band: Band
    factors: _Factors
    rows: Vector
    columns: Vector
    doubtful: Array
    transpose: bool = eqx.field(static=True, default=False)

    def __call__(self, b: Vector) -> Vector:
        return self.columns * _substitute(self.band, self.factors, self.rows * b, self.transpose)

    def transposed(self) -> Inverse:
        return replace(self, rows=self.columns, columns=self.rows, transpose=not self.transpose)

    @property
    def doubt(self) -> Array:
        return self.doubtful
