"""LU on the device, for small systems."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array

from jaxfem.core import epsilon, matmul, norm
from jaxfem.linalg.accuracy import Balance
from jaxfem.linalg.ell import Entries, Vector
from jaxfem.linalg.krylov.methods import Operator
from jaxfem.linalg.krylov.solvers import Attempt, Attempted
from jaxfem.linalg.layout import Border, Indices, reciprocal, scattered

DENSE_LIMIT = 400


def singular_below(eps: float) -> float:
    """A smallest singular value, relative to the largest, that rounding alone could explain."""
    return eps ** (7 / 8)


class Dense(NamedTuple):
    indices: Indices
    rtol: np.ndarray
    needs_coarse: bool = False

    def prepare(self, matrices: Sequence[Entries], border: Border | None, balance: Balance) -> Any:
        A = self.indices.dense(matrices[0])
        if border is not None:
            A += matmul(border.W.T, border.W)
        rows = columns = balance.units()
        for _ in range(4):  # Ruiz's equilibration, so that contrasts do not matter.
            scaled = rows[:, None] * jnp.abs(A) * columns[None]
            rows *= jnp.sqrt(reciprocal(scaled.max(1)))
            columns *= jnp.sqrt(reciprocal(scaled.max(0)))
        factors = lu_factor(rows[:, None] * A * columns[None])
        probe = lu_solve(factors, scattered((len(A),)))
        growth = norm(lu_solve(factors, probe / norm(probe), trans=1))
        return factors, rows, columns, ~(growth * singular_below(epsilon()) < 1)

    def attempt(self, state: Any, A: Operator, border: Border | None, transpose: bool) -> Attempt:
        factors, rows, columns, doubtful = state
        if transpose:
            rows, columns = columns, rows

        def solve(r: Vector, tol: Array) -> Attempted:
            x = columns * lu_solve(factors, rows * r, trans=int(transpose))
            return Attempted.directly(x, doubtful)

        return solve
