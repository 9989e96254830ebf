"""Sorting fronts into stages, each of one padded size, and what running them will cost.

Every stage is compiled on its own, and every padded entry is computed. The schedule is the best
trade between the two. Its times were measured on two CPU cores, and only their ratios matter.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxfem.linalg.direct.dissection import Tree

Fronts = Int[np.ndarray, " front"]
_FRONT, _ENTRY, _FLOP, _STORED = 3e-6, 2e-9, 2.5e-11, 8e-9  # Seconds for each.
SUBSTITUTION = 1.5e-9  # For each number of the factors.
_STEP = 5e-5
_CHUNK = 2**19  # The entries in the fronts of one step, which then stay in the cache.
_SIZES = 8  # The most that the fronts of one height are sorted into.


class Batch(NamedTuple):
    """The fronts of one stage, with −1 for padding."""

    fronts: Int[np.ndarray, "step front"]
    pivots: int  # The rows of a front that are eliminated,
    boundary: int  # and those that are passed up.
    chained: bool  # Whether a step needs the one before it.


class Schedule(NamedTuple):
    tree: Tree
    block: int
    batches: list[Batch]
    offsets: list[Int[np.ndarray, " step"]]  # Of the updates, among the numbers of one workspace.
    workspace: int

    def seconds(self, solves: int) -> float:
        """For the factorisation of a symmetric matrix, and this many solves."""
        factorising = sum(count * float(_seconds(p, q)) for count, p, q in self._sizes())
        return factorising + solves * SUBSTITUTION * self.stored(halved=True)

    def stored(self, halved: bool) -> int:
        """The numbers in the factors."""
        return sum(count * p * (p + q * (2 - halved)) for count, p, q in self._sizes())

    def peak(self, halved: bool) -> int:
        """The numbers that are held while it factorises."""
        fronts = (b.fronts.shape[1] * (b.pivots + b.boundary) ** 2 for b in self.batches)
        return self.stored(halved) + self.workspace + 4 * max(fronts) * self.block**2

    def _sizes(self) -> list[tuple[int, int, int]]:
        return [
            (b.fronts.size, b.pivots * self.block, b.boundary * self.block) for b in self.batches
        ]


def schedule(tree: Tree, block: int, stage_seconds: float, solves: int) -> Schedule:
    """Another stage is added only if it saves `stage_seconds` in a factorisation and its solves."""
    p, q, heights = tree.pivot_counts, tree.boundary_counts, _heights(tree.parents)
    work = _seconds(block * p.astype(float), block * q.astype(float))
    groups: list[Fronts] = []
    for height in range(heights.max() + 1):
        fronts = np.flatnonzero((heights == height) & (p + q > 0))
        fronts = fronts[np.argsort(work[fronts], kind="stable")]
        groups += filter(len, np.array_split(fronts, _SIZES))
    batches = []
    for run in _cheapest_runs(groups, block * p, block * q, heights, stage_seconds, solves):
        fronts = np.sort(np.concatenate(run))
        levels = [fronts[heights[fronts] == height] for height in np.unique(heights[fronts])]
        sizes = max(int(p[fronts].max()), 1), int(q[fronts].max())
        batches.append(
            Batch(_in_steps(levels, *(block * n for n in sizes)), *sizes, len(levels) > 1)
        )
    return Schedule(tree, block, batches, *_allocate(batches, tree.parents, block))


def _seconds(p: float | np.ndarray, q: float | np.ndarray) -> np.ndarray:
    flops = 2 * p * (1.5 * p * p + 2 * p * q + q * q)
    return np.asarray(_FRONT + _ENTRY * (p + q) ** 2 + _FLOP * flops + _STORED * p * (p + q))


def _heights(parents: Fronts) -> Fronts:
    heights, level = np.zeros(len(parents), int), np.arange(len(parents))
    while len(level := np.unique(parents[level][parents[level] >= 0])):
        heights[level] += 1
    return heights


def _cheapest_runs(
    groups: list[Fronts], p: Fronts, q: Fronts, heights: Fronts, stage_seconds: float, solves: int
) -> list[list[Fronts]]:
    """The groups cut into runs, each of which is padded to its largest front."""
    table = [(len(g), heights[g[0]], p[g].max(), q[g].max()) for g in groups]
    counts, levels, *sizes = np.array(table, float).T
    costs, starts = np.zeros(len(groups) + 1), [0]
    for end in range(1, len(costs)):
        P, Q = (np.maximum.accumulate(x[end - 1 :: -1])[::-1] for x in sizes)
        # A solve has to copy the factors of a chained stage, step by step.
        reading = SUBSTITUTION * np.where(levels[:end] == levels[end - 1], 1, 2.5)
        each = _seconds(P, Q) + solves * reading * P * (P + Q)
        options = costs[:end] + np.cumsum(counts[end - 1 :: -1])[::-1] * each
        costs[end] = options.min() + stage_seconds
        starts.append(int(options.argmin()))
    cuts = [len(groups)]
    while cuts[0]:
        cuts.insert(0, starts[cuts[0]])
    return [groups[a:b] for a, b in itertools.pairwise(cuts)]


def _in_steps(levels: list[Fronts], p: int, q: int) -> Int[np.ndarray, "step front"]:
    """No step holds fronts of two levels."""
    counts = np.array([len(level) for level in levels])
    widths = np.arange(1, min(counts.max(), max(1, _CHUNK // (p + q) ** 2)) + 1)
    steps = (-(-counts // widths[:, None])).sum(1)
    width = widths[np.argmin(steps * (_STEP + widths * _seconds(float(p), float(q))))]
    padded = [np.pad(level, (0, -len(level) % width), constant_values=-1) for level in levels]
    return np.concatenate(padded).reshape(-1, width)


def _allocate(batches: list[Batch], parents: Fronts, block: int) -> tuple[list[np.ndarray], int]:
    """Each step's place in the workspace, which it holds until its last parent is formed.

    The first number is kept at zero, for what a child does not reach. A GPU writes all the steps
    of a batch at once and in any order, so even one with no parent keeps its place that long.
    """
    steps = [fronts[fronts >= 0] for batch in batches for fronts in batch.fronts]
    counts, step_of = [len(batch.fronts) for batch in batches], np.zeros(len(parents) + 1, int)
    for k, fronts in enumerate(steps):
        step_of[fronts] = k
    sizes = np.repeat([b.fronts.shape[1] * (block * b.boundary) ** 2 for b in batches], counts)
    together = [not batch.chained for batch in batches]
    ends = np.repeat(np.cumsum(counts) * together, counts).tolist()
    starts, held = np.ones(len(steps), int), list[tuple[int, int, int]]()
    for k, (fronts, size) in enumerate(zip(steps, sizes.tolist())):
        held, start = sorted(piece for piece in held if piece[2] > k), 1
        for begin, end, _ in held:
            if begin >= start + size:
                break
            start = max(start, end)
        held.append((start, start + size, max(int(step_of[parents[fronts]].max()), ends[k])))
        starts[k] = start
    return np.split(starts, np.cumsum(counts)[:-1]), int((starts + sizes).max())
