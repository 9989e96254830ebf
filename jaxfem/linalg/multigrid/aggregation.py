"""The fixed part of smoothed-aggregation multigrid: aggregates and patterns, on the host.

The matrix's values are not known here, so distance stands in for the strength of a coupling.
That makes aggregates follow stretched cells. In a split matrix each device aggregates its own rows,
and the prolongator is smoothed across their borders.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxfem.core import ABSENT, Halo, Packed, Room, Team, concurrently, padded, replace, take
from jaxfem.linalg.ell import Ell, Entries, Tier, fill, padded_tiers, plan_tiers
from jaxfem.linalg.gathered import Gathering
from jaxfem.linalg.layout import COARSEST, Indices, Layout
from jaxfem.linalg.multigrid.triples import Product, plan_product
from jaxfem.linalg.pattern import Pattern, incidence
from jaxfem.linalg.split_pattern import SplitPattern

# For `Layout.near`. Coarse matrices also couple second neighbours, weakly, and need a stricter
# bound than the first. The last is for `_finer`.
_NEAR_ON_COARSE, _NEAREST = 1.6, 1.3
# A coarse level is whole on every device if it has no more unknowns than the first of these, or
# than the second for each device. Exchanging its halos would take longer than its products.
_GATHERED, _LEAST_SHARE = 2000, 100

Aggregates = tuple[Int[np.ndarray, " row"], int]


class Transfer(NamedTuple):
    """How to lay out a prolongator P and its transpose."""

    up: list[Tier]
    down: list[Tier]
    mirror: Packed  # The entry of P that each entry of its transpose is.
    across: Halo  # Of those entries.

    @staticmethod
    def of(pattern: Pattern) -> "Transfer":
        transposed, mirror, across = pattern.mirrored
        return Transfer(
            plan_tiers(pattern), plan_tiers(transposed), transposed.pack(mirror), across
        )

    def padded(self, room: Room, entries: int) -> "Transfer":
        up, down = (padded_tiers(tiers, room) for tiers in (self.up, self.down))
        return Transfer(up, down, self.mirror.padded(entries), self.across)

    def filled(self, P: Entries) -> tuple[Ell, Ell]:
        """P and its transpose."""

        def flipped(own: Transfer, P: Entries) -> Entries:
            at = own.mirror.unpack()
            return take(own.across.extended(P), jnp.where(at == ABSENT, 0, at)).mT

        return fill(self.up, P), fill(self.down, self.across.team.each(flipped)(self, P))


class Aggregation(NamedTuple):
    """One level's recipe for P = (I − ωD⁻¹A) T and for Pᵀ A P."""

    tentative: Float[np.ndarray, "entry b mode"] | None  # The entries of T. None stands for ones.
    own: Int[np.ndarray, " entry"]  # The entry of P that is in the place of each.
    rows: Int[np.ndarray, " entry"]  # Those of P.
    AT: Product | Packed  # If T is ones, only the entry of P that each entry of A adds to.
    transfer: Transfer
    AP: Product
    RAP: Product
    smoothed: "Smoothed | None"

    def padded(self, room: Room, above: int) -> "Aggregation":
        """For a matrix with that many entries."""
        seeds, size = room("entry", len(self.own)), room("entry", len(self.rows))
        return Aggregation(
            None if self.tentative is None else padded(self.tentative, seeds, fill=0),
            padded(self.own, seeds, fill=int(ABSENT)),
            padded(self.rows, size),
            self.AT.padded(above) if isinstance(self.AT, Packed) else room.fill(self.AT),
            self.transfer.padded(room, size),
            room.fill(self.AP),
            room.fill(self.RAP),
            self.smoothed and self.smoothed.padded(room, size),
        )


class Smoothed(NamedTuple):
    """How to lay out (I − wA) P, which prolongs and smooths in one product."""

    tiers: list[Tier]
    places: Packed  # The entry of A P that is in the place of each entry of P.

    def padded(self, room: Room, entries: int) -> "Smoothed":
        return Smoothed(padded_tiers(self.tiers, room), self.places.padded(entries))


class Level(NamedTuple):
    indices: Indices
    aggregation: Aggregation | None
    gathering: Gathering | None = None  # If the level above is split, and this one is whole.
    is_dense: bool = False  # Whether it is small enough to be inverted.

    def padded(self, room: Room) -> "Level":
        indices = self.indices.padded(room)
        aggregation = self.aggregation and self.aggregation.padded(room, len(indices.rows))
        return self._replace(indices=indices, aggregation=aggregation)


def hierarchy(layout: Layout, gathered: int = COARSEST) -> list[Level]:
    """Levels down to one that is small, or that has no couplings left to coarsen.

    A split layout is made whole if it has no more unknowns than `gathered`.
    """
    gathering = None
    if layout.pattern.team.is_split and layout.num_dofs <= gathered:
        gathering, layout = Gathering.of(layout)
    step = _coarsen(layout) if layout.num_dofs > COARSEST else None
    if step is None:
        return [Level(layout.indices, None, gathering, layout.num_dofs <= COARSEST)]
    gathered = max(_GATHERED, _LEAST_SHARE * layout.pattern.team.size)
    return [
        Level(layout.indices, step[0], gathering),
        *hierarchy(replace(step[1], near=_NEAR_ON_COARSE), gathered),
    ]


def strong_couplings(layout: Layout, near: float) -> Bool[np.ndarray, " entry"]:
    # Lumping a weak block would spoil the rigid rotations.
    return _alike(layout) if layout.modes.shape[1] > 1 else _within(layout, near)


