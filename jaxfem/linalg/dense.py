"""LU on the device, for small systems."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array

from jaxfem.core import Room, epsilon, norm, replace, scattered
from jaxfem.linalg.ell import Vector
from jaxfem.linalg.layout import reciprocal
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.solver import Inverse
from jaxfem.linalg.status import Method

DENSE_LIMIT = 400


def singular_below(eps: float) -> float:
    """A smallest singular value, relative to the largest, that rounding alone could explain."""
    return eps ** (7 / 8)


class Dense(NamedTuple):
    """It needs nothing of the layout, and so is its own plan."""

    needs_coarse: bool = False
    method: Method = Method.DENSE
    has_padding: bool = False

    def padded(self, room: Room) -> "Dense":
        return self._replace(has_padding=True)

    def prepare(self, A: Matrix) -> Inverse:
        dense, rows, columns = A.todense(), A.units, A.units
        if self.has_padding:
            dense += jnp.diag(jnp.repeat(A.indices.is_padding, A.entries.shape[1]) / A.units**2)
        for _ in range(4):  # Ruiz's equilibration, so that contrasts do not matter.
            scaled = rows[:, None] * jnp.abs(dense) * columns[None]
            rows *= jnp.sqrt(reciprocal(scaled.max(1)))
            columns *= jnp.sqrt(reciprocal(scaled.max(0)))
        factors = lu_factor(rows[:, None] * dense * columns[None])
        probe = lu_solve(factors, scattered((len(dense),)))
        growth = norm(lu_solve(factors, probe / norm(probe), trans=1))
        return _LU(factors, rows, columns, doubtful=~(growth * singular_below(epsilon()) < 1))


class _LU(Inverse):
    factors: tuple[Array, Array]
    rows: Vector
    columns: Vector
    doubtful: Array
    transpose: bool = eqx.field(static=True, default=False)

    def __call__(self, b: Vector) -> Vector:
        return self.columns * lu_solve(self.factors, self.rows * b, trans=int(self.transpose))

    def transposed(self) -> Inverse:
        return replace(self, rows=self.columns, columns=self.rows, transpose=not self.transpose)

    @property
    def doubt(self) -> Array:
        return self.doubtful
