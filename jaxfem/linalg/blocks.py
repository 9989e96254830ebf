"""A preconditioner for several spaces at once, such as a velocity and a pressure.

It is block triangular. Each space has its own diagonal block, to which a constraint adds the
diagonal of its Schur complement. For Stokes flow that has the size of a mass matrix over the
viscosity, so iterations barely grow with the mesh. A block with gradients gets a multigrid cycle,
and any other is taken for its diagonal. Global unknowns are eliminated last, and exactly.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxfem.core import ABSENT, Room, Team, add_at, largest, padded, safe_divide, take_or_zero
from jaxfem.linalg.border import Bordered
from jaxfem.linalg.custom import plan_for
from jaxfem.linalg.ell import Ell, Tier, Vector, fill, padded_tiers, plan_tiers
from jaxfem.linalg.global_unknowns import Eliminating
from jaxfem.linalg.jacobi import Scaling
from jaxfem.linalg.layout import Indices, Layout, Part, reciprocal
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.pattern import Pattern
from jaxfem.linalg.solver import Inverse, Plan, Solver
from jaxfem.linalg.status import Method


class _Coupling(NamedTuple):
    """The entries in one part's rows and in the columns of the parts after it."""

    sources: Int[np.ndarray, " entry"]
    tiers: list[Tier]

    @staticmethod
    def of(pattern: Pattern, own: Part, later: Sequence[Part]) -> "_Coupling | None":
        columns = np.concatenate([np.zeros(0, int), *(part.rows for part in later)])
        keep = np.isin(pattern.rows, own.rows) & np.isin(pattern.columns, columns)
        if not pattern.team.most(keep.any()):
            return None
        kept, sources = pattern.where(keep), pattern.local(np.flatnonzero(keep).astype(np.int32))
        return _Coupling(kept.place(sources), plan_tiers(kept))

    def padded(self, room: Room) -> "_Coupling":
        sources = padded(self.sources, room("entry", len(self.sources)))
        return _Coupling(sources, padded_tiers(self.tiers, room))

    def filled(self, A: Matrix) -> Ell:
        return fill(self.tiers, A.indices.team.take(A.entries, self.sources))


class _Rows(NamedTuple):
    """Where a part's values lie in the whole vector. A fixed one is `ABSENT`."""

    team: Team
    at: Int[np.ndarray, " dof"]

    @staticmethod
    def of(layout: Layout, part: Part) -> "_Rows":
        team = layout.pattern.team
        share = layout.num_dofs // team.size
        local = np.where(part.rows < layout.num_dofs, part.rows % share, ABSENT)
        return _Rows(team, team.place_rows(local))

    def of_vector(self, x: Vector) -> Vector:
        return self.team.each(take_or_zero)(x, self.at)

    def added(self, x: Vector, values: Vector) -> Vector:
        return self.team.each(add_at)(x, self.at, values)


class _PartPlan(NamedTuple):
    position: int  # Among the layout's parts.
    rows: _Rows
    indices: Indices
    cycle: Plan | None
    coupling: _Coupling | None

    def padded(self, room: Room) -> "_PartPlan":
        indices, cycle, coupling = room.fill((self.indices, self.cycle, self.coupling))
        size = len(self.rows.at) // len(self.indices.diagonal) * len(indices.diagonal)
        rows = self.rows._replace(at=padded(self.rows.at, size, fill=int(ABSENT)))
        return _PartPlan(self.position, rows, indices, cycle, coupling)


class _BlockPlan(NamedTuple):
    parts: list[_PartPlan]  # In the order of elimination, with constraints last.
    global_rows: Int[np.ndarray, " k"] | None
    symmetric: bool
    method: Method = Method.MULTIGRID

    @property
    def needs_coarse(self) -> bool:
        return any(part.cycle is not None and part.cycle.needs_coarse for part in self.parts)

    def padded(self, room: Room) -> "_BlockPlan":
        return self._replace(parts=room.fill(self.parts))

    def prepare(self, A: Matrix) -> Inverse:
        plain, diagonal = A.without_border(), A.diagonal()
        flipped = plain if self.symmetric else plain.T
        pivots, inverses = jnp.zeros_like(diagonal), list[Inverse]()
        for k, part in enumerate(self.parts):
            own, shift = part.rows.of_vector(diagonal), None
            if k:
                schur = -part.rows.of_vector(_through(plain, flipped, pivots))
                shift = jnp.where(jnp.sign(schur) * jnp.sign(own) >= 0, schur, 0)
                own += shift
            pivots = part.rows.added(pivots, own)
            inverses.append(_invert(part, A, own, shift))
        sizes = jnp.where(pivots == 0, A.units, lax.rsqrt(jnp.abs(pivots)))
        steps = [_Step(p.rows, M, p.coupling, None) for p, M in zip(self.parts, inverses)]
        sweep: Inverse = _Sweep.of(plain, steps[::-1], sizes / largest(sizes))
        if self.global_rows is not None:
            sweep = Eliminating.around(sweep, plain, flipped, self.global_rows)
        return Bordered.around(sweep, A.border)


