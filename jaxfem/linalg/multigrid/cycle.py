"""The V-cycle, whose values are computed in JAX at every solve."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfem.core import (
    Halo,
    Packed,
    Room,
    add_at,
    by_platform,
    is_on_cpu,
    matmul,
    padded,
    replace,
    segment_sum,
    take,
    vary_alike,
)
from jaxfem.linalg.blocks import plan_blocks
from jaxfem.linalg.border import Bordered
from jaxfem.linalg.ell import Ell, Entries, Vector, fill, team_of
from jaxfem.linalg.gathered import GatheredPlan, Gathering
from jaxfem.linalg.layout import COARSEST, Indices, Layout
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.multigrid.aggregation import Aggregation, Level, Smoothed, Transfer, hierarchy
from jaxfem.linalg.multigrid.auxiliary import AuxiliaryPlan
from jaxfem.linalg.multigrid.coarsest import dense_inverse
from jaxfem.linalg.multigrid.complex_parts import SummedPlan
from jaxfem.linalg.multigrid.smoothers import DAMPING, chebyshev, smoother, stiffened
from jaxfem.linalg.solver import BuiltIn, Inverse, Plan
from jaxfem.linalg.status import Method

_TAIL = 2**22  # A GPU reads this many numbers in the time that it takes to launch a few kernels.


@jax.tree_util.register_static
@dataclass(frozen=True)
class Multigrid(BuiltIn):
    """The default preconditioner: one V-cycle of smoothed aggregation.

    For Nédélec and discontinuous elements, that works in continuous spaces beside theirs.

    Examples:
        >>> solver = fem.CG(preconditioner=fem.Multigrid())
        >>> V = fem.FunctionSpace(fem.interval(4))
        >>> print(f"{fem.solve_poisson(V, f=8.0, dirichlet=0.0, solver=solver)(0.5):.3f}")
        1.000
    """

    def _plan(self, layout: Layout) -> Plan:
        if layout.parts:
            return plan_blocks(layout, self)
        if layout.pattern.team.is_split and layout.num_dofs <= COARSEST:
            return GatheredPlan.of(layout, self._plan)

        if layout.paired and not layout.symmetric:
            return SummedPlan(self._plan(replace(layout, paired=False)), layout.has_kernel)
        if layout.auxiliary:
            return layout.pattern.cache.get(
                "auxiliary plan", lambda: AuxiliaryPlan.of(layout, self)
            )

        def build() -> Hierarchy:
            if (coarse := layout.coarse) is None:
                return Hierarchy(None, hierarchy(layout))
            weights = coarse.pattern.place(coarse.weights)
            first = Interpolation(Transfer.of(coarse.pattern), weights, coarse.sweeps)
            return Hierarchy(first, hierarchy(coarse.layout))

        return layout.pattern.cache.get(("hierarchy", layout.coarse is None), build)


class Interpolation(NamedTuple):
    """A first level whose prolongator is known, and whose coarse matrix is assembled."""

    transfer: Transfer
    weights: Float[np.ndarray, " entry"]
    sweeps: int

    def padded(self, room: Room) -> "Interpolation":
        weights = padded(self.weights, room("entry", len(self.weights)), fill=0)
        return Interpolation(self.transfer.padded(room, len(weights)), weights, self.sweeps)


class Grid(eqx.Module):
    """The values of one level."""

    entries: Entries
    mirror: Int[np.ndarray, " entry"]  # See `Indices`.
    across: Halo
    A: Ell
    weights: Vector  # The smoother's diagonal, scaled so that weights * A has no eigenvalue over 1.
    sweeps: int = eqx.field(static=True)
    up: Ell | None = None
    down: Ell | None = None
    fused: Ell | None = None  # (I − S A) P, for one sweep of S.
    tail: Float[Array, "dof dof"] | None = None  # The whole cycle from here down, except on a CPU.
    gathering: Gathering | None = None  # That of the next level.

    @staticmethod
    def of(indices: Indices, entries: Entries, sweeps: int | None = None) -> "Grid":
        blocks = entries.shape[1] > 1
        A, weights = smoother(indices, entries, estimate=blocks or sweeps is not None)
        return Grid(entries, indices.mirror, indices.across, A, weights, sweeps or 1 + blocks)

    def above(self, transfer: Transfer, P: Entries, fused: Ell | None = None) -> "Grid":
        """With the prolongator P from the next level."""

        up, down = transfer.filled(P)
        return replace(self, up=up, down=down, fused=fused)

    def transposed(self) -> "Grid":
        entries = self.across.take(self.entries, self.mirror).mT
        A, tail = fill(self.A.tiers, entries), None if self.tail is None else self.tail.T
        return replace(self, entries=entries, A=A, fused=None, tail=tail)


class Hierarchy(NamedTuple):
    first: Interpolation | None
    levels: list[Level]
    method: Method = Method.MULTIGRID

    @property
    def needs_coarse(self) -> bool:
        return self.first is not None

    def padded(self, room: Room) -> "Hierarchy":
        return Hierarchy(room.fill(self.first), room.fill(self.levels))

    def prepare(self, A: Matrix) -> Inverse:
        grids, entries, coarsest = [], stiffened(A.indices, A.entries), None
        if self.first is not None:
            assert A.coarse is not None
            P = jnp.asarray(self.first.weights)[:, None, None]
            grid = Grid.of(A.indices, entries, self.first.sweeps)
            grids.append(grid.above(self.first.transfer, P))
            entries = A.coarse
        for k, (indices, plan, gathering, is_dense) in enumerate(self.levels):
            if gathering is not None:
                entries = gathering.entries(entries)
                grids[-1] = replace(grids[-1], gathering=gathering)
            if self.first is not None and k == 0:
                entries = stiffened(indices, entries)
            if plan is not None:
                grid = Grid.of(indices, entries)
                P = indices.team.each(_prolongator)(plan, entries, grid.weights)
                AP = plan.AP.multiply(entries, P)
                fused = _smoothed(plan.smoothed, P, AP, grid.weights) if plan.smoothed else None
                grids.append(grid.above(plan.transfer, P, fused))
                entries = plan.RAP.multiply(P, AP, transpose=True)
            elif is_dense:
                coarsest = dense_inverse(indices.dense(entries), singular=A.border is not None)
            else:
                grids.append(Grid.of(indices, entries))
        return Bordered.around(Cycle(_with_tail(grids, coarsest), coarsest), A.border)


class Cycle(Inverse):
    grids: list[Grid]
    coarsest: Float[Array, "n n"] | None  # The inverse of the last matrix, if that is small.

    def __call__(self, b: Vector) -> Vector:
        return _traced_once(self.grids, self.coarsest, b)

    def transposed(self) -> Inverse:
        coarsest = None if self.coarsest is None else self.coarsest.T
        return Cycle([grid.transposed() for grid in self.grids], coarsest)

    @property
    def sees_smooth_errors(self) -> bool:
        return True


def _cycle(grids: list[Grid], coarsest: Float[Array, "n n"] | None, b: Vector) -> Vector:
    if not grids:
        assert coarsest is not None
        return matmul(coarsest, b)
    sparse = functools.partial(_on_grid, grids, coarsest)
    if (tail := grids[0].tail) is None:
        return sparse(b)
    return by_platform(b, cpu=sparse, default=functools.partial(matmul, tail))


def _on_grid(grids: list[Grid], coarsest: Float[Array, "n n"] | None, b: Vector) -> Vector:
    grid, rest = grids[0], functools.partial(_cycle, grids[1:], coarsest)
    below = rest if grid.gathering is None else grid.gathering.around(rest)
    A, weights, block = grid.A, grid.weights, grid.entries.shape[1]
    x = chebyshev(A, weights, b, grid.sweeps)
    if grid.up is None or grid.down is None:
        return x
    r = A.add_product(x, b, -1)
    correction = below(_transfer(grid.down, r, block))
    if grid.fused is not None:
        return grid.fused.add_product(correction, x + DAMPING * weights * r)
    x += _transfer(grid.up, correction, block)
    return x + chebyshev(A, weights, A.add_product(x, b, -1), grid.sweeps)


_traced_once = jax.jit(_cycle)


def _with_tail(grids: list[Grid], coarsest: Float[Array, "n n"] | None) -> list[Grid]:
    """The small levels fused into one dense matrix, which is no larger than the finest is."""
    fit = [
        len(g.weights) ** 2 <= min(grids[0].entries.size, _TAIL) and not g.across.team.is_split
        for g in grids
    ]
    if is_on_cpu() or not any(fit):
        return grids
    k = fit.index(True)
    identity = vary_alike(jnp.eye(len(grids[k].weights)), grids)
    whole = jax.vmap(functools.partial(_cycle, grids[k:], coarsest), 1, 1)
    tail = by_platform(identity, cpu=lambda unused: unused, default=whole)
    return [*grids[:k], replace(grids[k], tail=tail), *grids[k + 1 :]]


def _transfer(P: Ell, x: Vector, block: int) -> Vector:
    """A matrix of scalars acts on each component alike."""
    if P.values[0].ndim > 2 or block == 1:
        return P @ x
    return jax.vmap(P.__matmul__, 1, 1)(x.reshape(-1, block)).ravel()


def _smoothed(plan: Smoothed, P: Entries, AP: Entries, weights: Vector) -> Ell:
    def values(plan: Smoothed, P: Entries, AP: Entries, weights: Vector) -> list[Array]:
        scales = [weights if t.rows is None else take(weights, t.rows) for t in plan.tiers]
        spread = segment_sum(P, plan.places.unpack(len(P)), len(AP))
        tiers = zip(fill(plan.tiers, spread).values, fill(plan.tiers, AP).values, scales)
        return [p - DAMPING * scale[None] * ap for p, ap, scale in tiers]

    return Ell(plan.tiers, team_of(plan.tiers).each(values)(plan, P, AP, weights))


def _prolongator(plan: Aggregation, A: Entries, weights: Vector) -> Entries:
    if isinstance(plan.AT, Packed):
        T = jnp.ones((len(plan.own), 1, 1), A.dtype)
        sums = segment_sum(A, plan.AT.unpack(len(A)), len(plan.rows))
    else:
        sums = plan.AT.multiply(A, T := jnp.asarray(plan.tentative))
    scales = take(weights.reshape(-1, A.shape[1]), plan.rows)
    return add_at(-DAMPING * scales[..., None] * sums, plan.own, T)
