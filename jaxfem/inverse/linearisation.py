"""The least-squares problem of `invert`, as a few compiled programs that the host calls.

Its residual is the misfit in units of the noise, followed by the white noise that would make the
parameters. Vectors come back to the host in float64, where the steps are chosen.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfem.core import Team, first_copy, team_of
from jaxfem.inverse.batches import MODEL_SIZE, batch_for
from jaxfem.inverse.parameters import Flat, HostFlat
from jaxfem.inverse.priors import Priors
from jaxfem.inverse.readings import Model, PerReading, in_noise_units
from jaxfem.inverse.whitening import Whitening

# Up to this many readings or parameters, the whole Jacobian costs less than Krylov's products.
FEW = 32
# Products only choose a step. The loss that judges it comes from full solves.
# A looser tolerance often saves nothing: a solve then needs a second pass to bound its error.
PRODUCT_RTOL = 1e-7
HostReadings = Float[np.ndarray, " reading"]
HostRows = Float[np.ndarray, "row parameter"]
Tangent = Callable[[Flat], PerReading]  # A pytree, which holds the factors of the model's solves.


class Point(NamedTuple):
    x: HostFlat
    misfit: HostReadings
    white: HostFlat  # Zero where there is no prior.
    tangent: Tangent
    team: Team  # The processes that found it together.

    @property
    def loss(self) -> float:
        with np.errstate(over="ignore"):
            return float(self.misfit @ self.misfit + self.white @ self.white) / 2


class Jacobian(NamedTuple):
    """That of the misfit. `matrix` is there if it was cheap, and the products then use it."""

    times: Callable[[HostFlat], HostReadings]
    transposed_times: Callable[[HostReadings], HostFlat]
    matrix: HostRows | None


class LeastSquares:
    def __init__(
        self, model: Model, readings: np.ndarray, sigma: PerReading, priors: Priors
    ) -> None:
        parameters = model.parameters
        self.prior = Whitening(priors, parameters)
        self.dtype, self._data = parameters.flat.dtype, (jnp.nan_to_num(readings), sigma)
        self.signal = np.abs(first_copy(in_noise_units(*self._data)))

        def linearise(x: Flat, readings: PerReading, sigma: PerReading) -> tuple[Array, Tangent]:
            # In JAX 0.10, the tangent of a function that ignores x cannot leave `jit`.
            return jax.linearize(lambda x: in_noise_units(model(x) - readings, sigma) + 0 * x[0], x)

        def backward(tangent: Tangent, y: PerReading) -> Flat:
            return jax.linear_transpose(tangent, parameters.flat)(y)[0]

        # Each takes a batch, and sees only one size of it.
        self._linearise = jax.jit(linearise)
        self._forward = jax.jit(functools.partial(_over_rows, lambda tangent, d: tangent(d)))
        self._backward = jax.jit(functools.partial(_over_rows, backward))
        self._jacobian: Callable[[Tangent], Jacobian] | None = None

    def at(self, x: HostFlat) -> Point:
        x = x.astype(self.dtype)
        misfit, tangent = self._linearise(x, *self._data)
        x = x.astype(float)
        return Point(
            x, first_copy(misfit, "the misfit"), self.prior.white_of(x), tangent, team_of(misfit)
        )

    def jacobian(self, point: Point) -> Jacobian:
        self._jacobian = self._jacobian or self._choose(point)
        return self._jacobian(point.tangent)

    def _choose(self, point: Point) -> Callable[[Tangent], Jacobian]:
        """The cheapest way that the model allows, which may have only one mode of derivative."""
        n, m = len(point.x), len(point.misfit)
        rows, columns = (self._backward, m, m), (self._forward, n, n)
        if min(n, m) > FEW:
            ways = [(self._by_products, [(self._forward, 1, n), (self._backward, 1, m)])]
        else:
            ways = []
        whole = [(self._by_columns, [columns]), (self._by_rows, [rows])]
        ways += whole if n <= m else whole[::-1]
        for way, programs in ways[:-1]:
            try:
                for program, count, size in programs:
                    batch = self._batch(count)
                    program.lower(point.tangent, np.zeros((batch, size), self.dtype))
            except (TypeError, ValueError, NotImplementedError):
                continue
            return way
        return ways[-1][0]

    def _by_products(self, tangent: Tangent) -> Jacobian:
        def product(program: Callable[[Tangent, np.ndarray], Array], v: np.ndarray) -> np.ndarray:
            size = np.abs(v).max() or 1.0
            return size * first_copy(program(tangent, (v / size)[None].astype(self.dtype)))[0]

        forward, backward = (functools.partial(product, f) for f in (self._forward, self._backward))
        return Jacobian(forward, backward, None)

    def _by_rows(self, tangent: Tangent) -> Jacobian:
        return _dense(self._of_unit_vectors(self._backward, tangent, len(self.signal)))

    def _by_columns(self, tangent: Tangent) -> Jacobian:
        return _dense(self._of_unit_vectors(self._forward, tangent, len(self.prior.gain)).T)

    def _of_unit_vectors(
        self, program: Callable[[Tangent, np.ndarray], Array], tangent: Tangent, count: int
    ) -> np.ndarray:
        batch = self._batch(count)
        units = (np.eye(batch, count, first, self.dtype) for first in range(0, count, batch))
        return np.concatenate([first_copy(program(tangent, some)) for some in units])[:count]

    def _batch(self, count: int) -> int:
        return batch_for(count, max(len(self.prior.gain), len(self.signal), MODEL_SIZE))


def _dense(matrix: HostRows) -> Jacobian:
    return Jacobian(matrix.dot, matrix.T.dot, matrix)


def _over_rows(product: Callable[[Tangent, Array], Array], tangent: Tangent, rows: Array) -> Array:
    if len(rows) == 1:
        return product(tangent, rows[0])[None]
    return jax.vmap(product, (None, 0))(tangent, rows)
