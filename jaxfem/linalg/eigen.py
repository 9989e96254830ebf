"""The lowest eigenpairs of A x = λ M x, for symmetric A and positive definite M.

Sets of vectors are the rows of a matrix, with the blocks of each flattened.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxfem.core.arrays import divide, epsilon, matmul, norm, poison
from jaxfem.core.compiled import vary_alike, while_loop
from jaxfem.linalg.iterations import cg
from jaxfem.linalg.layout import reciprocal

Rows = Float[Array, "vector dof"]
Apply = Callable[[Rows], Rows]
_BETWEEN_SHIFTS = 15


class Pencil(NamedTuple):
    A: Apply
    M: Apply
    bound: Apply  # |A| |x|, for the rounding in A x.

    def residuals(
        self, values: Array, X: Rows, rtol: Array, wanted: int
    ) -> tuple[Rows, Array, Array]:
        """The residuals, their relative sizes, and whether the wanted ones are small enough."""
        MX, norms = self.M(X), jax.vmap(norm)
        R = self.A(X) - values[:, None] * MX
        size = jnp.abs(values[:wanted]).max() * norms(MX)
        passed = norms(R) <= rtol * size + 20 * epsilon() * norms(self.bound(X))
        return R, divide(norms(R), size), passed[:wanted].all()


def dense_pairs(A: Float[Array, "n n"], M: Float[Array, "n n"]) -> tuple[Array, Rows]:
    factor = jnp.linalg.cholesky(M)
    half = solve_triangular(factor, A, lower=True)
    _, Y = jnp.linalg.eigh(solve_triangular(factor, half.T, lower=True))
    X = solve_triangular(factor.T, Y, lower=False).T
    # Rayleigh quotients recover the small eigenvalues, which `eigh` rounds like the large ones.
    values = jnp.sum(X * matmul(X, A), axis=1)
    order = jnp.argsort(values)
    return values[order], X[order]


def _orthonormal(S: Rows, M: Apply) -> Rows:
    """An M-orthonormal basis of the rows, with zero rows for what is dependent."""
    S = divide(S, jnp.abs(S).max(1, keepdims=True))
    gram = matmul(S, M(S).T)
    scale = jnp.sqrt(reciprocal(jnp.diagonal(gram)))
    values, vectors = jnp.linalg.eigh(gram * jnp.outer(scale, scale))
    weights = jnp.where(values > 100 * epsilon() * values.max(), jnp.abs(values) ** -0.5, 0)
    return matmul(weights[:, None] * vectors.T * scale[None], S)


def _rayleigh_ritz(S: Rows, A: Apply, count: int) -> tuple[Array, Array]:
    H = matmul(S, A(S).T)
    unused = jnp.where((S == 0).all(1), 2 * jnp.abs(H).sum(1).max(), 0)
    values, vectors = jnp.linalg.eigh(H + jnp.diag(unused))
    return values[:count], vectors[:, :count].T


def shift_for(values: Array) -> Array:
    """A σ that should make A + σM positive definite without swamping these eigenvalues."""
    return jnp.maximum(-2 * values[0], 0) + 0.1 * (values[-1] - values[0])


def lobpcg(
    pencil: Pencil,
    preconditioner: Callable[[Array], Apply],
    start: Rows,
    wanted: int,
    rtol: Array,
    maxiter: Array,
) -> tuple[Array, Rows]:
    """Knyazev's method. `preconditioner(σ)` approximates (A + σM)⁻¹, and σ follows the values.

    The first `wanted` pairs must converge. The other rows of `start` only hasten them.
    """
    A, M, _ = pencil
    count = len(start)

    def iterate(T: Apply, state: Any) -> Any:
        steps, values, X, P, _ = state
        R, _, passed = pencil.residuals(values, X, rtol / 2, wanted)
        MX = M(X)
        clean = lambda _, S: _orthonormal(S - matmul(matmul(S, MX.T), X), M)
        S = jax.lax.fori_loop(0, 2, clean, jnp.concatenate([T(R), P]))
        _, Y = _rayleigh_ritz(jnp.concatenate([X, S]), A, count)
        P = matmul(Y[:, count:], S)
        new = matmul(Y[:, :count], X) + P
        new /= jnp.sqrt(jnp.sum(new * M(new), axis=1, keepdims=True))
        done = passed | ~jnp.isfinite(values).all()
        X = jnp.where(done, X, new)
        return steps + 1, jnp.sum(X * A(X), axis=1), X, P, done

    def stretch(state: Any) -> Any:
        steps, values = state[:2]
        # The first values come from noise, and say nothing about the low end of the spectrum.
        T = preconditioner(jnp.where(steps == 0, 1e-5 * jnp.abs(values).max(), shift_for(values)))
        until = jnp.minimum(steps + _BETWEEN_SHIFTS, maxiter)
        return while_loop(lambda s: (s[0] < until) & ~s[4], lambda s: iterate(T, s), state)

    X = _orthonormal(start, M)
    state = 0 * maxiter, jnp.sum(X * A(X), axis=1), X, 0 * X, jnp.array(False)
    _, values, X, _, _ = while_loop(lambda s: (s[0] < maxiter) & ~s[4], stretch, state)
    order = jnp.argsort(values[:wanted])
    return values[order], X[order]


def divide_pairs(
    pencil: Pencil, values: Array, V: Rows, T: Apply | None, rtol: Array, s: Array, R: Rows
) -> tuple[Array, Rows]:
    """Solve [A − λM, −Mx; −xᵀM, 0] (dx, dλ) = (r, s) for each of the first pairs.

    Along the known vectors V it is a division by the gaps. A repeated eigenvalue has none, and its
    vectors are taken not to turn into each other. On the rest of the space, which is there if
    a preconditioner T is given, A − λM is positive definite.
    """
    k = len(R)
    along = matmul(R, V.T)
    gaps = values[None] - values[:k, None]
    distinct = jnp.abs(gaps) > epsilon() ** 0.6 * jnp.abs(values[: k + 1]).max()
    dX = matmul(divide(along, jnp.where(distinct, gaps, 0)), V) - s[:, None] * V[:k]
    if T is not None:
        MV = pencil.M(V)
        inward = lambda r: r - matmul(matmul(V, r), MV)
        outward = lambda x: x - matmul(matmul(MV, x), V)
        one = lambda apply: lambda x: apply(x[None])[0]
        A, M, bound, precondition = map(one, (*pencil, T))

        def rest(value: Array, r: Array) -> Array:
            size = jnp.abs(r).max()
            b = vary_alike(inward(divide(r, size)), V)
            # The known vectors are given a positive eigenvalue, so that rounding cannot grow there.
            lift = jnp.abs(values).max()
            shifted = lambda x: inward(A(x) - value * M(x))
            operator = lambda x: shifted(outward(x)) + lift * matmul(matmul(MV, x), MV)
            inverse = lambda r: outward(precondition(inward(r))) + matmul(matmul(V, r), V) / lift
            x = cg(operator, inverse, b, rtol, 2000)
            allowed = 10 * rtol * norm(b) + 20 * epsilon() * norm(bound(x))
            return poison(
                size * outward(x), norm(operator(x) - b) <= jnp.minimum(allowed, norm(b) / 2)
            )

        dX += jax.vmap(rest)(values[:k], R)
    return -jnp.diagonal(along), dX
