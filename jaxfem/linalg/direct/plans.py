"""The direct solver that users name, and its plan."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfem.core import (
    TooLarge,
    all_finite,
    device_memory,
    digest,
    epsilon,
    float_dtype,
    largest,
    replace,
    vary_alike,
    while_loop,
)
from jaxfem.linalg.border import held_by_springs, released
from jaxfem.linalg.dense import singular_below
from jaxfem.linalg.direct.dissection import dissect
from jaxfem.linalg.direct.fronts import Factors, Scaled, factorise
from jaxfem.linalg.direct.host import HostPlan
from jaxfem.linalg.direct.schedule import Schedule, schedule
from jaxfem.linalg.direct.stages import UNREACHED, Stages, plan_stages
from jaxfem.linalg.direct.substitution import substitute
from jaxfem.linalg.ell import Vector
from jaxfem.linalg.equilibration import equilibrate
from jaxfem.linalg.gathered import GatheredPlan
from jaxfem.linalg.layout import Layout, scattered
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.solver import BuiltIn, Inverse, Plan
from jaxfem.linalg.status import Method

_STAGE_SECONDS = 3e-3  # What a stage must save in each run, to be worth compiling.


@jax.tree_util.register_static
@dataclass(frozen=True)
class Direct(BuiltIn):
    """A sparse factorisation in JAX. It solves any nonsingular system, at a cost in memory.

    Args:
        host: Whether to use SciPy's LU instead, behind a callback. That compiles faster and
            factorises in float64, but is slower to run and cannot be exported.

    Raises:
        TypeError: If `host` is not a bool.

    Examples:
        >>> solver = fem.Direct()
        >>> V = fem.FunctionSpace(fem.interval(4))
        >>> print(f"{fem.solve_poisson(V, f=8.0, dirichlet=0.0, solver=solver)(0.5):.3f}")
        1.000
    """

    host: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.host, bool | np.bool_):
            raise TypeError(f"host must be True or False, but is {self.host!r:.80}.")

    def _plan(self, layout: Layout) -> Plan:
        def plan(whole: Layout) -> Plan:
            if self.host:
                return HostPlan(whole.pattern.starts)
            return plan_fronts(whole, schedule_for(whole))

        return GatheredPlan.of(layout, plan)


def schedule_for(layout: Layout, rarely: bool = False) -> Schedule:
    """A factorisation that `rarely` runs is made quick to compile, and slower."""
    cache, block = layout.pattern.cache, layout.modes.shape[1]
    solves = 4 if rarely or layout.solves < 16 else 64

    def build() -> Schedule:
        tree = cache.get("tree", lambda: dissect(layout.pattern, layout.points, block))
        least = schedule(tree, block, 0, solves).seconds(solves)
        return schedule(tree, block, max(least / (3 if rarely else 50), _STAGE_SECONDS), solves)

    return cache.get(("schedule", rarely, solves), build)


def _is_halved(symmetric: bool) -> bool:
    """Whether one factor also stands for the other. After a small pivot that costs more digits."""
    return symmetric and float_dtype() == np.float64


def bytes_needed(layout: Layout, schedule: Schedule) -> int:
    return layout.copies * schedule.peak(_is_halved(layout.symmetric)) * float_dtype().itemsize


def fits(layout: Layout, schedule: Schedule, share: float) -> bool:
    """Whether it takes no more than this share of the device's memory, and can be indexed."""
    return (
        bytes_needed(layout, schedule) <= share * device_memory()
        and schedule.workspace < -UNREACHED
    )


def plan_fronts(layout: Layout, schedule: Schedule) -> "FrontalPlan":
    if not fits(layout, schedule, share=1):
        needed, present = bytes_needed(layout, schedule) / 1e9, device_memory() / 1e9
        limit = f"the device has {present:.3g} GB" if needed > present else "indices have 32 bits"
        batch = f"{layout.copies} matrices of " * (layout.copies > 1)
        raise TooLarge(
            f"factorising {batch}{layout.num_dofs:,} unknowns would take {needed:.3g} GB, "
            f"but {limit}. Leave out solver=, or name fem.CG() or fem.GMRES()."
        )
    key = "stages", digest([batch.fronts for batch in schedule.batches])
    stages = layout.pattern.cache.get(key, lambda: plan_stages(layout.pattern, schedule))
    return FrontalPlan(stages, layout.symmetric, layout.has_kernel)


