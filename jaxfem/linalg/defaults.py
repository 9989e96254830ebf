"""The solver for a problem that names none, chosen from what the host knows.

A factorisation is taken where it is expected to be no slower than multigrid, and fits with room to
spare. The times are those of two CPU cores, and only their ratios matter. A matrix that is split
over devices is iterated on, since its factors would be whole on each, unless multigrid does not
suit it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxfem.core import replace
from jaxfem.linalg.correction import may_go_matrix_free
from jaxfem.linalg.custom import plan_for
from jaxfem.linalg.dense import DENSE_LIMIT, Dense
from jaxfem.linalg.direct.plans import Direct, DirectPlan
from jaxfem.linalg.direct.sizing import fits, supernodes_for
from jaxfem.linalg.ell import Operator, Vector
from jaxfem.linalg.gathered import GatheredPlan, Gathering
from jaxfem.linalg.hybrid import hybrid_plans
from jaxfem.linalg.krylov.methods import RESTART
from jaxfem.linalg.krylov.plans import CG, GMRES, BiCGStab
from jaxfem.linalg.layout import Layout
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.solver import Attempt, Inverse, Plan
from jaxfem.linalg.status import Method

# Up to this many unknowns a factorisation compiles faster than multigrid, and than that with a
# fallback. It may then be somewhat slower to run.
_SMALL, _SMALL_WITH_FALLBACK = 5000, 30_000
_BEFORE_FALLBACK = 300
_SLENDER = 120  # A body's length over its thickness.
_MEMORY_SHARE = 1 / 3
# Seconds for each of the matrix's numbers, to set multigrid up and for one iteration.
_SET_UP, _ITERATION = 5e-8, 4.5e-9
_LEAST = 2.5e-6  # No factorisation takes less for each unknown.


class Traits(NamedTuple):
    """What a kind of problem knows of its matrix."""

    symmetric: bool | None = None  # None leaves that to be read from its terms.
    elliptic: bool = False  # If so, multigrid is sure to converge, and needs no fallback.
    regular: bool = False  # If not, it is searched for a body that nothing holds.
    solves: int = 2  # With each matrix. One is for the adjoint.
    altered: bool = False  # After its assembly, so that no coarse level can be assembled too.


def default_plans(layout: Layout, traits: Traits) -> list[Plan]:
    """The plan to try first, and perhaps one for when that fails."""
    if layout.num_dofs <= DENSE_LIMIT:
        return [GatheredPlan.of(layout, lambda _: Dense())]
    if hybrid := hybrid_plans(layout, lambda own: default_plans(own, Traits(layout.symmetric))):
        return hybrid
    if not layout.coarsens and (factorised := _factorised_whole(layout)):
        return factorised
    slender, split = is_too_slender_to_factorise(layout), layout.pattern.team.is_split
    if not (slender or split) and _factorising_pays(layout, traits):
        return [DirectPlan.of(layout)]
    # CG can stall on a slender body's float32 matrix. BiCGStab hands over to it once the products
    # come from the form.
    conjugate = layout.symmetric and (
        traits.elliptic or traits.symmetric or not may_go_matrix_free()
    )
    conjugate = conjugate and not layout.parts
    iteration = GMRES if _bulk(layout).parts else CG if conjugate else BiCGStab
    if traits.elliptic or not _has_room_for_factors(layout):
        return [plan_for(iteration(), layout, exact=True)]
    limit = _BEFORE_FALLBACK // (RESTART if iteration is GMRES else 1)
    fallback = GatheredPlan.of(layout, _DeferredPlan.of)
    return [plan_for(iteration(maxiter=None if slender else limit), layout, exact=True), fallback]


def _factorised_whole(layout: Layout) -> list[Plan]:
    """On each device, even if the matrix is split. There is no plan if the factors do not fit."""
    whole = Gathering.of(layout)[1] if layout.pattern.team.is_split else layout
    if not fits(whole, _MEMORY_SHARE):
        return []
    return [plan_for(Direct(), layout, exact=True)]


def _has_room_for_factors(layout: Layout) -> bool:
    """XLA sets memory aside for a fallback, on every device, whether or not it runs."""
    if layout.pattern.team.is_split:
        return layout.num_dofs <= _SMALL
    return fits(layout, _MEMORY_SHARE)


def is_too_slender_to_factorise(layout: Layout) -> bool:
    """float32 factors lose too many modes of such a body. An iteration finds them in the form."""
    single_vector = layout.modes.shape[1] > 1 and not layout.parts
    if not (may_go_matrix_free() and single_vector) or layout.num_dofs <= DENSE_LIMIT:
        return False
    axes = np.linalg.eigh(np.atleast_2d(np.cov(layout.points.T)))[1]
    extents = np.ptp(layout.points @ axes, axis=0)
    return bool(extents.max() > _SLENDER * extents[extents >= 1e-9 * extents.max()].min())


def _bulk(layout: Layout) -> Layout:
    """One space with some global unknowns is about as easy as it is alone, and stands for them."""
    local = [part.layout for part in layout.parts if not part.is_global]
    if len(layout.parts) > len(local) == 1:
        return replace(local[0], symmetric=layout.symmetric)
    return layout


def _factorising_pays(layout: Layout, traits: Traits) -> bool:
    own = _bulk(layout)
    numbers = own.pattern.size * own.modes.shape[1] ** 2
    iterating = numbers * (_SET_UP + layout.solves * _iterations(own, traits) * _ITERATION)
    small = layout.num_dofs <= (_SMALL if traits.elliptic else _SMALL_WITH_FALLBACK)
    if not small and iterating < _LEAST * layout.num_dofs:
        return False  # With no need to order the unknowns.
    factorising = supernodes_for(replace(layout, on_cpu=True)).seconds(layout.solves) * (
        1.5 if layout.symmetric else 2
    )
    allowed = iterating + small * min(3 * iterating + 0.02, 0.2)
    return factorising < allowed and fits(layout, _MEMORY_SHARE)


def _iterations(layout: Layout, traits: Traits) -> int:
    """A cautious guess at multigrid's, each counted by its products with the matrix."""
    if layout.find_auxiliary is not None:
        return 100 if layout.has_kernel else 20
    if layout.parts:
        return 300 if layout.thin else 100
    if traits.elliptic or layout.modes.shape[1] == 1:
        return 20 if traits.elliptic or layout.symmetric else 80
    # Flat bodies bend, and those in a plane are often given contrasts or little compressibility.
    return 150 if layout.thin or layout.points.shape[1] < 3 else 35


class _DeferredPlan(NamedTuple):
    plan: DirectPlan
    method: Method = Method.DIRECT
    needs_coarse: bool = False

    @staticmethod
    def of(layout: Layout) -> "_DeferredPlan":
        return _DeferredPlan(DirectPlan.of(layout))

    def prepare(self, A: Matrix) -> Inverse:
        return _Deferred(self.plan, A)


class _Deferred(Inverse):
    """Factorises for each solve, so that a program that never asks touches none of that memory."""

    plan: DirectPlan
    A: Matrix

    def __call__(self, b: Vector) -> Vector:
        return self.plan.prepare(self.A)(b)

    def transposed(self) -> Inverse:
        return _Deferred(self.plan, self.A.T)

    def attempt(self, A: Matrix, product: Operator, b: Vector, tolerance: Array) -> Attempt:
        return self.plan.prepare(A).attempt(A, product, b, tolerance)
