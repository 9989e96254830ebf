"""Krylov iterations for A x = b from x = 0, with the preconditioner M, to a relative tolerance.

JAX's own do not say whether they ran out of iterations, and two of them fail under `shard_map`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from jaxfem.core import matmul, norm, plain_norm, safe_divide, while_loop
from jaxfem.linalg.ell import Vector

Operator = Callable[[Vector], Vector]
_RESTART = 40


class Iterated(NamedTuple):
    x: Vector
    reached: Array  # Whether its own residual met the tolerance.
    exhausted: Array  # Whether `maxiter` ended it first. It may also have broken down.


def cg(A: Operator, M: Operator, b: Vector, tol: Array, maxiter: Array) -> Iterated:
    goal = tol * plain_norm(b)

    def step(state: Any) -> Any:
        count, x, r, p, rho, _ = state
        new = matmul(r, z := M(r))
        p = z + safe_divide(new, rho) * p
        alpha = new / matmul(p, Ap := A(p))
        r = r - alpha * Ap
        return count + 1, x + alpha * p, r, p, new, plain_norm(r) > goal

    start = 0 * maxiter, 0 * b, b, 0 * b, 0 * goal, goal > 0
    end = while_loop(lambda state: state[5] & (state[0] < maxiter), step, start)
    return Iterated(end[1], reached=plain_norm(end[2]) <= goal, exhausted=end[5])


def bicgstab(A: Operator, M: Operator, b: Vector, tol: Array, maxiter: Array) -> Iterated:
    """Van der Vorst's method. It stops at a breakdown, from which its caller may restart."""
    goal = tol * plain_norm(b)

    def step(state: Any) -> Any:
        count, x, r, p, rho, _ = state
        v = A(y := M(p))
        alpha = safe_divide(rho, matmul(b, v))
        s = r - alpha * v
        t = A(z := M(s))
        omega = safe_divide(matmul(t, s), matmul(t, t))
        r = s - omega * t
        new = matmul(b, r)
        beta = safe_divide(new, rho) * safe_divide(alpha, omega)
        going = (plain_norm(r) > goal) & (beta != 0)
        return count + 1, x + alpha * y + omega * z, r, r + beta * (p - omega * v), new, going

    start = 0 * maxiter, 0 * b, b, b, matmul(b, b), goal > 0
    end = while_loop(lambda state: state[5] & (state[0] < maxiter), step, start)
    return Iterated(end[1], reached=plain_norm(end[2]) <= goal, exhausted=end[5])


def gmres(A: Operator, M: Operator, b: Vector, tol: Array, maxiter: Array) -> Iterated:
    """Preconditioned on the right, so that it minimises the true residual. Stagnation ends it."""
    scale = safe_divide(norm(b), norm(A(M(b))))  # Lengths near one are safe from overflow.
    AM = jax.jit(lambda y: scale * A(M(y)))

    def restart(state: tuple[Array, Vector, Vector, Array]) -> Any:
        count, y, r, _ = state
        y += norm(r) * _cycle(AM, r / norm(r), tol * norm(b) / norm(r))
        return count + 1, y, b - AM(y), norm(r)

    def go_on(state: tuple[Array, Vector, Vector, Array]) -> Array:
        count, _, r, before = state
        return (count < maxiter) & (norm(r) > tol * norm(b)) & (norm(r) < 0.999 * before)

    count, y, r, _ = while_loop(go_on, restart, (0 * maxiter, 0 * b, b, 2 * norm(b)))
    return Iterated(scale * M(y), reached=norm(r) <= tol * norm(b), exhausted=count >= maxiter)


def _cycle(A: Operator, r: Vector, tol: Array) -> Vector:
    """Arnoldi's basis V from the unit vector r. The rotations Q turn A V into the triangle R."""

    def extend(state: Any) -> Any:
        k, V, Q, R = state
        w, h = A(V[k]), 0 * Q[0]
        for _ in range(2):  # One pass of Gram-Schmidt leaves its own rounding behind.
            along = matmul(V, w)
            w, h = w - matmul(along, V), h + along
        h = jnp.where(jnp.arange(len(V)) == k + 1, plain_norm(w), h)
        pair = lax.dynamic_slice_in_dim(Q, k, 2)
        c, s = matmul(pair, h)
        rotation = safe_divide(jnp.array([[c, s], [-s, c]]), jnp.hypot(c, s))
        Q = lax.dynamic_update_slice_in_dim(Q, matmul(rotation, pair), k, 0)
        return (
            k + 1,
            V.at[k + 1].set(safe_divide(w, plain_norm(w))),
            Q,
            R.at[:, k].set(matmul(Q, h)),
        )

    go_on = lambda state: (state[0] < _RESTART) & (jnp.abs(state[2][state[0], 0]) > tol)
    identity = jnp.eye(_RESTART + 1, dtype=r.dtype)
    k, V, Q, R = while_loop(go_on, extend, (0, jnp.outer(identity[0], r), identity, 0 * identity))
    unused = (jnp.arange(len(V)) >= k) | (jnp.diagonal(R) == 0)
    return matmul(solve_triangular(R + identity * unused[None], Q[:, 0] * ~unused), V)