class FrontalPlan(eqx.Module):
    stages: Stages
    symmetric: bool = eqx.field(static=True)
    has_kernel: bool = eqx.field(static=True)

    method: ClassVar[Method] = Method.DIRECT
    needs_coarse: ClassVar[bool] = False

    @property
    def halved(self) -> bool:
        return _is_halved(self.symmetric)

    def prepare(self, A: Matrix) -> Inverse:
        if A.border is None:
            return _factorised(self, A)
        held, springs = held_by_springs(A)
        return released(_factorised(self, held), springs, A.border, self.symmetric)


class _Fronts(Inverse):
    """The factors of diag(rows) A diag(columns)."""

    plan: FrontalPlan
    factors: list[Factors]
    rows: Vector
    columns: Vector
    growth: Array  # Hager's estimate of the ∞-norm of that matrix's inverse.
    doubtful: Array
    transpose: bool = eqx.field(static=True, default=False)

    def __call__(self, b: Vector) -> Vector:
        return self.columns * substitute(
            self.plan.stages, self.factors, self.rows * b, self.transpose
        )

    def transposed(self) -> Inverse:
        if self.plan.symmetric:
            return self
        return replace(self, rows=self.columns, columns=self.rows, transpose=not self.transpose)

    @property
    def doubt(self) -> Array:
        return self.doubtful

    def error_bound(self, slack: Vector) -> Vector | None:
        if not self.plan.symmetric:  # Then `growth` may be far too small.
            return None
        growth = jnp.where(self.doubtful, jnp.inf, 10 * self.growth)
        return growth * largest(self.rows * slack) * self.columns


class _Try(NamedTuple):
    number: Array
    factors: list[Factors]
    shift: Vector
    probe: Vector  # The solution for a load of ones, with the signs of the softest mode.
    stable: Array


@jax.jit  # So that all the factorisations of a program are traced once.
def _factorised(plan: FrontalPlan, A: Matrix) -> _Fronts:
    """A front may be singular though the matrix is not. Then the diagonal is shifted a little.

    A constraint's always is, by less. Refinement takes the shift out again.
    """
    rows, columns = equilibrate(A, plan.symmetric)
    entries = A.indices.scaled(A.entries, rows, columns)
    transposed = None if plan.halved else A.indices.transpose(entries)
    # The larger shift balances its own error against the rounding that a pivot of its size brings.
    slight, larger = epsilon() ** (2 / 3), epsilon() ** (1 / 3 if plan.halved else 1 / 2)
    hollow = jnp.abs(A.indices.diagonal_of(entries)) < slight

    @jax.jit
    def attempt(number: Array) -> _Try:
        everywhere = number >= 1 + hollow.any()
        shift = jnp.where(hollow | everywhere, jnp.where(number == 0, slight, larger), 0).astype(
            A.dtype
        )
        factors = factorise(
            plan.stages,
            Scaled(entries, transposed, plan.stages.by_position(-shift, 1)),
            plan.has_kernel,
        )

        def amplify(_: Array, last: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            return (b := jnp.sign(last[1])), substitute(plan.stages, factors, b, transpose=False)

        b, x = lax.fori_loop(0, 2, amplify, vary_alike((scattered(rows.shape),) * 2, entries))
        stable = largest(b - rows * (A @ (columns * x))) < 3 * larger * (1 + largest(x))
        return _Try(number + 1, factors, shift, x, stable | everywhere | ~all_finite(entries))

    untried = jax.tree.map(jnp.zeros_like, attempt.eval_shape(jnp.int32(0)))
    end = while_loop(
        lambda last: ~last.stable, lambda last: attempt(last.number), vary_alike(untried, A)
    )
    doubtful = ~(largest((10 * end.shift + singular_below(epsilon())) * end.probe) < 1)
    return _Fronts(plan, end.factors, rows, columns, growth=largest(end.probe), doubtful=doubtful)
