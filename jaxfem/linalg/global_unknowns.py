"""A preconditioner for a matrix with a few dense rows, from one for the rest of it.

They are eliminated exactly, through their Schur complement. That takes one use of the other
preconditioner for each at the start, and none later.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfem.core import AnyArray, matmul
from jaxfem.linalg.ell import Vector
from jaxfem.linalg.layout import combination, components
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.solver import Inverse


class Eliminating(Inverse):
    inner: Inverse  # It ignores the global unknowns, and gives zero for them.
    units: Float[Array, "k dof"]  # A unit vector for each, scaled to suit the matrix.
    columns: Float[Array, "k dof"]
    rows: Float[Array, "k dof"]
    # What the solution gains for each of the global equations that is left unmet.
    responses: Float[Array, "k dof"]

    @staticmethod
    def around(
        inner: Inverse, A: Matrix, transposed: Matrix, at: Int[AnyArray, " k"]
    ) -> "Eliminating":
        units = jax.nn.one_hot(at, len(A.units), dtype=A.dtype) * A.units[None]
        columns, rows = (lax.map(B.__matmul__, units) for B in (A, transposed))
        return Eliminating._of(inner, units, columns, rows)

    @staticmethod
    def _of(inner: Inverse, units: Array, columns: Array, rows: Array) -> "Eliminating":
        modes = units - lax.map(inner.__call__, columns)
        responses = jnp.linalg.solve(matmul(modes, rows.T), modes)
        return Eliminating(inner, units, columns, rows, responses)

    def __call__(self, b: Vector) -> Vector:
        x = self.inner(b)
        return x + combination(self.responses, components(self.units, b) - components(self.rows, x))

    def transposed(self) -> Inverse:
        return Eliminating._of(self.inner.transposed(), self.units, self.rows, self.columns)

    @property
    def sees_smooth_errors(self) -> bool:
        return self.inner.sees_smooth_errors

    def smooth_error(self, slack: Vector) -> Vector:
        """With no cancellation, or a constraint would take up a slack of one sign."""
        x = jnp.abs(self.inner(slack))
        unmet = components(self.units, slack) + components(jnp.abs(self.rows), x)
        return x + combination(jnp.abs(self.responses), unmet)

    @property
    def weights(self) -> Vector | None:
        return self.inner.weights
