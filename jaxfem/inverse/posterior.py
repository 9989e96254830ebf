"""The Gaussian that approximates a posterior around a fit."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfem.core import SolveError, concrete, epsilon, matmul, vary_everywhere, whole_number
from jaxfem.inverse.parameters import Flat, Parameters

_MOST_NUMBERS = 2**29
_OVERSAMPLING = 10
Rows = Float[Array, "row parameter"]


class Posterior(eqx.Module):
    """The Gaussian that `laplace_posterior` gives."""

    # The covariance is S (I − VᵀV) Sᵀ, where V is the first columns of the orthonormal `_informed`.
    # They come from a QR factorisation: singular vectors have no derivative where values repeat.
    _mean: Flat
    _root: Float[Array, "parameter *parameter"]  # S, or its diagonal.
    _informed: Float[Array, "row parameter+row"]
    _rebuild: Callable[[Flat], PyTree] = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"<Posterior of {self._mean.shape[-1]} parameters, with .std and .sample(key, n)>"

    @property
    def std(self) -> PyTree:
        """Each parameter's standard deviation, in a pytree like the parameters."""
        before = self._root**2 if self._root.ndim == 1 else jnp.sum(self._root**2, axis=1)
        removed = _times_root(self._root, self._informed[:, : len(self._mean)]) ** 2
        return self._rebuild(jnp.sqrt(jnp.maximum(before - removed.sum(0), epsilon() * before)))

    def sample(self, key: PRNGKeyArray, n: int) -> PyTree:
        """Draw from it.

        Args:
            key: A JAX random key.
            n: The number of draws.

        Returns:
            A pytree like the parameters, whose arrays have a leading axis of length `n`.
        """
        shape = whole_number(n, "n", 1), self._informed.shape[1]
        z = jax.random.normal(key, shape, self._mean.dtype)
        z -= matmul(matmul(z, self._informed.T), self._informed)
        return self._rebuild(self._mean[None] + _times_root(self._root, z[:, : len(self._mean)]))


def _times_root(root: Array, rows: Rows, transpose: bool = False) -> Rows:
    return rows * root[None] if root.ndim == 1 else matmul(rows, root if transpose else root.T)


def laplace_posterior(
    predict: Callable[[PyTree], PyTree],
    params: PyTree,
    *,
    noise: PyTree,
    prior_precision: PyTree,
    rank: int | None = None,
) -> Posterior:
    """Error bars for a fit: the Gaussian with precision JᵀJ / noise² + `prior_precision`.

    Args:
        predict: A function from the parameters to the predicted readings, with the Jacobian J.
        params: The fitted parameters.
        noise: The standard deviation of the readings: a number, or one for each.
        prior_precision: A number, a pytree like `params`, or a matrix.
        rank: If given, only that many best-informed directions are found, and the others keep the
            prior's variance. By default the result is exact.

    Returns:
        A `Posterior`, with `.std` and `.sample(key, n)`.

    Raises:
        ValueError: If the noise or the precision is not positive, or the result would be too large.
        SolveError: If the predictions or their derivatives are not finite.

    Examples:
        >>> posterior = fem.laplace_posterior(lambda p: 2 * p, 1.0, noise=0.5, prior_precision=9.0)
        >>> print(f"{posterior.std:.2f}")
        0.20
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
        _, J = jax.linearize(
            lambda x: ravel_pytree(predict(parameters.at(x)))[0].astype(x.dtype) / sigma, x
        )

        def forward(Z: Rows) -> Array:
            return _in_batches(J, vary_everywhere(_times_root(root, Z)), batch)

        def backward(Y: Array) -> Rows:
            rows = _in_batches(
                lambda y: jax.linear_transpose(J, x)(vary_everywhere(y))[0], Y, batch
            )
            return _times_root(root, rows, transpose=True)

        def power_step(_: Array, Z: Rows) -> Rows:
            return backward(jax.lax.stop_gradient(_orthonormal(forward(_orthonormal(Z)))))

        if width == m:
            B = backward(jnp.eye(m, dtype=x.dtype))
        elif width == n:
            B = forward(jnp.eye(n, dtype=x.dtype)).T
        else:  # A randomised range finder, with a power iteration.
            start = vary_everywhere(jax.random.normal(jax.random.key(0), (width, n), x.dtype))
            B = jax.lax.fori_loop(0, 2, power_step, start)
        return _updated(root, B if kept == min(n, m) else _leading(B, kept))

    root, informed = factors(x, root, sigma)
    if (known := concrete(root.sum() + informed.sum())) is not None and not np.isfinite(known):
        predict(params)  # Outside `jit`, a failed solve raises with its cause.
        raise SolveError("the predictions or their derivatives are not finite at these parameters.")

    def rebuild(flat: Array) -> PyTree:
        return parameters.rebuild(
            (parameters.unravel if flat.ndim == 1 else jax.vmap(parameters.unravel))(flat)
        )

    return Posterior(x, root, informed, rebuild)


def _orthonormal(rows: Rows) -> Rows:
    return jnp.linalg.qr(rows.T)[0].T


def _leading(B: Rows, count: int) -> Rows:
    """The combinations of the rows that say most. Derivatives hold the combinations fixed."""
    U = jnp.linalg.svd(jnp.nan_to_num(jax.lax.stop_gradient(B)), full_matrices=False)[0]
    return matmul(U[:, :count].T, B)


def _updated(root: Array, B: Rows) -> tuple[Array, Array]:
    """A `Posterior`'s two factors for the covariance S (I + BᵀB)⁻¹ Sᵀ."""
    rows, n = B.shape
    identity = jnp.eye(min(rows, n), dtype=B.dtype)
    if rows < n:
        return root, _orthonormal(jnp.concatenate([B, identity], axis=1))
    triangle = jnp.linalg.qr(jnp.concatenate([B, identity]))[1]
    return _times_root(root, solve_triangular(triangle, identity).T).T, B[:0]


def _in_batches(function: Callable[[Array], Array], rows: Array, size: int) -> Array:
    """Padded to whole batches, since a remainder would be compiled a second time."""
    size = min(size, len(rows))
    padded = jnp.pad(rows, ((0, -len(rows) % size), (0, 0))).reshape(-1, size, rows.shape[1])
    results = jax.lax.map(jax.vmap(function), padded)
    return results.reshape(-1, results.shape[2])[: len(rows)]


def _prior_root(parameters: Parameters, precision: PyTree) -> Array:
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
