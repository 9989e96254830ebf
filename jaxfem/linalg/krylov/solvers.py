"""The iterative solvers that users name, and their plans."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfem.core import float_dtype, whole_number
from jaxfem.linalg.accuracy import Balance, default_rtol
from jaxfem.linalg.ell import Entries, Vector
from jaxfem.linalg.krylov.methods import Operator, bicgstab, cg, gmres
from jaxfem.linalg.layout import Border, Layout
from jaxfem.linalg.multigrid.cycle import Hierarchy, Jacobi, Multigrid


class Attempted(NamedTuple):
    x: Vector
    reached: Array  # See `Iterated`.
    exhausted: Array
    doubtful: Array  # Whether the matrix is singular to within rounding.

    @staticmethod
    def directly(x: Vector, doubtful: Array) -> "Attempted":
        return Attempted(x, reached=jnp.array(True), exhausted=jnp.array(False), doubtful=doubtful)


# Solves A x = r to a relative tolerance.
Attempt = Callable[[Vector, Array], Attempted]


@dataclass(frozen=True)
class Krylov:
    """`rtol` is the relative residual to iterate to: by default 1e-10, or 1e-5 in float32."""

    rtol: float | None = None
    maxiter: int | None = None
    preconditioner: Multigrid | Jacobi | None = field(default_factory=Multigrid)

    def __post_init__(self) -> None:
        if self.rtol is not None and not 0 < self.rtol < 1:
            raise ValueError(f"rtol must lie between 0 and 1, but is {self.rtol!r}.")
        if self.maxiter is not None:
            whole_number(self.maxiter, "maxiter", 1)
        if not isinstance(self.preconditioner, Multigrid | Jacobi | None):
            raise TypeError(
                "preconditioner must be fem.Multigrid(), fem.Jacobi() or None, but is "
                f"{self.preconditioner!r}."
            )

    def _plan(self, layout: Layout) -> "Iteration":
        default = 3000 if self.preconditioner == Multigrid() else 1000 + 10 * layout.num_dofs
        return Iteration(
            type(self),
            np.asarray(self.rtol or default_rtol(), float_dtype()),
            np.int32(min(self.maxiter or default, 2**31 - 1)),
            self.preconditioner and self.preconditioner._plan(layout),
        )


@jax.tree_util.register_static
class CG(Krylov):
    """Conjugate gradients, for symmetric positive definite matrices."""

    _iterate = staticmethod(cg)


@jax.tree_util.register_static
class BiCGStab(Krylov):
    """Stabilised biconjugate gradients, for matrices that need not be symmetric."""

    _iterate = staticmethod(bicgstab)


@jax.tree_util.register_static
class GMRES(Krylov):
    """Minimal residuals, restarted every 40 iterations. `maxiter` counts restarts."""

    _iterate = staticmethod(gmres)


class Iteration(NamedTuple):
    """A Krylov solver, planned for one layout. Its numbers are leaves, so new ones are free."""

    kind: Any
    rtol: np.ndarray
    maxiter: np.int32
    preconditioner: Any

    @property
    def needs_coarse(self) -> bool:
        return self.preconditioner is not None and self.preconditioner.needs_coarse

    @property
    def sees_smooth_errors(self) -> bool:
        return isinstance(self.preconditioner, Hierarchy)

    def prepare(self, matrices: Sequence[Entries], border: Border | None, balance: Balance) -> Any:
        if self.preconditioner is None:
            return None
        return self.preconditioner.prepare(matrices, border is not None)

    def inverse(self, state: Any, border: Border | None, transpose: bool) -> Operator:
        """The preconditioner alone."""
        if self.preconditioner is None:
            return lambda r: r
        M = self.preconditioner.operator(state, transpose and self.kind is not CG)
        return M if border is None else border.around(M)

    def attempt(self, state: Any, A: Operator, border: Border | None, transpose: bool) -> Attempt:
        M = self.inverse(state, border, transpose)

        def solve(r: Vector, tol: Array) -> Attempted:
            x, reached, exhausted = self.kind._iterate(A, M, r, tol, self.maxiter)
            return Attempted(x, reached, exhausted, doubtful=jnp.array(False))

        return solve
