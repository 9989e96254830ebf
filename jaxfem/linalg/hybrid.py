"""Hybridisation: an inverse for a matrix whose cells share each unknown with one other at most.

Each cell gets a copy of what it shares, and is solved on its own. Multipliers make the copies
agree. For a flux and its potential they are the potential on the facets, and their matrix is a
Laplacian, which any solver suits. The matrix itself is a saddle point, all of whose supernodes are
singular.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfem.core import (
    ABSENT,
    Room,
    add_at,
    largest,
    padded,
    power_of_two,
    replace,
    safe_divide,
    segment_sum,
    settled,
    small,
    take,
    take_or_zero,
    total,
)
from jaxfem.linalg.accuracy import error_goal, rtol_or_default
from jaxfem.linalg.border import held_by_springs, released
from jaxfem.linalg.direct.triangles import inverse_triangles
from jaxfem.linalg.ell import Operator, Vector, fill
from jaxfem.linalg.layout import Cells, Indices, Layout
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.solver import Attempt, Inverse, Plan
from jaxfem.linalg.split_pattern import couplings
from jaxfem.linalg.status import Method

Local = Float[Array, "local local cell"]
# Facets have few neighbours, and the usual aggregates are too wide unless the cells are stretched.
_NEAR, _STRETCHED = 1.3, 1.9


class _Block(NamedTuple):
    """The cells of one type. What they may share comes first. An `ABSENT` index is none."""

    rows: Int[np.ndarray, "local cell"]
    owned: Int[np.ndarray, "local cell"]  # The same, in the first cell that has each.
    sources: Int[np.ndarray, "local local cell"]  # Among 0, 1 and the entries, or ~ the cells' own.
    multipliers: Int[np.ndarray, "shared cell"]
    slots: Int[np.ndarray, "shared shared cell"]  # In the multipliers' matrix.

    def padded(self, room: Room) -> "_Block":
        """The new cells have no unknowns, and the identity for their matrix."""
        count, old = room("item", self.rows.shape[1]), self.rows.shape[1]
        block = _Block(*(padded(x, count, -1, int(ABSENT)) for x in self))
        block.sources[..., old:] = np.eye(len(self.rows))[..., None]
        return block

    def signs(self) -> Float[Array, "shared cell"]:
        return jnp.where(self.owned[: len(self.multipliers)] == ABSENT, -1.0, 1.0)


class _Reduction(NamedTuple):
    blocks: list[_Block]
    copies: Int[np.ndarray, " dof"]  # The first of each unknown, among those of all cells.
    indices: Indices  # Of the multipliers.
    part: int | None

    def padded(self, room: Room) -> "_Reduction":
        blocks, indices = room.fill((self.blocks, self.indices))
        copies = _copies(blocks, room("row", len(self.copies)))
        return _Reduction(blocks, copies, indices, self.part)


def _copies(blocks: list[_Block], size: int) -> Int[np.ndarray, " dof"]:
    """An unknown of padding takes the last, which is then in a cell of padding."""
    owned = np.concatenate([block.owned.ravel() for block in blocks])
    copies = np.full(size + 1, len(owned) - 1, np.int32)
    copies[np.minimum(owned, size)] = np.arange(len(owned))
    return copies[:-1]


def _reduced(layout: Layout, cells: Cells) -> tuple[_Reduction, Layout] | None:
    size, pattern = layout.num_dofs, layout.pattern
    every = np.concatenate([table.T.ravel() for table in cells.rows])
    is_shared = np.append(np.bincount(every, minlength=size + 1)[:size] == 2, False)
    if not (count := int(is_shared.sum())):
        return None
    numbers = np.where(is_shared, np.cumsum(is_shared) - 1, count).astype(np.int32)
    widths = [1 + np.flatnonzero(is_shared[table].any(0)).max(initial=0) for table in cells.rows]
    multipliers = [numbers[table[:, :width]] for table, width in zip(cells.rows, widths)]
    reduced = couplings(multipliers, multipliers, (count, count))
    sizes = [len(table) * width**2 for table, width in zip(cells.rows, cells.apart)]
    starts, blocks = np.cumsum([0, *sizes]), []
    for rows, owns, width, start, own in zip(
        cells.rows, cells.owns, cells.apart, starts, multipliers
    ):
        sources = 2 + pattern.find(rows[:, :, None], rows[:, None])
        unsummed = start + np.arange(len(rows) * width**2).reshape(-1, width, width)
        sources[:, :width, :width] = ~unsummed
        absent = (rows[:, :, None] == size) | (rows[:, None] == size)
        sources = np.where(absent, np.eye(rows.shape[1], dtype=int), sources)
        slots = reduced.find(own[:, :, None], own[:, None])
        ends = (rows, size), (np.where(owns, rows, size), size), (own, count), (slots, reduced.size)
        rows, owned, own, slots = (np.where(x == end, ABSENT, x) for x, end in ends)
        tables = rows, owned, sources, own, slots
        blocks.append(_Block(*(np.moveaxis(x, 0, -1).astype(np.int32, order="C") for x in tables)))
    points = layout.points[is_shared[:-1]]
    inner = Layout(reduced, np.ones((count, 1, 1)), points, np.zeros(count, np.int32))
    if cells.stretch < _STRETCHED:
        inner = replace(inner, near=_NEAR)
    return _Reduction(blocks, _copies(blocks, size), inner.indices, cells.part), inner


def hybridised(layout: Layout) -> tuple[Layout, Callable[[Plan], Plan]] | None:
    """The multipliers' layout, and the map from a plan for that. None if it has no `cells`."""
    if (cells := layout.cells) is None:
        return None
    if (found := layout.pattern.cache.get("hybrid", lambda: _reduced(layout, cells))) is None:
        return None
    known = {name: getattr(layout, name) for name in ("symmetric", "solves", "copies", "on_cpu")}
    return replace(found[1], **known), lambda plan: _HybridPlan(found[0], plan, layout.symmetric)


