"""The discrete problem that every kind of solve reduces to: a root of some equations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfem.core.arrays import all_finite, epsilon, poison
from jaxfem.forms.integral import Values
from jaxfem.linalg.ell import Entries, Vector
from jaxfem.linalg.implicit import as_root, stop_gradient
from jaxfem.linalg.layout import Border
from jaxfem.linalg.solve import LinearSolver, Prepared
from jaxfem.linalg.status import Info, Status, amended, outcome
from jaxfem.problems.nullspace import IMBALANCE, Nullspace
from jaxfem.problems.system import Unknowns


class Problem(NamedTuple):
    equations: Any  # With `residual(u)`, `jacobian(u)` and the mesh's `points`.
    unknowns: Unknowns
    solver: LinearSolver
    boundary: Values
    nullspace: Nullspace | None = None
    border: Border | None = None

    def bordered(self, entries: Entries) -> "Problem":
        """With its null space, if it has one, lifted to the size of these entries."""
        if self.nullspace is None:
            return self
        nullspace = self.nullspace.orthonormal()
        return self._replace(nullspace=nullspace, border=nullspace.border(self.unknowns, entries))

    @property
    def resolution(self) -> Array:
        """A displacement that rounding hides beside the mesh's own size."""
        return 1000 * epsilon() * jnp.ptp(self.equations.points, axis=0).max()

    def residual_at(self, u: Values) -> Vector:
        r = self.unknowns.restrict(self.equations.residual(u))
        return r if self.border is None else r + self.border @ self.unknowns.restrict(u)

    def residual(self, x: Vector) -> Vector:
        return self.residual_at(self.unknowns.extend(x, self.boundary))

    def prepare(self, u: Values | None) -> Prepared:
        return self.solver.prepare(self.equations.jacobian(u), self.border)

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
        return poison(u, info.converged)


def _residual(x: Vector, params: tuple[Problem, Prepared | None]) -> Vector:
    return params[0].residual(x)


def _divide(x: Vector, params: tuple[Problem, Prepared | None], rhs: Vector) -> Vector:
    problem, prepared = params
    if prepared is None:
        fixed, root = stop_gradient((problem, x))
        prepared = fixed.prepare(fixed.unknowns.extend(root, fixed.boundary))
    solver, prepared = stop_gradient((problem.solver, prepared))
    return solver.divide(prepared, jax.linearize(problem.residual, x)[1], rhs)


def input_faults(valid: Array, *values: Values) -> list[tuple[Array, Status]]:
    finite = jnp.array([all_finite(v) for v in jax.tree.leaves(values)]).all()
    return [(~valid, Status.BAD_INPUT), (~finite, Status.NOT_FINITE)]


def all_fixed(boundary: Values, valid: Any) -> tuple[Values, Info]:
    """The solution of a problem with no unknowns."""
    info = outcome(jnp.zeros(()), *input_faults(valid, boundary))
    return poison(boundary, info.converged), info