def plan_blocks(layout: Layout, multigrid: Solver) -> Plan:
    local = [(k, part) for k, part in enumerate(layout.parts) if not part.is_global]
    ranked = sorted(local, key=lambda item: (-item[1].order, -len(item[1].rows)))

    def plan(rank: int) -> _PartPlan:
        (position, part), later = ranked[rank], dict(ranked[rank + 1 :])
        # An assembled coarse level would lack what is added to the later blocks.
        own = part.layout if rank == 0 else part.layout.without_coarse()
        cycle = plan_for(multigrid, own, exact=False) if part.order > 0 else None
        build = functools.partial(_Coupling.of, layout.pattern, part, list(later.values()))
        coupling = layout.pattern.cache.get(("coupling", position, *later), build)
        rows = layout.pattern.cache.get(("rows", position), lambda: _Rows.of(layout, part))
        return _PartPlan(position, rows, own.indices, cycle, coupling)

    rows = [part.rows[part.rows < layout.num_dofs] for part in layout.parts if part.is_global]
    plans = list(map(plan, range(len(ranked))))
    return _BlockPlan(plans, np.concatenate(rows) if rows else None, layout.symmetric)


def _through(A: Matrix, transposed: Matrix, pivots: Vector) -> Vector:
    """The diagonal of A P⁻¹ A, for the diagonal matrix P of the pivots that are not zero."""
    size = largest(A.entries)  # Or the products could overflow.
    products = [a / size * b for a, b in zip(A.ell.values, transposed.ell.values)]
    return Ell(A.ell.tiers, products) @ safe_divide(size, pivots)


def _invert(part: _PartPlan, A: Matrix, diagonal: Vector, shift: Vector | None) -> Inverse:
    if part.cycle is None:
        return Scaling(
            jnp.where(diagonal == 0, part.rows.of_vector(A.units) ** 2, reciprocal(diagonal))
        )
    (entries, coarse, _), indices = A.parts[part.position], part.indices
    if shift is not None:
        entries = indices.plus_diagonal(entries, shift)
    sign = jnp.where(diagonal.sum() < 0, -1, 1)  # The smoother takes a matrix for positive.
    entries, coarse = sign * entries, None if coarse is None else sign * coarse
    block = Matrix(indices, entries, fill(indices.tiers, entries), coarse, jnp.ones_like(diagonal))
    return Signed(part.cycle.prepare(block), sign)


class Signed(Inverse):
    inner: Inverse
    sign: Array

    def __call__(self, b: Vector) -> Vector:
        return self.sign * self.inner(b)

    def transposed(self) -> Inverse:
        return Signed(self.inner.transposed(), self.sign)

    @property
    def sees_smooth_errors(self) -> bool:
        return self.inner.sees_smooth_errors


class _Step(NamedTuple):
    rows: _Rows
    inverse: Inverse
    coupling: _Coupling | None
    coupled: Ell | None  # Its values.


class _Sweep(Inverse):
    """Solves for each part in turn, given those before it."""

    A: Matrix
    steps: list[_Step]
    scales: Vector

    @staticmethod
    def of(A: Matrix, steps: list[_Step], scales: Vector) -> "_Sweep":
        filled = [s._replace(coupled=s.coupling and s.coupling.filled(A)) for s in steps]
        return _Sweep(A, filled, scales)

    def __call__(self, b: Vector) -> Vector:
        x = jnp.zeros_like(b)
        for rows, inverse, _, coupled in self.steps:
            left = b if coupled is None else coupled.add_product(x, b, -1)
            x = rows.added(x, inverse(rows.of_vector(left)))
        return x

    def transposed(self) -> Inverse:
        steps = [step._replace(inverse=step.inverse.transposed()) for step in self.steps]
        return _Sweep.of(self.A.T, steps, self.scales)

    @property
    def sees_smooth_errors(self) -> bool:
        return len(self.steps) == 1 and self.steps[0].inverse.sees_smooth_errors

    @property
    def weights(self) -> Vector:
        return self.scales
