"""`det`, `inv` and `solve` of `jax.numpy.linalg` on tiny matrices, written out as arithmetic.

JAX gives these, or their derivatives, to LAPACK, which takes many times as long as all the rest of
a material law. Rows are exchanged here as they are there, so the accuracy is the same.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array, Float

from jaxfem.core import small
from jaxfem.core.arrays import float_dtype, total
from jaxfem.core.sealing import operations_within
from jaxfem.core.trees import choose

Square = Float[Array, "n n"]
_LARGEST = 3


def written_out(call: core.JaxprEqn) -> core.ClosedJaxpr:
    """The body of a `jit`, or one that is equal to it and faster."""
    body, name = call.params["jaxpr"], call.params["name"]
    if name not in _FORMS or not _is_tiny(body.in_avals, 2 if name == "solve" else 1):
        return body
    specs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in body.in_avals]
    own = jax.make_jaxpr(getattr(jnp.linalg, name))(*specs).eqns[-1].params["jaxpr"]
    steps = _signature(body)
    if steps != _signature(own) or {"lu", "custom_jvp_call"}.isdisjoint(steps):
        return body
    return jax.make_jaxpr(_FORMS[name])(*specs)


def _is_tiny(specs: list[jax.core.ShapedArray], count: int) -> bool:
    if len(specs) != count or any(x.dtype != float_dtype() or not 0 < x.ndim < 3 for x in specs):
        return False
    n = specs[0].shape[0]
    return 0 < n <= _LARGEST and specs[0].shape == (n, n) and specs[-1].shape[0] == n


def _signature(body: core.ClosedJaxpr) -> list[str]:
    """It tells JAX's own function from its derivatives, and from a user's of the same name."""
    source = body.jaxpr.debug_info.func_src_info
    return [source, str(len(body.out_avals)), *operations_within({"body": body})]


def _triangular(A: Square, B: Float[Array, "n ..."]) -> tuple[list[list[Array]], Array]:
    """The rows of U, each followed by that of L⁻¹ P B, and the sign of the permutation P."""
    n, sign = len(A), jnp.ones((), A.dtype)
    rows = [[*A[i], B[i]] for i in range(n)]
    for k in range(n - 1):
        for i in range(k + 1, n):
            swap, upper, lower = abs(rows[i][k]) > abs(rows[k][k]), rows[k], rows[i]
            rows[k], rows[i] = choose(swap, (lower, upper), (upper, lower))
            sign = jnp.where(swap, -sign, sign)
        for i in range(k + 1, n):
            share = rows[i][k] / jnp.where(rows[k][k] == 0, 1, rows[k][k])
            rows[i] = [x - share * y for x, y in zip(rows[i], rows[k])]
    return rows, sign


def _solve(A: Square, B: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    rows, found = _triangular(A, B)[0], dict[int, Array]()
    for i, row in reversed(list(enumerate(rows))):
        found[i] = total([row[-1], *(-row[j] * x for j, x in found.items())]) / row[i]
    return jnp.stack([found[i] for i in range(len(A))])


def _inverse(A: Square) -> Square:
    return _solve(A, jnp.eye(len(A)))


def _determinant(A: Square) -> Float[Array, ""]:
    """The cofactors give its derivatives, which the pivots cannot at a singular matrix."""
    rows, sign = _triangular(A, A[0])
    value = math.prod((row[k] for k, row in enumerate(rows)), start=sign)
    expansion = small.determinant(A)
    return lax.stop_gradient(value) + (expansion - lax.stop_gradient(expansion))


_FORMS: dict[str, Callable[..., Array]] = {"det": _determinant, "inv": _inverse, "solve": _solve}
