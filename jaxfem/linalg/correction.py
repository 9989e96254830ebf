"""One approximate solve of A d = r, and what can be said of it without a second."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfem.core import (
    compiled,
    epsilon,
    float_dtype,
    largest,
    plain_norm,
    safe_divide,
    vary_alike,
    when,
)
from jaxfem.linalg.accuracy import Balance, PerField, Yardstick
from jaxfem.linalg.ell import Ell, Entries, Vector
from jaxfem.linalg.krylov.methods import Operator
from jaxfem.linalg.krylov.solvers import CG, Attempt, Attempted, Iteration
from jaxfem.linalg.layout import Border, products, reciprocal


class Prepared(NamedTuple):
    """One matrix, ready to be solved with any number of right-hand sides."""

    entries: Entries
    A: Ell
    balance: Balance
    border: Border | None
    states: list[Any]  # One for each method.
    singular: Array
    symmetric: Array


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
    doubtful: Array  # Whether a factorisation found the matrix singular to within rounding.


def may_go_matrix_free() -> bool:
    """In float64 so few problems would need to that it is not worth compiling."""
    return float_dtype() != jnp.float64


def correct(
    methods: Sequence[Any], prepared: Prepared, request: Request, transpose: bool, action: Operator
) -> Correction:
    """`prepared.A` and `action` are already transposed if need be. The methods' states are not."""
    if not (may_go_matrix_free() and isinstance(methods[0], Iteration)):
        return _with_the_matrix(methods, prepared, request, transpose)
    (method, matrix_free), first, state = request.route, methods[0], prepared.states[0]
    matrix, magnitudes = products(prepared.A, prepared.border)

    def swamped() -> Array:
        """Whether the rounding in a product with a first guess at d is a fair share of r."""
        r = _Scale.of(request.r, prepared.balance).apply(request.r)
        guess = first.inverse(state, prepared.border, transpose)(vary_alike(r, prepared.entries))
        return epsilon() * plain_norm(magnitudes(guess)) > 0.05 * plain_norm(r)

    matrix_free = when(request.first & (method == 0), swamped, matrix_free)
    A = jax.jit(lambda x: when(matrix_free, lambda: action(x), matrix(x)))
    choices, chosen = list(zip(methods, prepared.states)), method
    if first.kind is not CG:
        # Rounding makes the form's products a little nonlinear, which only CG takes in its stride.
        chosen = jnp.where(matrix_free & prepared.symmetric & (method == 0), len(choices), method)
        choices.append((first._replace(kind=CG), state))
    attempts = [m.attempt(s, A, prepared.border, transpose) for m, s in choices]
    request = request._replace(route=Route(method, matrix_free))
    solve = functools.partial(_pick, chosen, attempts)
    return _assess(first, prepared, request, transpose, A, solve)


@compiled  # So that all the solves of a program are traced once.
def _with_the_matrix(
    methods: Sequence[Any], prepared: Prepared, request: Request, transpose: bool
) -> Correction:
    A, choices = products(prepared.A, prepared.border)[0], zip(methods, prepared.states)
    attempts = [m.attempt(s, A, prepared.border, transpose) for m, s in choices]
    solve = functools.partial(_pick, request.route.method, attempts)
    return _assess(methods[0], prepared, request, transpose, A, solve)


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
    first: Any, prepared: Prepared, request: Request, transpose: bool, A: Operator, solve: Attempt
) -> Correction:
    """Solve, and measure the result. `first` is the first of the solver's methods."""
    balance, (method, matrix_free) = prepared.balance, request.route
    scale = _Scale.of(request.r, balance)
    r = vary_alike(scale.apply(request.r), prepared.entries)
    found = solve(r, request.tolerance)

    d = scale.undo(found.x)
    yardstick = balance.yardstick(request.x + d, request.known)
    left = r - A(found.x)
    rounding = epsilon() * products(prepared.A, prepared.border)[1](found.x)
    weights, contrast = reciprocal(balance.equation_sizes(yardstick)), balance.contrast(yardstick)

    def within(share: Array | float, weights: Vector | float) -> Array:
        sizes = [plain_norm(weights * x) for x in (left, r, rounding)]
        return sizes[0] <= share * sizes[1] + 10 * sizes[2]

    bound = jnp.full_like(request.known, jnp.inf)
    iterates = isinstance(first, Iteration) & (method == 0)
    if isinstance(first, Iteration) and first.sees_smooth_errors:
        # One cycle finds the smooth part of the error, unless jumps in the matrix hide it.
        cycle = first.inverse(prepared.states[0], prepared.border, transpose)
        sizes = lambda: balance.fields.sizes(cycle(jnp.abs(left) + rounding))
        bound = contrast * scale.undo(when(request.first & iterates, sizes, vary_alike(bound, r)))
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
    )


def _pick(method: Array, attempts: Sequence[Attempt], r: Vector, tolerance: Array) -> Attempted:
    if len(attempts) == 1:
        return attempts[0](r, tolerance)
    found = vary_alike(Attempted.directly(jnp.zeros_like(r), jnp.array(False)), r)
    for k, attempt in enumerate(attempts):
        # Under `vmap` every member takes part, and a zero costs nothing.
        own = jnp.where(method == k, r, 0)
        found = when(method == k, functools.partial(attempt, own, tolerance), found)
    return found
