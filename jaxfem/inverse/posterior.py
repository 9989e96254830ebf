"""The Gaussian that approximates a posterior around a fit."""

import enum
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfem.core import SolveError, all_finite, concrete, matmul, vary_everywhere, whole_number
from jaxfem.inverse.batches import MODEL_SIZE, Rows, in_batches
from jaxfem.inverse.parameters import Flat, Parameters
from jaxfem.inverse.priors import Priors
from jaxfem.inverse.readings import Model, PerReading, Predict, in_noise_units
from jaxfem.inverse.roots import Informed, PlainRoot, PriorRoot, Root, uninformed

_MOST_NUMBERS = 2**29
_OVERSAMPLING = 10


class _Omitted(enum.Enum):
    """`None` is a prior: that of parameters which have none."""

    OMITTED = enum.auto()

    def __repr__(self) -> str:
        return "..."


class Posterior(eqx.Module):
    """The Gaussian that `laplace_posterior` gives."""

    # The covariance is S (I − VᵀV) Sᵀ, where V is the first columns of the orthonormal `_informed`.
    # They come from a QR factorisation: singular vectors have no derivative where values repeat.
    _mean: Flat
    _root: Root
    _informed: Informed
    _rebuild: Callable[[Flat], PyTree] = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"<Posterior of {self._mean.shape[-1]} parameters, with .std and .sample(key, n)>"

    @property
    def std(self) -> PyTree:
        """Each parameter's standard deviation, in a pytree like the parameters.

        With a `GaussianField` it costs what that one's `std` does, and is as accurate.
        """
        return self._rebuild(self._root.deviations(self._informed))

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
        z = uninformed(z, self._informed)
        offsets = in_batches(self._root.times, z[:, : len(self._mean)], len(self._mean))
        return self._rebuild(self._mean[None] + offsets)


def laplace_posterior(
    predict: Predict,
    params: PyTree,
    *,
    noise: PyTree,
    prior: PyTree = _Omitted.OMITTED,
    prior_precision: PyTree = None,
    rank: int | None = None,
) -> Posterior:
    """Error bars for a fit: the Gaussian whose precision is JᵀJ / noise² plus the prior's.

    Args:
        predict: A function from the parameters to the predicted readings, with the Jacobian J.
        params: The fitted parameters.
        noise: The standard deviation of the readings: a number, or one for each. It is infinite for
            a missing reading.
        prior: As for `invert`. The readings alone must determine a parameter that has `None`.
        prior_precision: In place of `prior`: a number, a pytree like `params`, or a matrix.
        rank: If given, only that many best-informed directions are found, and the others keep the
            prior's variance. By default all are.

    Returns:
        A `Posterior`, with `.std` and `.sample(key, n)`.

    Raises:
        TypeError: Unless exactly one of `prior` and `prior_precision` is given.
        ValueError: If the noise or the precision is not positive, or the result would be too large.
        SolveError: If the predictions or their derivatives are not finite, or a parameter has no
            prior and is not determined. Traced, the result is NaN instead.

    Examples:
        >>> posterior = fem.laplace_posterior(lambda p: 2 * p, 1.0, noise=0.5, prior_precision=9.0)
        >>> print(f"{posterior.std:.2f}")
        0.20
    """
    parameters = Parameters(params)
    root = _prior_root(parameters, prior, prior_precision)
    model, x = Model(predict, parameters), parameters.flat
    sigma = model.flat_noise(noise)
    n, m, bare = len(x), len(sigma), root.bare
    if len(bare) > m:
        raise SolveError(f"{m} readings cannot determine {len(bare):,} parameters with no prior.")
    kept = min(n, m, n if rank is None else whole_number(rank, "rank", 1) + len(bare))
    width = min(n, m, kept + _OVERSAMPLING)
    if width * max(n, m) > _MOST_NUMBERS:
        raise ValueError(
            f"{width:,} directions of {n:,} parameters are too many. Give a lower rank."
        )

    @jax.jit
    def factors(x: Flat, root: Root, sigma: PerReading) -> tuple[Root, Informed, Array]:
        x = vary_everywhere(x)
        _, J = jax.linearize(lambda x: in_noise_units(model(x), sigma), x)
        B = _sketch(J, x, root, m, width)
        finite = all_finite(B)
        root, B = root.marginalised(B)
        return *_updated(root, B if kept == min(n, m) else _leading(B, kept - len(bare))), finite

    found, informed, finite = factors(x, root, sigma)
    if (known := concrete(finite)) is not None and not known:
        predict(params)  # Outside `jit`, a failed solve raises with its cause.
        raise SolveError("the predictions or their derivatives are not finite at these parameters.")
    if (known := concrete(all_finite(informed) & found.is_finite)) is not None and not known:
        raise SolveError(
            "the readings do not determine the parameters that have no prior. Fix one of them, or "
            "add a guess of it to the readings."
        )

    def rebuild(flat: Array) -> PyTree:
        return parameters.rebuild(
            (parameters.unravel if flat.ndim == 1 else jax.vmap(parameters.unravel))(flat)
        )

    return Posterior(x, found, informed, rebuild)


