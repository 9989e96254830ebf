"""A supernodal factorisation in tiles, as loops over the tables of a `Schedule`.

It finds A = L S Uᵀ, for a diagonal S of signs. L and U have one pattern, and are the two sides of
one array. If A is symmetric, L serves as both. Pivots are sought within each diagonal tile.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfem.core import ABSENT, AnyArray, add_at, einsum, index_at, take, vary_alike
from jaxfem.linalg.direct.schedule import Products, Schedule, Steps, Tiles
from jaxfem.linalg.direct.triangles import inverse_triangles, signed_inverse_factor
from jaxfem.linalg.ell import Entries, Vector

T = TypeVar("T")
Pool = Float[Array, "side*tile row row"]
PerPivot = Float[Array, "column row"]


class Factors(NamedTuple):
    """A triangle T on the diagonal of L or U is held as T⁻¹ − I, and a tile C below as −C T⁻¹.

    So a solve adds the product with every tile alike.
    """

    tiles: Pool
    signs: PerPivot


def unfilled(plan: Schedule, sides: int, dtype: np.dtype) -> Factors:
    b = plan.dofs.shape[1]
    return Factors(jnp.zeros((sides * plan.count, b, b), dtype), jnp.zeros(plan.dofs.shape, dtype))


def factorise(plan: Schedule, entries: list[Entries], diagonal: Vector, zeros: Pool) -> Factors:
    """The entries are those of A and, unless it is symmetric, of Aᵀ. `diagonal` is added to A."""
    shift = take(jnp.append(diagonal, 1), plan.dofs)

    def one_round(factors: Factors, turn: AnyArray) -> tuple[Factors, None]:
        factors = _run(functools.partial(_invert, plan, shift), plan.diagonals, turn, factors)
        factors = _run(functools.partial(_divide, plan), plan.divisions, turn, factors)
        for steps, m in zip(plan.updates, plan.heights):
            factors = _run(functools.partial(_update, plan, m), steps, turn, factors)
        return factors, None

    start = vary_alike(Factors(_scattered(plan, entries, zeros), jnp.ones_like(shift)), plan, shift)
    factors = lax.scan(one_round, start, np.arange(plan.rounds, dtype=np.int32))[0]
    factors = lax.scan(lambda old, t: (_multiply(plan, old, t), None), factors, plan.multipliers)[0]
    return factors._replace(tiles=_less_identity(plan, factors.tiles))


def _put(x: Array, at: Int[AnyArray, "..."], values: Array | float) -> Array:
    return x.at[at].set(values, mode="drop", wrap_negative_indices=False)


def _run(
    task: Callable[[Factors, T], Factors], steps: Steps[T], turn: AnyArray, factors: Factors
) -> Factors:
    def step(k: AnyArray, factors: Factors) -> Factors:
        return task(factors, jax.tree.map(lambda x: index_at(x, k), steps.tasks))

    if steps.bounds is None:
        return step(turn, factors)
    first, end = index_at(jnp.asarray(steps.bounds), turn)
    return lax.fori_loop(first, end, step, factors)


def _sides(plan: Schedule, tiles: Pool, at: AnyArray, flip: bool = False, rows: int = 1) -> Array:
    """Indices into one side, for each side in turn. They count tiles, or `rows` for each tile."""
    sides = lax.broadcasted_iota(np.int32, (len(tiles) // plan.count, *at.shape), 0)
    return at[None] + (len(sides) - 1 - sides if flip else sides) * np.int32(plan.count * rows)


def _scattered(plan: Schedule, entries: list[Entries], zeros: Pool) -> Pool:
    b, block = plan.dofs.shape[1], entries[0].shape[1]
    i, j = (lax.broadcasted_iota(np.int32, (len(plan.sources), block, block), k) for k in (1, 2))
    depths, positions = plan.depths[:, None, None] + i - j, plan.corners[:, None, None] + j
    column, within = lax.div(positions, np.int32(b)), lax.rem(positions, np.int32(b))
    rows = _sides(plan, zeros, take(plan.tops, column) + within + depths, rows=b)
    values = jnp.stack([take(side, plan.sources) for side in entries])
    return _add_entries(zeros, jnp.where(depths[None] >= 0, rows, ABSENT), within[None], values)


def _less_identity(plan: Schedule, tiles: Pool) -> Pool:
    within = lax.broadcasted_iota(np.int32, (len(plan.tops), tiles.shape[1]), 1)
    rows = _sides(plan, tiles, plan.tops[:, None] + within, rows=tiles.shape[1])
    return _add_entries(tiles, rows, within[None], jnp.full(rows.shape, -1, tiles.dtype))


def _add_entries(tiles: Pool, rows: Array, columns: Array, values: Array) -> Pool:
    """The rows count through all tiles."""
    at = jnp.stack(jnp.broadcast_arrays(rows, columns), -1).reshape(-1, 2)
    operands = vary_alike((tiles.reshape(-1, tiles.shape[1]), at, values.ravel()))
    numbers = lax.ScatterDimensionNumbers((), (0, 1), (0, 1))
    return lax.scatter_add(*operands, numbers, mode="drop").reshape(tiles.shape)


def _invert(plan: Schedule, shift: PerPivot, factors: Factors, tasks: Tiles) -> Factors:
    """Only the lower triangle of each side's diagonal tile means anything."""
    (tiles, signs), at = factors, _sides(plan, factors.tiles, tasks.tile)
    halves = take(tiles, at)
    i, j = np.indices(halves.shape[2:])[:, None]
    D = jnp.where(i >= j, halves[0], halves[-1].mT)
    D = jnp.where(i == j, D + take(shift, tasks.column)[..., None], D)
    if len(halves) == 1:
        inverse, found = signed_inverse_factor(D)
        return Factors(_put(tiles, at, inverse[None]), _put(signs, tasks.column, found))
    lower, upper = inverse_triangles(D)
    return Factors(_put(tiles, at, jnp.stack([lower, upper.mT])), signs)


