"""The solver for a problem that names none, chosen from what the host knows.

A factorisation is taken where it is expected to be no slower than multigrid, and fits with room to
spare. The times are those of two CPU cores, and only their ratios matter. A matrix that is split
over devices is iterated on, since its factors would be whole on each, unless multigrid does not
suit it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfem.core import AnyArray, float_dtype, replace
from jaxfem.linalg.correction import may_go_matrix_free
from jaxfem.linalg.custom import plan_for
from jaxfem.linalg.dense import DENSE_LIMIT, Dense
from jaxfem.linalg.direct.plans import Direct
from jaxfem.linalg.direct.sizing import bytes_needed, fits, sides, supernodes_for
from jaxfem.linalg.gathered import GatheredPlan, Gathering
from jaxfem.linalg.hybrid import hybridised
from jaxfem.linalg.krylov.plans import CG, GMRES, BiCGStab
from jaxfem.linalg.layout import Layout
from jaxfem.linalg.solver import Plan

# Up to this many unknowns a factorisation may be somewhat slower to run, since it compiles faster
# than multigrid. The second is for a matrix on which that may also fail.
_SMALL, _SMALL_IF_UNSURE = 5000, 30_000
_PATIENCE, _SLENDER_PATIENCE = 300, 3000  # Iterations, before a factorisation takes over.
_SLENDER = 400  # A body's length over its thickness.
_MEMORY_SHARE = 1 / 3
# An iteration works in at least seven times the matrix's memory, and a factorisation in its factors
# and three times that. So factors of up to this many times the matrix at most double a program's.
_SPARE = 4
# Seconds for each of the matrix's numbers, to set multigrid up and for one iteration.
_SET_UP, _ITERATION = 5e-8, 4.5e-9
_LEAST = 2.5e-6  # No factorisation takes less for each unknown.


class Traits(NamedTuple):
    """What a kind of problem knows of its matrix."""

    symmetric: bool | None = None  # None leaves that to be read from its terms.
    elliptic: bool = False  # If so, multigrid is sure to converge, and needs no fallback.
    regular: bool = False  # If not, it is searched for a body that nothing holds.
    solves: int = 2  # With each matrix. One is for the adjoint.
    counted: bool = True  # Whether its iterations are to be reported.
    altered: bool = False  # After its assembly, so that no coarse level can be assembled too.


class Choice(NamedTuple):
    """The plan to try first. If a factorisation may follow, an iteration has only some patience.

    Unless that `fallback` is part of the program, the host must start it when it sees a failure.
    """

    plan: Plan
    patience: Int[AnyArray, ""] | None = None
    fallback: Plan | None = None


def choose_solver(layout: Layout, traits: Traits) -> Choice:
    if layout.num_dofs <= DENSE_LIMIT:
        return Choice(GatheredPlan.of(layout, lambda _: Dense()))
    if hybrid := hybridised(layout):
        multipliers, around = hybrid
        plan, patience, fallback = choose_solver(multipliers, Traits(layout.symmetric))
        return Choice(around(plan), patience, fallback and around(fallback))
    if not layout.coarsens and (factors := factorisation(layout)):
        return Choice(factors)
    slender, split = _is_too_slender_to_factorise(layout), layout.pattern.team.is_split
    if not (slender or split) and _factorising_pays(layout, traits):
        return Choice(plan_for(Direct(), layout, exact=True))
    conjugate = layout.symmetric and not layout.parts
    iteration = GMRES if _bulk(layout).parts else CG if conjugate else BiCGStab
    plan = iteration()._plan(layout)
    if traits.elliptic:  # JAX's CG needs a positive definite matrix, and gives no count.
        return Choice(plan._replace(library=iteration is CG and not traits.counted))
    patience = np.asarray(_SLENDER_PATIENCE if slender else _PATIENCE, np.int32)
    return Choice(plan, patience, factorisation(layout) if _are_factors_small(layout) else None)


def factorisation(layout: Layout) -> Plan | None:
    """On each device, even if the matrix is split. None unless it fits with room to spare."""
    whole = Gathering.of(layout)[1] if layout.pattern.team.is_split else layout
    return plan_for(Direct(), layout, exact=True) if fits(whole, _MEMORY_SHARE) else None


def _are_factors_small(layout: Layout) -> bool:
    """XLA sets memory aside for a fallback, on every device, whether or not it runs."""
    if layout.pattern.team.is_split:
        return layout.num_dofs <= _SMALL
    return (
        bytes_needed(layout) <= _SPARE * layout.copies * _numbers(layout) * float_dtype().itemsize
    )


def _numbers(layout: Layout) -> int:
    return layout.pattern.size * layout.modes.shape[1] ** 2


def _is_too_slender_to_factorise(layout: Layout) -> bool:
    """float32 factors lose too many modes of such a body. An iteration finds them in the form."""
    single_vector = layout.modes.shape[1] > 1 and not layout.parts
    if not (may_go_matrix_free() and single_vector) or layout.num_dofs <= DENSE_LIMIT:
        return False
    return layout.pattern.cache.get("slenderness", lambda: _slenderness(layout.points)) > _SLENDER


def _slenderness(points: Float[np.ndarray, "row dim"]) -> float:
    """The longest extent along a principal axis, over the shortest that is not zero."""
    axes = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))[1]
    extents = np.ptp(points @ axes, axis=0)
    return float(extents.max() / extents[extents >= 1e-9 * extents.max()].min())


def _bulk(layout: Layout) -> Layout:
    """One space with some global unknowns is about as easy as it is alone, and stands for them."""
    local = [part.layout for part in layout.parts if not part.is_global]
    if len(layout.parts) > len(local) == 1:
        return replace(local[0], symmetric=layout.symmetric)
    return layout


def _factorising_pays(layout: Layout, traits: Traits) -> bool:
    own = _bulk(layout)
    iterating = _numbers(own) * (_SET_UP + layout.solves * _iterations(own, traits) * _ITERATION)
    small = layout.num_dofs <= (_SMALL if traits.elliptic else _SMALL_IF_UNSURE)
    if not small and iterating < _LEAST * layout.num_dofs:
        return False  # With no need to order the unknowns.
    on_cpu = replace(layout, on_cpu=True)
    factorising = 1.5 * sides(on_cpu) * supernodes_for(on_cpu).seconds(layout.solves)
    allowed = iterating + small * min(3 * iterating + 0.02, 0.2)
    return factorising < allowed and fits(layout, _MEMORY_SHARE)


def _iterations(layout: Layout, traits: Traits) -> int:
    """A cautious guess at multigrid's, each counted by its products with the matrix."""
    if layout.auxiliary:
        return 100 if layout.has_kernel else 20
    if layout.parts:
        return 300 if layout.thin else 100
    if traits.elliptic or layout.modes.shape[1] == 1:
        return 20 if traits.elliptic or layout.symmetric else 80
    # Flat bodies bend, and those in a plane are often given contrasts or little compressibility.
    return 150 if layout.thin or layout.points.shape[1] < 3 else 35
