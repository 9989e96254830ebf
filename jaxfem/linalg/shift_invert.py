"""The eigenpairs of A x = λ M x that are nearest to a number, by a restarted block Krylov method.

With a shift σ they are those of S = (A − σM)⁻¹ M with the largest |μ| = 1 / |λ − σ|. S is symmetric
in the inner product of M or, if that is indefinite, of A. The shift starts at the number, and moves
a little if an eigenvalue lies so close that solves fail or its mode drowns the others.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfem.core import (
    AnyArray,
    choose,
    epsilon,
    largest,
    matmul,
    norm,
    safe_divide,
    vary_alike,
    when,
    while_loop,
)
from jaxfem.linalg.accuracy import error_goal, error_limit
from jaxfem.linalg.ell import Vector
from jaxfem.linalg.lobpcg.pencil import Pencil, Rows, whitening

_DEPTH = 3  # The blocks of vectors in a cycle.
_CYCLES, _PATIENCE, _MOVES = 200, 6, 12

# From right-hand sides to solutions, and whether all are accurate.
BlockSolve = Callable[[Rows], tuple[Rows, Array]]


class Neighbourhood(NamedTuple):
    pencil: Pencil
    invert: Callable[[Array], BlockSolve]  # For a shift.
    near: Array
    scales: Vector  # Of the unknowns, which make their lengths comparable.
    top: Array  # About the largest eigenvalue.
    asked: int
    wanted: int  # The pairs that must converge. Any others only hasten them.
    complete: bool  # Whether there are as many vectors as unknowns.
    rtol: AnyArray


class Nearby(NamedTuple):
    vectors: Rows  # By their distance from `near`. Those that M does not see are zero.
    mu: Float[Array, " vector"]
    shift: Array
    indefinite: Array  # Whether M has been seen to be.
    unfit: Array  # Whether A has been too.
    error: Array
    best: Array
    stalls: Array
    cycles: Array
    move: Array  # That the shift has to make, or zero.
    done: Array


def find_nearby(problem: Neighbourhood, noise: Rows) -> Nearby:
    def with_one_shift(state: tuple[int, Nearby]) -> tuple[int, Nearby]:
        moves, last = state
        start = last._replace(
            mu=0 * last.mu, shift=last.shift + last.move, best=never, move=0 * last.move
        )
        cycle = functools.partial(_cycle, problem, problem.invert(start.shift))
        return moves + 1, while_loop(lambda new: ~new.done & (new.move == 0), cycle, start)

    zero, no, never = jnp.zeros(()), jnp.array(False), jnp.full((), jnp.inf)
    start = Nearby(
        vectors=noise,
        mu=jnp.zeros(len(noise)),
        shift=problem.near + zero,
        indefinite=no,
        unfit=no,
        error=never,
        best=never,
        stalls=jnp.int32(0),
        cycles=jnp.int32(0),
        move=zero,
        done=~jnp.isfinite(problem.near),
    )
    _, end = while_loop(lambda s: ~s[1].done & (s[0] < _MOVES), with_one_shift, (0, start))
    # Whatever was not found is further from the shift than all that was.
    offset, reach = jnp.abs(end.shift - problem.near), 1 / jnp.abs(end.mu).min()
    furthest = jnp.abs(end.shift - problem.near + 1 / end.mu[problem.asked - 1])
    covered = problem.complete | (offset + furthest <= (1 + epsilon() ** 0.5) * reach)
    return end._replace(error=jnp.where(end.done & covered, end.error, jnp.inf))


class _Basis(NamedTuple):
    vectors: Float[Array, "block vector dof"]  # Orthonormal, in the scales.
    images: Float[Array, "block vector dof"]  # Under S. The first block's are those of X.
    following: Rows  # The next block, before it is made orthonormal.
    solved: Array


def _cycle(problem: Neighbourhood, solve: BlockSolve, last: Nearby) -> Nearby:
    (A, M), X, mu = problem.pencil, last.vectors, last.mu[:, None]

    def extend(k: Array, basis: _Basis) -> _Basis:
        Q = _orthonormal(basis.following, basis.vectors.reshape(-1, X.shape[1]), problem.scales)
        MQ = M(jnp.where(k == 0, X, Q))
        # S X − μ X comes from the small residual, and so has more digits than any solve.
        found, solved = solve(when(k == 0, lambda: MQ - mu * (A(X) - last.shift * MQ), MQ))
        vectors, images = basis.vectors.at[k].set(Q), basis.images.at[k].set(found)
        return _Basis(vectors, images, following=found, solved=basis.solved & solved)

    zeros = jnp.zeros((_DEPTH, *X.shape))
    empty = _Basis(zeros, zeros, following=X, solved=jnp.array(True))
    basis = lax.fori_loop(0, _DEPTH, extend, vary_alike(empty, last))
    error = _error(problem, last, basis.images[0])
    new = _rayleigh_ritz(problem, last, basis.vectors.at[0].set(X), basis.images.at[0].add(mu * X))

    stalls = jnp.where(error < 0.9 * last.best, 0, last.stalls + 1)
    sizes = jnp.where(new.mu == 0, jnp.inf, jnp.abs(new.mu))
    crowded = largest(new.mu) > epsilon() ** (-1 / 3) * sizes[: problem.wanted].min()
    offset = jnp.abs(last.shift - problem.near)
    failing = jnp.maximum(epsilon() ** (-1 / 6) * offset, 10 * epsilon() * problem.top)
    move = jnp.where(basis.solved, jnp.where(crowded, 0.02 / sizes.min(), 0), failing)
    patience = jnp.where(error <= error_limit(problem.rtol), 2, _PATIENCE)
    ended = (error <= error_goal(problem.rtol) / 10) | (stalls >= patience) | new.unfit
    return choose(basis.solved, new, last)._replace(
        error=error,
        best=jnp.minimum(error, last.best),
        stalls=jnp.where(move == 0, stalls, 0),
        cycles=last.cycles + 1,
        move=move,
        done=(ended & (move == 0)) | (last.cycles >= _CYCLES),
    )


def _error(problem: Neighbourhood, last: Nearby, residuals: Rows) -> Array:
    """That of the wanted vectors, which is their residual over their gap to the rest."""
    left, lengths = (
        jax.vmap(norm)(problem.scales[None] * rows) for rows in (residuals, last.vectors)
    )
    sizes = jnp.abs(last.mu)
    gaps = sizes if problem.complete else jnp.maximum(sizes - sizes.min(), 1e-3 * sizes)
    # The others need only be near some mode. They may lie among many more, as a curl's zeros do.
    gaps = jnp.where(jnp.arange(len(gaps)) < problem.asked, gaps, sizes)
    errors = safe_divide(safe_divide(left, lengths), gaps)
    return jnp.where(sizes.any(), largest(errors[: problem.wanted]), jnp.inf)


def _orthonormal(S: Rows, others: Rows, scales: Vector) -> Rows:
    """A basis of the rows outside the others, with zero rows for what is dependent."""
    S, others = scales[None] * S, scales[None] * others
    S = safe_divide(S, largest(S, 1)[:, None])
    for _ in range(2):
        S -= matmul(matmul(S, others.T), others)
        S = jnp.where(largest(S, 1)[:, None] > 100 * epsilon(), S, 0)
        S = matmul(whitening(matmul(S, S.T))[0], S)
    return safe_divide(S, scales[None])


def _rayleigh_ritz(problem: Neighbourhood, last: Nearby, vectors: Array, images: Array) -> Nearby:
    V, SV = (rows.reshape(-1, rows.shape[2]) for rows in (vectors, images))
    MV = problem.pencil.M(V)
    indefinite = last.indefinite | whitening(matmul(V, MV.T))[1]
    BV = when(indefinite, lambda: problem.pencil.A(V), MV)
    W, unfit = whitening(matmul(V, BV.T))
    size = largest(SV)
    H = jnp.tril(matmul(BV, safe_divide(SV, size).T))  # The half with the accurate images.
    mu, Y = jnp.linalg.eigh(matmul(matmul(W, H + jnp.tril(H, -1).T), W.T))

    strongest = jnp.argsort(-jnp.abs(mu))[: len(last.mu)]
    mu = size * jnp.where(jnp.abs(mu) > 100 * epsilon() * largest(mu), mu, 0)[strongest]
    order = jnp.argsort(jnp.abs(last.shift - problem.near + 1 / mu))
    # From the images, which have nothing that M does not see.
    X = matmul(matmul(Y.T[strongest[order]], W), safe_divide(SV, size))
    X = jnp.where(mu[order, None] == 0, 0, safe_divide(X, largest(X, 1)[:, None]))
    return last._replace(vectors=X, mu=mu[order], indefinite=indefinite, unfit=unfit)
