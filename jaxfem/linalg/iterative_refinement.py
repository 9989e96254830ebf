"""Iterative refinement: corrections from a rounded matrix, for the residual of the form itself.

In a matrix, rounding acts like a weak spring on every node. In the form, a constant cancels
exactly. So the form decides what the solution is, and the size of a correction says how far off
the solution still was.

That can mislead if the matrix is singular to within rounding. Then the loop turns to a probe: the
same equations with a random load added, which drives every mode. It fails if the system is
singular, even where the user's load would pass. If it is slow, rounding holds some mode in place,
and from then on the corrections take their products from the form too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxfem.core import (
    AnyArray,
    all_finite,
    choose,
    epsilon,
    norm,
    safe_divide,
    scattered,
    unbiased_sum,
    vary_alike,
    when,
    while_loop,
)
from jaxfem.linalg.accuracy import Balance, PerField, Yardstick, error_goal, error_limit
from jaxfem.linalg.correction import Correction, Prepared, Request, correct, may_go_matrix_free
from jaxfem.linalg.ell import Operator, Vector
from jaxfem.linalg.status import Info, Status, first_fault

_PASSES = 60  # For each load.
_PATIENCE = 3  # Passes in a row that may bring no progress.
_SETTLING = 3  # Passes that it takes to smooth out the rounding of the first.
_CONTRACTION = 0.1  # The most that a pass may leave of the error, before the form must help.
_SINGULAR = 0.1  # A shortfall over this share of 1 / ε is the work of rounding in the form.
_LOAD, _PROBE, _LOAD_AGAIN = range(3)


class Affine(NamedTuple):
    """The equations `load = action(x)`. With Dirichlet values, `forces` stands in for `action`."""

    action: Operator
    load: Vector
    known: PerField  # See `Balance.yardstick`.
    forces: Operator | None = None
    # If it is over the solver's own, one correction to this relative residual will do.
    forcing: Array | float = 0.0
    carried: Array | float = jnp.inf  # By the state that x is a change of. See `Prepared.load_on`.

    def residual(self, x: Vector, idle: Array, at_zero: Array) -> Vector:
        if self.forces is not None:
            at_zero &= ~self.known.any()
        forces, load = self.forces or self.action, vary_alike(self.load, x)
        return when(~idle & ~at_zero, lambda: unbiased_sum(load, -forces(x)), load)


class Refined(NamedTuple):
    x: Vector
    info: Info
    matrix_free: Array  # See `Request`.


class _Progress(NamedTuple):
    """On one load."""

    passes: Array
    start: Vector
    x: Vector
    tolerance: Array  # For the next correction.
    load: Array  # The norm of the first residual.
    first: PerField  # The sizes of the first correction.
    best: Array  # The least excess of the error so far.
    stalls: Array

    def restarted(self, x: Vector, rtol: AnyArray) -> "_Progress":
        """The first pass sets the rest."""
        return self._replace(passes=jnp.int32(0), start=x, x=x, tolerance=jnp.asarray(rtol))


class _Pass(NamedTuple):
    """What one correction has shown."""

    progress: _Progress
    correction: Correction
    residual: Array  # Relative to the load.
    finite: Array  # Whether that residual is.
    converged: Array
    failed: Array  # Beyond the hope of another pass.
    ended: Array
    matrix_free: Array
    doubtful: Array  # Whether rounding in the matrix could hide that x is wrong, or not unique.


class _State(NamedTuple):
    stage: Array
    progress: _Progress
    found: Refined  # For the user's load.
    probe: Vector  # The random load, or zero.
    doubtful: Array
    done: Array

    @property
    def probing(self) -> Array:
        return self.stage == _PROBE


def refine_solution(
    prepared: Prepared, equations: Affine, rtol: AnyArray, wanted: Array
) -> Refined:
    """Correct until the error is small, or no longer falls. Nothing is done unless `wanted`."""
    factorises = not prepared.iterates

    def advance(state: _State) -> _State:
        new, old, probing = _one_pass(prepared, equations, rtol, state), state.found, state.probing
        x, converged, doubtful = new.progress.x, new.converged, state.doubtful | new.doubtful
        info = first_fault(
            jnp.where(probing, old.info.residual, new.residual),
            ((state.progress.passes == 0) & ~new.finite, Status.NOT_FINITE),
            (~converged & (probing | (doubtful & factorises)), Status.SINGULAR),
            (new.failed | (~converged & new.correction.exhausted), Status.NOT_CONVERGED),
            (~converged, Status.IMPRECISE),
        )
        work = old.info.work._replace(
            iterations=old.info.work.iterations + new.correction.iterations
        )
        info = choose(probing & ~new.ended, old.info, info)._replace(work=work)

        # An iteration may fail for other reasons, so its answer comes before the probe.
        probe = (state.stage == _LOAD) & doubtful & (converged | (factorises & ~new.failed))
        turning = probe | (probing & converged & ~old.info.converged)
        anew = new.progress.restarted(jnp.where(probe, x, 0), rtol)
        load = _random_load(prepared.balance, new.correction.yardstick)
        return _State(
            stage=state.stage + turning,
            progress=choose(turning, anew, new.progress),
            found=Refined(jnp.where(probing, old.x, x), info, new.matrix_free),
            probe=jnp.where(probe, load, jnp.where(turning, 0, state.probe)),
            doubtful=doubtful,
            done=new.ended & ~turning,
        )

    x = jnp.zeros_like(equations.load)
    no, zero, none = jnp.array(False), jnp.zeros(()), jnp.int32(0)
    untried = Refined(x, first_fault(zero + jnp.nan), prepared.swamped)
    # Outside the loop, so that Newton's steps and their derivative share its kernels.
    tolerance = jnp.maximum(zero + rtol, equations.forcing)
    progress = _Progress(none, x, x, tolerance, zero, jnp.zeros_like(equations.known), zero, none)
    start = _State(jnp.int32(_LOAD), progress, untried, jnp.zeros_like(x), no, done=~wanted)
    start = vary_alike(start, equations.load, prepared.balance)
    return while_loop(lambda state: ~state.done, advance, start).found


def _one_pass(prepared: Prepared, equations: Affine, rtol: AnyArray, state: _State) -> _Pass:
    now, matrix_free, fields = state.progress, state.found.matrix_free, prepared.balance.fields
    first, x = now.passes == 0, now.x
    # Under `vmap` a member that is done rides along with the rest, and must cost nothing.
    r = equations.residual(x, idle=state.done, at_zero=first & ~state.probing) + state.probe
    finite, size = all_finite(r), norm(r)
    load = jnp.where(first, size, now.load)
    enough = rtol * jnp.minimum(load, equations.carried)
    tolerance = jnp.clip(safe_divide(enough, size), epsilon() ** 2, now.tolerance)
    rough = first & (now.tolerance > rtol)
    tolerance = jnp.where(rough, now.tolerance, tolerance)
    r = jnp.where(state.done | ~finite, 0, r)
    request = Request(r, x, equations.known, tolerance, matrix_free, first)
    new = correct(prepared, request, equations.action)

    yardstick, sizes = new.yardstick, fields.sizes(new.d)
    initial = jnp.where(first, sizes, now.first)
    # The matrix's later corrections understate the error by as much as its first one fell short.
    shortfall = jnp.maximum(1, _ratio(yardstick, fields.sizes(x + new.d - now.start), initial))
    telling = new.telling & (prepared.iterates | (shortfall * epsilon() < _SINGULAR))
    errors = jnp.where(telling, sizes * jnp.where(matrix_free, 1, shortfall), jnp.inf)
    errors = jnp.where(first, new.bound, errors)

    excess = yardstick.excess(errors, error_limit(rtol))
    stalls = jnp.where(first | (excess < 0.8 * now.best), 0, now.stalls + 1)
    last = now.passes + 1 >= _PASSES
    reached = (size == 0) | (yardstick.reaches(errors, error_goal(rtol)) & (new.met | ~first))
    reached |= rough & new.telling & ~new.fragile & ~new.doubtful
    # Where the form's own corrections stop falling, they are its rounding. A later one may be
    # small by chance, which would say nothing of x.
    settled = matrix_free & ~state.probing & (now.passes >= _SETTLING) & (stalls > 0)
    noisy = settled & jnp.isfinite(excess) & (jnp.maximum(excess, now.best) > 1)
    noisy &= may_go_matrix_free()
    converged = reached | ((excess <= 1) & ~first & ~noisy & ((stalls > 0) | last))

    fragile = first & new.fragile & ~converged
    slow = ~first & ~reached & (_ratio(yardstick, sizes, initial) > _CONTRACTION**now.passes)
    switch = (fragile if prepared.iterates else slow & ~matrix_free) & may_go_matrix_free()
    failed = ~finite | (first & new.exhausted & ~new.met) | ~(switch | all_finite(new.d))
    progress = _Progress(
        passes=now.passes + 1,
        start=now.start,
        x=x + jnp.where(switch & ~all_finite(new.d), 0, new.d),
        tolerance=jnp.nan_to_num(prepared.balance.checking_tolerance(yardstick), nan=rtol),
        load=load,
        first=initial,
        best=jnp.where(first | switch, jnp.inf, jnp.minimum(now.best, excess)),
        stalls=stalls,
    )
    return _Pass(
        progress,
        new,
        residual=safe_divide(jnp.where(first, new.left, size), load),
        finite=finite,
        converged=converged,
        failed=failed,
        ended=converged | failed | last | noisy | (stalls >= _PATIENCE),
        matrix_free=matrix_free | switch,
        doubtful=new.doubtful | (fragile & ~switch),
    )


def _random_load(balance: Balance, yardstick: Yardstick) -> Vector:
    """Half the digits of each equation's terms."""
    size = jnp.where(yardstick.natural.any(), yardstick.natural.max(), 1)
    terms = balance.equation_sizes(yardstick)
    load = epsilon() ** 0.5 * size * terms * scattered(terms.shape)
    return load if balance.fields.free is None else jnp.where(balance.fields.free, load, 0)


def _ratio(yardstick: Yardstick, sizes: PerField, others: PerField) -> Array:
    """Of two vectors, each measured in the field where it is largest."""
    return safe_divide(*(safe_divide(x, yardstick.natural).max() for x in (sizes, others)))
