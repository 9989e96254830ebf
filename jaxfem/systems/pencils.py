"""Two linear residuals as the pencil A x = λ M x, and the derivatives of its pairs."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfem.core import Room, float_dtype, padded, safe_divide, scattered, stop_gradient, take, when
from jaxfem.linalg import (
    Affine,
    Apply,
    BlockSolve,
    CheckedSolver,
    Info,
    Iteration,
    Known,
    LevelEntries,
    Operator,
    Pencil,
    Preconditioner,
    Rows,
    Vector,
    as_root,
    solve_for_pairs,
)
from jaxfem.systems.residual import Residual

_Pairs = tuple[Float[Array, " k"], Rows]


class Jacobians(NamedTuple):
    A: LevelEntries
    M: LevelEntries


class Forms(NamedTuple):
    a: Residual
    m: Residual
    solver: CheckedSolver
    free: Int[np.ndarray, " free"]
    dense: bool

    def padded(self, room: Room) -> "Forms":
        """`free` repeats its last."""
        a, m, solver = room.fill((self.a, self.m, self.solver))
        return Forms(a, m, solver, padded(self.free, room("free", len(self.free))), self.dense)

    @property
    def always_exact(self) -> bool:
        """Otherwise the faster matrices bring the pairs close, and the forms only finish."""
        return self.dense or float_dtype() != np.float64

    def rowwise(self, apply: Operator) -> Apply:
        """An operator on each row, which keeps fixed components at zero."""
        mask = take(self.a.dofmap.free, self.a.dofmap.units).ravel()
        return jax.vmap(lambda x: jnp.where(mask, apply(x), 0))

    def spread(self, X: Rows) -> Rows:
        """From the free values to all of a solver's unknowns."""
        return jnp.zeros((len(X), len(self.solver.fields.labels))).at[:, self.free].set(X)

    def action(self, form: Residual) -> Apply:
        return self.rowwise(lambda x: form.at_values(form.dofmap.change(x)))

    def pencil(self, jacobians: Jacobians, exact: Array) -> Pencil:
        def either(form: Residual, jacobian: LevelEntries) -> Apply:
            if self.always_exact:
                return self.action(form)
            product = self.rowwise(self.solver.matrix(jacobian)[0].__matmul__)
            return lambda X: when(exact, lambda: self.action(form)(X), product(X))

        return Pencil(either(self.a, jacobians.A), either(self.m, jacobians.M))

    def preconditioner(self, jacobians: Jacobians, shift: Array) -> Preconditioner:
        """For A + shift M."""
        B, _ = self.solver.matrix(jacobians.A.plus(shift, jacobians.M))
        inverse = self.solver.plan.prepare(B)
        if isinstance(inverse, Iteration):
            T = inverse.preconditioner
            return Preconditioner(self.rowwise(T), T.sees_smooth_errors)
        solve = self.rowwise(lambda r: inverse.attempt(B, B.__matmul__, r, jnp.array(1e-2)).x)
        return Preconditioner(solve, sees_smooth_errors=True)

    def inverse(self, jacobians: Jacobians, value: Array) -> BlockSolve:
        """That of A − value M, refined against the forms."""
        A, M, unknown = (
            self.action(self.a),
            self.action(self.m),
            jnp.zeros(self.solver.fields.number),
        )

        def action(x: Vector) -> Vector:
            return (A(x[None]) - value * M(x[None]))[0]

        prepared = self.solver.prepare(jacobians.A.plus(-value, jacobians.M), None, action)

        def solve(B: Rows) -> tuple[Rows, Array]:
            found = jax.vmap(lambda b: self.solver.solve(prepared, Affine(action, b, unknown)))(B)
            return found.x, found.info.converged.all()

        return solve

    def residual(self, values: Array, X: Rows) -> tuple[Array, Rows]:
        MX = self.action(self.m)(X)
        masses = jnp.sum(X * MX, axis=1)
        return (jnp.sign(masses) - masses) / 2, self.action(self.a)(X) - values[:, None] * MX


class Found(NamedTuple):
    """What a search ends with."""

    known: Known  # Those that were asked for come first, in their order.
    shift: Array  # One at which A + shift M is a good preconditioner for them.
    info: Info


def normalised(values: Array, V: Rows, masses: Array, finite: Array) -> Known:
    """With the signs that a nearly constant probe prefers."""
    signs = jnp.where(jnp.sum(V * (1 + scattered(V[:1].shape) / 2), axis=1) < 0, -1, 1)
    V *= jnp.where(finite, safe_divide(signs, jnp.sqrt(jnp.abs(masses))), 0)[:, None]
    return Known(values, V, jnp.sign(masses))


class _Params(NamedTuple):
    forms: Forms
    jacobians: Jacobians
    known: Known
    shift: Array
    lowest: bool


def with_derivatives(
    forms: Forms, jacobians: Jacobians, found: Found, k: int, lowest: bool
) -> _Pairs:
    known, params = found.known, _Params(forms, jacobians, found.known, found.shift, lowest)
    pairs = known.values[:k], known.vectors[:k]
    return as_root(pairs, _residual, _differentiable_solve, params, found.info.converged)


def _residual(pairs: _Pairs, params: _Params) -> _Pairs:
    return params.forms.residual(*pairs)


def _differentiable_solve(pairs: _Pairs, params: _Params, rhs: _Pairs) -> _Pairs:
    """On one array, since reverse mode needs every part of the right-hand side to be a tangent."""
    fixed, jacobians, known, shift, lowest = stop_gradient(params)
    T, rtol = fixed.preconditioner(jacobians, shift).apply, fixed.solver.rtol
    pencil = functools.partial(fixed.pencil, jacobians)

    def matvec(b: Array) -> Array:
        return jnp.column_stack(jax.jvp(params.forms.residual, pairs, (b[:, 0], b[:, 1:]))[1])

    def solve(_: Operator, b: Array) -> Array:
        return jnp.column_stack(solve_for_pairs(pencil, known, T, rtol, lowest, b[:, 0], b[:, 1:]))

    x = lax.custom_linear_solve(matvec, jnp.column_stack(rhs), solve, symmetric=True)
    return x[:, 0], x[:, 1:]
