"""One damped step of Newton's method: its direction, its length, and whether it has converged.

A step is judged by the correction that the same Jacobian would make next (Deuflhard's natural
monotonicity). Unlike the residual's norm, that does not depend on how the equations are scaled,
and it estimates the error that is left in each field.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfem.core import (
    all_finite,
    epsilon,
    largest,
    norm,
    safe_divide,
    vary_alike,
    when,
    while_loop,
)
from jaxfem.linalg import (
    Affine,
    Correction,
    Info,
    PerField,
    Prepared,
    Request,
    Route,
    Vector,
    Yardstick,
    error_limit,
)
from jaxfem.spaces import Values
from jaxfem.systems.dofmap import DofMap
from jaxfem.systems.problem import Problem

Energy = Callable[[Values], Array]
_TRIALS = 60


class Aim(NamedTuple):
    """The equations residual(u) = offset, with the problem's Dirichlet values."""

    problem: Problem
    energy: Energy | None
    offset: Vector
    known: PerField  # Sizes under which no field is resolved any further than rounding.
    rtol: Array

    def residual(self, u: Values) -> Vector:
        return self.problem.residual.at_values(u) - self.offset

    def level(self, u: Values) -> Array:
        assert self.energy is not None
        return self.energy(u) - jnp.sum(self.offset * self.problem.dofmap.restrict(u))


class Direction(NamedTuple):
    u: Values
    at: Values  # Where the Jacobian is taken.
    gap: Values  # From u to the Dirichlet values.
    on_boundary: Array
    r: Vector
    d: Vector
    load: Array  # The norm of the right-hand side.
    exact: Array  # Whether d is Newton's own direction, and not a substitute.
    rough: Array | bool  # Whether it was only asked to be close to that.
    prepared: Prepared
    info: Info
    route: Route
    yardstick: Yardstick


class Trial(NamedTuple):
    length: Array
    u: Values
    residual: Array  # Its norm.
    accepted: Array
    converged: Array
    noisy: Array  # Whether it seems to have, where a correction is small only by chance.
    iterations: Array  # Of the corrections of this trial and those before it.


def find_direction(
    aim: Aim, u: Values, nudge: Values, nudged: Array, forcing: Array | float = 0.0
) -> Direction:
    """Dirichlet values enter through the Jacobian, so that they do not tear u.

    If `nudged`, the Jacobian is taken at u + nudge. That says little about the step's length, so
    the step then serves the Dirichlet values alone until they hold.
    """
    problem, dofmap = aim.problem, aim.problem.dofmap
    x, r = dofmap.restrict(u), aim.residual(u)
    gap = jax.tree.map(jnp.subtract, dofmap.values(x), u)
    on_boundary = ~dofmap.sizes(gap).any()
    at = jax.tree.map(lambda u, nudge: u + jnp.where(nudged, nudge, 0), u, nudge)
    b = -jnp.where(nudged & ~on_boundary, 0 * r, r) - problem.residual.derivative(at, gap)
    prepared = problem.prepare(at)
    # However short the step is, its error need only be well within what is accepted for u.
    sizes = jnp.maximum(aim.known, dofmap.sizes(u))
    known = jnp.maximum(dofmap.sizes(gap), sizes / 5)
    action = problem.residual.action(at)
    carried = prepared.load_on(dofmap.restrict(problem.residual.state(u)), action)
    equations = Affine(action, b, known, forcing=forcing, carried=carried)
    d, info, route = problem.solver.solve(prepared, equations)
    exact = info.converged & ~nudged
    if aim.energy is not None:
        # Far from a minimum the Hessian may be singular or indefinite. Downhill is still down.
        size = norm(dofmap.join(u))
        downhill = -safe_divide(r, norm(r)) * jnp.where(size > 0, size, 1)
        uphill = on_boundary & (jnp.sum(r * d) > 0)
        d = jnp.where(info.converged, jnp.where(uphill, -d, d), downhill)
        exact &= ~uphill
    yardstick = prepared.balance.yardstick(x + d, sizes)
    return Direction(
        u, at, gap, on_boundary, r, d, norm(b), exact, forcing > 0, prepared, info, route, yardstick
    )


