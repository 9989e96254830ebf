"""Iterative refinement: corrections from a rounded matrix, for the residual of the form itself.

In a matrix, rounding acts like a weak spring on every node. In the form, a constant cancels
exactly. So the form decides what the solution is, and the size of a correction says how far off
the solution still was.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfem.core import (
    AnyArray,
    all_finite,
    epsilon,
    norm,
    safe_divide,
    vary_alike,
    when,
    while_loop,
)
from jaxfem.linalg.accuracy import PerField, Yardstick, error_goal, error_limit
from jaxfem.linalg.anderson import Anderson
from jaxfem.linalg.correction import Prepared, Request, correct, may_go_matrix_free
from jaxfem.linalg.ell import Operator, Vector
from jaxfem.linalg.status import Info, Status, first_fault

_PASSES = 60
_PATIENCE = 3  # Passes in a row that may bring no progress. With acceleration, its history.


class Affine(NamedTuple):
    """The equations `residual(x) = 0`. The residual is b − A x, and `action` is x ↦ A x."""

    residual: Callable[[Vector], Vector]
    action: Operator
    start: Vector
    known: PerField  # See `Balance.yardstick`.
    first: Vector  # The residual at the start, which saves computing it if `has_first`.
    has_first: Array | np.bool_
    # If it is over the solver's own, one correction to this relative residual will do.
    forcing: Array | float = 0.0

    @staticmethod
    def of(action: Operator, b: Vector, known: PerField) -> "Affine":
        return Affine(lambda x: b - action(x), action, jnp.zeros_like(b), known, b, np.True_)


class Refined(NamedTuple):
    x: Vector
    info: Info
    matrix_free: Array  # See `Request`.
    doubtful: Array  # Whether rounding in the matrix could hide that x is wrong, or not unique.


class _State(NamedTuple):
    passes: Array
    found: Refined
    mixer: Anderson | None
    tolerance: Array  # For the next correction.
    load: Array  # The norm of the first residual.
    first: PerField  # The sizes of the first correction.
    best: Array  # The least excess of the error so far.
    stalls: Array
    done: Array


def refine_solution(
    prepared: Prepared, equations: Affine, rtol: AnyArray, wanted: Array
) -> Refined:
    """Correct until the error is small, or no longer falls. Nothing is done unless `wanted`."""
    balance, fields = prepared.balance, prepared.balance.fields
    accelerate = may_go_matrix_free() and not prepared.iterates

    def one_pass(state: _State) -> _State:
        first, (x, _, matrix_free, doubtful) = state.passes == 0, state.found
        # Under `vmap` a member that is done rides along with the rest, and must cost nothing.
        needed = ~state.done & ~(first & equations.has_first)
        r = when(needed, lambda: equations.residual(x), vary_alike(equations.first, x))
        finite, size = all_finite(r), norm(r)
        load = jnp.where(first, size, state.load)
        tolerance = jnp.clip(safe_divide(rtol * load, size), epsilon() ** 2, state.tolerance)
        rough = first & (equations.forcing > rtol)
        tolerance = jnp.where(rough, equations.forcing, tolerance)
        r = jnp.where(state.done | ~finite, 0, r)
        request = Request(r, x, equations.known, tolerance, matrix_free, first)
        new = correct(prepared, request, equations.action)

        yardstick, mixer, step = new.yardstick, state.mixer, new.d
        errors = fields.sizes(step)
        initial = jnp.where(first, errors, state.first)
        if mixer is not None:
            mixer = mixer.mix(step, fields.spread(safe_divide(1, yardstick.natural)), state.passes)
            step = mixer.step
            errors = jnp.maximum(errors, fields.sizes(step))
        stiffness = _stiffness(yardstick, initial, fields.sizes(x + step - equations.start))
        errors *= jnp.where(matrix_free, 1, stiffness)
        errors = jnp.where(first, new.bound, jnp.where(new.telling, errors, jnp.inf))

        excess = yardstick.excess(errors, error_limit(rtol))
        stalls = jnp.where(first | (excess < 0.8 * state.best), 0, state.stalls + 1)
        last = state.passes + 1 >= _PASSES
        reached = (size == 0) | (yardstick.reaches(errors, error_goal(rtol)) & (new.met | ~first))
        reached |= rough & new.telling & ~new.fragile
        converged = reached | ((excess <= 1) & ~first & ((stalls > 0) | last))
        fragile = first & new.fragile & ~converged
        switch = fragile & may_go_matrix_free()
        failed = ~finite | (first & new.exhausted & ~new.met) | ~(switch | all_finite(step))
        patience = _PATIENCE if mixer is None else mixer.depth
        info = first_fault(
            safe_divide(jnp.where(first, new.left, size), load),
            (first & ~finite, Status.NOT_FINITE),
            (failed | (~converged & new.exhausted), Status.NOT_CONVERGED),
            (~converged, Status.IMPRECISE),
        )
        work = state.found.info.work
        info = info._replace(work=work._replace(iterations=work.iterations + new.iterations))
        found = Refined(
            x=x + jnp.where(switch & ~all_finite(step), 0, step),
            info=info,
            matrix_free=matrix_free | switch,
            doubtful=doubtful | new.doubtful | (fragile & ~switch),
        )
        return _State(
            passes=state.passes + 1,
            found=found,
            mixer=mixer,
            tolerance=jnp.nan_to_num(balance.checking_tolerance(yardstick), nan=rtol),
            load=load,
            first=initial,
            best=jnp.where(first, jnp.inf, jnp.minimum(state.best, excess)),
            stalls=stalls,
            done=converged | failed | last | (stalls >= patience),
        )

    zero, no = jnp.zeros(()), jnp.array(False)
    untried = first_fault(zero + jnp.nan, (~no, Status.NOT_CONVERGED))
    start = _State(
        passes=jnp.int32(0),
        found=Refined(equations.start, untried, prepared.swamped, doubtful=no),
        mixer=Anderson.empty(equations.start) if accelerate else None,
        tolerance=zero + rtol,
        load=zero,
        first=jnp.zeros_like(equations.known),
        best=zero,
        stalls=jnp.int32(0),
        done=~wanted,
    )
    return while_loop(
        lambda s: ~s.done, one_pass, vary_alike(start, equations.first, balance)
    ).found


def _stiffness(yardstick: Yardstick, first: PerField, whole: PerField) -> Array:
    """By how much the first correction fell short. Later ones understate the error by as much."""
    whole, first = (safe_divide(sizes, yardstick.natural).max() for sizes in (whole, first))
    return jnp.maximum(1, safe_divide(whole, first))
