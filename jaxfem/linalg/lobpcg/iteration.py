"""Knyazev's LOBPCG, which goes on until the forms themselves confirm the pairs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfem.core import AnyArray, epsilon, largest, matmul, norm, safe_divide, when, while_loop
from jaxfem.linalg.accuracy import error_goal, error_limit
from jaxfem.linalg.lobpcg.pencil import Apply, Pencil, Ritz, Rows, Shift, dense_pairs, whitening

_PATIENCE = 30  # Steps without progress, before rounding is blamed.


class Preconditioner(NamedTuple):
    apply: Apply  # Approximates the inverse of A + σM.
    sees_smooth_errors: bool  # Whether it is good enough to estimate an error with.


class Eigenproblem(NamedTuple):
    pencil: Callable[[Array], Pencil]  # Of the forms if its argument is true, else of the matrices.
    magnitudes: Pencil  # |A| |x| and |M| |x|, for the rounding in a residual.
    diagonals: tuple[Float[Array, " dof"], Float[Array, " dof"]]
    preconditioner: Callable[[Shift], Preconditioner]
    asked: int
    wanted: int  # The pairs that must converge. Any others only hasten them.
    rtol: AnyArray
    maxiter: AnyArray


class Verdict(NamedTuple):
    values: Float[Array, " vector"]
    masses: Float[Array, " vector"]  # xᵀ M x.
    residuals: Float[Array, " vector"]  # Relative to the largest wanted value.
    balanced: Array  # Whether those are within the tolerance, or within rounding.
    error: Array  # The largest relative error of a wanted value or vector.


class Search(NamedTuple):
    steps: Array
    ritz: Ritz
    directions: Rows
    exact: Array  # Whether products come from the forms.
    verdict: Verdict
    best: Array
    stalls: Array
    done: Array


def find_pairs(problem: Eigenproblem, ritz: Ritz, noise: Rows, exact: bool) -> Search:
    """Improve the vectors of `ritz`. If they are all zero, start from `noise`."""

    def iterate(T: Preconditioner, state: Search) -> Search:
        pencil, X, shift = problem.pencil(state.exact), state.ritz.vectors, state.ritz.shift
        AX, MX = pencil.A(X), pencil.M(X)
        verdict, W = _judge(problem, state.ritz, AX, MX, T, noise)
        stalls = jnp.where(verdict.error < 0.9 * state.best, 0, state.stalls + 1)
        patience = jnp.where(verdict.error <= error_limit(problem.rtol), 4, _PATIENCE)
        ended = verdict.balanced & (
            (verdict.error <= error_goal(problem.rtol) / 10) | (stalls >= patience)
        )
        done = (ended & state.exact) | ~state.ritz.definite | (state.steps >= problem.maxiter)

        def improve() -> tuple[Ritz, Rows]:
            S = _new_directions(pencil, shift.value, X, AX + shift.value * MX, W, state.directions)
            basis = jnp.concatenate([X, S])
            unused = jnp.diag((basis == 0).all(1).astype(X.dtype))
            A = matmul(basis, jnp.concatenate([AX, pencil.A(S)]).T) + unused
            M = matmul(basis, jnp.concatenate([MX, pencil.M(S)]).T)
            small = dense_pairs((A + A.T) / 2, (M + M.T) / 2, shift, len(X), problem.asked)
            P = matmul(small.vectors[:, len(X) :], S)
            return small._replace(vectors=matmul(small.vectors[:, : len(X)], X) + P), P

        ritz, directions = when(~ended & ~done, improve, (state.ritz, state.directions))
        return Search(
            steps=state.steps + ~ended,
            ritz=ritz,
            directions=directions,
            exact=state.exact | ended,
            verdict=verdict,
            best=jnp.where(ended, jnp.inf, jnp.where(stalls == 0, verdict.error, state.best)),
            stalls=stalls,
            done=done,
        )

    def with_one_preconditioner(state: Search) -> Search:
        shift = state.ritz.shift
        T = problem.preconditioner(shift)

        def suits(new: Search) -> Array:
            return ~new.done & (new.ritz.shift.is_near(shift) | (new.steps == state.steps))

        return while_loop(suits, lambda state: iterate(T, state), state)

    zeros, no, never = jnp.zeros(len(noise)), jnp.array(False), jnp.full((), jnp.inf)
    start = Search(
        steps=jnp.int32(0),
        ritz=ritz,
        directions=0 * noise,
        exact=jnp.array(exact),
        verdict=Verdict(zeros, zeros, residuals=zeros + jnp.nan, balanced=no, error=never),
        best=never,
        stalls=jnp.int32(0),
        done=no,
    )
    return while_loop(lambda state: ~state.done, with_one_preconditioner, start)


def _judge(
    problem: Eigenproblem, ritz: Ritz, AX: Rows, MX: Rows, T: Preconditioner, noise: Rows
) -> tuple[Verdict, Rows]:
    """The verdict on the vectors, and their errors as the preconditioner estimates them."""
    X, shift, norms = ritz.vectors, ritz.shift, jax.vmap(norm)
    started, masses = X.any(), jnp.sum(X * MX, axis=1)
    values = jnp.where(ritz.finite, safe_divide(jnp.sum(X * AX, axis=1), masses), 0)
    counts = ritz.finite & (jnp.arange(len(X)) < problem.wanted)
    R = jnp.where(ritz.finite[:, None], AX - values[:, None] * MX, MX)
    R = jnp.where(started, R, problem.magnitudes.M(1 + 0 * noise) * noise)
    scale = largest(R, 1)[:, None]
    W = scale * _outside(T.apply(safe_divide(R, scale)), X, AX + shift.value * MX)

    top = jnp.maximum(largest(jnp.where(counts, values, 0)), shift.value)
    rounding = problem.magnitudes.A(X) + jnp.abs(values)[:, None] * problem.magnitudes.M(X)
    a, m = map(jnp.abs, problem.diagonals)
    units = jnp.sqrt(a + shift.value * m)[None]
    left, load, noise_level = (norms(safe_divide(rows, units)) for rows in (R, top * MX, rounding))
    balanced = left <= problem.rtol / 2 * load + 20 * epsilon() * noise_level
    residuals = safe_divide(left, load)
    sizes = jnp.maximum(jnp.abs(values), jnp.maximum(1e-3 * shift.value, 10 * shift.least))
    errors = residuals
    if T.sees_smooth_errors:
        of_vectors = safe_divide(norms(units * W), norms(units * X))
        of_values = jnp.abs(safe_divide(jnp.sum(R * W, axis=1), masses)) / sizes
        # A preconditioner with a larger shift than the values have understates errors by as much.
        beyond = largest(values)
        understated = (beyond + shift.for_matrices) / (beyond + shift.value)
        errors = jnp.maximum(of_vectors, of_values) * jnp.where(
            beyond > shift.least, understated, 1
        )
    errors = jnp.maximum(errors, _mixing(ritz, R, masses, sizes))
    error = jnp.where(started, largest(jnp.where(counts, errors, 0)), jnp.inf)
    return Verdict(values, masses, residuals, started & (balanced | ~counts).all(), error), W


def _mixing(
    ritz: Ritz, R: Rows, masses: Float[Array, " vector"], sizes: Float[Array, " vector"]
) -> Float[Array, " vector"]:
    """The relative error that each pair has from the others, which no new direction would show."""
    lengths = jnp.where(ritz.finite, jnp.sqrt(jnp.abs(masses)), 0)
    couplings = jnp.abs(safe_divide(matmul(R, ritz.vectors.T), jnp.outer(lengths, lengths)))
    shares = safe_divide(couplings, sizes[:, None] + sizes[None])
    return jnp.maximum(largest(shares, 1), safe_divide((shares * couplings).sum(1), sizes))


def _outside(S: Rows, X: Rows, BX: Rows) -> Rows:
    """The rows, less their parts along the B-orthogonal rows X."""
    return S - matmul(safe_divide(matmul(S, BX.T), jnp.sum(X * BX, axis=1)[None]), X)


def _new_directions(pencil: Pencil, shift: Array, X: Rows, BX: Rows, *blocks: Rows) -> Rows:
    """A B-orthonormal basis of the blocks outside X, with zero rows for what is dependent."""
    S = jnp.concatenate(blocks)
    S = safe_divide(S, largest(S, 1)[:, None])
    S = _outside(S, X, BX)
    # What is left of a row that lay within X is rounding.
    S = jnp.where(largest(S, 1)[:, None] > 1000 * epsilon(), S, 0)
    gram = matmul(S, (pencil.A(S) + shift * pencil.M(S)).T)
    return _outside(matmul(whitening(gram)[0], S), X, BX)
