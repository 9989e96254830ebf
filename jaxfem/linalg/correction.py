"""One approximate solve of A d = r, and what can be said of it without a second."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfem.core.arrays import divide, epsilon, float_dtype, largest, plain_norm
from jaxfem.core.compiled import compiled, vary_alike, when
from jaxfem.linalg.accuracy import Balance, PerField, Yardstick
from jaxfem.linalg.ell import Entries, Matrix, Vector
from jaxfem.linalg.iterations import Operator
from jaxfem.linalg.krylov import Attempt, Attempted, Iteration
from jaxfem.linalg.layout import Border, products, reciprocal


class Prepared(NamedTuple):
    """One matrix, ready to be solved with any number of right-hand sides."""

    entries: Entries
    A: Matrix
    balance: Balance
    border: Border | None
    states: list[Any]  # One for each method.
    singular: Array


class Route(NamedTuple):
    method: Array  # Its position among the solver's methods.
    matrix_free: Array  # Whether an iteration takes its products from the form.


class Request(NamedTuple):
    r: Vector
    x: Vector  # What the correction will be added to.
    known: PerField  # See `Balance.yardstick`.
    tolerance: Array  # Relative to r.
    route: Route
    with_bound: Array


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
    if may_go_matrix_free() and isinstance(methods[0], Iteration):
        return _correct(methods, prepared, request, transpose, action)
    return _with_the_matrix(methods, prepared, request, transpose)


def _correct(
    methods: Sequence[Any],
    prepared: Prepared,
    request: Request,
    transpose: bool,
    action: Operator | None = None,
) -> Correction:
    balance, (method, matrix_free) = prepared.balance, request.route
    matrix, magnitudes = products(prepared.A, prepared.border)
    A = (
        matrix
        if action is None
        else jax.jit(lambda x: when(matrix_free, lambda: action(x), matrix(x)))
    )
    # With r near √A, neither its square nor d's overflows.
    size, root = largest(request.r), jnp.sqrt(balance.diagonal().max())
    restore = lambda scaled: size * (scaled / root)
    r = vary_alike(divide(request.r, size) * root, prepared.entries)
    attempts = [
        m.attempt(s, A, prepared.border, transpose) for m, s in zip(methods, prepared.states)
    ]
    found = _pick(method, attempts, r, request.tolerance)

    d = restore(found.x)
    yardstick = balance.yardstick(request.x + d, request.known)
    left, rounding = r - A(found.x), epsilon() * magnitudes(found.x)
    weights = reciprocal(balance.equation_sizes(yardstick))
    contrast = balance.contrast(yardstick)

    def within(share: Array | float, weights: Vector | float) -> Array:
        sizes = [plain_norm(weights * x) for x in (left, r, rounding)]
        return sizes[0] <= share * sizes[1] + 10 * sizes[2]

    bound, first = jnp.full_like(request.known, jnp.inf), methods[0]
    iterates = isinstance(first, Iteration) & (method == 0)
    if isinstance(first, Iteration) and first.sees_smooth_errors:
        # One cycle finds the smooth part of the error, unless jumps in the matrix hide it.
        cycle = first.inverse(prepared.states[0], prepared.border, transpose)
        sizes = lambda: balance.fields.sizes(cycle(jnp.abs(left) + rounding))
        bound = contrast * restore(when(request.with_bound & iterates, sizes, vary_alike(bound, r)))
    met = within(request.tolerance, 1.0)
    resolved = found.reached | (met & (contrast * epsilon() < 1e-2))
    amplified = divide(plain_norm(rounding), plain_norm(r)) + epsilon() * len(r)
    return Correction(
        d=d,
        yardstick=yardstick,
        left=restore(plain_norm(left)),
        met=met,
        exhausted=found.exhausted,
        telling=resolved & within(0.1, divide(weights, largest(weights * r))),
        bound=bound,
        fragile=iterates & ~(contrast * amplified < 0.1),
        doubtful=found.doubtful,
    )


_with_the_matrix = compiled(_correct)  # So that all the solves of a program are traced once.


def _pick(method: Array, attempts: Sequence[Attempt], r: Vector, tolerance: Array) -> Attempted:
    if len(attempts) == 1:
        return attempts[0](r, tolerance)
    found = vary_alike(Attempted.directly(jnp.zeros_like(r), jnp.array(False)), r)
    for k, attempt in enumerate(attempts):
        # Under `vmap` every member takes part, and a zero costs nothing.
        own = jnp.where(method == k, r, 0)
        found = when(method == k, lambda solve=attempt, r=own: solve(r, tolerance), found)  # type: ignore[misc]
    return found
