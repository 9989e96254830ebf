"""The elliptic operator A = 1 − ∇·Θ∇ of a Matérn field, in units of the length of its decay.

The solution of A m = white noise has the Matérn covariance. So that has a root which is one solve.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfem.core import AnyArray, concrete, matmul, replace, stop_gradient, when
from jaxfem.forms import Field, Form, assemble, derived, dp, ds, dx
from jaxfem.inverse.batches import sum_of_squares
from jaxfem.inverse.probing import Probes
from jaxfem.inverse.white_noise import Dofs, WhiteNoise
from jaxfem.mesh import open_sides, topology_of
from jaxfem.problems import Factorized, factorized
from jaxfem.spaces import (
    CoefficientLike,
    Function,
    FunctionSpace,
    interpolate,
    numbering_of,
    value_shape,
)

# The Robin coefficient that keeps the variance most even at a flat boundary, for each dimension.
_ROBIN = {1: 0.5, 2: 1 / 1.42, 3: 1.0}
Tensor = Float[Array, "dim dim"]


class Matern(eqx.Module):
    space: FunctionSpace
    form: Form
    factors: Factorized
    noise: WhiteNoise
    points: Float[Array, "node dim"]  # Scaled, so that A is isotropic and decays over one unit.
    # The standard deviation S that is divided out, if any. The operator is then S A S.
    deviations: Dofs | None = None

    @staticmethod
    def of(V: FunctionSpace, length: Array, theta: Tensor | None) -> "Matern":
        dim = _cell_dim(V)
        decay, density = length / math.sqrt(8 * (2 - dim / 2)), _density(V, theta)
        theta = jnp.eye(V.mesh.dim) if theta is None else theta
        form = dx(_inside, decay=decay, theta=theta) / decay**dim
        if len(open_sides(topology_of(V.mesh), numbering_of(V).periodic)):
            robin = ds(_robin, theta=theta, inverse=jnp.linalg.inv(theta))
            form += _ROBIN[dim] / decay ** (dim - 1) * robin
        metric = jnp.linalg.inv(jnp.linalg.cholesky(theta)) / decay
        points = stop_gradient(matmul(V.points - V.points.min(0, keepdims=True), metric.T))
        return Matern(V, form, factorized(form, V), WhiteNoise.of(V, density, decay**dim), points)

    def calibrated(self, need: Float[AnyArray, ""]) -> "Matern":
        """With this power of its standard deviation at each node divided out."""
        if (known := concrete(need)) is not None and not known > 0:
            return self

        def measured() -> Dofs:
            return self.variance() ** (need / 2)

        if known is not None:
            return replace(self, deviations=measured())
        ones = jnp.ones(self.space.num_dofs)
        return replace(self, deviations=when(jnp.asarray(need > 0), jax.checkpoint(measured), ones))

    def variance(self) -> Dofs:
        probes, size = self.probes(), self.space.num_dofs

        def response(number: Array) -> Dofs:  # Of all components at once.
            return self.colour(jnp.repeat(probes(number), math.prod(self.space.shape)))

        return sum_of_squares(response, probes.size, size)

    def _scaled(self, values: Dofs, power: int) -> Dofs:
        return values if self.deviations is None else values * self.deviations**power

    @property
    def unit_load(self) -> Dofs:
        """What the blended noise is multiplied by, for a variance of one."""
        dim = _cell_dim(self.space)
        variance = math.gamma(2 - dim / 2) / (4 * math.pi) ** (dim / 2)
        roots = jnp.sqrt(self.noise.masses / variance)
        return self._scaled(jnp.repeat(roots, math.prod(self.space.shape)), 1)

    def colour(self, white: Dofs) -> Dofs:
        """The field of unit variance that this noise makes."""
        return self.solve(self.unit_load * self.noise.blend(white))

    def whiten(self, values: Dofs) -> Dofs:
        return self.noise.unblend(self.apply(values) / self.unit_load)

    def apply(self, values: Dofs) -> Dofs:
        u = Function(self.space, self._scaled(values, 1).reshape(value_shape(self.space)))
        return self._scaled(assemble(self.form, u, self.space).ravel(), 1)

    def solve(self, load: Dofs) -> Dofs:
        solution = self.factors(self._scaled(load, -1))
        assert isinstance(solution, Function)
        return self._scaled(solution.values.ravel(), -1)

    def with_springs(self, springs: Dofs) -> "Matern":
        """With these added to its diagonal."""
        V, springs = self.space, self._scaled(springs, -2)
        form = self.form + dp(_spring, at=V.points, k=Function(V, springs.reshape(value_shape(V))))
        return replace(self, form=form, factors=factorized(form, V))

    def probes(self) -> Probes:
        return Probes.of(self.points, stop_gradient(self.noise.masses))


def _inside(u: Field, v: Field, decay: Array, theta: Tensor) -> Array:
    return jnp.sum(u.value * v.value) + jnp.sum(decay * u.grad @ theta * (decay * v.grad))


def _robin(u: Field, v: Field, n: Array, theta: Tensor, inverse: Tensor) -> Array:
    """The factor is the stretch along the normal, where that is a principal direction of Θ."""
    return ((n @ theta @ n) / (n @ inverse @ n)) ** 0.25 * jnp.sum(u.value * v.value)


def _spring(u: Field, v: Field, k: Array) -> Array:
    return jnp.sum(k * u.value * v.value)


def _cell_dim(V: FunctionSpace) -> int:
    return numbering_of(V).elements[0].cell.dim


def _density(V: FunctionSpace, theta: Tensor | None) -> CoefficientLike:
    """√det Θ along the mesh. Stretching a field lowers its variance by as much."""
    if theta is None:
        return 1.0
    if _cell_dim(V) == V.mesh.dim:
        return jnp.sqrt(jnp.linalg.det(theta))
    position = interpolate(lambda x: x, FunctionSpace(V.mesh, shape=(V.mesh.dim,)))
    return derived(_tangential_root, position, theta=theta)


def _tangential_root(position: Field, theta: Tensor) -> Array:
    along = position.grad  # The projector onto the tangent space.
    return jnp.sqrt(jnp.linalg.det(along @ theta @ along + jnp.eye(len(theta)) - along))
