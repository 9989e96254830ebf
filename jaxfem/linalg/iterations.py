"""Krylov iterations for A x = b from x = 0, with the preconditioner M, to a relative tolerance.

JAX's own BiCGStab and GMRES start their loops from constants, and so fail under `shard_map`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.sparse import linalg
from jaxtyping import Array

from jaxfem.core.arrays import divide, matmul, norm, plain_norm
from jaxfem.core.compiled import while_loop
from jaxfem.linalg.ell import Vector

Operator = Callable[[Vector], Vector]
_RESTART = 40


def cg(A: Operator, M: Operator, b: Vector, tol: Array, maxiter: Any) -> Vector:
    # Under `shard_map`, JAX 0.12 needs an `atol` that varies like `b`.
    return linalg.cg(A, b, 0 * b, tol=tol, atol=0 * b[0], maxiter=maxiter, M=M)[0]


def bicgstab(A: Operator, M: Operator, b: Vector, tol: Array, maxiter: Array) -> Vector:
    """Van der Vorst's method. It stops at a breakdown, from which its caller may restart."""
    goal = tol * plain_norm(b)

    def step(state: Any) -> Any:
        count, x, r, p, rho, _ = state
        v = A(y := M(p))
        alpha = divide(rho, matmul(b, v))
        s = r - alpha * v
        t = A(z := M(s))
        omega = divide(matmul(t, s), matmul(t, t))
        r = s - omega * t
        new = matmul(b, r)
        beta = divide(new, rho) * divide(alpha, omega)
        going = (plain_norm(r) > goal) & (beta != 0)
        return count + 1, x + alpha * y + omega * z, r, r + beta * (p - omega * v), new, going

    start = 0 * maxiter, 0 * b, b, b, matmul(b, b), goal > 0
    return while_loop(lambda state: state[5] & (state[0] < maxiter), step, start)[1]


def gmres(A: Operator, M: Operator, b: Vector, tol: Array, maxiter: Array) -> Vector:
    """Preconditioned on the right, so that it minimises the true residual. Stagnation ends it."""
    scale = norm(b) / norm(A(M(b)))  # Lengths near one are safe from overflow.
    AM = jax.jit(lambda y: scale * A(M(y)))

    def restart(state: tuple[Array, Vector, Vector, Array]) -> Any:
        count, y, r, _ = state
        y += norm(r) * _cycle(AM, r / norm(r), tol * norm(b) / norm(r))
        return count + 1, y, b - AM(y), norm(r)

    def go_on(state: tuple[Array, Vector, Vector, Array]) -> Array:
        count, _, r, before = state
        return (count < maxiter) & (norm(r) > tol * norm(b)) & (norm(r) < 0.999 * before)

    return scale * M(while_loop(go_on, restart, (0 * maxiter, 0 * b, b, 2 * norm(b)))[1])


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
        rotation = divide(jnp.array([[c, s], [-s, c]]), jnp.hypot(c, s))
        Q = lax.dynamic_update_slice_in_dim(Q, matmul(rotation, pair), k, 0)
        return k + 1, V.at[k + 1].set(divide(w, plain_norm(w))), Q, R.at[:, k].set(matmul(Q, h))

    go_on = lambda state: (state[0] < _RESTART) & (jnp.abs(state[2][state[0], 0]) > tol)
    identity = jnp.eye(_RESTART + 1, dtype=r.dtype)
    k, V, Q, R = while_loop(go_on, extend, (0, jnp.outer(identity[0], r), identity, 0 * identity))
    unused = (jnp.arange(len(V)) >= k) | (jnp.diagonal(R) == 0)
    return matmul(solve_triangular(R + identity * unused[None], Q[:, 0] * ~unused), V)
