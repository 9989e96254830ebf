"""The linear solve behind the derivatives of eigenpairs."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfem.core import (
    AnyArray,
    epsilon,
    float_dtype,
    largest,
    matmul,
    nan_unless,
    norm,
    safe_divide,
    vary_alike,
    while_loop,
)
from jaxfem.linalg.accuracy import error_goal, error_limit
from jaxfem.linalg.ell import Vector
from jaxfem.linalg.krylov.methods import RESTART, cg, gmres
from jaxfem.linalg.lobpcg.pencil import Apply, Pencil, Rows

_PASSES = 5


class Known(NamedTuple):
    """The pairs that were found, with xᵀ M x = `signs`. An unused one is all zero."""

    values: Float[Array, " vector"]
    vectors: Rows
    signs: Float[Array, " vector"]


def solve_for_pairs(
    pencil: Callable[[Array], Pencil],
    known: Known,
    T: Apply,
    rtol: AnyArray,
    lowest: bool,
    s: Array,
    R: Rows,
) -> tuple[Array, Rows]:
    """Solve [A − λM, −Mx; −xᵀM, 0] (dx, dλ) = (r, s) for each of the first pairs.

    Along the known vectors it is a division by the gaps. A repeated eigenvalue has none, and its
    vectors are taken not to turn into each other. On the rest, A − λM is positive definite if the
    pairs are the `lowest`.
    """
    (values, V, signs), k = known, len(R)
    along = matmul(R, V.T) * signs[None]
    gaps = values[None] - values[:k, None]
    distinct = jnp.abs(gaps) > epsilon() ** 0.6 * jnp.abs(values[: k + 1]).max()
    dX = (
        matmul(safe_divide(along, jnp.where(distinct, gaps, 0)), V)
        - (s * signs[:k])[:, None] * V[:k]
    )
    MV = signs[:, None] * pencil(jnp.array(True)).M(V)
    rest = functools.partial(_beyond, pencil, known, MV, T, rtol, lowest)
    return -jnp.diagonal(along), dX + jax.vmap(rest)(values[:k], R)


class _Pass(NamedTuple):
    number: Array
    x: Vector
    change: Array  # The last, relative to x.


def _beyond(
    pencil: Callable[[Array], Pencil],
    known: Known,
    MV: Rows,
    T: Apply,
    rtol: AnyArray,
    definite: bool,
    value: Array,
    r: Vector,
) -> Vector:
    """(A − λM)⁻¹ r outside the known vectors, refined against the forms. NaN if that fails."""
    V = known.vectors
    # The known vectors are given a positive eigenvalue, so that rounding cannot grow there.
    lift = jnp.where(known.values.any(), largest(known.values), 1)

    def inward(r: Vector) -> Vector:
        return r - matmul(matmul(V, r), MV)

    def outward(x: Vector) -> Vector:
        return x - matmul(matmul(MV, x), V)

    def inverse(r: Vector) -> Vector:
        return outward(T(inward(r)[None])[0]) + matmul(matmul(V, r), V) / lift

    size = largest(r)
    b = vary_alike(inward(safe_divide(r, size)), V)

    known_part = norm(matmul(matmul(V, safe_divide(r, size)), V)) / lift

    def refine(last: _Pass) -> _Pass:
        first = last.number == 0
        A, M = pencil(~first | (float_dtype() != jnp.float64))

        @jax.jit
        def operator(x: Vector) -> Vector:
            y = outward(x)[None]
            return inward((A(y) - value * M(y))[0]) + lift * matmul(matmul(MV, x), MV)

        left = b - operator(last.x)
        tolerance = jnp.clip(safe_divide(rtol * norm(b), norm(left)), epsilon(), 1e-2)
        iterate, most = (cg, 2000) if definite else (gmres, 2000 // RESTART)
        d, reached, _, _ = iterate(operator, inverse, left, tolerance, jnp.int32(most))
        x = nan_unless(last.x + d, reached)
        change = safe_divide(norm(outward(d)), norm(outward(x)) + known_part)
        return _Pass(last.number + 1, x, jnp.where(first & (change >= 0), 1, change))

    start = _Pass(number=jnp.int32(0), x=0 * b, change=jnp.where(size == 0, 0, 1 + 0 * size))
    end = while_loop(
        lambda last: (last.number < _PASSES) & (last.change > error_goal(rtol)), refine, start
    )
    return nan_unless(size * outward(end.x), end.change <= error_limit(rtol))
