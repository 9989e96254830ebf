"""A cycle for unknowns whose smooth errors are no smooth fields of their own.

They are the images of such fields in other spaces (Xu; Hiptmair and Xu). Between two smoothings,
each of those spaces adds a correction from its own multigrid.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfem.core import Room, epsilon, padded, replace, total
from jaxfem.linalg.blocks import Signed
from jaxfem.linalg.border import Bordered
from jaxfem.linalg.custom import plan_for
from jaxfem.linalg.ell import Ell, Entries, Vector, fill
from jaxfem.linalg.layout import Auxiliary, Indices, Layout
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.multigrid.aggregation import Transfer
from jaxfem.linalg.multigrid.smoothers import chebyshev, smoother, stiffened
from jaxfem.linalg.multigrid.triples import Product, plan_product
from jaxfem.linalg.solver import Inverse, Plan, Solver
from jaxfem.linalg.status import Method

_SWEEPS = 1


class _SpacePlan(NamedTuple):
    weights: Float[np.ndarray, "entry b c"]
    transfer: Transfer
    AP: Product
    RAP: Product
    indices: Indices
    cycle: Plan
    is_kernel: bool

    @staticmethod
    def of(layout: Layout, space: Auxiliary, multigrid: Solver) -> "_SpacePlan":
        A, P, (_, b, c) = layout.pattern, space.pattern, space.weights.shape
        AP = A @ P
        RAP = (P.mirrored[0] @ AP).with_diagonal()
        own = replace(space.layout, pattern=RAP)
        return _SpacePlan(
            P.place(space.weights),
            Transfer.of(P),
            plan_product(A, P, AP, b * c),
            plan_product(P, AP, RAP, c * c, transpose=True),
            own.indices,
            plan_for(multigrid, own, exact=False),
            space.is_kernel,
        )

    def padded(self, room: Room) -> "_SpacePlan":
        weights = padded(self.weights, room("entry", len(self.weights)), fill=0)
        AP, RAP, indices, cycle = room.fill((self.AP, self.RAP, self.indices, self.cycle))
        transfer = self.transfer.padded(room, len(weights))
        return _SpacePlan(weights, transfer, AP, RAP, indices, cycle, self.is_kernel)

    def prepare(self, entries: Entries, sizes: Vector) -> "_Space":
        """`sizes` are the absolute sums of the matrix's rows."""
        P = jnp.asarray(self.weights)
        up, down = self.transfer.filled(P)
        own = self.RAP.multiply(P, self.AP.multiply(entries, P), transpose=True)
        diagonal = self.indices.diagonal_of(own)
        sign = jnp.where(diagonal.sum() < 0, -1, 1)  # As it is on the kernel of a wave's operator.
        ell = fill(self.indices.tiers, sign * own)
        cycle = self.cycle.prepare(Matrix(self.indices, sign * own, ell, None, 1 + 0 * diagonal))
        unseen = abs(ell).row_sums() < 8 * epsilon() * (abs(down) @ sizes)
        return _Space(up, down, Signed(cycle, sign), unseen.any() & self.is_kernel)


class _Space(NamedTuple):
    up: Ell
    down: Ell
    inverse: Inverse
    has_null_vector: Array


class AuxiliaryPlan(NamedTuple):
    spaces: list[_SpacePlan]
    method: Method = Method.MULTIGRID
    needs_coarse: bool = False

    @staticmethod
    def of(layout: Layout, multigrid: Solver) -> "AuxiliaryPlan":
        return AuxiliaryPlan([_SpacePlan.of(layout, own, multigrid) for own in layout.auxiliary])

    def padded(self, room: Room) -> "AuxiliaryPlan":
        return AuxiliaryPlan(room.fill(self.spaces))

    def prepare(self, A: Matrix) -> Inverse:
        entries = stiffened(A.indices, A.entries)
        ell, weights = smoother(A.indices, entries, estimate=True)
        sizes = abs(ell).row_sums()
        spaces = [space.prepare(entries, sizes) for space in self.spaces]
        has_kernel = any(space.is_kernel for space in self.spaces)
        return Bordered.around(
            _Cycle(A.indices, entries, ell, weights, spaces, has_kernel), A.border
        )


class _Cycle(Inverse):
    indices: Indices
    entries: Entries
    A: Ell
    scales: Vector  # Of the smoother.
    spaces: list[_Space]
    has_kernel: bool = eqx.field(static=True)

    def __call__(self, b: Vector) -> Vector:
        x = chebyshev(self.A, self.scales, b, _SWEEPS)
        r = self.A.add_product(x, b, -1)
        x += total(up @ inverse(down @ r) for up, down, inverse, _ in self.spaces)
        return x + chebyshev(self.A, self.scales, self.A.add_product(x, b, -1), _SWEEPS)

    def transposed(self) -> Inverse:
        entries = self.indices.transpose(self.entries)
        spaces = [space._replace(inverse=space.inverse.transposed()) for space in self.spaces]
        return replace(self, entries=entries, A=fill(self.A.tiers, entries), spaces=spaces)

    @property
    def sees_smooth_errors(self) -> bool:
        """A residual of one sign is not smooth where the unknowns have directions."""
        return not self.has_kernel

    @property
    def found_null_vector(self) -> Array | bool:
        return jnp.array([space.has_null_vector for space in self.spaces]).any()
