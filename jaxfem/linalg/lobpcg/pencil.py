"""The problem A x = λ M x, for symmetric A and M, and its solution where they are small.

With a shift σ that makes B = A + σM positive definite, the wanted pairs are those of M x = μ B x
with the largest |μ| = 1 / |λ + σ|. That needs no inverse of M, which may be singular, and rounds
the wanted values least. For an indefinite M the shift is zero.

Sets of vectors are the rows of a matrix, with the blocks of each flattened.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxfem.core import all_finite, epsilon, largest, safe_divide, vary_alike, while_loop
from jaxfem.linalg.layout import reciprocal

Rows = Float[Array, "vector dof"]
Square = Float[Array, "n n"]
Apply = Callable[[Rows], Rows]
_SHIFTS = 40


class Pencil(NamedTuple):
    A: Apply
    M: Apply


def spectrum_end(a: Float[Array, " dof"], m: Float[Array, " dof"]) -> Array:
    """From the diagonals: about the largest eigenvalue of the coarsest part of the mesh."""
    ratios = jnp.abs(safe_divide(a, m))
    top = jnp.where(ratios != 0, ratios, jnp.inf).min()
    return jnp.where(jnp.isfinite(top), top, 1)


class Shift(NamedTuple):
    value: Array
    least: Array  # Under this, a shift is lost in the rounding of the forms.
    indefinite: Array  # Whether M has been seen to be.

    @staticmethod
    def first(a: Float[Array, " dof"], m: Float[Array, " dof"]) -> "Shift":
        ratios, top = safe_divide(a, m), spectrum_end(a, m)
        indefinite = (m < -epsilon() * jnp.abs(m).max()).any()
        value = jnp.where(indefinite, 0, jnp.maximum(1e-5 * top, -2 * ratios.min()))
        return Shift(value, epsilon() ** 1.5 * top, indefinite)

    @property
    def for_matrices(self) -> Array:
        """A value that the rounding of assembled entries does not swamp."""
        return jnp.where(
            self.indefinite, 0, jnp.maximum(self.value, 2 * self.least / epsilon() ** 0.5)
        )

    def is_near(self, other: "Shift") -> Bool[Array, ""]:
        ours, theirs = self.for_matrices, other.for_matrices
        return (ours <= 1.5 * theirs) & (theirs <= 10 * ours)


class Ritz(NamedTuple):
    vectors: Rows
    finite: Bool[Array, " vector"]  # False where M does not see the vector.
    shift: Shift  # One that suits the values that were found.
    definite: Array  # Whether any shift made B positive definite.


def dense_pairs(A: Square, M: Square, shift: Shift, count: int, wanted: int) -> Ritz:
    """The first `count` vectors. If fewer than `wanted` are finite, the next shift is larger."""
    value, factor, definite = _definite_factor(A, M, shift.value)
    half = solve_triangular(factor, M, lower=True)
    mu, Y = jnp.linalg.eigh(solve_triangular(factor, half.T, lower=True))
    noise = epsilon() ** 0.5 * jnp.abs(mu).max()
    indefinite = shift.indefinite | (definite & (mu[0] < -10 * noise))
    order = jnp.argsort(-jnp.where(indefinite, jnp.abs(mu), mu))[:count]
    finite, values = jnp.abs(mu[order]) > noise, 1 / mu[order] - value

    # The next shift keeps B positive definite without swamping these values.
    lowest, highest = values[0], jnp.where(finite, values, values[0]).max()
    suited = jnp.maximum(jnp.maximum(-2 * lowest, 0) + 0.1 * (highest - lowest), shift.least)
    at_least = jnp.where(finite.all(), 0, jnp.where(finite[wanted - 1], 1, 10) * value)
    value = jnp.where(indefinite, 0, jnp.maximum(suited, at_least))
    vectors = solve_triangular(factor.T, Y[:, order], lower=False).T
    return Ritz(vectors, finite, Shift(value, shift.least, indefinite), definite)


def settled_pairs(A: Square, M: Square, shift: Shift, count: int, wanted: int) -> Ritz:
    """`dense_pairs`, repeated until its shift suits the values."""

    def again(state: tuple[int, Shift, Ritz]) -> tuple[int, Shift, Ritz]:
        rounds, _, last = state
        return rounds + 1, last.shift, dense_pairs(A, M, last.shift, count, wanted)

    def go_on(state: tuple[int, Shift, Ritz]) -> Array:
        rounds, used, last = state
        return (rounds == 0) | ((rounds < 6) & last.definite & ~last.shift.is_near(used))

    nothing = Ritz(0 * A[:count], jnp.zeros(count, bool), shift, jnp.array(True))
    return while_loop(go_on, again, vary_alike((0, shift, nothing), A, M))[2]


def whitening(gram: Square) -> tuple[Square, Bool[Array, ""]]:
    """Mixtures of some vectors that are orthonormal or zero, and whether any square is negative."""
    scale = jnp.sqrt(reciprocal(jnp.abs(jnp.diagonal(gram))))
    values, vectors = jnp.linalg.eigh(scale[:, None] * gram * scale[None])
    kept = jnp.abs(values) > 1000 * epsilon() * largest(values)
    weights = jnp.where(kept, jnp.abs(values) ** -0.5, 0)
    negative = values[0] < -(epsilon() ** 0.5) * largest(values)
    return weights[:, None] * vectors.T * scale[None], negative


def _definite_factor(A: Square, M: Square, value: Array) -> tuple[Array, Square, Array]:
    """Cholesky's factor of A + σM, for the first of `value`, 0, 4 `value`, ... that has one."""

    def attempt(state: tuple[Array, Array, Square, Array]) -> tuple[Array, Array, Square, Array]:
        tries = state[0]
        shift = value * jnp.where(tries == 1, 0, 4.0 ** jnp.maximum(tries - 1, 0))
        B = A + shift * M
        factor = jnp.linalg.cholesky(B)
        clear = jnp.diagonal(factor) ** 2 > 2 * epsilon() * jnp.diagonal(B)
        return tries + 1, shift, factor, all_finite(factor) & clear.all()

    start = vary_alike((jnp.zeros(()), value, 0 * A, jnp.array(False)), M)
    return while_loop(lambda s: ~s[3] & (s[0] < _SHIFTS), attempt, start)[1:]