def _alike(layout: Layout) -> Bool[np.ndarray, " entry"]:
    A = layout.pattern
    return (A.rows != A.columns) & (layout.kinds.take(A.rows) == layout.kinds.take(A.columns))


def _within(layout: Layout, near: float) -> Bool[np.ndarray, " entry"]:
    A, alike = layout.pattern, _alike(layout)
    squares = sum((np.repeat(x, A.lengths) - x.take(A.columns)) ** 2 for x in layout.points.T)
    squares, nearest, known = np.where(alike, squares, np.inf), np.empty(A.shape[0]), A.lengths > 0
    nearest[known] = np.minimum.reduceat(squares, A.starts[:-1][known])
    nearest = A.team.completed(nearest)
    return alike & (squares <= near**2 * np.maximum(nearest.take(A.rows), nearest.take(A.columns)))


def _aggregates(graph: Pattern) -> Aggregates:
    """Each row's aggregate, and their number. That number stands for a row that is in none.

    Such a row has no neighbours, and the smoother solves it.
    """
    from pyamg.aggregation import standard_aggregation

    team, n = graph.team, graph.shape[0]
    within = graph.where(graph.is_inner) if isinstance(graph, SplitPattern) else graph
    members = sparse.csr_array(standard_aggregation(within.to_scipy())[0])
    count, aggregate = members.shape[1], np.full(n, -1, np.int32)
    aggregate[np.diff(members.indptr) > 0] = members.indices
    if team.is_split:
        aggregate, count = _dealt(team, team.completed(aggregate))
        # A row whose neighbours are all on other devices joins one of them.
        joins = (aggregate[graph.rows] < 0) & (aggregate[graph.columns] >= 0)
        aggregate[graph.rows[joins]] = aggregate[graph.columns[joins]]
        aggregate = team.completed(aggregate)
    return np.where(aggregate < 0, np.int32(count), aggregate), count


def _finer(layout: Layout, usual: Aggregates) -> Aggregates:
    """Smaller aggregates of a coarse level of blocks, if the level below is still the last.

    The usual ones can leave it only three or four, which cannot follow a solid that bends.
    """
    _, b, k = layout.modes.shape
    if not 1 < b == k or usual[1] * k > COARSEST:
        return usual
    finer = _aggregates(layout.pattern.where(_within(layout, _NEAREST)))
    return finer if usual[1] < finer[1] <= COARSEST // k else usual


def _dealt(team: Team, aggregate: Int[np.ndarray, " row"]) -> Aggregates:
    """Renumbered as the rows of a split vector, each on the device of its members."""
    n, members = len(aggregate), np.flatnonzero(aggregate >= 0)
    keys = members // (n // team.size) * n + aggregate[members]
    distinct, numbers = np.unique(keys, return_inverse=True)
    (positions, share), dealt = team.deal(distinct // n), np.full(n, -1, np.int32)
    dealt[members] = positions[numbers]
    return dealt, team.size * share


def _coarsen(layout: Layout) -> tuple[Aggregation, Layout] | None:
    from pyamg.aggregation import fit_candidates

    A, (n, b, k) = layout.pattern, layout.modes.shape
    strong = strong_couplings(layout, layout.near)
    if not A.team.most(strong.any()):
        return None
    aggregate, count = _finer(layout, _aggregates(A.where(strong)))
    if not count:
        return None
    members, sizes = incidence([aggregate[:, None]], count), np.bincount(aggregate, None, count + 1)

    def mean(values: np.ndarray) -> np.ndarray:
        return (np.bincount(aggregate, values, count + 1) / np.maximum(sizes, 1))[:count]

    own = A.team.owns(n)[aggregate < count]
    T, tentative, modes = A.alike(members).where(own), None, np.ones((count, 1, 1))
    if b > 1:
        blocks, coarse_modes = fit_candidates(members, layout.modes.reshape(n * b, k))
        tentative, modes = T.place(blocks.data[own]), coarse_modes.reshape(count, k, k)

    # A weak coupling is lumped onto the diagonal, which keeps P as sparse as the strong ones.
    reached = aggregate.take(np.where(strong, A.columns, A.rows))
    spread = sparse.csr_array((np.ones(A.size, bool), reached, A.starts), shape=(n, count + 1))
    P = A.alike(spread[:, :count])
    AP = A @ P
    RAP = (P.mirrored[0] @ AP).with_diagonal()

    def times_tentative() -> Product | Packed:
        if tentative is None:
            return A.pack(P.local(P.find(A.rows, reached)))
        return plan_product(A, T, P, b * k)

    def smoothed() -> Smoothed:
        return Smoothed(plan_tiers(AP), P.pack(AP.local(AP.find(P.rows, P.columns))))

    steps = concurrently(
        0 if A.team.spans_processes else A.size,  # Processes must ask each other in one order.
        times_tentative,
        lambda: Transfer.of(P),
        lambda: plan_product(A, P, AP, b * k),
        lambda: plan_product(P, AP, RAP, k * k, transpose=True),
        lambda: smoothed() if b == 1 else None,
    )
    points = np.stack([mean(x) for x in layout.points.T], axis=1)
    kinds = np.rint(mean(layout.kinds)).astype(np.int32)
    places = T.place(P.local(P.find(T.rows, T.columns)), fill=P.room)
    return (
        Aggregation(tentative, places, P.place(P.local_rows), *steps),
        Layout(RAP, modes, points, kinds, present=sizes[:count] > 0 if A.team.is_split else None),
    )
