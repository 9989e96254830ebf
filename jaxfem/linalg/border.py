"""The inverse of A + WᵀW, for a sparse solver that cannot be given the dense border W."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfem.core import matmul, replace
from jaxfem.linalg.ell import Vector, fill
from jaxfem.linalg.layout import Border, combination, components
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.solver import Inverse


class Bordered(Inverse):
    """An approximate inverse of A + WᵀW, from one of A that may be wild along Z."""

    inner: Inverse
    border: Border

    @staticmethod
    def around(inner: Inverse, border: Border | None) -> Inverse:
        return inner if border is None else Bordered(inner, border)

    def __call__(self, b: Vector) -> Vector:
        Z, W = self.border
        along = components(Z, b)
        x = self.inner(b - combination(W, along))
        return x + combination(Z, along - components(W, x))

    def transposed(self) -> Inverse:
        return Bordered(self.inner.transposed(), self.border)

    @property
    def sees_smooth_errors(self) -> bool:
        return self.inner.sees_smooth_errors

    @property
    def weights(self) -> Vector | None:
        return self.inner.weights

    @property
    def doubt(self) -> Array | None:
        return self.inner.doubt


def held_by_springs(A: Matrix) -> tuple[Matrix, Float[Array, "k dof"]]:
    """A + EᵀE, which is regular, and the rows E, with one entry each. Elimination places them."""
    assert A.border is not None
    Z, rows = A.border.Z / A.units[None], []
    for k in range(len(Z)):
        pivot = jnp.argmax(jnp.abs(Z[k]))
        Z = Z - jnp.outer(Z[:, pivot], Z[k] / Z[k, pivot])
        rows.append(jnp.where(jnp.arange(len(A.units)) == pivot, 1 / A.units, 0))
    springs = jnp.stack(rows)
    entries = A.indices.plus_diagonal(A.entries, (springs**2).sum(0))
    return replace(A, entries=entries, ell=fill(A.indices.tiers, entries), border=None), springs


def released(
    held: Inverse, springs: Float[Array, "k dof"], border: Border, symmetric: bool
) -> Inverse:
    """The inverse with the border, from that of the matrix that is `held_by_springs`.

    Under an unbalanced load the held body moves so far that, on a fine mesh, the update would leave
    no digit of a float32. So that part of the load is taken out first.
    """
    return Bordered(_Updated.of(held, border.W, springs, symmetric), border)


class _Updated(Inverse):
    """The inverse of B + WᵀW − EᵀE from that of B, by Woodbury's formula."""

    inner: Inverse
    rows: Float[Array, "k dof"]  # W, then E.
    images: Float[Array, "k dof"]
    transposed_images: Float[Array, "k dof"]

    @staticmethod
    def of(
        inner: Inverse, W: Float[Array, "k dof"], E: Float[Array, "k dof"], symmetric: bool
    ) -> "_Updated":
        rows, signs = jnp.concatenate([W, E]), np.diag(np.repeat([1.0, -1.0], len(W)))

        def images(solve: Inverse) -> Array:
            Y = lax.map(solve.__call__, rows)
            return jnp.linalg.solve(signs + matmul(Y, rows.T), Y)

        own = images(inner)
        return _Updated(inner, rows, own, own if symmetric else images(inner.transposed()))

    def __call__(self, b: Vector) -> Vector:
        x = self.inner(b)
        return x - combination(self.images, components(self.rows, x))

    def transposed(self) -> Inverse:
        return _Updated(self.inner.transposed(), self.rows, self.transposed_images, self.images)

    @property
    def doubt(self) -> Array | None:
        return self.inner.doubt
