"""One approximate solve of A d = r, and what can be said of it without a second."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfem.core import (
    compiled,
    epsilon,
    float_dtype,
    largest,
    plain_norm,
    replace,
    safe_divide,
    vary_alike,
    when,
)
from jaxfem.linalg.accuracy import Balance, PerField, Yardstick
from jaxfem.linalg.ell import Operator, Vector
from jaxfem.linalg.krylov.plans import Iteration
from jaxfem.linalg.layout import reciprocal
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.solver import Attempt, Inverse
from jaxfem.linalg.status import Method


class Prepared(NamedTuple):
    """One matrix, ready to be solved with any number of right-hand sides."""

    A: Matrix
    balance: Balance
    inverse: Inverse
    singular: Array
    symmetric: Array
    swamped: Array  # See `is_swamped`.

    @property
    def iterates(self) -> bool:
        return isinstance(self.inverse, Iteration)

    def transposed(self) -> "Prepared":
        A, inverse = self.A.T, self.inverse.transposed()
        return self._replace(A=A, balance=Balance.of(A.ell, self.balance.fields), inverse=inverse)


class Request(NamedTuple):
    r: Vector
    x: Vector  # What the correction will be added to.
    known: PerField  # See `Balance.yardstick`.
    tolerance: Array  # Relative to r.
    matrix_free: Array  # Whether an iteration takes its products from the form.
    first: Array  # Whether r is the whole load. Only then is `bound` worked out.


class Correction(NamedTuple):
    d: Vector
    yardstick: Yardstick  # Of x + d.
    left: Array  # The norm of r − A d.
    met: Array  # Whether that is within the tolerance, or within rounding.
    exhausted: Array  # Whether `maxiter` ran out.
    telling: Array  # Whether d is good enough in every equation to measure the error of x.
    bound: PerField  # A generous estimate of d's own error, which may be infinite.
    fragile: Array  # Whether an iteration may meet a mode that the matrix's rounding outweighs.
    doubtful: Array  # Whether the matrix was found singular to within rounding.
    iterations: Array


def may_go_matrix_free() -> bool:
    """In float64 so few problems would need to that it is not worth compiling."""
    return float_dtype() != jnp.float64


def is_swamped(A: Matrix, inverse: Inverse) -> Array:
    """Whether an iteration must take its products from the form, from its first step on.

    It must if, under a smooth load, the rounding in a product is a fair share of that load. The
    load is not uniform, since that lies in a free body's null space.
    """
    if not (may_go_matrix_free() and isinstance(inverse, Iteration)):
        return jnp.array(False)
    load = (lax.iota(A.dtype, len(A.units)) / len(A.units)) ** 2
    guess = inverse.preconditioner(vary_alike(load / A.units, A.entries))
    return epsilon() * plain_norm(A.units * A.magnitudes(guess)) > 0.05 * plain_norm(load)


def correct(prepared: Prepared, request: Request, action: Operator) -> Correction:
    """`action` is the form's product, which an iteration takes where the matrix's is too rough."""
    A, inverse, matrix_free = prepared.A, prepared.inverse, request.matrix_free
    if not (may_go_matrix_free() and isinstance(inverse, Iteration)):
        return _with_the_matrix(prepared, request)
    product = jax.jit(lambda x: when(matrix_free, lambda: action(x), A @ x))
    conjugate = None
    if inverse.method != Method.CG and inverse.preconditioner.weights is None:
        # Rounding makes the form's products a little nonlinear, which only CG takes in its stride.
        conjugate = matrix_free & prepared.symmetric
    return _assess(prepared, request, product, conjugate)


@compiled  # So that all the solves of a program are traced once.
def _with_the_matrix(prepared: Prepared, request: Request) -> Correction:
    return _assess(prepared, request, prepared.A.__matmul__, None)


class _Scale(NamedTuple):
    """Brings r near √A, where neither its square nor d's overflows."""

    size: Array
    root: Array

    @staticmethod
    def of(r: Vector, balance: Balance) -> "_Scale":
        return _Scale(largest(r), jnp.sqrt(balance.diagonal().max()))

    def apply(self, r: Vector) -> Vector:
        return safe_divide(r, self.size) * self.root

    def undo(self, scaled: Array) -> Array:
        return self.size * (scaled / self.root)


def _assess(
    prepared: Prepared, request: Request, product: Operator, conjugate: Array | None
) -> Correction:
    """Solve, by CG if `conjugate`, and measure the result."""
    inverse, balance, matrix_free = prepared.inverse, prepared.balance, request.matrix_free
    scale = _Scale.of(request.r, balance)
    r = vary_alike(scale.apply(request.r), prepared.A.entries)
    found = _attempt(prepared, product, conjugate, r, request.tolerance)

    d = scale.undo(found.x)
    yardstick = balance.yardstick(request.x + d, request.known)
    left = r - prepared.A @ found.x
    rounding = epsilon() * prepared.A.magnitudes(found.x)
    weights, contrast = reciprocal(balance.equation_sizes(yardstick)), balance.contrast(yardstick)

    def within(share: Array | float, weights: Vector | float) -> Array:
        sizes = [plain_norm(weights * x) for x in (left, r, rounding)]
        return sizes[0] <= share * sizes[1] + 10 * sizes[2]

    bound = jnp.full_like(request.known, jnp.inf)
    if isinstance(inverse, Iteration) and (M := inverse.preconditioner).sees_smooth_errors:
        # One cycle finds the smooth part of the error, unless jumps in the matrix hide it.
        def sizes() -> PerField:
            return balance.fields.sizes(M.smooth_error(jnp.abs(left) + rounding))

        bound = contrast * scale.undo(when(request.first, sizes, vary_alike(bound, r)))
    elif (errors := inverse.error_bound(jnp.abs(left) + rounding)) is not None:
        bound = scale.undo(balance.fields.sizes(errors))
    # Beside the rounding of a diverged iterate, any residual would look small.
    met = within(request.tolerance, 1.0) & ~(found.exhausted & matrix_free)
    resolved = found.reached | (met & (contrast * epsilon() < 1e-2))
    amplified = safe_divide(plain_norm(rounding), plain_norm(r)) + epsilon() * len(r)
    return Correction(
        d=d,
        yardstick=yardstick,
        left=scale.undo(plain_norm(left)),
        met=met,
        exhausted=found.exhausted,
        telling=resolved & within(0.1, safe_divide(weights, largest(weights * r))),
        bound=bound,
        fragile=prepared.iterates & (matrix_free | ~(contrast * amplified < 0.1)),
        doubtful=found.doubtful,
        iterations=found.iterations,
    )


def _attempt(
    prepared: Prepared, product: Operator, conjugate: Array | None, r: Vector, tolerance: Array
) -> Attempt:
    def by(inverse: Inverse, r: Vector) -> Attempt:
        return inverse.attempt(prepared.A, product, r, tolerance)

    if conjugate is None:
        return by(prepared.inverse, r)
    found = by(prepared.inverse, jnp.where(conjugate, 0, r))  # A zero costs no iteration.
    cg = replace(prepared.inverse, method=Method.CG)
    return when(conjugate, lambda: by(cg, jnp.where(conjugate, r, 0)), found)
