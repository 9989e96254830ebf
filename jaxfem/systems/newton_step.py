"""One damped step of Newton's method.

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
from jaxfem.forms import Values
from jaxfem.linalg import (
    Affine,
    Info,
    PerField,
    Prepared,
    Request,
    Route,
    Vector,
    Yardstick,
    correct,
    limit,
    products,
)
from jaxfem.systems.problem import Problem

Energy = Callable[[Values], Array]
_TRIALS = 60


class Target(NamedTuple):
    """The equations residual(u) = offset, with these Dirichlet values."""

    problem: Problem
    energy: Energy | None
    boundary: Values
    offset: Vector
    known: PerField  # Sizes under which no field is resolved any further than rounding.
    rtol: Array

    def residual(self, u: Values) -> Vector:
        return self.problem.residual_at(u) - self.offset

    def level(self, u: Values) -> Array:
        assert self.energy is not None
        return self.energy(u) - jnp.sum(self.offset * self.problem.unknowns.restrict(u))


class Direction(NamedTuple):
    u: Values
    at: Values  # Where the Jacobian is taken.
    gap: Values  # From u to the Dirichlet values.
    on_boundary: Array
    r: Vector
    d: Vector
    load: Array  # The norm of the right-hand side.
    exact: Array  # Whether d is Newton's own direction, and not a substitute.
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


def find_direction(target: Target, u: Values, nudge: Values, nudged: Array) -> Direction:
    """Dirichlet values enter through the Jacobian, so that they do not tear u.

    If `nudged`, the Jacobian is taken at u + nudge. That says little about the step's length, so
    the step then serves the Dirichlet values alone until they hold.
    """
    problem, unknowns = target.problem, target.problem.unknowns
    x, r = unknowns.restrict(u), target.residual(u)
    gap = jax.tree.map(jnp.subtract, unknowns.extend(x, target.boundary), u)
    on_boundary = ~unknowns.sizes(gap).any()
    at = jax.tree.map(lambda u, nudge: u + jnp.where(nudged, nudge, 0), u, nudge)
    lift = jax.jvp(problem.residual_at, (at,), (vary_alike(gap, at),))[1]
    b = -jnp.where(nudged & ~on_boundary, 0 * r, r) - lift
    prepared = problem.prepare(at)
    d, info, route = problem.solver.solve(
        prepared, Affine.of(problem.action(at), b, unknowns.sizes(gap))
    )
    exact = info.converged & ~nudged
    if target.energy is not None:
        # Far from a minimum the Hessian may be singular or indefinite. Downhill is still down.
        size = norm(unknowns.join(u))
        downhill = -safe_divide(r, norm(r)) * jnp.where(size > 0, size, 1)
        uphill = on_boundary & (jnp.sum(r * d) > 0)
        d = jnp.where(info.converged, jnp.where(uphill, -d, d), downhill)
        exact &= ~uphill
    known = jnp.maximum(target.known, unknowns.sizes(u))
    yardstick = prepared.balance.yardstick(x + d, known)
    return Direction(
        u, at, gap, on_boundary, r, d, norm(b), exact, prepared, info, route, yardstick
    )


class _Search(NamedTuple):
    trials: Array
    length: Array  # The next to try.
    too_short: Array
    too_long: Array
    last: Trial


def line_search(
    target: Target, direction: Direction, usable: Array, cautious: Array, free_length: Array
) -> Trial:
    """Halve the step until it is good. With `free_length`, search longer steps as well.

    A `cautious` search gives up early, and also judges the step that moves the Dirichlet values.
    """
    problem, unknowns, solver = target.problem, target.problem.unknowns, target.problem.solver
    d, prepared, on_boundary = direction.d, direction.prepared, direction.on_boundary
    x, fields = unknowns.restrict(direction.u), solver.fields
    weights = fields.spread(safe_divide(1, direction.yardstick.natural))
    tolerance = prepared.balance.checking_tolerance(direction.yardstick) / 10
    before = None if target.energy is None else target.level(direction.u)

    def attempt(search: _Search) -> _Search:
        length = search.length
        short_of = lambda g, gap: g - (1 - length) * gap
        boundary = jax.tree.map(short_of, target.boundary, direction.gap)
        moved = x + length * d
        residual = target.residual(new := unknowns.extend(moved, boundary))
        finite = all_finite(residual)
        b = jnp.where(finite & searching(search), -residual, 0)
        request = Request(b, moved, target.known, tolerance, direction.route, jnp.array(False))
        found = correct(solver.methods, prepared, request, False, problem.action(direction.at))
        correction = jnp.where(found.telling, found.d, jnp.inf)
        shrinkage = jnp.minimum(
            *(safe_divide(norm(w * correction), norm(w * d)) for w in (1, weights))
        )
        ahead = safe_divide(jnp.sum(weights * correction * weights * d), norm(weights * d) ** 2)
        better = jnp.where(free_length, jnp.abs(ahead) <= 0.5, shrinkage <= 1 - length / 4)

        full = direction.exact & (length == 1) & finite
        close = full & found.yardstick.reaches(fields.sizes(correction), target.rtol)
        tiny = full & (direction.yardstick.excess(fields.sizes(d), limit(solver.rtol)) <= 1)
        steady = when(close | tiny, lambda: ~_softens(problem, direction, new, found.d), close)
        reached = close & steady
        # A tiny step that makes nothing better, or changes nothing, has reached rounding.
        noise = tiny & steady & ~better
        unfelt = (residual == direction.r).all() & (largest(moved) <= problem.resolution)
        solved = ~direction.r.any() & direction.info.converged
        converged = reached | (on_boundary & ((full & (noise | unfelt)) | solved))
        if before is not None:
            after = target.level(new)
            finite &= jnp.isfinite(after)
            # Where the energy is nearly quadratic its decrease is certain, if lost in rounding.
            lower = after <= before + 1e-4 * length * jnp.sum(direction.r * d)
            better = (full & (shrinkage <= 0.1)) | (lower & (better | ~free_length))
            better |= ~on_boundary & (shrinkage <= 0.75)
        accepted = finite & (better | converged | tiny | ~(on_boundary | cautious))
        polished = unknowns.extend(moved + jnp.where(reached, correction, 0), boundary)

        short = free_length & finite & (ahead > 0.5) & (ahead < jnp.inf)
        low = jnp.where(short, length, search.too_short)
        high = jnp.where(short, search.too_long, length)
        following = jnp.where(low > 0, jnp.minimum(8 * low, jnp.sqrt(low * high)), high / 8)
        return _Search(
            search.trials + 1,
            jnp.where(free_length, following, length / 2),
            low,
            high,
            Trial(length, polished, norm(residual), accepted, converged & finite),
        )

    def searching(search: _Search) -> Array:
        most = jnp.where(free_length, _TRIALS, jnp.where(cautious, 1 + 4 * on_boundary, 31))
        return usable & ~search.last.accepted & (search.trials < most)

    one, no = jnp.ones(()), jnp.array(False)
    untried = Trial(one, direction.u, norm(direction.r), no, no)
    start = vary_alike(_Search(jnp.int32(0), one, 0 * one, one * jnp.inf, untried), d)
    return while_loop(searching, attempt, start).last


def _softens(problem: Problem, direction: Direction, u: Values, correction: Vector) -> Array:
    """Whether the Jacobian near u resists less than the one that made the correction.

    So it is where a stiff contact opens, and the correction then understates the error. Near means
    within the correction, and within u's own rounding, which may hide that a contact would open.
    """
    prepared, yardstick, unknowns = direction.prepared, direction.yardstick, problem.unknowns
    fields, rounding = prepared.balance.fields, 10 * epsilon()
    matrix, magnitudes = products(prepared.A, prepared.border)
    terms = yardstick.natural.max() * fields.sizes(prepared.balance.equation_sizes(yardstick))

    def along(move: Vector, share: Array, floor: Vector) -> Array:
        beyond = jax.tree.map(jnp.add, u, unknowns.extend(move))
        lost = jnp.abs(matrix(move)) - jnp.abs(problem.action(beyond)(move))
        return (lost > share * magnitudes(move) + floor).any()

    blur, floor = rounding * unknowns.restrict(u), rounding * fields.spread(terms)
    moves, shares = jnp.stack([correction, blur, -blur]), jnp.array([0.05, 0.5, 0.5])
    floors = jnp.stack([floor, 0 * floor, 0 * floor])
    return jax.lax.map(lambda trial: along(*trial), (moves, shares, floors)).any()
