"""One approximate solve of A d = r, and what can be said of it without a second."""

import functools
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
    norm,
    plain_norm,
    replace,
    safe_divide,
    vary_alike,
    when,
)
from jaxfem.linalg.accuracy import Balance, PerField, Yardstick
from jaxfem.linalg.ell import Operator, Vector
from jaxfem.linalg.krylov.plans import Iteration
from jaxfem.linalg.krylov.semiconjugate import semiconjugate_gradients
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

    def load_on(self, x: Vector, action: Operator, wanted: Array | None = None) -> Array | float:
        """The norm of the load that a state carries, if it is `wanted` or the matrix is swamped.

        The forces of the state's last digits can hide that load in a residual, but do no work.
        Otherwise it is infinite.
        """
        if not may_go_matrix_free() or (wanted is None and not self.iterates):
            return jnp.inf
        wanted = self.swamped if wanted is None else wanted
        load = when(wanted, lambda: jnp.sum(safe_divide(x, norm(x)) * action(x)), 0 * x[0])
        return jnp.where(load == 0, jnp.inf, jnp.abs(load))


class Request(NamedTuple):
    r: Vector
    x: Vector  # What the correction will be added to.
    known: PerField  # See `Balance.yardstick`.
    tolerance: Array  # Relative to r.
    matrix_free: Array  # Whether a Krylov method takes its products from the form.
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
    """`action` is the form's product, which is taken where the matrix's is too rough."""
    scale = _Scale.of(request.r, prepared.balance)
    r = vary_alike(scale.apply(request.r), prepared.A.entries)
    if may_go_matrix_free() and prepared.iterates:
        return _assess(prepared, request, scale, r, _iterated(prepared, request, action, r))
    found = _with_the_matrix(prepared, r, request.tolerance)
    if may_go_matrix_free():
        improve = functools.partial(_preconditioned, prepared, request, action, scale, r, found)
        found = when(request.matrix_free, improve, found)
    return _assess(prepared, request, scale, r, found)


@compiled  # So that all the solves of a program are traced once.
def _with_the_matrix(prepared: Prepared, r: Vector, tolerance: Array) -> Attempt:
    return prepared.inverse.attempt(prepared.A, prepared.A.__matmul__, r, tolerance)


def _iterated(prepared: Prepared, request: Request, action: Operator, r: Vector) -> Attempt:
    """By the solver's own Krylov method, with the products that are asked for."""
    A, inverse, matrix_free = prepared.A, prepared.inverse, request.matrix_free
    product = jax.jit(lambda x: when(matrix_free, lambda: action(x), A @ x))
    assert isinstance(inverse, Iteration)
    own_cg = replace(inverse, method=Method.CG, library=False)
    is_own_cg = inverse.method == Method.CG and not inverse.library
    if is_own_cg or inverse.preconditioner.weights is not None:
        return inverse.attempt(A, product, r, request.tolerance)
    # Rounding makes the form's products a little nonlinear, which only CG takes in its stride. It
    # also hides the true residual, so that only CG's own can tell when it is done.
    conjugate = matrix_free & prepared.symmetric
    on_form, rest = jnp.where(conjugate, r, 0), jnp.where(conjugate, 0, r)  # A zero costs nothing.
    found = own_cg.attempt(A, action, on_form, request.tolerance)
    return when(~conjugate, lambda: inverse.attempt(A, product, rest, request.tolerance), found)


def _preconditioned(
    prepared: Prepared,
    request: Request,
    action: Operator,
    scale: "_Scale",
    r: Vector,
    plain: Attempt,
) -> Attempt:
    """By iterating on the form, with the matrix's inverse as the preconditioner.

    A mode that rounding holds in place hardly shows in a plain correction. So it goes on until that
    is well under the last digit of x.
    """
    balance = prepared.balance

    def is_negligible(left: Vector, d: Vector) -> Array:
        natural = balance.yardstick(request.x + scale.undo(d), request.known).natural
        return (scale.undo(balance.fields.sizes(left)) <= 1e-2 * epsilon() * natural).all()

    def inverse(r: Vector) -> Vector:
        return _with_the_matrix(prepared, r, request.tolerance).x

    first = jnp.where(request.matrix_free, plain.x, 0)  # A zero costs no iteration.
    x, reached, _, steps = semiconjugate_gradients(action, inverse, r, first, is_negligible)
    return plain._replace(x=x, reached=reached, iterations=plain.iterations * (1 + steps))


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


@compiled
def _assess(
    prepared: Prepared, request: Request, scale: _Scale, r: Vector, found: Attempt
) -> Correction:
    """`found` is the solution for the scaled r."""
    inverse, balance, matrix_free = prepared.inverse, prepared.balance, request.matrix_free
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
