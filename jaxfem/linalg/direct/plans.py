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
    Room,
    all_finite,
    epsilon,
    largest,
    replace,
    scattered,
    vary_alike,
    while_loop,
)
from jaxfem.linalg.border import held_by_springs, released
from jaxfem.linalg.dense import singular_below
from jaxfem.linalg.direct.factorisation import Factors, factorise, unfilled
from jaxfem.linalg.direct.host import HostPlan
from jaxfem.linalg.direct.padding import padded_schedule
from jaxfem.linalg.direct.schedule import Schedule
from jaxfem.linalg.direct.sizing import schedule_for, sides
from jaxfem.linalg.direct.substitution import substitute
from jaxfem.linalg.ell import Vector
from jaxfem.linalg.equilibration import equilibrate
from jaxfem.linalg.gathered import GatheredPlan
from jaxfem.linalg.layout import Layout
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.solver import BuiltIn, Inverse, Plan
from jaxfem.linalg.status import Method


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
            return HostPlan(whole.pattern.starts) if self.host else DirectPlan.of(whole)

        return GatheredPlan.of(layout, plan)


class DirectPlan(eqx.Module):
    schedule: Schedule
    symmetric: bool = eqx.field(static=True)
    sides: int = eqx.field(static=True)

    method: ClassVar[Method] = Method.DIRECT
    needs_coarse: ClassVar[bool] = False

    @staticmethod
    def of(layout: Layout) -> "DirectPlan":
        return DirectPlan(schedule_for(layout), layout.symmetric, sides(layout))

    def padded(self, room: Room) -> "DirectPlan":
        return replace(self, schedule=padded_schedule(self.schedule, room))

    def prepare(self, A: Matrix) -> Inverse:
        if A.border is None:
            return _factorised(self, A)
        held, springs = held_by_springs(A)
        return released(_factorised(self, held), springs, A.border, self.symmetric)


class _Factorised(Inverse):
    """The factors of diag(rows) A diag(columns)."""

    plan: DirectPlan
    factors: Factors
    rows: Vector
    columns: Vector
    growth: Array  # Hager's estimate of the ∞-norm of that matrix's inverse.
    doubtful: Array
    transpose: bool = eqx.field(static=True, default=False)

    def __call__(self, b: Vector) -> Vector:
        x = substitute(self.plan.schedule, self.factors, self.rows * b, self.transpose)
        return self.columns * x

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
    factors: Factors
    shift: Vector
    probe: Vector  # The solution for a load of ones, with the signs of the softest mode.
    stable: Array


@jax.jit  # So that all the factorisations of a program are traced once.
def _factorised(plan: DirectPlan, A: Matrix) -> _Factorised:
    rows, columns = equilibrate(A, plan.symmetric)
    end = plan.schedule.for_each_matrix(_stabilised)(plan, A, rows, columns)
    doubtful = ~(largest((10 * end.shift + singular_below(epsilon())) * end.probe) < 1)
    return _Factorised(plan, end.factors, rows, columns, largest(end.probe), doubtful)


def _stabilised(plan: DirectPlan, A: Matrix, rows: Vector, columns: Vector) -> _Try:
    """A tile may be singular though the matrix is not. Then the diagonal is shifted a little.

    A constraint's always is, by less. Refinement takes the shift out again.
    """
    schedule, entries = plan.schedule, A.indices.scaled(A.entries, rows, columns)
    both = [entries] if plan.sides == 1 else [entries, A.indices.transpose(entries)]
    # The larger shift balances its own error against the rounding that a pivot of its size brings.
    slight, larger = epsilon() ** (2 / 3), epsilon() ** (1 / 3 if plan.sides == 1 else 1 / 2)
    hollow = jnp.abs(A.indices.diagonal_of(entries)) < slight
    any_hollow = hollow.sum(dtype=A.dtype) > 0

    def attempt(last: _Try) -> _Try:
        number = last.number
        everywhere = number >= 1 + any_hollow
        size = jnp.where(number == 0, slight, larger).astype(A.dtype)
        shift = jnp.where(hollow | everywhere, size, 0)
        # Only a retry clears the tiles, and in place. With plain zeros in the loop's body, XLA
        # would set a second array of that size aside.
        zeros = lax.fori_loop(0, number, lambda k, x: jnp.where(k < 0, x, 0), last.factors.tiles)
        factors = factorise(schedule, both, -shift, zeros)

        def amplify(_: Array, last: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            return (b := jnp.sign(last[1])), substitute(schedule, factors, b, transpose=False)

        b, x = lax.fori_loop(0, 2, amplify, vary_alike((scattered(rows.shape),) * 2, entries))
        stable = largest(b - rows * (A @ (columns * x))) < 3 * larger * (1 + largest(x))
        return _Try(number + 1, factors, shift, x, stable | everywhere | ~all_finite(entries))

    factors, zeros = unfilled(schedule, plan.sides, A.dtype), jnp.zeros_like(rows)
    untried = _Try(jnp.int32(0), factors, zeros, zeros, stable=jnp.array(False))
    return while_loop(lambda last: ~last.stable, attempt, vary_alike(untried, A))
