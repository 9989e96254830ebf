"""The iterative solvers that users name, and their plans."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfem.core import (
    AnyArray,
    Room,
    epsilon,
    largest,
    plain_norm,
    replace,
    safe_divide,
    whole_number,
)
from jaxfem.linalg.accuracy import rtol_or_default
from jaxfem.linalg.custom import plan_for
from jaxfem.linalg.ell import Operator, Vector
from jaxfem.linalg.krylov.library import by_library
from jaxfem.linalg.krylov.methods import RESTART, Iterated, bicgstab, cg, gmres
from jaxfem.linalg.layout import Layout
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.multigrid.cycle import Multigrid
from jaxfem.linalg.solver import Attempt, BuiltIn, Inverse, Plan, Solver, check_solver
from jaxfem.linalg.status import Method

_ALGORITHMS = {Method.CG: cg, Method.BICGSTAB: bicgstab, Method.GMRES: gmres}


@dataclass(frozen=True)
class Krylov(BuiltIn):
    rtol: float | None = None
    maxiter: int | None = None
    preconditioner: Solver | None = Multigrid()  # noqa: RUF009

    _method: ClassVar[Method]

    def __post_init__(self) -> None:
        if self.rtol is not None and not 0 < self.rtol < 1:
            raise ValueError(f"rtol must lie between 0 and 1, but is {self.rtol!r}.")
        if self.maxiter is not None:
            whole_number(self.maxiter, "maxiter", 1)
        if self.preconditioner is not None:
            check_solver(self.preconditioner, "preconditioner")

    def _plan(self, layout: Layout) -> "KrylovPlan":
        M = self.preconditioner
        if self._method == Method.CG:  # A sweep over the parts is not symmetric.
            layout = layout.as_one()
        default = 3000 if isinstance(M, Multigrid) else 1000 + 10 * layout.num_dofs
        return KrylovPlan(
            method=type(self)._method,
            rtol=rtol_or_default(self.rtol),
            maxiter=np.asarray(min(self.maxiter or default, 2**31 - 1), np.int32),
            preconditioner=None if M is None else plan_for(M, layout, exact=False),
        )


@jax.tree_util.register_static
class CG(Krylov):
    """Conjugate gradients, for symmetric positive definite matrices.

    Args:
        rtol: The relative residual to aim at first: by default 1e-10, or 1e-5 in float32.
        maxiter: The most iterations. By default 3,000 with multigrid, and otherwise ten for each
            unknown and 1,000 more.
        preconditioner: Any `Solver`, or `None`.

    Raises:
        ValueError: If `rtol` is not between 0 and 1, or `maxiter` is not positive.
        TypeError: If the preconditioner has no `prepare`.

    Examples:
        >>> solver = fem.CG(rtol=1e-6)
        >>> V = fem.FunctionSpace(fem.interval(4))
        >>> print(f"{fem.solve_poisson(V, f=8.0, dirichlet=0.0, solver=solver)(0.5):.3f}")
        1.000
    """

    _method = Method.CG


@jax.tree_util.register_static
class BiCGStab(Krylov):
    """Stabilised biconjugate gradients, for matrices that need not be symmetric.

    Args:
        rtol: As for `CG`.
        maxiter: As for `CG`.
        preconditioner: As for `CG`.

    Raises:
        ValueError: If `rtol` is not between 0 and 1, or `maxiter` is not positive.
        TypeError: If the preconditioner has no `prepare`.

    Examples:
        >>> solver = fem.BiCGStab(maxiter=50)
        >>> V = fem.FunctionSpace(fem.interval(4))
        >>> print(f"{fem.solve_poisson(V, f=8.0, dirichlet=0.0, solver=solver)(0.5):.3f}")
        1.000
    """

    _method = Method.BICGSTAB


@jax.tree_util.register_static
class GMRES(Krylov):
    """Minimal residuals, for matrices that need not be symmetric.

    Args:
        rtol: As for `CG`.
        maxiter: The most restarts, each of 40 iterations.
        preconditioner: As for `CG`.

    Raises:
        ValueError: If `rtol` is not between 0 and 1, or `maxiter` is not positive.
        TypeError: If the preconditioner has no `prepare`.

    Examples:
        >>> solver = fem.GMRES(preconditioner=None)
        >>> V = fem.FunctionSpace(fem.interval(4))
        >>> print(f"{fem.solve_poisson(V, f=8.0, dirichlet=0.0, solver=solver)(0.5):.3f}")
        1.000
    """

    _method = Method.GMRES


class KrylovPlan(NamedTuple):
    """Its numbers are leaves, so new ones compile nothing."""

    method: Method
    rtol: Float[AnyArray, ""]
    maxiter: Int[AnyArray, ""]
    preconditioner: Plan | None
    library: bool = False  # Whether `jax.scipy` iterates. Each call then counts as one step.

    @property
    def needs_coarse(self) -> bool:
        return self.preconditioner is not None and self.preconditioner.needs_coarse

    def padded(self, room: Room) -> "KrylovPlan":
        return self._replace(preconditioner=room.fill(self.preconditioner))

    def prepare(self, A: Matrix) -> "Iteration":
        M = _Identity() if self.preconditioner is None else self.preconditioner.prepare(A)
        return Iteration(self.method, self.rtol, self.maxiter, A, M, self.library)


class _Identity(Inverse):
    def __call__(self, b: Vector) -> Vector:
        return b

    def transposed(self) -> Inverse:
        return self


class Iteration(Inverse):
    method: Method = eqx.field(static=True)
    rtol: Float[AnyArray, ""]
    maxiter: Int[AnyArray, ""]
    A: Matrix
    preconditioner: Inverse
    library: bool = eqx.field(static=True)

    def __call__(self, b: Vector) -> Vector:
        size = largest(b)
        return size * self.attempt(self.A, self.A.__matmul__, safe_divide(b, size), self.rtol).x

    def transposed(self) -> Inverse:
        M = self.preconditioner if self.method == Method.CG else self.preconditioner.transposed()
        return replace(self, A=self.A.T, preconditioner=M)

    @property
    def found_null_vector(self) -> Array | bool:
        return self.preconditioner.found_null_vector

    def attempt(self, A: Matrix, product: Operator, b: Vector, tolerance: AnyArray) -> Attempt:
        iterate, M, w = _ALGORITHMS[self.method], self.preconditioner, self.preconditioner.weights
        if self.library:  # Only its true residual can show that it has not run out of steps.
            x = by_library(self.method, A, M, b, tol=tolerance, maxiter=self.maxiter)
            goal = tolerance * plain_norm(b) + 10 * plain_norm(epsilon() * A.magnitudes(x))
            found = Iterated(x, plain_norm(b - A @ x) <= goal, jnp.array(False), jnp.int32(1))
        elif w is None:
            found = iterate(product, M, b, tolerance, self.maxiter)
        else:
            found = iterate(
                lambda x: w * product(x), lambda r: M(r / w), w * b, tolerance, self.maxiter
            )
        return Attempt(**found._asdict(), doubtful=jnp.array(False))


def stopping_after(iterations: Int[AnyArray, ""], inverse: Inverse) -> Inverse:
    """With this limit on the iteration that it is, or is built around."""

    def limited(own: object) -> object:
        if not isinstance(own, Iteration):
            return own
        return replace(own, maxiter=iterations // (RESTART if own.method == Method.GMRES else 1))

    return jax.tree.map(limited, inverse, is_leaf=lambda own: isinstance(own, Iteration))
