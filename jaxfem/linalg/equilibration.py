"""Scaling a sparse matrix before it is factorised, so that units and contrasts do not matter."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfem.core import power_of_two, vary_alike
from jaxfem.linalg.ell import Vector
from jaxfem.linalg.matrix import Matrix


def equilibrate(A: Matrix, symmetric: bool) -> tuple[Vector, Vector]:
    """Powers of two for the rows and the columns, which bring the sum of each near one."""

    def balanced(matrix: Matrix, own: Vector, other: Vector) -> Vector:
        sums = abs(matrix.ell) @ other
        return jnp.where(sums > 0, jnp.sqrt(own) * lax.rsqrt(sums), own)

    def sweep(_: Array, scales: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        rows = balanced(A, *scales)
        return rows, rows if symmetric else balanced(transposed, *scales[::-1])

    transposed = A if symmetric else A.T
    rows, columns = lax.fori_loop(0, 3, sweep, vary_alike((A.units, A.units), A))
    return power_of_two(rows), power_of_two(columns)
