"""Roots S of a prior's covariance S Sᵀ, on the flat vector of parameters."""

import math
from abc import abstractmethod

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfem.core import all_finite, concrete, epsilon, matmul, nan_unless, norm, replace
from jaxfem.inverse.batches import Rows, sum_of_squares
from jaxfem.inverse.parameters import Flat, Parameters
from jaxfem.inverse.priors import Priors

Informed = Float[Array, "row parameter+row"]


def uninformed(z: Float[Array, "*row column"], informed: Informed) -> Float[Array, "*row column"]:
    """Less its part along those rows. A second pass takes out the rounding of the first."""
    for _ in range(2):
        z -= matmul(matmul(z, informed.T), informed)
    return z


class Root(eqx.Module):
    @abstractmethod
    def times(self, white: Flat) -> Flat: ...

    @abstractmethod
    def transposed_times(self, gradient: Flat) -> Flat: ...

    @abstractmethod
    def deviations(self, informed: Informed) -> Flat:
        """The root of the diagonal of S (I − VᵀV) Sᵀ, where V is the first columns of these."""

    @property
    @abstractmethod
    def is_finite(self) -> Bool[Array, ""]: ...

    @property
    def bare(self) -> Int[np.ndarray, " bare"]:
        """The parameters that have no prior."""
        return np.zeros(0, int)

    def marginalised(self, B: Rows) -> tuple["Root", Rows]:
        """With what the rows B of J S say of those parameters, and what is left of the rows."""
        return self, B


class PlainRoot(Root):
    matrix: Float[Array, "parameter *parameter"]  # Or its diagonal.

    @staticmethod
    def of(precision: PyTree, parameters: Parameters) -> "PlainRoot":
        n = len(parameters.flat)
        precision = precision.todense() if hasattr(precision, "todense") else precision
        if getattr(precision, "shape", ()) == (n, n) and n > 1:
            factor = jnp.linalg.cholesky(jnp.asarray(precision, parameters.flat.dtype))
            _check_positive(jnp.diagonal(factor))
            return PlainRoot(solve_triangular(factor.T, jnp.eye(n, dtype=factor.dtype)))
        diagonal = parameters.spread(precision, "prior_precision")
        _check_positive(diagonal)
        return PlainRoot(diagonal**-0.5)

    def times(self, white: Flat) -> Flat:
        return self.matrix * white if self.matrix.ndim == 1 else matmul(self.matrix, white)

    def transposed_times(self, gradient: Flat) -> Flat:
        return PlainRoot(self.matrix.T).times(gradient)

    def deviations(self, informed: Informed) -> Flat:
        """A difference of variances would have no digit left where the readings say much."""
        n, total = len(self.matrix), informed.shape[1]

        def of_rows(rows: Float[Array, "row column"]) -> Array:
            padded = jnp.pad(rows, ((0, 0), (0, total - n)))
            return jax.vmap(norm)(uninformed(padded, informed))

        if self.matrix.ndim == 2:
            return of_rows(self.matrix)
        # The shares that are removed sum to at most the number of rows, so few are over a half.
        removed = jnp.sum(informed[:, :n] ** 2, axis=0)
        most = jax.lax.top_k(jax.lax.stop_gradient(removed), min(2 * len(informed), n))[1]
        shares = jnp.sqrt(1 - removed.at[most].set(0))
        return self.matrix * shares.at[most].set(
            of_rows(jax.nn.one_hot(most, n, dtype=shares.dtype))
        )

    @property
    def is_finite(self) -> Bool[Array, ""]:
        return all_finite(self.matrix)


def _check_positive(values: Array) -> None:
    if (known := concrete(values)) is not None and not (np.isfinite(known) & (known > 0)).all():
        raise ValueError("prior_precision must be finite and positive.")


class PriorRoot(Root):
    """That of some GaussianFields. The readings must give one to the other parameters."""

    priors: Priors
    rows: Float[Array, "bare parameter"] | None = None  # Those of S for the other parameters.

    @property
    def bare(self) -> Int[np.ndarray, " bare"]:
        return np.flatnonzero(~self.priors.covered)

    @property
    def is_finite(self) -> Bool[Array, ""]:
        return all_finite(self.priors.gain if self.rows is None else self.rows)

    def times(self, white: Flat) -> Flat:
        x = self.priors.solve(self.priors.gain * self.priors.blend(white))
        return x if self.rows is None else x.at[self.bare].set(matmul(self.rows, white))

    def transposed_times(self, gradient: Flat) -> Flat:
        assert self.rows is None
        return self.priors.blend(self.priors.gain * self.priors.solve(gradient))

    def marginalised(self, B: Rows) -> tuple[Root, Rows]:
        """Given the fields, the others are those that fit best, plus an error of their own."""
        if not len(bare := self.bare):
            return self, B
        sizes, others = jax.vmap(norm, 1)(jax.lax.stop_gradient(B[:, bare])), B.at[:, bare].set(0)
        Q, R = jnp.linalg.qr(B[:, bare] / sizes[None])
        explained = matmul(Q.T, others)
        loads = (-explained).at[np.arange(len(bare)), bare].set(1)
        determined = (jnp.abs(jnp.diagonal(R)) > epsilon() ** (2 / 3)).all()
        rows = solve_triangular(R, loads) / sizes[:, None]
        rows, rest = nan_unless((rows, others - matmul(Q, explained)), determined)
        return replace(self, rows=rows), rest

    def deviations(self, informed: Informed) -> Flat:
        """From the responses to probes, which are squares. A difference of two estimates would
        lose all its digits where the readings say much.
        """
        n, total = len(self.priors.gain), informed.shape[1]
        singles = np.append(self.bare, np.arange(n, total))
        fields = [
            (operator.probes(), start + k, stop, components)
            for operator, (start, stop) in zip(self.priors.operators, self.priors.spans)
            for components in [math.prod(operator.space.shape)]
            for k in range(components)
        ]
        firsts = np.cumsum([len(singles), *(probes.size for probes, *_ in fields)])

        def response(number: Array) -> Flat:
            single = jnp.asarray(singles)[jnp.minimum(number, len(singles) - 1)]
            z = ((jnp.arange(total) == single) & (number < len(singles))).astype(informed.dtype)
            for first, (probes, start, stop, stride) in zip(firsts, fields):
                z = z.at[start:stop:stride].add(probes(number - first).astype(z.dtype))
            # One pass serves, since the solve that follows rounds as much again.
            return self.times((z - matmul(matmul(informed, z), informed))[:n]) / unit

        unit = jax.lax.stop_gradient(self.priors.stds)  # Or the squares could underflow.
        result = (unit * jnp.sqrt(sum_of_squares(response, int(firsts[-1]), n))).astype(
            informed.dtype
        )
        if self.rows is None:
            return result
        own = jnp.pad(self.rows, ((0, 0), (0, total - n)))  # For these it is exact.
        return result.at[self.bare].set(jax.vmap(norm)(uninformed(own, informed)))
