"""Semi-conjugate gradients (Yuan, Golub, Plemmons and Cecílio), for a nearly exact preconditioner.

It is CG with each direction made conjugate to all the earlier ones, so neither A nor M need be
symmetric. If A is indefinite, only a direction with no energy stops it. It measures by energy, to
which the rough rounding in a product adds little. GMRES measures by a norm, which that swamps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfem.core import matmul, norm, safe_divide, vary_alike, while_loop
from jaxfem.linalg.ell import Operator, Vector
from jaxfem.linalg.krylov.methods import Iterated

_DIRECTIONS = 32  # About one is needed for each mode that M gets wrong.


class _State(NamedTuple):
    steps: Array
    x: Vector
    r: Vector
    z: Vector  # M r.
    P: Float[Array, "direction dof"]
    AP: Float[Array, "direction dof"]
    inverse: Float[Array, "direction direction"]  # Of the triangle P A Pᵀ.
    reached: Array


def semiconjugate_gradients(
    A: Operator,
    M: Operator,
    b: Vector,
    Mb: Vector,
    is_negligible: Callable[[Vector, Vector], Array],
) -> Iterated:
    """From x = 0, until `is_negligible(M r, x)` for its own residual r."""

    def step(state: _State) -> _State:
        k, x, r, z, P, AP, inverse, _ = state
        z = safe_divide(z, norm(z)) * length
        shares = matmul(inverse, matmul(P, Az := A(z)))
        p, Ap = z - matmul(shares, P), Az - matmul(shares, AP)
        energy = matmul(p, Ap)
        row = safe_divide((jnp.arange(_DIRECTIONS) == k) - matmul(matmul(AP, p), inverse), energy)
        P, AP, inverse = (
            lax.dynamic_update_index_in_dim(rows, new, k, 0)
            for rows, new in ((P, p), (AP, Ap), (inverse, row))
        )
        # Only the last length would not be zero, but for rounding, which must not stay in r.
        lengths = matmul(inverse, matmul(P, r))
        x, r = x + matmul(lengths, P), r - matmul(lengths, AP)
        return _State(k + 1, x, r, z := M(r), P, AP, inverse, is_negligible(z, x))

    length = norm(Mb)
    none, square = (jnp.zeros((_DIRECTIONS, n), b.dtype) for n in (len(b), _DIRECTIONS))
    start = vary_alike(_State(jnp.int32(0), 0 * b, b, Mb, none, none, square, length == 0))
    end = while_loop(lambda state: ~state.reached & (state.steps < _DIRECTIONS), step, start)
    return Iterated(end.x, end.reached, jnp.array(False), end.steps)
