"""`GaussianField`: the Matérn prior."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxfem.core import (
    all_finite,
    as_float,
    concrete,
    epsilon,
    largest,
    nan_unless,
    replace,
    whole_number,
)
from jaxfem.inverse.batches import in_batches
from jaxfem.inverse.calibration import need_to_measure
from jaxfem.inverse.matern import Matern, Tensor
from jaxfem.spaces import (
    CoefficientLike,
    Function,
    FunctionSpace,
    check_function,
    interpolate,
    nodal_values,
    numbering_of,
    same_space,
)


class GaussianField(eqx.Module):
    """A prior for a smooth field: the Gaussian with the Matérn covariance (δ − γ∇·Θ∇)⁻².

    A Robin condition keeps the variance nearly even up to the boundary. Where that fails, as on
    long cells, in thin parts and at the edges of solids, the variance is measured and divided out.
    It is a pytree, which holds one factorised matrix.

    Args:
        V: A continuous space, in 1D, 2D, 3D or on a surface. Components are independent.
        std: The standard deviation at a point. It may be traced.
        length: The distance at which the correlation has fallen to about 0.14. It is √(8ν γ/δ),
            with ν = 2 − dim/2, and may be traced. It should span several cells.
        mean: A coefficient.
        anisotropy: Θ, a symmetric, positive definite matrix. Along an eigenvector the correlation
            reaches `length` times the root of the eigenvalue.

    Attributes:
        mean: The mean, as a Function.

    Raises:
        ValueError: If the space is not continuous, `mean` is not finite, or `std`, `length` or
            `anisotropy` is not positive. Where they are traced, the results are NaN instead.

    Examples:
        >>> prior = fem.GaussianField(fem.FunctionSpace(fem.interval(100)), std=2.0, length=0.3)
        >>> m = prior.transform(jnp.ones(101))
        >>> print(f"{prior.std(0.5):.1f} {prior.penalty(m):.1f}")
        2.0 50.5
    """

    mean: Function
    _std: Float[Array, ""]
    _operator: Matern

    def __init__(
        self,
        V: FunctionSpace,
        *,
        std: float | Array,
        length: float | Array,
        mean: CoefficientLike = 0.0,
        anisotropy: ArrayLike | None = None,
    ) -> None:
        _check_space(V)
        given = as_float(length, "length")  # Under `jit`, the host may know only this one.
        std, length = _positive(std, "std"), _positive(length, "length")
        theta = None if anisotropy is None else _positive_definite(anisotropy, V.mesh.dim)
        self.mean, self._std = interpolate(mean, V), std
        if (known := concrete(self.mean.values)) is not None and not np.isfinite(known).all():
            raise ValueError("mean must be finite.")
        stretch = None if anisotropy is None else as_float(anisotropy, "anisotropy")
        operator = Matern.of(V, length, theta)
        self._operator = operator.calibrated(need_to_measure(operator, given, stretch))

    def __repr__(self) -> str:
        return f"<GaussianField in {repr(self.mean.space)[1:]}"

    @property
    def std(self) -> Function:
        """The standard deviation at each node.

        Up to 5,000 nodes it is exact, at a solve for each. Above that it takes 384 solves, and is
        right to about 1%. It is computed at each use.
        """
        deviations = jnp.sqrt(self._operator.variance()).reshape(self.mean.values.shape)
        return replace(self.mean, values=self._std * deviations)

    def penalty(self, m: Function) -> Float[Array, ""]:
        """Half the squared distance from the mean, in the prior's norm.

        That is the negative log density but for a constant, which depends on `std` and `length`.

        Args:
            m: A Function of the prior's space.

        Returns:
            The penalty.

        Raises:
            TypeError: If it is not a Function.
            ValueError: If it is in another space.
        """
        check_belongs(check_function(m, "penalty"), self, "the Function")
        offset = (nodal_values(m) - self.mean.values).ravel() / self._std
        return jnp.sum(self._operator.whiten(offset) ** 2) / 2

    def transform(self, white: ArrayLike) -> Function:
        """The field that some white noise makes, by one solve. Its penalty is ½ Σ white².

        Args:
            white: An array shaped like `mean.values`.

        Returns:
            A Function. It is a sample if the values are independent and standard normal.

        Raises:
            ValueError: If it has another shape.
        """
        white, mean = jnp.asarray(as_float(white, "white")), self.mean.values
        if white.shape != mean.shape:
            raise ValueError(
                f"white must have the shape of mean.values, {mean.shape}, but has {white.shape}. "
                "Transform a batch under jax.vmap."
            )
        offset = self._operator.colour(white.ravel())
        return replace(self.mean, values=mean + self._std * offset.reshape(mean.shape))

    def sample(self, key: PRNGKeyArray, n: int) -> Function:
        """Draw from it.

        Args:
            key: A JAX random key.
            n: The number of draws.

        Returns:
            A Function whose values have a leading axis of length `n`. Use it under `jax.vmap`, or
            take draw k as `fem.Function(V, draws.values[k])`.

        Raises:
            ValueError: If `n` is under one.
        """
        mean = self.mean.values
        white = jax.random.normal(key, (whole_number(n, "n", 1), *mean.shape), mean.dtype)
        values = in_batches(lambda one: self.transform(one).values, white, mean.size)
        return replace(self.mean, values=values)


def check_belongs(m: Function, prior: GaussianField, name: str) -> None:
    if not same_space(m.space, prior.mean.space):
        raise ValueError(
            f"{name} is in {m.space}, but its prior is in {prior.mean.space}. They must be one "
            "space, on one mesh."
        )


def _check_space(V: FunctionSpace) -> None:
    if not isinstance(V, FunctionSpace):
        raise TypeError(f"a GaussianField needs a FunctionSpace, but got {type(V).__name__}.")
    if not numbering_of(V).is_continuous or numbering_of(V).is_global:
        raise ValueError(
            f"a GaussianField needs a continuous space such as fem.FunctionSpace(mesh), not {V}. "
            "For a value in each cell, interpolate the field inside your model."
        )


def _positive(given: float | Array, name: str) -> Float[Array, ""]:
    number = jnp.asarray(as_float(given, name))
    if number.ndim:
        raise ValueError(f"{name} must be one number, but has shape {number.shape}.")
    return _checked(number, (number > 0) & (number < np.inf), f"{name} must be finite and positive")


def _positive_definite(given: ArrayLike, dim: int) -> Tensor:
    theta = jnp.asarray(as_float(given, "anisotropy"))
    if theta.shape != (dim, dim):
        raise ValueError(
            f"anisotropy must be a {dim} × {dim} matrix, but has shape {theta.shape}. Use jnp.diag "
            "for a value in each direction."
        )
    symmetric = largest(theta - theta.T) <= epsilon() ** 0.5 * largest(theta)
    valid = symmetric & all_finite(jnp.linalg.cholesky(theta))
    return _checked(
        (theta + theta.T) / 2, valid, "anisotropy must be symmetric and positive definite"
    )


def _checked(value: Array, valid: Array, demand: str) -> Array:
    """An error if it is known not to be valid, and NaN if that shows only when it runs."""
    if (known := concrete(valid)) is not None and not known:
        raise ValueError(f"{demand}.")
    return nan_unless(value, valid)