def _prior_root(parameters: Parameters, prior: PyTree, precision: PyTree) -> Root:
    if (prior is _Omitted.OMITTED) == (precision is None):
        raise TypeError(
            "laplace_posterior takes exactly one of prior and prior_precision. Where the "
            "parameters have no prior, give prior=None."
        )
    if precision is None:
        return PriorRoot(Priors.of(prior, parameters))
    return PlainRoot.of(precision, parameters)


def _sketch(J: Callable[[Flat], PerReading], x: Flat, root: Root, m: int, width: int) -> Rows:
    """Combinations of the rows of J S that hold all of it, or its best-informed directions."""
    n, bare, size = len(x), root.bare, max(len(x), MODEL_SIZE)

    def forward(Z: Rows) -> Float[Array, "row reading"]:
        return in_batches(lambda z: J(vary_everywhere(root.times(z))), Z, size)

    def backward(Y: Float[Array, "row reading"]) -> Rows:
        pull = jax.linear_transpose(J, x)
        return in_batches(lambda y: root.transposed_times(pull(vary_everywhere(y))[0]), Y, size)

    def power_step(_: Array, Z: Rows) -> Rows:
        """Parameters with no prior keep their own directions, which must be exact."""
        own = jnp.zeros_like(Z[: len(bare)]).at[np.arange(len(bare)), bare].set(1)
        others = _orthonormal(Z[len(bare) :].at[:, bare].set(0))
        images = forward(jnp.concatenate([own, others]))
        return backward(jax.lax.stop_gradient(_orthonormal(images)))

    if width == m:
        return backward(jnp.eye(m, dtype=x.dtype))
    if width == n:
        return forward(jnp.eye(n, dtype=x.dtype)).T
    # A randomised range finder, with a power iteration.
    start = vary_everywhere(jax.random.normal(jax.random.key(0), (width, n), x.dtype))
    return jax.lax.fori_loop(0, 2, power_step, start)


def _orthonormal(rows: Rows) -> Rows:
    return jnp.linalg.qr(rows.T)[0].T


def _leading(B: Rows, count: int) -> Rows:
    """The combinations of the rows that say most. Derivatives hold the combinations fixed."""
    U = jnp.linalg.svd(jnp.nan_to_num(jax.lax.stop_gradient(B)), full_matrices=False)[0]
    return matmul(U[:, :count].T, B)


def _updated(root: Root, B: Rows) -> tuple[Root, Informed]:
    """A `Posterior`'s two factors for the covariance S (I + BᵀB)⁻¹ Sᵀ."""
    rows, n = B.shape
    identity = jnp.eye(min(rows, n), dtype=B.dtype)
    if rows < n:
        # With the largest columns first, Householder's rounding spares the others.
        both = jnp.concatenate([B, identity], axis=1)
        order = jnp.argsort(-jnp.abs(jax.lax.stop_gradient(both)).max(0))
        return root, _orthonormal(both[:, order])[:, jnp.argsort(order)]
    triangle = jnp.linalg.qr(jnp.concatenate([B, identity]))[1]
    return PlainRoot(in_batches(root.times, solve_triangular(triangle, identity).T, n).T), B[:0]
