"""Multigrid for a complex matrix that is not Hermitian, from a real one.

A smoother diverges where the imaginary part outweighs the real. For K + iM with positive K and M,
the inverse of K + M leaves every eigenvalue on the line from 1 to i, whatever their sizes. Where
the imaginary part is small on every level that is smoothed, the matrix itself serves better.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxfem.core import Room, replace
from jaxfem.linalg.ell import Entries, Vector, fill
from jaxfem.linalg.layout import COARSEST
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.solver import Inverse, Plan
from jaxfem.linalg.status import Method


class SummedPlan(NamedTuple):
    inner: Plan
    has_kernel: bool  # On which any imaginary part may outweigh the real.
    method: Method = Method.MULTIGRID

    @property
    def needs_coarse(self) -> bool:
        return self.inner.needs_coarse

    def padded(self, room: Room) -> "SummedPlan":
        return self._replace(inner=room.fill(self.inner))

    def prepare(self, A: Matrix) -> Inverse:
        b = A.entries.shape[1] // 2
        real, imaginary = (A.indices.diagonal_of(A.entries[:, k : k + b, :b]) for k in (0, b))
        # On a coarse level, each row has the masses of many and about the stiffness of one.
        stiffness = jnp.abs(real).sum() / (real != 0).sum(dtype=real.dtype)  # Without padding.
        matters = self.has_kernel | (jnp.abs(imaginary.sum()) > COARSEST / 2 * stiffness)
        sign = jnp.where(matters, jnp.sign(imaginary.sum()), 0)

        def summed(entries: Entries) -> Entries:
            own = entries[:, :b, :b] + sign * entries[:, b:, :b]
            return jnp.where(sign == 0, entries, jnp.block([[own, 0 * own], [0 * own, own]]))

        entries, coarse = summed(A.entries), None if A.coarse is None else summed(A.coarse)
        own = replace(A, entries=entries, ell=fill(A.indices.tiers, entries), coarse=coarse)
        return _Turned(self.inner.prepare(own), sign, b)


class _Turned(Inverse):
    """Times 1 ∓ i, which turns that line about the real axis."""

    inner: Inverse
    sign: Array
    components: int = eqx.field(static=True)

    def __call__(self, b: Vector) -> Vector:
        x = self.inner(b).reshape(-1, 2, self.components)
        return (x + self.sign * jnp.stack([x[:, 1], -x[:, 0]], axis=1)).ravel()

    def transposed(self) -> Inverse:
        return replace(self, inner=self.inner.transposed(), sign=-self.sign)

    @property
    def found_null_vector(self) -> Array | bool:
        return self.inner.found_null_vector
