"""The tables of tasks that factorise a matrix and solve with it. The program only loops over them.

A round takes one column of tiles from each supernode that is ready. It inverts the triangles of the
diagonal tiles, divides the tiles below by them, and subtracts products from later columns. Each
kind of task runs in steps of one width, which are padded with tasks that change nothing.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int

from jaxfem.core import ABSENT, AnyArray
from jaxfem.linalg.direct.structure import Structure, Targets
from jaxfem.linalg.direct.supernodes import FLOP, UPDATED, Supernodes, ragged
from jaxfem.linalg.pattern import Pattern

T = TypeVar("T")
PerTask = Int[AnyArray, "*step task"]
Fill = tuple[int, ...]  # A value for each field of a task.
IDLE_SLICE = 0, int(ABSENT), int(ABSENT)
_COPIED = 1.5e-9  # Seconds for each number of a product's operands, beside `FLOP` and `UPDATED`.


class Tiles(NamedTuple):
    tile: PerTask
    diagonal: PerTask  # The tile at the top of its column.
    column: PerTask


class Products(NamedTuple):
    """m rows of k columns of a supernode, times the rows that n of its targets pick."""

    top: Int[AnyArray, "*step task k"]  # Where its first row would be in each column, or −1.
    columns: Int[AnyArray, "*step task k"]
    row: PerTask  # The first of the m,
    end: PerTask  # and one past the supernode's last.
    targets: Int[AnyArray, "*step task n"]


class Slices(NamedTuple):
    """The tiles that follow each other from `start`, for one step of a solve."""

    start: Int[AnyArray, "*step"]
    column: PerTask
    rows: Int[AnyArray, "*step task row"]  # Their positions.


class Steps(NamedTuple, Generic[T]):
    tasks: T
    bounds: Int[AnyArray, "round 2"] | None  # Of each round's steps. None if it has exactly one.


class Schedule(eqx.Module):
    """The last tile stays zero, and the one before it takes what padding gives."""

    positions: Int[AnyArray, " dof"]  # A row of padding has none.
    dofs: Int[AnyArray, "column row"]  # The reverse, with one past the last for padding.
    sources: Int[AnyArray, " entry"]  # The matrix's blocks in the lower triangle,
    corners: Int[AnyArray, " entry"]  # the positions of their first columns,
    depths: Int[AnyArray, " entry"]  # and how many rows they lie under the pivots of those.
    tops: Int[AnyArray, " column"]  # The first stored row of each.
    targets: Targets
    diagonals: Steps[Tiles]
    divisions: Steps[Tiles]
    updates: list[Steps[Products]]
    multipliers: Tiles
    sweep: Slices
    block: int = eqx.field(static=True)
    heights: tuple[int, ...] = eqx.field(static=True)  # The m of each kind of update.
    rounds: int = eqx.field(static=True)
    count: int = eqx.field(static=True)  # Of tiles.

    def for_each_matrix(self, function: Callable[..., T]) -> Callable[..., T]:
        """Under `vmap`, a CPU takes one matrix after another, each while it is in the cache."""
        lockstep = self.diagonals.bounds is None
        return function if lockstep else jax.custom_batching.sequential_vmap(function)


class Idle(NamedTuple):
    """Tasks that change nothing."""

    inversion: Fill
    division: Fill
    product: Fill

    @staticmethod
    def of(tiles: int, columns: int, targets: Targets) -> "Idle":
        spare, zero = ((tiles - k, tiles - k, columns) for k in (2, 1))
        return Idle(spare, zero, (-1, 0, 0, 0, len(targets.first) - 1))


class Widths(NamedTuple):
    """The most tasks in one step, and the shapes of products."""

    diagonals: int
    tiles: int
    sweep: int
    products: Sequence[tuple[int, int, int, int]]  # The tasks, and their m, n and k.
    lockstep: bool = False  # Whether every round is one step of each kind, with no inner loops.


class _Columns(NamedTuple):
    """Of tiles, in the order of elimination. They are stored in the order of their rounds."""

    supernode: Int[np.ndarray, " column"]
    rank: Int[np.ndarray, " column"]
    round: Int[np.ndarray, " column"]
    diagonal: Int[np.ndarray, " column"]

    @property
    def tops(self) -> Int[np.ndarray, " column"]:
        """In tiles, where the supernode's first row would be."""
        return self.diagonal - self.rank