class _HybridPlan(NamedTuple):
    reduction: _Reduction
    inner: Plan
    symmetric: bool
    needs_coarse: bool = True

    @property
    def method(self) -> Method:
        return self.inner.method

    def padded(self, room: Room) -> "_HybridPlan":
        return self._replace(reduction=self.reduction.padded(room), inner=room.fill(self.inner))

    def prepare(self, A: Matrix) -> Inverse:
        if A.border is not None:
            held, springs = held_by_springs(A)
            return released(self.prepare(held), springs, A.border, self.symmetric)
        blocks, _, indices, part = self.reduction
        apart = A.coarse if part is None else A.parts[part].coarse
        assert apart is not None
        numbers = jnp.concatenate([jnp.arange(2.0), A.entries.ravel(), apart.ravel()[::-1]])
        units, entries, inverses = jnp.append(A.units, 1), jnp.zeros(len(indices.rows)), []
        for block in blocks:
            scales = take(units, jnp.minimum(block.rows, len(A.units)))
            inverses.append(_inverses(numbers[block.sources], scales))
            signs, width = block.signs(), len(block.multipliers)
            shares = signs[:, None] * inverses[-1][:width, :width] * signs[None]
            entries = add_at(entries, block.slots.ravel(), shares.ravel())
        mean = indices.diagonal_of(entries[:, None, None]).mean()
        entries = jnp.sign(mean) * entries[:, None, None]  # Multigrid takes it for positive.
        unit = jnp.full(len(indices.diagonal), power_of_two(jnp.abs(mean) ** -0.5))
        H = Matrix(indices, entries, fill(indices.tiers, entries), None, unit)
        return _Hybrid(
            blocks, self.reduction.copies, inverses, H, self.inner.prepare(H), jnp.sign(mean)
        )


def _inverses(K: Local, scales: Float[Array, "local cell"]) -> Local:
    both = scales[:, None] * scales[None]
    lower, upper = inverse_triangles(jnp.moveaxis(K * both, 2, 0))
    return settled(jnp.moveaxis(small.product(upper, lower), 0, 2) * both)


class _Hybrid(Inverse):
    blocks: list[_Block]
    copies: Int[np.ndarray, " dof"]
    inverses: list[Local]
    H: Matrix
    inner: Inverse  # That of H, which is the multipliers' matrix times the sign.
    sign: Array

    def __call__(self, b: Vector) -> Vector:
        loads, gaps = self._condensed(b)
        return self._recovered(loads, self.inner(gaps))

    def attempt(self, A: Matrix, product: Operator, b: Vector, tolerance: Array) -> Attempt:
        loads, gaps = self._condensed(b)
        size = largest(gaps * self.H.units)
        # A correction always follows the first, and the tolerance of that allows for a contrast
        # between the fields, which the multipliers do not have. So each can spare some digits.
        rtol = rtol_or_default(None)
        tolerance = jnp.minimum(tolerance * error_goal(rtol) / (10 * rtol), 1e-2)
        found = self.inner.attempt(self.H, self.H.__matmul__, safe_divide(gaps, size), tolerance)
        return found._replace(x=self._recovered(loads, size * found.x))

    def _condensed(self, b: Vector) -> tuple[list[Array], Vector]:
        """Each cell's load, and by how much two copies would differ with no multipliers."""
        loads, gaps = [take_or_zero(b, block.owned) for block in self.blocks], []
        for block, K, load in zip(self.blocks, self.inverses, loads):
            shared = block.signs() * _times(K[: len(block.multipliers)], load)
            gaps.append(segment_sum(shared.ravel(), block.multipliers.ravel(), self.H.shape[0]))
        return loads, self.sign * total(gaps)

    def _recovered(self, loads: list[Array], multipliers: Vector) -> Vector:
        found = []
        for block, K, load in zip(self.blocks, self.inverses, loads):
            forces = block.signs() * take_or_zero(multipliers, block.multipliers)
            found.append(_times(K, load.at[: len(forces)].add(-forces)).ravel())
        return take(settled(jnp.concatenate(found)), self.copies)

    def transposed(self) -> Inverse:
        inverses = [K.swapaxes(0, 1) for K in self.inverses]
        return replace(self, inverses=inverses, H=self.H.T, inner=self.inner.transposed())

    @property
    def doubt(self) -> Array | None:
        return self.inner.doubt


def _times(K: Local, x: Float[Array, "local cell"]) -> Float[Array, "row cell"]:
    return total(K[:, k] * x[k][None] for k in range(len(x)))
