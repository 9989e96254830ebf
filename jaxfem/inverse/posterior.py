"""The Gaussian that approximates a posterior around a fit."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfem.core import SolveError, concrete, epsilon, matmul, vary_everywhere, whole_number
from jaxfem.inverse.parameters import Flat, Parameters

_MOST_NUMBERS = 2**29
_OVERSAMPLING = 10
Rows = Float[Array, "row parameter"]


class Posterior(eqx.Module):
    """Its covariance is S (I − VᵀV) Sᵀ, where V is the first columns of some orthonormal rows.

    They come from a QR factorisation. Singular vectors have no derivative where values repeat.
    """

    _mean: Flat
    _root: Float[Array, "parameter *parameter"]  # S, or its diagonal.
    _informed: Float[Array, "row parameter+row"]
    _rebuild: Callable[[Flat], Any] = eqx.field(static=True)

    @property
    def std(self) -> Any:
        """Each parameter's standard deviation, in a pytree like the parameters."""
        before = self._root**2 if self._root.ndim == 1 else jnp.sum(self._root**2, axis=1)
        removed = _times_root(self._root, self._informed[:, : len(self._mean)]) ** 2
        return self._rebuild(jnp.sqrt(jnp.maximum(before - removed.sum(0), epsilon() * before)))

    def sample(self, key: PRNGKeyArray, n: int) -> Any:
        """`n` draws, in a pytree like the parameters whose arrays have a leading axis."""
        shape = whole_number(n, "n", 1), self._informed.shape[1]
        z = jax.random.normal(key, shape, self._mean.dtype)
        z -= matmul(matmul(z, self._informed.T), self._informed)
        return self._rebuild(self._mean[None] + _times_root(self._root, z[:, : len(self._mean)]))


def _times_root(root: Array, rows: Rows, transpose: bool = False) -> Rows:
    return rows * root[None] if root.ndim == 1 else matmul(rows, root if transpose else root.T)


def laplace_posterior(
    predict: Callable[[Any], Any],
    params: Any,
    *,
    noise: Any,
    prior_precision: Any,
    rank: int | None = None,
) -> Posterior:
    """The Gauss-Newton Gaussian around `params`, with `.std` and `.sample(key, n)`.

    `noise` is the standard deviation of each prediction. `prior_precision` is a number, a pytree
    like `params`, or a matrix. With a `rank`, only that many best-informed directions are found,
    and the others keep the prior's variance. Without one the result is exact.
    """
    parameters = Parameters(params)
    x, root = parameters.flat, _prior_root(parameters, prior_precision)
    shapes = jax.eval_shape(lambda x: predict(parameters.at(x)), x)
    sigma = Parameters(jax.tree.map(lambda s: jnp.zeros(s.shape, x.dtype), shapes)).spread(
        noise, "noise"
    )
    _check_positive(sigma, "noise")
    n, m = len(x), len(sigma)
    kept = min(n, m, n if rank is None else whole_number(rank, "rank", 1))
    width = min(n, m, kept + _OVERSAMPLING)
    if width * max(n, m) > _MOST_NUMBERS:
        raise ValueError(
            f"{width:,} directions of {n:,} parameters are too many. Give a lower rank."
        )
    batch = max(1, min(16, 2**20 // n))

    @jax.jit
    def factors(x: Flat, root: Array, sigma: Array) -> tuple[Array, Array]:
        x = vary_everywhere(x)
        whitened = lambda x: ravel_pytree(predict(parameters.at(x)))[0].astype(x.dtype) / sigma
        _, J = jax.linearize(whitened, x)
        Jt = lambda y: jax.linear_transpose(J, x)(vary_everywhere(y))[0]
        forward = lambda Z: _in_batches(J, vary_everywhere(_times_root(root, Z)), batch)
        backward = lambda Y: _times_root(root, _in_batches(Jt, Y, batch), transpose=True)
        basis = lambda rows: jnp.linalg.qr(rows.T)[0].T
        if width == m:
            B = backward(jnp.eye(m, dtype=x.dtype))
        elif width == n:
            B = forward(jnp.eye(n, dtype=x.dtype)).T
        else:  # A randomised range finder, with a power iteration.
            start = vary_everywhere(jax.random.normal(jax.random.key(0), (width, n), x.dtype))
            readings = lambda Z: jax.lax.stop_gradient(basis(forward(basis(Z))))
            B = jax.lax.fori_loop(0, 2, lambda _, Z: backward(readings(Z)), start)
        return _updated(root, B if kept == min(n, m) else _leading(B, kept))

    root, informed = factors(x, root, sigma)
    if (known := concrete(root.sum() + informed.sum())) is not None and not np.isfinite(known):
        predict(params)  # Outside `jit`, a failed solve raises with its cause.
        raise SolveError("the predictions or their derivatives are not finite at these parameters.")

    def rebuild(flat: Array) -> Any:
        return parameters.rebuild(
            (parameters.unravel if flat.ndim == 1 else jax.vmap(parameters.unravel))(flat)
        )

    return Posterior(x, root, informed, rebuild)


def _leading(B: Rows, count: int) -> Rows:
    """The combinations of the rows that say most. Derivatives hold the combinations fixed."""
    U = jnp.linalg.svd(jnp.nan_to_num(jax.lax.stop_gradient(B)), full_matrices=False)[0]
    return matmul(U[:, :count].T, B)


def _updated(root: Array, B: Rows) -> tuple[Array, Array]:
    """A `Posterior`'s two factors for the covariance S (I + BᵀB)⁻¹ Sᵀ."""
    rows, n = B.shape
    identity = jnp.eye(min(rows, n), dtype=B.dtype)
    if rows < n:
        return root, jnp.linalg.qr(jnp.concatenate([B.T, identity]))[0].T
    triangle = jnp.linalg.qr(jnp.concatenate([B, identity]))[1]
    return _times_root(root, solve_triangular(triangle, identity).T).T, B[:0]


def _in_batches(function: Callable[[Array], Array], rows: Array, size: int) -> Array:
    """Padded to whole batches, since a remainder would be compiled a second time."""
    size = min(size, len(rows))
    padded = jnp.pad(rows, ((0, -len(rows) % size), (0, 0))).reshape(-1, size, rows.shape[1])
    results = jax.lax.map(jax.vmap(function), padded)
    return results.reshape(-1, results.shape[2])[: len(rows)]


def _prior_root(parameters: Parameters, precision: Any) -> Array:
    n = len(parameters.flat)
    precision = precision.todense() if hasattr(precision, "todense") else precision
    if getattr(precision, "shape", ()) == (n, n) and n > 1:
        factor = jnp.linalg.cholesky(jnp.asarray(precision, parameters.flat.dtype))
        _check_positive(jnp.diagonal(factor), "prior_precision")
        return solve_triangular(factor.T, jnp.eye(n, dtype=factor.dtype), lower=False)
    diagonal = parameters.spread(precision, "prior_precision")
    _check_positive(diagonal, "prior_precision")
    return diagonal**-0.5


def _check_positive(values: Array, name: str) -> None:
    if (known := concrete(values)) is not None and not (np.isfinite(known) & (known > 0)).all():
        raise ValueError(f"{name} must be finite and positive.")