class _Queue(NamedTuple, Generic[T]):
    """All tasks of one kind."""

    tasks: T
    rounds: Int[np.ndarray, " task"]
    width: int
    padding: Fill

    def narrowed(self, rounds: int) -> "_Queue[T]":
        """In lockstep, a step that is far wider than the mean round would be mostly padding."""
        fullest = np.bincount(self.rounds, minlength=1).max()
        return self._replace(width=max(min(self.width, fullest, 4 * len(self.rounds) // rounds), 1))

    def steps(self, rounds: int) -> Int[np.ndarray, " round"]:
        return -(-np.bincount(self.rounds, minlength=rounds) // self.width)

    def table(self, firsts: Int[np.ndarray, " round"], length: int) -> T:
        """With each round's steps from its first on."""
        order = np.argsort(self.rounds, kind="stable")
        turns, ranks = ragged(np.bincount(self.rounds, minlength=len(firsts)))

        def padded(x: np.ndarray, fill: int) -> np.ndarray:
            found = np.full((max(length, 1) * self.width, *x.shape[1:]), fill, np.int32)
            found[self.width * firsts[turns] + ranks] = x[order]
            return found.reshape(-1, self.width, *x.shape[1:])

        fields, kind = jax.tree.flatten(self.tasks)
        return jax.tree.unflatten(kind, map(padded, fields, self.padding))

    def packed(self, rounds: int) -> Steps[T]:
        ends = np.cumsum(steps := self.steps(rounds))
        return Steps(self.table(ends - steps, ends[-1]), np.stack([ends - steps, ends], 1))


def schedule(nodes: Supernodes, pattern: Pattern, kinds: np.ndarray, widths: Widths) -> Schedule:
    structure, b, rounds = Structure(nodes, pattern, kinds), nodes.tile, nodes.rounds
    supernode, rank = ragged(nodes.widths)
    turn, length = nodes.first_rounds[supernode] + rank, nodes.heights[supernode] - rank
    order, diagonal = np.argsort(turn, kind="stable"), np.empty(len(turn), int)
    diagonal[order] = np.cumsum(length[order]) - length[order]
    columns = _Columns(supernode, rank, turn, diagonal)
    column = np.repeat(order, length[order])  # Of each tile.
    tiles = Tiles(np.arange(len(column)), diagonal[column], column)
    on, below = (
        jax.tree.map(lambda x, own=own: x[own], tiles)
        for own in (diagonal, tiles.tile != tiles.diagonal)
    )
    sweep = _sweep(structure, columns, tiles, widths)
    count = len(column) + max(sweep.column.shape[1], 2)
    targets, reached = structure.targets(b * columns.tops)
    idle = Idle.of(count, len(turn), targets)
    queues: list[_Queue] = [
        _Queue(on, turn, widths.diagonals, idle.inversion),
        _Queue(below, turn[below.column], widths.tiles, idle.division),
        *_updates(nodes, columns, targets, reached, widths, idle.product),
    ]
    steps = _in_lockstep(queues, rounds) if widths.lockstep else [q.packed(rounds) for q in queues]

    positions = structure.positions
    sources = np.flatnonzero(positions[pattern.rows] >= positions[pattern.columns])
    later, earlier = positions[pattern.rows[sources]], positions[pattern.columns[sources]]
    owners, scalars = supernode[earlier // b], structure.scalars(positions)
    dofs = np.full((len(turn) + 1, b), len(scalars))
    dofs.ravel()[scalars] = np.arange(len(scalars))
    found = Schedule(
        positions=scalars,
        dofs=dofs,
        sources=sources,
        corners=earlier,
        depths=structure.local(owners, later) - earlier + b * nodes.first_columns[owners],
        tops=b * diagonal,
        targets=targets,
        diagonals=steps[0],
        divisions=steps[1],
        updates=steps[2:],
        multipliers=_Queue(
            below, 0 * below.tile, steps[1].tasks.tile.shape[1], idle.division
        ).packed(1)[0],
        sweep=sweep,
        block=nodes.block,
        heights=tuple(m for _, m, _, _ in widths.products),
        rounds=len(steps[0].tasks.tile) if widths.lockstep else rounds,
        count=count,
    )
    return jax.tree.map(lambda x: x.astype(np.int32, order="C", copy=False), found)


def _in_lockstep(queues: list[_Queue], rounds: int) -> list[Steps]:
    """A round becomes several. Each stage of it starts in the one where the stage before ends."""
    queues = [queue.narrowed(rounds) for queue in queues]
    first, second, *rest = (np.maximum(queue.steps(rounds), 1) - 1 for queue in queues)
    ends = np.cumsum(lengths := first + second + np.max(rest, 0) + 1)
    delays = itertools.chain([0, first], itertools.repeat(first + second))
    return [Steps(q.table(ends - lengths + k, ends[-1]), None) for q, k in zip(queues, delays)]


def _sweep(structure: Structure, columns: _Columns, tiles: Tiles, widths: Widths) -> Slices:
    """Each round's steps are taken from its last to its first, and so end with a column's top."""
    own, rounds = tiles.column, structure.nodes.rounds
    segment = structure.first_segments[columns.supernode[own]] + tiles.tile - columns.tops[own]
    tasks = Slices(tiles.tile, own, structure.segments()[segment])
    queue = _Queue(tasks, columns.round[own], widths.sweep, IDLE_SLICE)
    queue = queue.narrowed(rounds) if widths.lockstep else queue
    (table, bounds), (turns, ranks) = queue.packed(rounds), ragged(queue.steps(rounds))
    assert bounds is not None
    table = jax.tree.map(lambda x: x[bounds[turns, 1] - 1 - ranks], table)
    return table._replace(start=table.start[:, 0])


def _updates(
    nodes: Supernodes,
    columns: _Columns,
    targets: Targets,
    reached: np.ndarray,
    widths: Widths,
    idle: Fill,
) -> list[_Queue[Products]]:
    """After c columns of a supernode, the last 2ʲ update the next 2ʲ, for the largest 2ʲ in c.

    That is the order of a recursive factorisation, whose products are large. After the last
    column, all update the boundary. Each update is cut into the products that do it soonest.
    """
    done, b, own, none = columns.rank + 1, nodes.tile, columns.supernode, len(targets.first) - 1
    width, end, is_last = nodes.widths[own], nodes.ends[own], done == nodes.widths[own]
    inner = np.where(is_last, width, done & -done)
    across = np.where(is_last, reached[own], np.minimum(inner, width - done))
    beyond = len(own) + np.cumsum(reached) - reached
    first = np.where(is_last, beyond[own], np.arange(len(own)) + 1)

    def strips(m: int, n: int, chosen: np.ndarray | bool = True) -> tuple[np.ndarray, ...]:
        """Of n targets: the update that each is part of, its first target, and its blocks."""
        update, j = ragged(-(-across // n) * chosen)
        target = first[update] + n * j
        return update, target, -(-(end[update] - targets.first[target]) // m)

    def seconds(m: int, n: int, k: int) -> np.ndarray:
        update, _, blocks = strips(m, n)
        each = m * n * b * (UPDATED + 2 * FLOP * k * b) + (m + n * b) * k * b * _COPIED
        return np.bincount(update, blocks, len(own)) * -(-inner // k) * each

    def products(chosen: np.ndarray, tasks: int, m: int, n: int, k: int) -> _Queue[Products]:
        update, target, blocks = strips(m, n, chosen)
        strip, i = ragged(blocks)
        block, part = ragged(-(-inner[update[strip]] // k))
        update, target = update[strip[block]], target[strip[block]]
        back, later = k * part[:, None] + np.arange(k), target[:, None] + np.arange(n)
        used = np.maximum(update[:, None] - back, 0)
        found = Products(
            top=np.where(back < inner[update, None], b * columns.tops[used], -1),
            columns=used,
            row=targets.first[target] + m * i[block],
            end=end[update],
            targets=np.where(later < (first + across)[update, None], later, none),
        )
        return _Queue(found, columns.round[update], tasks, idle)

    best = np.argmin([seconds(*shape) for _, *shape in widths.products], axis=0)
    return [products(best == kind, *shape) for kind, shape in enumerate(widths.products)]
