"""LU on the device, for small systems."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array

from jaxfem.core.arrays import epsilon, matmul, norm
from jaxfem.linalg.ell import Entries, Vector
from jaxfem.linalg.iterations import Operator
from jaxfem.linalg.krylov import Attempt
from jaxfem.linalg.layout import Border, Indices, reciprocal, scattered

DENSE_LIMIT = 400


def singular_below(eps: float) -> float:
    """A smallest singular value, relative to the largest, that rounding alone could explain."""
    return eps ** (7 / 8)


class Dense(NamedTuple):
    indices: Indices
    rtol: np.ndarray
    needs_coarse: bool = False
    drift: float = math.inf

    def prepare(self, matrices: Sequence[Entries], border: Border | None) -> Any:
        A = self.indices.dense(matrices[0])
        if border is not None:
            A += border.scale * matmul(border.W.T, border.W)
        rows = columns = jnp.ones(len(A), A.dtype)
        for _ in range(4):  # Ruiz's equilibration, so that units and contrasts do not matter.
            scaled = jnp.abs(A) * jnp.outer(rows, columns)
            rows *= jnp.sqrt(reciprocal(scaled.max(1)))
            columns *= jnp.sqrt(reciprocal(scaled.max(0)))
        factors = lu_factor(A * jnp.outer(rows, columns))
        probe = lu_solve(factors, scattered((len(A),)))
        growth = norm(lu_solve(factors, probe / norm(probe), trans=1))
        return factors, rows, columns, ~(growth * singular_below(epsilon()) < 1)

    def attempt(self, state: Any, A: Operator, border: Border | None, transpose: bool) -> Attempt:
        factors, rows, columns, singular = state
        if transpose:
            rows, columns = columns, rows

        def solve(r: Vector, tol: Array) -> tuple[Vector, Array]:
            return columns * lu_solve(factors, rows * r, trans=int(transpose)), singular

        return solve
