"""A split matrix made whole on every device, for a solver that cannot work on shares."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxfem.core import Team, replace, segment_sum, take
from jaxfem.linalg.ell import Entries, Operator, Vector, fill
from jaxfem.linalg.layout import Indices, Layout
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.pattern import Pattern
from jaxfem.linalg.solver import Attempt, Inverse, Plan
from jaxfem.linalg.split_pattern import SplitPattern
from jaxfem.linalg.status import Method


class Gathering(eqx.Module):
    """From split values to whole ones, which have no padding, and back."""

    team: Team
    dofs: Int[np.ndarray, " dof"]  # The position of each in a split vector.
    sources: Int[np.ndarray, " entry"]
    size: int = eqx.field(static=True)  # Of a split vector.

    @staticmethod
    def of(layout: Layout) -> tuple["Gathering", Layout]:
        """Also the whole layout, which has neither parts nor an assembled coarse level."""
        split, present, block = layout.pattern, layout.present, layout.modes.shape[1]
        assert isinstance(split, SplitPattern) and present is not None

        def build() -> tuple[Gathering, Pattern]:
            every, positions = split.whole()
            pattern = Pattern(every.to_scipy()[present][:, present])
            dofs = np.flatnonzero(present.repeat(block)).astype(np.int32)
            sources = positions[present[every.rows]]
            return Gathering(split.team, dofs, sources, layout.num_dofs), pattern

        gathering, pattern = split.cache.get("gathering", build)
        rows = {name: getattr(layout, name)[present] for name in ("modes", "points", "kinds")}
        plain = replace(layout.as_one(), coarse=None, auxiliary=(), present=None)
        whole = replace(plain, pattern=pattern, **rows)
        return gathering, whole

    def entries(self, entries: Entries) -> Entries:
        return take(self.team.whole(entries), self.sources)

    def vector(self, x: Vector) -> Vector:
        return take(self.team.whole(x), self.dofs)

    def spread(self, x: Vector) -> Vector:
        return self.team.split(self.team.whole(segment_sum(x, self.dofs, self.size)))

    def around(self, solve: Operator) -> Operator:
        return lambda b: self.spread(solve(self.vector(b)))


class GatheredPlan(NamedTuple):
    inner: Plan
    gathering: Gathering
    indices: Indices
    needs_coarse: bool = False

    @staticmethod
    def of(layout: Layout, plan: Callable[[Layout], Plan]) -> Plan:
        """`plan` for the layout, made whole first if it is split."""
        if not layout.pattern.team.is_split:
            return plan(layout)
        gathering, whole = Gathering.of(layout)
        return GatheredPlan(plan(whole), gathering, whole.indices)

    @property
    def method(self) -> Method:
        return self.inner.method

    def prepare(self, A: Matrix) -> Inverse:
        entries, units = self.gathering.entries(A.entries), self.gathering.vector(A.units)
        border = jax.tree.map(jax.vmap(self.gathering.vector), A.border)
        whole = Matrix(
            self.indices, entries, fill(self.indices.tiers, entries), None, units, border
        )
        return _Gathered(self.inner.prepare(whole), whole, self.gathering)


class _Gathered(Inverse):
    """Each device solves for itself. What steers the work that they share is made the same."""

    inner: Inverse
    A: Matrix
    gathering: Gathering

    def __call__(self, b: Vector) -> Vector:
        return self.gathering.around(self.inner)(b)

    def transposed(self) -> Inverse:
        return _Gathered(self.inner.transposed(), self.A.T, self.gathering)

    @property
    def sees_smooth_errors(self) -> bool:
        return self.inner.sees_smooth_errors

    def error_bound(self, slack: Vector) -> Vector | None:
        bound = self.inner.error_bound(self.gathering.vector(slack))
        return None if bound is None else self.gathering.spread(bound)

    def attempt(self, A: Matrix, product: Operator, b: Vector, tolerance: Array) -> Attempt:
        whole = self.gathering.vector(b)
        x, *ending = self.inner.attempt(self.A, self.A.__matmul__, whole, tolerance)
        agreed = (self.gathering.team.agreed(jnp.asarray(item)) for item in ending)
        return Attempt(self.gathering.spread(x), *agreed)
