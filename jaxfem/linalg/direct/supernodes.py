"""The symbolic factorisation: where the factor L has entries, in square tiles of one size.

A supernode is a run of columns with one pattern. Its rows are its own pivots and then its boundary,
each padded to whole tiles. Each of its columns of tiles is stored from the diagonal down.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jaxfem.linalg.direct.dissection import Tree

Counts = Int[np.ndarray, " supernode"]

# Seconds on two CPU cores, of which only the ratios matter: for an operation in a large product,
# for a number that is subtracted from the factor, and for one that is stored or read in a solve.
FLOP, UPDATED, _STORED, _READ = 4.5e-11, 1.5e-9, 1.2e-8, 1.5e-9
_PANEL = 128  # The columns whose updates are summed before they are subtracted.


class Supernodes:
    """The fronts of a tree, numbered in the order of elimination. Small ones join their parents."""

    def __init__(self, tree: Tree, block: int, tile: int) -> None:
        self.tree, self.block, self.tile = tree, block, tile
        pivots, boundary = block * tree.pivot_counts, block * tree.boundary_counts
        levels = _levels(tree.parents)
        merged, pivots = _amalgamate(tree.parents, levels, pivots, boundary, tile)
        self.fronts = np.flatnonzero(pivots)[::-1]
        self.widths: Counts = -(-pivots[self.fronts] // tile)  # In tiles, as are the heights.
        self.heights: Counts = self.widths - (-boundary[self.fronts] // tile)
        self.ends: Counts = tile * self.widths + boundary[self.fronts]  # Of the rows in use.
        # A column of tiles is eliminated in the round after the last that it depends on.
        rounds = np.zeros(len(pivots) + 1, int)
        for level in levels:
            np.maximum.at(rounds, tree.parents[level], rounds[level] - (-pivots[level] // tile))
        self.first_rounds: Counts = rounds[self.fronts]
        numbers = np.zeros(len(pivots), int)
        numbers[self.fronts] = np.arange(len(self.fronts))
        self._of_front = numbers[merged]

    @property
    def stored(self) -> int:
        """The numbers in one triangular factor."""
        return int(_tiles(self.widths, self.heights).sum()) * self.tile**2

    @property
    def rounds(self) -> int:
        return int((self.first_rounds + self.widths).max())

    def seconds(self, solves: int) -> float:
        """For the factorisation of a symmetric matrix, and this many solves."""
        return float(_seconds(self.widths, self.heights, self.tile, solves).sum())

    @cached_property
    def owners(self) -> Int[np.ndarray, " row"]:
        return self._of_front[self.tree.front_of[self.tree.node_of]]

    @cached_property
    def first_columns(self) -> Counts:
        """Of tiles."""
        return np.cumsum(self.widths) - self.widths


def ragged(counts: Int[np.ndarray, " group"]) -> tuple[Int[np.ndarray, " item"], ...]:
    """For groups of these sizes laid end to end: each item's group, and its rank there."""
    groups = np.repeat(np.arange(len(counts)), counts)
    return groups, np.arange(len(groups)) - (np.cumsum(counts) - counts)[groups]


def _tiles(widths: Counts, heights: Counts) -> Counts:
    return widths * heights - widths * (widths - 1) // 2


def _seconds(
    widths: Counts, heights: Counts, tile: int, solves: int
) -> Float[np.ndarray, " supernode"]:
    below, stored = heights - widths, _tiles(widths, heights)
    updated = _tiles(below, below) * -(-widths * tile // _PANEL) + stored * (widths > 1)
    flops = tile * (heights**3.0 - below**3.0) / 3
    return tile**2 * (FLOP * flops + UPDATED * updated + (_STORED + solves * _READ) * stored)


def _levels(parents: Int[np.ndarray, " front"]) -> list[Int[np.ndarray, " front"]]:
    """The fronts by their height above the leaves."""
    heights, level = np.zeros(len(parents), int), np.arange(len(parents))
    while len(level := np.unique(parents[level][parents[level] >= 0])):
        heights[level] += 1
    return [np.flatnonzero(heights == height) for height in range(heights.max() + 1)]


def _amalgamate(
    parents: np.ndarray,
    levels: list[np.ndarray],
    pivots: np.ndarray,
    boundary: np.ndarray,
    tile: int,
) -> tuple[Int[np.ndarray, " front"], Int[np.ndarray, " front"]]:
    """The front that each becomes part of, and their pivots. One joins its parent to save time."""

    def seconds(pivots: np.ndarray, fronts: np.ndarray) -> np.ndarray:
        widths = -(-pivots // tile)
        return _seconds(widths, widths - (-boundary[fronts] // tile), tile, solves=4)

    merged, pivots = np.arange(len(parents)), pivots.copy()
    for level in levels:
        level = level[parents[level] >= 0]
        is_first = np.diff(parents[level], prepend=-1) != 0  # Siblings are neighbours.
        for children in level[is_first], level[~is_first]:
            above = parents[children]
            apart = seconds(pivots[children], children) + seconds(pivots[above], above)
            joining = children[seconds(pivots[children] + pivots[above], above) <= apart]
            pivots[parents[joining]] += pivots[joining]
            pivots[joining], merged[joining] = 0, parents[joining]
    for level in reversed(levels):
        merged[level] = merged[merged[level]]
    return merged, pivots