class Landing(NamedTuple):
    """Where a step of some length ends, and the correction that would follow there."""

    x: Vector
    state: Vector  # See `Residual.state`.
    dofmap: DofMap  # With the Dirichlet values as far as the step has moved them.
    residual: Vector
    noise: Array  # Generously, the relative error that the residual's own rounding causes.
    correction: Correction
    error: Vector  # The correction, or infinity if that is too rough to tell.
    full: Array  # Whether it is the whole of Newton's own step, with a finite residual.
    shrinkage: Array  # The size of the correction, beside that of the direction.
    ahead: Array  # The part of the correction along the direction, in its units.


def land(aim: Aim, direction: Direction, length: Array, wanted: Array) -> Landing:
    problem, prepared, d, route = aim.problem, direction.prepared, direction.d, direction.route
    g = jax.tree.map(lambda g, gap: g - (1 - length) * gap, problem.dofmap.g, direction.gap)
    dofmap, x = problem.dofmap.fixing(g), problem.dofmap.restrict(direction.u) + length * d
    residual = aim.residual(dofmap.values(x))
    finite = all_finite(residual)
    b, action = jnp.where(finite & wanted, -residual, 0), problem.residual.action(direction.at)
    state = dofmap.restrict(problem.residual.state(dofmap.values(x)))
    share = norm(b) / prepared.load_on(state, action, route.matrix_free)
    enough = jnp.maximum(problem.solver.rtol / share, epsilon() ** 2)
    tolerance = jnp.minimum(prepared.balance.checking_tolerance(direction.yardstick) / 10, enough)
    request = Request(b, x, aim.known, tolerance, route.matrix_free, first=jnp.array(False))
    found = problem.solver.correct(prepared, request, action, route.fell_back)
    following = jnp.where(found.telling, found.d, jnp.inf)
    weights = dofmap.fields.spread(safe_divide(1, direction.yardstick.natural))
    return Landing(
        x,
        state,
        dofmap,
        residual,
        noise=10 * epsilon() * share / len(b) ** 0.5,
        correction=found,
        error=following,
        full=direction.exact & (length == 1) & finite,
        shrinkage=jnp.minimum(
            *(safe_divide(norm(w * following), norm(w * d)) for w in (1, weights))
        ),
        ahead=safe_divide(jnp.sum(weights * following * weights * d), norm(weights * d) ** 2),
    )


class Convergence(NamedTuple):
    converged: Array
    reached: Array  # By a correction that is small and can be trusted, and so is worth adding.
    tiny: Array  # Whether the step itself is within the error that is accepted.


def has_converged(aim: Aim, direction: Direction, landing: Landing, better: Array) -> Convergence:
    """The next correction is small, or the step is tiny and has met rounding, or r was zero."""
    problem, correction, sizes = aim.problem, landing.correction, landing.dofmap.fields.sizes
    close = landing.full & correction.yardstick.reaches(sizes(landing.error), aim.rtol)
    excess = direction.yardstick.excess(sizes(direction.d), error_limit(problem.solver.rtol))
    tiny = landing.full & (excess <= 1)
    steady = when(close | tiny, lambda: ~_softens(problem, direction, landing), close)
    # A tiny step that makes nothing better, or changes nothing, has reached rounding.
    hidden = largest(landing.state) <= 10 * epsilon() * problem.extent
    # The same terms, summed in another order, may differ in their last digits.
    same = largest(landing.residual - direction.r) <= 100 * epsilon() * largest(direction.r)
    unfelt = landing.full & hidden & same
    rounding = (tiny & steady & ~better) | unfelt
    solved = ~direction.r.any() & direction.info.converged
    reached = close & steady
    return Convergence(reached | (direction.on_boundary & (rounding | solved)), reached, tiny)


class _Search(NamedTuple):
    trials: Array
    length: Array  # The next to try.
    too_short: Array
    too_long: Array
    last: Trial


