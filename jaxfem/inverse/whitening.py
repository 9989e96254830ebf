"""Between parameters and white noise, for vectors on the host. The solves run on the device."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxfem.core import first_copy
from jaxfem.inverse.parameters import Flat, HostFlat, Parameters
from jaxfem.inverse.priors import Priors

Action = Callable[[HostFlat], HostFlat]


class Whitening:
    """The root S of the priors' covariance. For a parameter with no prior, S is its scale."""

    def __init__(self, priors: Priors, parameters: Parameters) -> None:
        self.covered, self.spans, self._dtype = priors.covered, priors.spans, priors.mean.dtype
        scales = parameters.scales(parameters.flat) * parameters.weights**-0.5
        self.gain = np.where(self.covered, first_copy(priors.gain), scales)
        self._mean = np.asarray(priors.mean, float)
        on_device = jax.tree.map(
            lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), priors
        )
        # Each `partial` has a cache of its own in `jit`, which ends with this object.
        programs = [
            jax.jit(functools.partial(method))
            for method in (Priors.solve, Priors.apply, Priors.blend, Priors.unblend)
        ]
        self._solve, self._apply, self._blend, self._unblend = (
            functools.partial(self._on_fields, program, on_device) for program in programs
        )
        self._solver, self._stiffen = programs[0], jax.jit(lambda k: priors.with_springs(k))

    def colour(self, white: HostFlat) -> HostFlat:
        return self._solve(self.gain * self._blend(white))

    def colour_transposed(self, gradient: HostFlat) -> HostFlat:
        return self._blend(self.gain * self._solve(gradient))

    def whiten(self, d: HostFlat) -> HostFlat:
        return self._unblend(self._apply(d) / self.gain)

    def whiten_transposed(self, white: HostFlat) -> HostFlat:
        return self._apply(self._unblend(white) / self.gain)

    def white_of(self, x: HostFlat) -> HostFlat:
        """The noise that makes these parameters, and zero where there is no prior."""
        return self.covered * self.whiten(x - self._mean)

    def solver_with(self, springs: HostFlat) -> Action:
        """The inverse of the priors' operators, with these on their diagonals."""
        if not self.spans:
            return lambda x: x
        stiffened = self._stiffen(springs.astype(self._dtype))
        return functools.partial(self._on_fields, self._solver, stiffened)

    def _on_fields(
        self, program: Callable[[Priors, HostFlat], Flat], priors: Priors, x: HostFlat
    ) -> HostFlat:
        if not self.spans:
            return x
        size = np.abs(x[self.covered]).max() or 1.0  # So that it is within float32's range.
        found = program(priors, (self.covered * x / size).astype(self._dtype))
        return np.where(self.covered, size * first_copy(found), x)
