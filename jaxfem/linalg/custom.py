"""A solver from outside the library, staged into a plan like our own.

What it closes over becomes leaves, so it may hold arrays or tracers and need not be hashable.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfem.core import Staged, as_float, float_dtype, largest, safe_divide, stage
from jaxfem.linalg.border import Bordered, held_by_springs, released
from jaxfem.linalg.ell import Entries, Operator, Vector, fill
from jaxfem.linalg.gathered import GatheredPlan
from jaxfem.linalg.layout import Indices, Layout
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.solver import BuiltIn, Inverse, Plan, Solver
from jaxfem.linalg.status import Method


def plan_for(solver: Solver, layout: Layout, exact: bool) -> Plan:
    """The plan of any solver. It is not `exact` if it only serves as a preconditioner."""
    if isinstance(solver, BuiltIn) and type(solver).prepare is BuiltIn.prepare:
        return solver._plan(layout)
    return GatheredPlan.of(layout.as_one(), functools.partial(_staged_plan, solver, exact))


def _staged_plan(solver: Solver, exact: bool, layout: Layout) -> Plan:
    name, coarse = f"{type(solver).__name__}.prepare(A)", layout.coarse
    vector = jax.ShapeDtypeStruct((layout.num_dofs,), float_dtype())

    def prepare(
        indices: Indices, entries: Entries, lower: Entries | None, units: Vector
    ) -> Staged[Vector]:
        A = Matrix(indices, entries, fill(indices.tiers, entries), lower, units, layout=layout)
        solve = solver.prepare(A)
        if not callable(solve):
            raise TypeError(f"{name} must return a function from b to x, not {solve!r:.80}.")
        return stage(functools.partial(_checked_call, solve, name), vector)

    def entries_on(layout: Layout) -> jax.ShapeDtypeStruct:
        block = layout.modes.shape[1]
        return jax.ShapeDtypeStruct((layout.pattern.size, block, block), float_dtype())

    examples = layout.indices, entries_on(layout), coarse and entries_on(coarse.layout), vector
    try:
        staged = stage(prepare, *examples)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} and the function that it returns are traced by JAX. Use jax.numpy, or call "
            "NumPy and SciPy through jax.pure_callback."
        ) from error
    return _StagedPlan(staged, coarse.layout.indices if coarse else None, exact)


def _checked_call(solve: Operator, name: str, b: Vector) -> Vector:
    x = solve(b)
    if not isinstance(x, jax.Array | np.ndarray) or x.shape != b.shape:
        found = jax.tree.map(jnp.shape, x) if jax.tree.leaves(x) else x
        raise TypeError(
            f"the function from {name} must return x alone, of shape {b.shape}, but gives "
            f"{found!r:.80}."
        )
    return jnp.asarray(as_float(x, "a solver's x"))


class _StagedInverse(Inverse):
    solve: Staged[Vector]
    solve_transposed: Staged[Vector]

    def __call__(self, b: Vector) -> Vector:
        size = largest(b)  # Scaled, so that the solver's tolerances hold in any units.
        return jnp.where(size == 0, 0, size * self.solve(safe_divide(b, size), seal=False))

    def transposed(self) -> Inverse:
        return _StagedInverse(self.solve_transposed, self.solve)


class _StagedPlan(NamedTuple):
    staged: Staged[Staged[Vector]]
    coarse: Indices | None
    exact: bool
    method: Method = Method.CUSTOM

    @property
    def needs_coarse(self) -> bool:
        return self.coarse is not None

    def prepare(self, A: Matrix) -> Inverse:
        if A.border is None:
            return self._both_ways(A, A.entries, A.coarse)
        (regular, springs), coarse = held_by_springs(A), A.coarse
        if self.coarse is not None and coarse is not None:
            coarse = self.coarse.stiffened(coarse, 1 / len(self.coarse.diagonal))
        held = self._both_ways(A, regular.entries, coarse)
        if not self.exact:
            return Bordered(held, A.border)
        return released(held, springs, A.border, symmetric=False)

    def _both_ways(self, A: Matrix, entries: Entries, coarse: Entries | None) -> Inverse:
        """Aᵀ is prepared now, so that all time steps share it. XLA drops it if it is not used."""
        flipped = self.coarse.transpose(coarse) if self.coarse and coarse is not None else None
        return _StagedInverse(
            self.staged(A.indices, entries, coarse, A.units, seal=False),
            self.staged(A.indices, A.indices.transpose(entries), flipped, A.units, seal=False),
        )
