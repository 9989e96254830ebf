"""The discrete problem that every kind of solve reduces to: a root of some equations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfem.core import all_finite, epsilon, nan_unless, stop_gradient, vary_alike
from jaxfem.forms import Values
from jaxfem.linalg import (
    Border,
    Entries,
    Info,
    LinearSolver,
    Operator,
    Prepared,
    Status,
    Vector,
    amended,
    as_root,
    outcome,
)
from jaxfem.systems.nullspace import IMBALANCE, Nullspace
from jaxfem.systems.system import Unknowns


class Problem(NamedTuple):
    equations: Any  # With `residual(u)`, `jacobian(u)` and the mesh's `points`.
    unknowns: Unknowns
    solver: LinearSolver
    boundary: Values
    tilt: Values | None  # See `System.tilt`. Linear equations need none.
    nullspace: Nullspace | None = None
    border: Border | None = None

    def bordered(self, entries: Entries) -> "Problem":
        """With its null space, if it has one, lifted to the size of these entries."""
        if self.nullspace is None:
            return self
        nullspace = self.nullspace.orthonormal()
        border = nullspace.border(self.unknowns, self.solver.balance(entries))
        return self._replace(nullspace=nullspace, border=border)

    @property
    def extent(self) -> Array:
        return jnp.ptp(self.equations.points, axis=0).max()

    @property
    def resolution(self) -> Array:
        """A displacement that rounding hides beside the mesh's own size."""
        return 10 * epsilon() * self.extent

    def residual_at(self, u: Values) -> Vector:
        r = self.unknowns.restrict(self.equations.residual(u))
        return r if self.border is None else r + self.border @ self.unknowns.restrict(u)

    def residual(self, x: Vector) -> Vector:
        return self.residual_at(self.unknowns.extend(x, self.boundary))

    def action(self, u: Values | None) -> Operator:
        """The product with the Jacobian at `u`, from the form. Linear equations need no `u`."""

        def product(d: Vector) -> Vector:
            along = self.unknowns.extend(d)
            at = vary_alike(u or jax.tree.map(jnp.zeros_like, along), along)
            return jax.jvp(self.residual_at, (at,), (vary_alike(along, at),))[1]

        return product

    def prepare(self, u: Values | None, matrices: list[Entries] | None = None) -> Prepared:
        matrices = matrices or self.equations.jacobian(u)
        return self.solver.prepare(matrices, self.border, self.action(u))

    def checked(
        self, x: Vector, info: Info, prepared: Prepared | None, balance: bool = True
    ) -> Info:
        """`info`, amended by what can be wrong with a null space."""
        if self.nullspace is None:
            return info
        prepared = prepared or self.prepare(self.unknowns.extend(x, self.boundary))
        slack = None
        if balance:  # The solver's own residual is no imbalance, even in rows that have no load.
            slack = IMBALANCE * jnp.abs(self.residual(0 * x)) + 2 * jnp.abs(self.residual(x))
        return amended(info, *self.nullspace.faults(self.unknowns, prepared, x, slack))

    def solution(self, x: Vector, info: Info, prepared: Prepared | None) -> Values:
        """The values at a root that was found without derivatives, now with all of them.

        They come from the residual's action, which is far cheaper to differentiate than the
        assembly of its matrix. `prepared` is the Jacobian at the root, if that is at hand.
        """
        x = as_root(x, _residual, _divide, (self, prepared))
        u = self.unknowns.extend(x, self.boundary)
        if self.nullspace is not None:
            u = self.nullspace.remove_from(u, self.unknowns)
        return nan_unless(u, info.converged)


def _residual(x: Vector, params: tuple[Problem, Prepared | None]) -> Vector:
    return params[0].residual(x)


def _divide(x: Vector, params: tuple[Problem, Prepared | None], rhs: Vector) -> Vector:
    problem, prepared = params
    fixed, root, prepared = stop_gradient((problem, x, prepared))
    u = fixed.unknowns.extend(root, fixed.boundary)
    matvec = jax.linearize(problem.residual, x)[1]
    return fixed.solver.divide(prepared or fixed.prepare(u), matvec, fixed.action(u), rhs)


def input_faults(valid: Array, *values: Values) -> list[tuple[Array, Status]]:
    finite = jnp.array([all_finite(v) for v in jax.tree.leaves(values)]).all()
    return [(~valid, Status.BAD_INPUT), (~finite, Status.NOT_FINITE)]


def all_fixed(boundary: Values, valid: Any) -> tuple[Values, Info]:
    """The solution of a problem with no unknowns."""
    info = outcome(jnp.zeros(()), *input_faults(valid, boundary))
    return nan_unless(boundary, info.converged), info
