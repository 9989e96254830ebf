"""A solver from outside the library, staged into a plan like our own.

What it closes over becomes leaves, so it may hold arrays or tracers and need not be hashable.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfem.core import Staged, add_at, as_float, float_dtype, largest, matmul, safe_divide, stage
from jaxfem.linalg.ell import Entries, Operator, Vector, fill
from jaxfem.linalg.layout import Border, Indices, Layout, combination, components
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.solver import Bordered, BuiltIn, Inverse, Plan, Solver


def plan_for(solver: Solver, layout: Layout, exact: bool) -> Plan:
    """The plan of any solver. It is not `exact` if it only serves as a preconditioner."""
    if isinstance(solver, BuiltIn) and type(solver).prepare is BuiltIn.prepare:
        return solver._plan(layout)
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

    @property
    def needs_coarse(self) -> bool:
        return self.coarse is not None

    def prepare(self, A: Matrix) -> Inverse:
        if A.border is None:
            return self._both_ways(A, A.entries, A.coarse)
        # The solver cannot be given the dense border, so springs hold the null space in its place.
        springs = _springs(A.border, A.units)
        stiffness = (springs**2).sum(0).reshape(-1, A.entries.shape[1])
        entries = add_at(A.entries, A.indices.diagonal, jax.vmap(jnp.diag)(stiffness))
        coarse = A.coarse
        if self.coarse is not None and coarse is not None:
            coarse = self.coarse.stiffened(coarse, 1 / len(self.coarse.diagonal))
        held = self._both_ways(A, entries, coarse)
        return _Updated.of(held, A.border.W, springs) if self.exact else Bordered(held, A.border)

    def _both_ways(self, A: Matrix, entries: Entries, coarse: Entries | None) -> Inverse:
        """Aᵀ is prepared now, so that all time steps share it. XLA drops it if it is not used."""
        flipped = self.coarse.transpose(coarse) if self.coarse and coarse is not None else None
        return _StagedInverse(
            self.staged(A.indices, entries, coarse, A.units, seal=False),
            self.staged(A.indices, A.indices.transpose(entries), flipped, A.units, seal=False),
        )


def _springs(border: Border, units: Vector) -> Float[Array, "k dof"]:
    """Rows E with one entry each, such that A + EᵀE is regular. Elimination picks the places."""
    Z, rows = border.Z / units[None], []
    for k in range(len(Z)):
        pivot = jnp.argmax(jnp.abs(Z[k]))
        Z = Z - jnp.outer(Z[:, pivot], Z[k] / Z[k, pivot])
        rows.append(jnp.where(jnp.arange(len(units)) == pivot, 1 / units, 0))
    return jnp.stack(rows)


class _Updated(Inverse):
    """The inverse of B + WᵀW − EᵀE from that of B, by Woodbury's formula."""

    inner: Inverse
    rows: Float[Array, "k dof"]  # W, then E.
    images: Float[Array, "k dof"]
    transposed_images: Float[Array, "k dof"]

    @staticmethod
    def of(inner: Inverse, W: Float[Array, "k dof"], E: Float[Array, "k dof"]) -> "_Updated":
        rows, signs = jnp.concatenate([W, E]), np.diag(np.repeat([1.0, -1.0], len(W)))

        def images(solve: Inverse) -> Array:
            Y = lax.map(solve.__call__, rows)
            return jnp.linalg.solve(signs + matmul(Y, rows.T), Y)

        return _Updated(inner, rows, images(inner), images(inner.transposed()))

    def __call__(self, b: Vector) -> Vector:
        x = self.inner(b)
        return x - combination(self.images, components(self.rows, x))

    def transposed(self) -> Inverse:
        return _Updated(self.inner.transposed(), self.rows, self.transposed_images, self.images)
