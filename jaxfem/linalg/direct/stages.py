"""The index arrays that run a schedule: where each number of each front comes from.

A solve works on a vector in which the pivots of every front follow each other, padding included.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfem.core import ABSENT, take
from jaxfem.linalg.direct.schedule import Batch, Schedule
from jaxfem.linalg.pattern import Pattern

# No offset within the workspace lifts it above zero, and twice it still fits in 32 bits.
UNREACHED = -(2**30) + 2**10


class Step(NamedTuple):
    """Fronts that are eliminated together. In a `Stage`, each array has a leading axis of steps."""

    start: Int[np.ndarray, "*step"]  # Of their pivots in the vector.
    offset: Int[np.ndarray, "*step"]  # Of their updates in the workspace.
    boundary: Int[np.ndarray, "*step front q"]  # Places in the vector.
    sources: Int[np.ndarray, "*step entry"]  # The matrix's blocks in the pivots' rows,
    places: Int[np.ndarray, "*step entry"]  # and where each begins among the fronts' flat panels.
    # For each row of a front, the row of each child's update that adds to it, or `UNREACHED`.
    inherited: Int[np.ndarray, "*step child front p+q"]
    child_offsets: Int[np.ndarray, "*step child front"]
    child_widths: Int[np.ndarray, "*step child front"]


class Stage(eqx.Module):
    steps: Step
    pivots: int = eqx.field(static=True)
    chained: bool = eqx.field(static=True)


class Stages(eqx.Module):
    stages: list[Stage]
    positions: Int[np.ndarray, " dof"]  # In the vector.
    dofs: Int[np.ndarray, " position"]  # One past the last, for padding.
    workspace: int = eqx.field(static=True)

    def by_position(
        self, x: Float[Array, "dof ..."], padding: float
    ) -> Float[Array, "position ..."]:
        return take(jnp.concatenate([x, jnp.full_like(x[:1], padding)]), self.dofs)


class _Placed(NamedTuple):
    """For each front."""

    batch: Int[np.ndarray, " front"]
    slot: Int[np.ndarray, " front"]  # Among its batch's fronts.
    start: Int[np.ndarray, " front"]  # In the vector, in rows.
    offset: Int[np.ndarray, " front"]
    pivots: Int[np.ndarray, " front"]  # Padded, as is the boundary.
    boundary: Int[np.ndarray, " front"]


def plan_stages(pattern: Pattern, schedule: Schedule) -> Stages:
    tree, b = schedule.tree, schedule.block
    placed, owners, boundaries = _place(schedule), tree.front_of[tree.node_of], tree.boundary_rows()
    ranks = _ranks_within(owners)
    positions = placed.start[owners] + ranks

    def local(fronts: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Where the rows lie in those fronts."""
        beyond = boundaries.find(fronts, rows) - boundaries.starts[fronts]
        return np.where(owners[rows] == fronts, ranks[rows], placed.pivots[fronts] + beyond)

    entries = np.flatnonzero(owners[pattern.columns] <= owners[pattern.rows])
    entry_batches, children = placed.batch[owners[pattern.rows[entries]]], _children(tree.parents)

    def stage(k: int, batch: Batch) -> Stage:
        (count, width), p, q = batch.fronts.shape, batch.pivots, batch.boundary
        fronts = batch.fronts.ravel()
        slots, passed, rows = _items(boundaries, fronts)
        boundary = np.zeros((len(fronts), q), int)
        boundary[slots, passed] = positions[rows]

        below = np.where(fronts >= 0, children[:, fronts], -1)
        below = below[(below >= 0).any(1)]
        inherited = np.full((len(below), len(fronts), p + q), -(-UNREACHED // b))
        for table, child in zip(inherited, below):
            slots, passed, rows = _items(boundaries, child)
            table[slots, local(fronts[slots], rows)] = passed

        own = entries[entry_batches == k]
        rows, columns = pattern.rows[own], pattern.columns[own]
        steps, slots = np.divmod(placed.slot[owners[rows]], width)
        corners = b * (b * p * (slots * (p + q) + local(owners[rows], columns)) + ranks[rows])
        turns = _ranks_within(steps)
        sources = np.zeros((count, turns.max(initial=0) + 1), int)
        places = np.full_like(sources, ABSENT // 2)
        sources[steps, turns], places[steps, turns] = own, corners

        def by_step(x: np.ndarray) -> np.ndarray:
            return x.reshape(len(x), count, width, *x.shape[2:]).swapaxes(0, 1)

        arrays = Step(
            start=b * placed.start[batch.fronts[:, 0]],
            offset=placed.offset[batch.fronts[:, 0]],
            boundary=_each_component(boundary, b).reshape(count, width, b * q),
            sources=sources,
            places=places,
            inherited=by_step(_each_component(inherited, b)),
            child_offsets=by_step(placed.offset[below]),
            child_widths=by_step(b * placed.boundary[below]),
        )
        return Stage(Step(*(x.astype(np.int32, order="C") for x in arrays)), b * p, batch.chained)

    scalars = _each_component(positions, b).astype(np.int32)
    length = b * sum(batch.fronts.size * batch.pivots for batch in schedule.batches)
    dofs = np.full(length, len(scalars), np.int32)
    dofs[scalars] = np.arange(len(scalars))
    stages = [stage(k, batch) for k, batch in enumerate(schedule.batches)]
    return Stages(stages, scalars, dofs, schedule.workspace)


def _place(schedule: Schedule) -> _Placed:
    table, start = np.zeros((len(_Placed._fields), len(schedule.tree.parents)), int), 0
    for k, (batch, by_step) in enumerate(zip(schedule.batches, schedule.offsets)):
        slots, p, q = np.flatnonzero(batch.fronts >= 0), batch.pivots, batch.boundary
        steps, turns = np.divmod(slots, batch.fronts.shape[1])
        offsets = by_step[steps] + turns * (schedule.block * q) ** 2
        columns = np.broadcast_arrays(k, slots, start + slots * p, offsets, p, q)
        table[:, batch.fronts.ravel()[slots]] = columns
        start += batch.fronts.size * p
    return _Placed(*table)


def _children(parents: Int[np.ndarray, " front"]) -> Int[np.ndarray, "2 front"]:
    children, linked = np.full((2, len(parents)), -1), np.flatnonzero(parents >= 0)
    children[_ranks_within(parents[linked]), parents[linked]] = linked
    return children


def _ranks_within(labels: Int[np.ndarray, " item"]) -> Int[np.ndarray, " item"]:
    """For each item, how many before it have its label."""
    counts, ranks = np.bincount(labels), np.empty(len(labels), int)
    firsts = np.repeat(np.cumsum(counts) - counts, counts)
    ranks[np.argsort(labels, kind="stable")] = np.arange(len(labels)) - firsts
    return ranks


def _items(pattern: Pattern, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each entry in these rows: which of them it is in, its turn there, and its column."""
    lengths = np.where(rows >= 0, pattern.lengths[rows], 0)
    which = np.repeat(np.arange(len(rows)), lengths)
    turns = np.arange(len(which)) - (np.cumsum(lengths) - lengths)[which]
    return which, turns, pattern.columns[pattern.starts[rows][which] + turns]


def _each_component(rows: Int[np.ndarray, "... row"], b: int) -> Int[np.ndarray, "... row*b"]:
    return (b * rows[..., None] + np.arange(b)).reshape(*rows.shape[:-1], b * rows.shape[-1])
