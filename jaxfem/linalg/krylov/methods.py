"""Krylov iterations for A x = b from x = 0, with the preconditioner M, to a relative tolerance.

JAX's own report neither their iterations nor their residual. Its CG also stops at a matrix that is
not positive definite, and the other two fail under `shard_map`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from jaxfem.core import (
    AnyArray,
    epsilon,
    index_at,
    matmul,
    norm,
    plain_norm,
    safe_divide,
    set_at,
    slice_at,
    small,
    while_loop,
)
from jaxfem.linalg.ell import Operator, Vector

RESTART = 40


class Iterated(NamedTuple):
    x: Vector
    reached: Array  # Whether its own residual met the tolerance.
    exhausted: Array  # Whether `maxiter` ended it first. It may also have broken down.
    iterations: Array


class _State(NamedTuple):
    steps: AnyArray
    x: Vector
    r: Vector
    p: Vector
    rho: Array
    going: Array
    shadow: Vector | None = None


def _run(
    step: Callable[[_State], _State], start: _State, goal: Array, maxiter: AnyArray
) -> Iterated:
    end = while_loop(lambda state: state.going & (state.steps < maxiter), step, start)
    return Iterated(
        end.x,
        reached=plain_norm(end.r) <= goal,
        exhausted=end.going,
        iterations=jnp.int32(end.steps),
    )


def cg(A: Operator, M: Operator, b: Vector, tol: AnyArray, maxiter: AnyArray) -> Iterated:
    goal = plain_norm(b) * tol

    def step(state: _State) -> _State:
        steps, x, r, p, rho, *_ = state
        new = matmul(r, z := M(r))
        p = z + safe_divide(new, rho) * p
        alpha = new / matmul(p, Ap := A(p))
        r = r - alpha * Ap
        return _State(steps + 1, x + alpha * p, r, p, rho=new, going=plain_norm(r) > goal)

    start = _State(steps=0 * maxiter, x=0 * b, r=b, p=0 * b, rho=0 * goal, going=goal > 0)
    return _run(step, start, goal, maxiter)


def bicgstab(A: Operator, M: Operator, b: Vector, tol: AnyArray, maxiter: AnyArray) -> Iterated:
    """Van der Vorst's method. It stops at a breakdown, from which its caller may restart.

    Where b lies in equations that M solves exactly, such as those of global unknowns, one step
    leaves only rounding along b. That step's residual then takes b's place as the shadow.
    """
    goal = plain_norm(b) * tol

    def step(state: _State) -> _State:
        steps, x, r, p, rho, _, shadow = state
        assert shadow is not None
        v = A(y := M(p))
        alpha = safe_divide(rho, matmul(shadow, v))
        s = r - alpha * v
        t = A(z := M(s))
        omega = safe_divide(matmul(t, s), matmul(t, t))
        r = s - omega * t
        new, left = matmul(shadow, r), plain_norm(r)
        lost = (steps == 0) & (jnp.abs(new) < epsilon() ** 0.5 * rho)
        beta = safe_divide(new, rho) * safe_divide(alpha, omega)
        return _State(
            steps + 1,
            x + alpha * y + omega * z,
            r,
            p=r + jnp.where(lost, 0, beta) * (p - omega * v),
            rho=jnp.where(lost, left**2, new),
            going=(left > goal) & (lost | (beta != 0)),
            shadow=jnp.where(lost, r, shadow),
        )

    start = _State(steps=0 * maxiter, x=0 * b, r=b, p=b, rho=matmul(b, b), going=goal > 0, shadow=b)
    return _run(step, start, goal, maxiter)


class _Restart(NamedTuple):
    steps: Array
    x: Vector
    r: Vector
    before: Array  # The norm of the last r.


_Arnoldi = tuple[Array, Array, Array, Array]


def gmres(A: Operator, M: Operator, b: Vector, tol: AnyArray, maxiter: AnyArray) -> Iterated:
    """Preconditioned on the right, so that it minimises the true residual. Stagnation ends it.

    `maxiter` counts whole cycles. One that ends early leaves its other steps to the next.
    """
    A, M = jax.jit(partial(A)), jax.jit(partial(M))  # Each is traced once.
    scale = safe_divide(norm(b), norm(A(M(b))))  # Lengths near one are safe from overflow.
    most = RESTART * jnp.minimum(maxiter, (2**31 - 1) // RESTART)

    def restart(state: _Restart) -> _Restart:
        steps, x, r, _ = state
        goal, length = tol * norm(b) / norm(r), jnp.minimum(most - steps, RESTART)
        change, taken = _cycle(lambda y: scale * A(M(y)), r / norm(r), goal, length)
        x += scale * norm(r) * M(change)  # So that the next restart corrects M's rounding too.
        return _Restart(steps + taken, x, r=b - A(x), before=norm(r))

    def go_on(state: _Restart) -> Array:
        steps, _, r, before = state
        return (norm(r) > tol * norm(b)) & (steps < most) & (norm(r) < 0.999 * before)

    start = _Restart(steps=jnp.int32(0), x=0 * b, r=b, before=2 * norm(b))
    steps, x, r, _ = while_loop(go_on, restart, start)
    reached = norm(r) <= tol * norm(b)
    return Iterated(x, reached, exhausted=~reached & (steps >= most), iterations=steps)


def _cycle(A: Operator, r: Vector, tol: Array, length: Array) -> tuple[Vector, Array]:
    """Arnoldi's basis V from the unit vector r. The rotations Q turn A V into the triangle R."""

    def extend(state: _Arnoldi) -> _Arnoldi:
        k, V, Q, R = state
        w, h = A(index_at(V, k)), 0 * Q[0]
        for _ in range(2):  # One pass of Gram-Schmidt leaves its own rounding behind.
            along = matmul(V, w)
            w, h = w - matmul(along, V), h + along
        h = jnp.where(jnp.arange(len(V)) == k + 1, plain_norm(w), h)
        pair = slice_at(Q, k, 2)
        c, s = matmul(pair, h)
        rotation = safe_divide(jnp.array([[c, s], [-s, c]]), jnp.hypot(c, s))
        Q = set_at(Q, k, matmul(rotation, pair))
        V = set_at(V, k + 1, safe_divide(w, plain_norm(w))[None])
        return k + 1, V, Q, set_at(R, k, matmul(Q, h)[:, None], axis=1)

    def go_on(state: _Arnoldi) -> Array:
        k, _, Q, _ = state
        return (k < length) & (jnp.abs(index_at(Q, k)[0]) > tol)

    identity = jnp.eye(RESTART + 1, dtype=r.dtype)
    start = jnp.asarray(0), jnp.outer(identity[0], r), identity, 0 * identity
    k, V, Q, R = while_loop(go_on, extend, start)
    unused = (jnp.arange(len(V)) >= k) | (small.diagonal(R) == 0)
    return matmul(solve_triangular(R + identity * unused[None], Q[:, 0] * ~unused), V), jnp.int32(k)
