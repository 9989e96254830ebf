"""The fixed part of smoothed-aggregation multigrid: aggregates and patterns, on the host.

The matrix's values are not known here, so distance stands in for the strength of a coupling.
That makes aggregates follow stretched cells.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxfem.core import Packed, concurrently, pack
from jaxfem.linalg.ell import Tier, plan_tiers
from jaxfem.linalg.layout import COARSEST, Indices, Layout
from jaxfem.linalg.multigrid.triples import Triples, plan_product
from jaxfem.linalg.pattern import Pattern

# A neighbour is strong within this many times the distance to the nearest. Coarse matrices also
# couple second neighbours, weakly, and need the stricter bound.
_NEAR, _NEAR_ON_COARSE = 2.0, 1.6


class Transfer(NamedTuple):
    """How to lay out a prolongator P and its transpose."""

    up: list[Tier]
    down: list[Tier]
    mirror: Packed  # The entry of P that each entry of its transpose is.

    @staticmethod
    def of(pattern: Pattern) -> "Transfer":
        transposed, mirror = pattern.transposed
        return Transfer(plan_tiers(pattern), plan_tiers(transposed), pack(mirror))


class Aggregation(NamedTuple):
    """One level's recipe for P = (I − ωD⁻¹A) T and for Pᵀ A P."""

    tentative: Float[np.ndarray, "row b mode"] | None  # None stands for ones.
    own: Int[np.ndarray, " row"]  # The entry of P where T has each row's block.
    rows: Int[np.ndarray, " entry"]
    AT: Triples | Packed  # If T is ones, only the entry of P that each entry of A adds to.
    transfer: Transfer
    AP: Triples
    RAP: Triples
    smoothed: "Smoothed | None"


class Smoothed(NamedTuple):
    """How to lay out (I − wA) P, which prolongs and smooths in one product."""

    tiers: list[Tier]
    places: Packed  # The entry of A P that is in the place of each entry of P.


class Level(NamedTuple):
    indices: Indices
    aggregation: Aggregation | None


def hierarchy(layout: Layout, near: float = _NEAR) -> list[Level]:
    """Levels down to one that is small, or that has no couplings left to coarsen."""
    step = _coarsen(layout, near) if layout.num_dofs > COARSEST else None
    if step is None:
        return [Level(layout.indices, None)]
    return [Level(layout.indices, step[0]), *hierarchy(step[1], _NEAR_ON_COARSE)]


def strong_couplings(layout: Layout, near: float) -> Bool[np.ndarray, " entry"]:
    A = layout.pattern
    alike = (A.rows != A.columns) & (layout.kinds.take(A.rows) == layout.kinds.take(A.columns))
    if layout.modes.shape[1] > 1:
        return alike  # Lumping a weak block would spoil the rigid rotations.
    squares = sum((np.repeat(x, A.lengths) - x.take(A.columns)) ** 2 for x in layout.points.T)
    squares = np.where(alike, squares, np.inf)
    nearest = np.minimum.reduceat(squares, A.starts[:-1])
    return alike & (squares <= near**2 * np.maximum(nearest.take(A.rows), nearest.take(A.columns)))


def _coarsen(layout: Layout, near: float) -> tuple[Aggregation, Layout] | None:
    from pyamg.aggregation import fit_candidates, standard_aggregation

    A, (n, b, k) = layout.pattern, layout.modes.shape
    strong = strong_couplings(layout, near)
    if not strong.any():
        return None
    members = sparse.csr_array(standard_aggregation(A.where(strong).to_scipy())[0])
    count = members.shape[1]
    # A row with no neighbours is in no aggregate: the smoother solves it.
    aggregate = np.full(n, count, np.int32)
    aggregate[np.diff(members.indptr) > 0] = members.indices
    sizes = np.bincount(aggregate)[:count]

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(aggregate, values)[:count] / sizes

    tentative, modes = None, np.ones((count, 1, 1))
    if b > 1:
        T, coarse_modes = fit_candidates(members, layout.modes.reshape(n * b, k))
        tentative, modes = np.zeros((n, b, k)), coarse_modes.reshape(count, k, k)
        tentative[aggregate < count] = T.data

    # A weak coupling is lumped onto the diagonal, which keeps P as sparse as the strong ones.
    reached = aggregate.take(np.where(strong, A.columns, A.rows))
    spread = sparse.csr_array((np.ones(A.size, bool), reached, A.starts), shape=(n, count + 1))
    P = Pattern(spread[:, :count])
    AP = A @ P
    RAP = P.transposed[0] @ AP

    def times_tentative() -> Triples | Packed:
        targets = P.find(A.rows, reached)
        if tentative is None:
            return pack(targets)
        return Triples.of(np.arange(A.size), A.columns, targets, P.size, b * k)

    steps = concurrently(
        A.size,
        times_tentative,
        lambda: Transfer.of(P),
        lambda: plan_product(A, P, AP, b * k),
        lambda: plan_product(P, AP, RAP, k * k, transpose=True),
        lambda: Smoothed(plan_tiers(AP), pack(AP.find(P.rows, P.columns))) if b == 1 else None,
    )
    points = np.stack([mean(x) for x in layout.points.T], axis=1)
    return (
        Aggregation(tentative, P.find(np.arange(n), aggregate), P.rows, *steps),
        Layout(RAP, modes, points, np.rint(mean(layout.kinds)).astype(np.int32)),
    )
