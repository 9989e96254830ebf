"""The rows of each supernode, and the relative indices that take its updates to later columns."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import sparse

from jaxfem.core import ABSENT, AnyArray
from jaxfem.linalg.direct.supernodes import Supernodes, ragged
from jaxfem.linalg.pattern import Pattern

Positions = Int[np.ndarray, " row"]  # In the order of elimination, which has gaps for padding.


class Targets(NamedTuple):
    """The columns of tiles that a supernode updates. First comes each column as its own's target.

    From its row `first` on, the supernode's row r updates the stored row `top + rows[map + r]`.
    """

    picks: Int[AnyArray, "target row"]  # The supernode's row for each pivot there, or −1.
    first: Int[AnyArray, " target"]  # The last target is padding, which no row reaches.
    top: Int[AnyArray, " target"]
    map: Int[AnyArray, " target"]
    rows: Int[AnyArray, " index"]


class Structure:
    """The pattern of L, for a matrix whose rows are of these kinds."""

    def __init__(self, nodes: Supernodes, pattern: Pattern, kinds: np.ndarray) -> None:
        self.nodes, self.positions = nodes, _positions(nodes, pattern, kinds)
        self.first_segments = np.cumsum(nodes.heights) - nodes.heights
        boundaries = nodes.tree.boundary_rows()[nodes.fronts]
        self._boundaries = _renumbered(boundaries, self.positions)
        # For each single row of each boundary: the supernode, its number there, and its position.
        self._owners, ranks = ragged(nodes.block * self._boundaries.lengths)
        self._rows = nodes.tile * nodes.widths[self._owners] + ranks
        self._positions = self.scalars(self._boundaries.columns)

    def scalars(self, firsts: np.ndarray) -> np.ndarray:
        """The numbers of all rows of the blocks that start at these."""
        return (firsts[:, None] + np.arange(self.nodes.block)).ravel()

    def local(self, supernodes: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Which of these supernodes' rows have those positions."""
        nodes, boundaries = self.nodes, self._boundaries
        rows = positions - nodes.tile * nodes.first_columns[supernodes]
        beyond = np.flatnonzero(rows >= nodes.tile * nodes.widths[supernodes])
        own = supernodes[beyond]
        ranks = boundaries.find(own, positions[beyond]) - boundaries.starts[own]
        rows[beyond] = nodes.tile * nodes.widths[own] + nodes.block * ranks
        return rows

    def segments(self) -> Int[np.ndarray, "segment row"]:
        """The positions of every supernode's rows, tile by tile."""
        b, (supernode, rank) = self.nodes.tile, ragged(self.nodes.widths)
        found = np.full((self.nodes.heights.sum(), b), ABSENT, np.int32)
        found[self.first_segments[supernode] + rank] = np.arange(b * len(rank)).reshape(-1, b)
        found.ravel()[b * self.first_segments[self._owners] + self._rows] = self._positions
        return found

    def targets(self, tops: Int[np.ndarray, " column"]) -> tuple[Targets, np.ndarray]:
        """Also how many each boundary has. `tops` is where a supernode's first row would be."""
        nodes, owners, rows, positions = self.nodes, self._owners, self._rows, self._positions
        b, (supernode, rank) = nodes.tile, ragged(nodes.widths)
        columns, opens = positions // b, rows == b * nodes.widths[owners]
        # A boundary is a few runs of rows. Each lies in a supernode that has all the later rows.
        opens_run, opens_target = (
            opens | (np.diff(x, prepend=-1) != 0) for x in (supernode[columns], columns)
        )
        runs, firsts = np.flatnonzero(opens_run), np.flatnonzero(opens_target)
        lengths = nodes.ends[owners[runs]] - rows[runs]
        run, steps = ragged(lengths // nodes.block)
        later = positions[runs[run] + nodes.block * steps]
        relative = self.scalars(self.local(supernode[columns[runs]][run], later))
        identity = np.arange(b * nodes.heights.max())
        maps = len(identity) + np.cumsum(lengths) - lengths - rows[runs]
        picks = np.full((len(firsts) + 1, b), -1)
        picks[np.cumsum(opens_target) - 1, positions % b] = rows
        found = Targets(
            picks=np.vstack([b * rank[:, None] + np.arange(b), picks]),
            first=np.concatenate([b * rank, rows[firsts], [ABSENT]]),
            top=np.concatenate([tops, tops[columns[firsts]], [0]]),
            map=np.concatenate([0 * rank, maps[np.cumsum(opens_run)[firsts] - 1], [0]]),
            rows=np.append(identity, relative),
        )
        return found, np.bincount(owners[firsts], minlength=len(nodes.widths))


def _positions(nodes: Supernodes, pattern: Pattern, kinds: np.ndarray) -> Positions:
    """Within a supernode, a constraint comes when half of its neighbours are eliminated.

    Pivots are sought in one tile only. Too early a constraint has no pivot, and too late a field
    that it alone holds has none. Any kind with fewer unknowns than another may be a constraint.
    """
    owners, ranks = ragged(np.bincount(nodes.owners))
    places, sizes = nodes.tile * nodes.first_columns[owners], np.bincount(kinds)[kinds]

    def ordered(*keys: np.ndarray) -> Positions:
        positions = np.empty(len(kinds), int)
        positions[np.lexsort((*keys, nodes.owners))] = places + nodes.block * ranks
        return positions

    turns, rare = ordered(-sizes), np.flatnonzero(sizes < sizes.max())
    if not len(rare):
        return turns
    neighbours = _renumbered(pattern.to_scipy()[rare], turns)
    turns[rare] = neighbours.columns[neighbours.starts[:-1] + neighbours.lengths // 2]
    return ordered(-sizes, turns)


def _renumbered(rows: sparse.csr_array, positions: Positions) -> Pattern:
    entries = rows.data, positions[rows.indices], rows.indptr
    return Pattern(sparse.csr_array(entries, shape=(rows.shape[0], positions.max() + 1)))
