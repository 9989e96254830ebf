"""White noise on a mesh: a load whose covariance is close to the mass matrix M.

The load is √D B w, for independent normal numbers w and the lumped masses D. The exact B is the
root of D^-½ M D^-½. With the identity in its place, a field on hexahedra would have twice the
variance that it should. A straight line through that root costs one product, and mends that.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfem.core import compiled, epsilon, replace, segment_sum, take
from jaxfem.forms import assemble
from jaxfem.linalg import contents
from jaxfem.reference import is_cube
from jaxfem.spaces import CoefficientLike, FunctionSpace, numbering_of
from jaxfem.systems import lumped_mass, mass_form

Dofs = Float[Array, " dof"]
# B's eigenvalues lie between these. The first is the identity's share of it, and the second is over
# one to allow for distorted cells.
_LEAST, _MOST = 0.35, 1.25


class _Couplings(NamedTuple):
    """D^-½ M D^-½, as plain arrays, so that a cached program holds no pattern."""

    entries: Float[Array, " entry"]
    rows: Int[np.ndarray, " entry"]
    columns: Int[np.ndarray, " entry"]


class WhiteNoise(NamedTuple):
    masses: Float[Array, " node"]
    couplings: _Couplings | None  # None where B is the identity.

    @staticmethod
    def of(V: FunctionSpace, density: CoefficientLike, volume: Array) -> "WhiteNoise":
        """The masses are in units of this volume."""
        V, masses = replace(V, shape=()), lumped_mass(V, density) / volume
        # On these the lumped masses are not the sums of the rows, so only the identity converges.
        if any(
            e.cell.name == "pyramid" or (e.degree > 1 and not is_cube(e.cell))
            for e in numbering_of(V).elements
        ):
            return WhiteNoise(masses, None)
        pattern, entries = contents(assemble(mass_form(density) / volume, V, V))
        entries /= jnp.sqrt(masses[pattern.rows]) * jnp.sqrt(masses[pattern.columns])
        return WhiteNoise(masses, _Couplings(entries, pattern.rows, pattern.columns))

    def blend(self, white: Dofs) -> Dofs:
        """B white. It is symmetric."""
        return white if self.couplings is None else _blend(self.couplings, white, len(self.masses))

    def unblend(self, x: Dofs) -> Dofs:
        return x if self.couplings is None else _unblend(self.couplings, x, len(self.masses))


@compiled
def _blend(couplings: _Couplings, white: Dofs, nodes: int) -> Dofs:
    terms = couplings.entries[:, None] * take(white.reshape(nodes, -1), couplings.columns)
    return _LEAST * white + (1 - _LEAST) * segment_sum(terms, couplings.rows, nodes).ravel()


@compiled
def _unblend(couplings: _Couplings, blended: Dofs, nodes: int) -> Dofs:
    """To rounding, by a fixed number of Chebyshev's steps, so that it is a linear function."""
    centre, radius = (_MOST + _LEAST) / 2, (_MOST - _LEAST) / 2
    angle = math.acosh(centre / radius)
    k = np.arange(1, math.ceil(-math.log(epsilon()) / angle))
    weights = 2 * centre / radius * np.cosh(k * angle) / np.cosh((k + 1) * angle)

    def step(last: tuple[Dofs, Dofs], weight: Array) -> tuple[tuple[Dofs, Dofs], None]:
        before, x = last
        ahead = x + (blended - _blend(couplings, x, nodes)) / centre
        return (x, before + weight * (ahead - before)), None

    return jax.lax.scan(step, (0 * blended, blended / centre), jnp.asarray(weights, float))[0][1]
