"""Iterative refinement: corrections from a rounded matrix, for the residual of the form itself.

In a matrix, rounding acts like a weak spring on every node. In the form, a constant cancels
exactly. So the form decides what the solution is, and the size of a correction says how far off
the solution still was.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfem.core.arrays import all_finite, divide, epsilon, float_dtype, matmul, norm
from jaxfem.core.compiled import vary_alike, when, while_loop
from jaxfem.linalg.accuracy import Balance, PerField, Yardstick, goal, limit
from jaxfem.linalg.ell import Vector
from jaxfem.linalg.status import Info, Status, outcome

_PASSES = 40
_PATIENCE = 4  # Passes in a row that may bring no progress.
_HISTORY = 8


class Affine(NamedTuple):
    """The equations `residual(x) = 0`, where the residual is b − A x."""

    residual: Callable[[Vector], Vector]
    start: Vector
    known: PerField  # See `Balance.yardstick`.
    first: Vector  # The residual at the start, which saves computing it if `has_first`.
    has_first: Array | np.bool_

    @staticmethod
    def of(action: Callable[[Vector], Vector], b: Vector, num_fields: int) -> "Affine":
        return Affine(
            lambda x: b - action(x), jnp.zeros_like(b), jnp.zeros(num_fields), b, np.True_
        )


class Correction(NamedTuple):
    """An approximate solution of A d = r, to be added to some x."""

    d: Vector
    yardstick: Yardstick  # Of x + d.
    left: Array  # The norm of r − A d.
    met: Array  # Whether that is within the tolerance, or within rounding.
    exhausted: Array  # Whether `maxiter` ran out.
    telling: Array  # Whether every equation has been solved well enough for d to measure x's error.
    bound: PerField  # A generous estimate of d's own error, which may be infinite.
    doubtful: Array  # Whether a factorisation found the matrix singular to within rounding.


class Refined(NamedTuple):
    x: Vector
    info: Info
    doubtful: Array


class _Mixer(NamedTuple):
    """Anderson's acceleration, for the few smooth modes that a float32 matrix gets far wrong."""

    changes: Float[Array, "history dof"]  # Of the weighted correction. They are orthonormal.
    moves: Float[Array, "history dof"]  # Of x + d, which brought each change about.
    weights: Vector
    d: Vector
    step: Vector

    @staticmethod
    def empty(x: Vector) -> "_Mixer":
        history = jnp.zeros((_HISTORY, len(x)), x.dtype)
        return _Mixer(history, history, *[jnp.zeros_like(x)] * 3)

    def mix(self, d: Vector, weights: Vector, count: Array) -> "_Mixer":
        weights = jnp.where(count == 0, weights, self.weights)
        change, move = weights * (d - self.d), self.step + d - self.d
        older = (jnp.arange(_HISTORY) != count % _HISTORY)[:, None]
        changes, moves = self.changes * older, self.moves * older
        along = matmul(changes, change)
        change, move = change - matmul(along, changes), move - matmul(along, moves)
        length = jnp.where(count == 0, 0, norm(change))
        changes = jnp.where(older, changes, divide(change, length)[None])
        moves = jnp.where(older, moves, divide(move, length)[None])
        return _Mixer(changes, moves, weights, d, d - matmul(matmul(changes, weights * d), moves))


class _State(NamedTuple):
    passes: Array
    x: Vector
    mixer: _Mixer | None
    tolerance: Array  # For the next correction, relative to its own right-hand side.
    load: Array  # The norm of the first residual.
    first: PerField  # The sizes of the first correction.
    best: Array
    stalls: Array
    done: Array
    info: Info
    doubtful: Array


