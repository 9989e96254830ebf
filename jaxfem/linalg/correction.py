"""One approximate solve of A d = r, and what can be said of it without a second."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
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
    inverses: list[Inverse]  # Each is tried if the one before it fails.
    singular: Array
    symmetric: Array

    def transposed(self) -> "Prepared":
        A, inverses = self.A.T, [inverse.transposed() for inverse in self.inverses]
        return self._replace(A=A, balance=Balance.of(A.ell, self.balance.fields), inverses=inverses)


class Route(NamedTuple):
    method: Array  # Its position among the solver's methods.
    matrix_free: Array  # Whether an iteration takes its products from the form.


class Request(NamedTuple):
    r: Vector
    x: Vector  # What the correction will be added to.
    known: PerField  # See `Balance.yardstick`.
    tolerance: Array  # Relative to r.
    route: Route
    first: Array  # Whether r is the whole load. Only then are `bound` and a new route worked out.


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


def correct(prepared: Prepared, request: Request, action: Operator) -> Correction:
    """`action` is the form's product, which an iteration takes where the matrix's is too rough."""
    A, inverses, first = prepared.A, prepared.inverses, prepared.inverses[0]
    if not (may_go_matrix_free() and isinstance(first, Iteration)):
        return _with_the_matrix(prepared, request)
    method, matrix_free = request.route

    def swamped() -> Array:
        """Whether the rounding in a product with a first guess at d is a fair share of r."""
        r = _Scale.of(request.r, prepared.balance).apply(request.r)
        guess = first.preconditioner(vary_alike(r, A.entries))
        return epsilon() * plain_norm(A.magnitudes(guess)) > 0.05 * plain_norm(r)

    matrix_free = when(request.first & (method == 0), swamped, matrix_free)
    product = jax.jit(lambda x: when(matrix_free, lambda: action(x), A @ x))
    chosen = method
    if first.method != Method.CG and first.preconditioner.weights is None:
        # Rounding makes the form's products a little nonlinear, which only CG takes in its stride.
        chosen = jnp.where(matrix_free & prepared.symmetric & (method == 0), len(inverses), method)
        inverses = [*inverses, replace(first, method=Method.CG)]
    request = request._replace(route=Route(method, matrix_free))
    return _assess(prepared._replace(inverses=inverses), request, product, chosen)


@compiled  # So that all the solves of a program are traced once.
def _with_the_matrix(prepared: Prepared, request: Request) -> Correction:
    return _assess(prepared, request, prepared.A.__matmul__, request.route.method)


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


def _assess(prepared: Prepared, request: Request, product: Operator, chosen: Array) -> Correction:
    """Solve with the chosen inverse, and measure the result."""
    first = prepared.inverses[0]
    balance, (method, matrix_free) = prepared.balance, request.route
    scale = _Scale.of(request.r, balance)
    r = vary_alike(scale.apply(request.r), prepared.A.entries)
    found = _attempt(prepared, product, chosen, r, request.tolerance)

    d = scale.undo(found.x)
    yardstick = balance.yardstick(request.x + d, request.known)
    left = r - product(found.x)
    rounding = epsilon() * prepared.A.magnitudes(found.x)
    weights, contrast = reciprocal(balance.equation_sizes(yardstick)), balance.contrast(yardstick)

    def within(share: Array | float, weights: Vector | float) -> Array:
        sizes = [plain_norm(weights * x) for x in (left, r, rounding)]
        return sizes[0] <= share * sizes[1] + 10 * sizes[2]

    bound = jnp.full_like(request.known, jnp.inf)
    iterates = isinstance(first, Iteration) & (method == 0)
    if isinstance(first, Iteration) and first.preconditioner.sees_smooth_errors:
        # One cycle finds the smooth part of the error, unless jumps in the matrix hide it.
        def sizes() -> PerField:
            return balance.fields.sizes(first.preconditioner.smooth_error(jnp.abs(left) + rounding))

        bound = contrast * scale.undo(when(request.first & iterates, sizes, vary_alike(bound, r)))
    elif (errors := first.error_bound(jnp.abs(left) + rounding)) is not None:
        bound = jnp.where(method == 0, scale.undo(balance.fields.sizes(errors)), bound)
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
        fragile=iterates & (matrix_free | ~(contrast * amplified < 0.1)),
        doubtful=found.doubtful,
        iterations=found.iterations,
    )


def _attempt(
    prepared: Prepared, product: Operator, chosen: Array, r: Vector, tolerance: Array
) -> Attempt:
    attempts = [functools.partial(M.attempt, prepared.A, product) for M in prepared.inverses]
    if len(attempts) == 1:
        return attempts[0](r, tolerance)
    found = vary_alike(Attempt.directly(jnp.zeros_like(r), doubtful=jnp.array(False)), r)
    for k, attempt in enumerate(attempts):
        # Under `vmap` every member takes part, and a zero costs nothing.
        own = jnp.where(chosen == k, r, 0)
        found = when(chosen == k, functools.partial(attempt, own, tolerance), found)
    return found