def _divide(plan: Schedule, factors: Factors, tasks: Tiles) -> Factors:
    """The tiles below a diagonal become those of L S and U S.

    A product with the whole tile's inverse would lose the few digits that a thin body's update
    consists of.
    """
    (tiles, signs), at = factors, _sides(plan, factors.tiles, tasks.tile)
    inverses = take(tiles, _sides(plan, tiles, tasks.diagonal, flip=True))
    return Factors(_put(tiles, at, einsum("swik,swjk->swij", take(tiles, at), inverses)), signs)


def _update(plan: Schedule, m: int, factors: Factors, tasks: Products) -> Factors:
    """The picked rows put each result in its target's order, so that whole rows are added."""
    (tiles, signs), b = factors, factors.signs.shape[1]
    picks, first, top, maps = (take(x, tasks.targets) for x in plan.targets[:-1])
    pool, count = tiles.reshape(-1, b), len(picks)

    def panel(rows: Int[Array, "task row"], flip: bool) -> Float[Array, "side task row k*b"]:
        rows, tops = rows[..., None], tasks.top[:, None]
        at = jnp.where((rows | tops) < 0, b * plan.count - 1, tops + rows)
        return lax.collapse(take(pool, _sides(plan, tiles, at, flip, b)), 3)

    rows = tasks.row[:, None] + lax.broadcasted_iota(np.int32, (count, m), 1)
    rows = jnp.where(rows < tasks.end[:, None], rows, -1)
    weights = -take(signs, tasks.columns).reshape(1, count, 1, -1)
    right = weights * panel(picks.reshape(count, -1), flip=True)
    change = einsum("swik,swjk->swij", panel(rows, flip=False), right).reshape(-1, b)
    kept = rows[..., None] >= first[:, None]
    at = top[:, None] + take(plan.targets.rows, jnp.where(kept, maps[:, None] + rows[..., None], 0))
    at = jnp.where(kept[None], _sides(plan, tiles, at, rows=b), ABSENT)
    return Factors(add_at(pool, at.ravel(), change).reshape(tiles.shape), signs)


def _multiply(plan: Schedule, factors: Factors, tasks: Tiles) -> Factors:
    """With these multipliers, a solve takes a diagonal tile and those below it in one step."""
    (tiles, signs), at = factors, _sides(plan, factors.tiles, tasks.tile)
    inverses = take(tiles, _sides(plan, tiles, tasks.diagonal))
    inverses *= -take(signs, tasks.column)[None, ..., None]
    return Factors(_put(tiles, at, einsum("swik,swkj->swij", take(tiles, at), inverses)), signs)