def refine(
    equations: Affine,
    correct: Callable[[Vector, Vector, Array, Array], Correction],
    balance: Balance,
    rtol: Array,
    wanted: Array,
) -> Refined:
    """`correct(r, x, tolerance, first)` solves with the matrix. Nothing is done unless `wanted`."""
    fields = balance.fields

    def one_pass(state: _State) -> _State:
        first = state.passes == 0
        # Under `vmap` a member that is done rides along with the rest, and must cost nothing.
        needed = ~state.done & ~(first & equations.has_first)
        r = when(needed, lambda: equations.residual(state.x), equations.first)
        finite, size = all_finite(r), norm(r)
        load = jnp.where(first, size, state.load)
        tolerance = jnp.maximum(
            jnp.minimum(state.tolerance, divide(rtol * load, size)), epsilon() / 10
        )
        found = correct(
            jnp.where(state.done | ~finite, 0, r), state.x, jnp.where(first, rtol, tolerance), first
        )
        yardstick, mixer, step = found.yardstick, state.mixer, found.d
        errors = fields.sizes(step)
        initial = jnp.where(first, errors, state.first)
        if mixer is not None:
            mixer = mixer.mix(step, fields.spread(divide(1, yardstick.natural)), state.passes)
            step = mixer.step
            errors = jnp.maximum(errors, fields.sizes(step))
        x = state.x + step
        # Where the first correction fell short of the whole way, the matrix is too stiff, and
        # later corrections understate the error by as much.
        relative = lambda sizes: divide(sizes, yardstick.natural).max()
        errors *= jnp.maximum(
            1, divide(relative(fields.sizes(x - equations.start)), relative(initial))
        )
        errors = jnp.where(first, found.bound, jnp.where(found.telling, errors, jnp.inf))

        excess = yardstick.excess(errors, limit(rtol))
        stalls = jnp.where(first | (excess < 0.8 * state.best), 0, state.stalls + 1)
        reached = (size == 0) | (yardstick.reaches(errors, goal(rtol)) & (found.met | ~first))
        last = state.passes + 1 >= _PASSES
        converged = reached | ((excess <= 1) & ~first & ((stalls > 0) | last))
        cut_short = first & found.exhausted & ~found.met
        broken = ~finite | ~jnp.isfinite(yardstick.size).all()
        info = outcome(
            divide(jnp.where(first, found.left, size), load),
            (first & ~finite, Status.NOT_FINITE),
            (broken | cut_short | ~(converged | found.telling), Status.NOT_CONVERGED),
            (~converged, Status.IMPRECISE),
        )
        return _State(
            passes=state.passes + 1,
            x=x,
            mixer=mixer,
            tolerance=checking_tolerance(balance, yardstick),
            load=load,
            first=initial,
            best=jnp.where(first, jnp.inf, jnp.minimum(state.best, excess)),
            stalls=stalls,
            done=converged | broken | cut_short | last | (stalls >= _PATIENCE),
            info=info,
            doubtful=state.doubtful | found.doubtful,
        )

    zero, no = jnp.zeros(()), jnp.array(False)
    start = _State(
        passes=jnp.int32(0),
        x=equations.start,
        mixer=None if float_dtype() == np.float64 else _Mixer.empty(equations.start),
        tolerance=zero,
        load=zero,
        first=jnp.zeros_like(equations.known),
        best=zero,
        stalls=jnp.int32(0),
        done=~wanted,
        info=outcome(zero + jnp.nan, (~no, Status.NOT_CONVERGED)),
        doubtful=no,
    )
    end = while_loop(
        lambda state: ~state.done, one_pass, vary_alike(start, equations.first, balance)
    )
    return Refined(end.x, end.info, end.doubtful)


def contrast(balance: Balance, yardstick: Yardstick) -> Array:
    """By how much the largest equation outweighs the smallest, and so can hide it in a norm."""
    sizes = balance.equation_sizes(divide(yardstick.natural, yardstick.natural.max()))
    return jnp.maximum(sizes.max() / jnp.where(sizes > 0, sizes, jnp.inf).min(), 1)


def checking_tolerance(balance: Balance, yardstick: Yardstick) -> Array:
    """A tolerance with which a correction has two digits in every equation."""
    return jnp.maximum(1e-2 / contrast(balance, yardstick), epsilon() / 10)