def line_search(
    aim: Aim, direction: Direction, usable: Array, cautious: Array, free_length: Array
) -> Trial:
    """Halve the step until it is good. With `free_length`, search longer steps as well.

    A `cautious` search gives up early, and also judges the step that moves the Dirichlet values.
    """
    on_boundary = direction.on_boundary
    before = None if aim.energy is None else aim.level(direction.u)

    def attempt(search: _Search) -> _Search:
        length = search.length
        landing = land(aim, direction, length, wanted=searching(search))
        shrinkage, ahead, finite = landing.shrinkage, landing.ahead, all_finite(landing.residual)
        better = jnp.where(free_length, jnp.abs(ahead) <= 0.5, shrinkage <= 1 - length / 4)
        converged, reached, tiny = has_converged(aim, direction, landing, better)
        if before is not None:
            after = aim.level(landing.dofmap.values(landing.x))
            finite &= jnp.isfinite(after)
            # Where the energy is nearly quadratic its decrease is certain, if lost in rounding.
            lower = after <= before + 1e-4 * length * jnp.sum(direction.r * direction.d)
            better = (landing.full & (shrinkage <= 0.1)) | (lower & (better | ~free_length))
            better |= ~on_boundary & (shrinkage <= 0.75)
        # Close to the root, the correction makes up for a rough solve, and costs no Jacobian.
        trusted = reached | (direction.rough & landing.full & (shrinkage <= 0.05) & ~converged)
        noisy = converged & (landing.noise > error_limit(aim.problem.solver.rtol))
        trial = Trial(
            length,
            u=landing.dofmap.values(landing.x + jnp.where(trusted, landing.error, 0)),
            residual=norm(landing.residual),
            accepted=finite & (better | converged | tiny | ~(on_boundary | cautious)),
            converged=finite & converged & ~noisy,
            noisy=noisy,
            iterations=search.last.iterations + landing.correction.iterations,
        )
        short = free_length & finite & (ahead > 0.5) & (ahead < jnp.inf)
        low = jnp.where(short, length, search.too_short)
        high = jnp.where(short, search.too_long, length)
        between = jnp.where(low > 0, jnp.minimum(8 * low, jnp.sqrt(low * high)), high / 8)
        following = jnp.where(free_length, between, length / 2)
        return _Search(search.trials + 1, following, too_short=low, too_long=high, last=trial)

    def searching(search: _Search) -> Array:
        most = jnp.where(free_length, _TRIALS, jnp.where(cautious, 1 + 4 * on_boundary, 31))
        return usable & ~search.last.accepted & (search.trials < most)

    one, no = jnp.ones(()), jnp.array(False)
    untried = Trial(one, direction.u, norm(direction.r), no, no, no, iterations=jnp.int32(0))
    start = _Search(
        jnp.int32(0), length=one, too_short=0 * one, too_long=one * jnp.inf, last=untried
    )
    return while_loop(searching, attempt, vary_alike(start, direction.d)).last


def _softens(problem: Problem, direction: Direction, landing: Landing) -> Array:
    """Whether the Jacobian near the landing resists less than the one that made the correction.

    So it is where a stiff contact opens, and the correction then understates the error. Near means
    within the correction, and within u's own rounding, which may hide that a contact would open.
    """
    (A, balance, *_), yardstick, dofmap = direction.prepared, direction.yardstick, landing.dofmap
    fields, rounding, u = balance.fields, 10 * epsilon(), dofmap.values(landing.x)
    terms = yardstick.natural.max() * fields.sizes(balance.equation_sizes(yardstick))

    def along(move: Vector, share: Array, floor: Vector) -> Array:
        beyond = jax.tree.map(jnp.add, u, dofmap.change(move))
        lost = jnp.abs(A @ move) - jnp.abs(problem.residual.action(beyond)(move))
        return (lost > share * A.magnitudes(move) + floor).any()

    blur, floor = (
        rounding * landing.state,
        rounding * fields.spread(terms),
    )
    moves, shares = jnp.stack([landing.correction.d, blur, -blur]), jnp.array([0.05, 0.5, 0.5])
    floors = jnp.stack([floor, 0 * floor, 0 * floor])
    return jax.lax.map(lambda trial: along(*trial), (moves, shares, floors)).any()
