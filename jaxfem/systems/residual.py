"""r(x) and its Jacobian, for linear, nonlinear, transient and eigenvalue problems alike."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfem.core import Target, einsum, total, vary_alike
from jaxfem.forms import Integral, Shapes
from jaxfem.linalg import Border, Entries, LevelEntries, Operator, Vector
from jaxfem.spaces import Values
from jaxfem.systems.dofmap import DofMap
from jaxfem.systems.structure import MatrixStructure


class Rate(NamedTuple):
    """A time derivative as a scheme takes it: weight (u − last − drift)."""

    weight: Float[Array, ""]
    last: Values
    drift: Values  # Kept apart, since adding it to `last` may round it away.

    def of(self, u: Values) -> Values:
        return jax.tree.map(lambda u, a, b: self.weight * (u - a - b), u, self.last, self.drift)


class Summand(NamedTuple):
    """One integral of a residual."""

    integral: Integral
    targets: list[Target]  # Of its element matrices on each level. A load has none.
    interpolation: Float[np.ndarray, "node vertex"] | None  # From the coarse level, in one cell.
    rate: Rate | None = None  # What it takes in place of u.

    def vector(self, u: Values, shapes: Shapes) -> Values:
        return self.integral.sum_vectors([self.rate.of(u) if self.rate else u, None], -1, shapes)

    def matrices(self, u: Values | None, shapes: Shapes, b: int) -> list[Entries]:
        def in_blocks(K: Float[Array, "item test trial"]) -> list[Array]:
            n, P = K.shape[1] // b, self.interpolation
            K = K.reshape(-1, n, b, n, b).transpose(0, 1, 3, 2, 4)
            return [K] if P is None else [K, einsum("cijab,ik,jl->cklab", K, P, P)]

        given = [None if self.rate else u, None]  # A form is linear in a rate.
        sums = self.integral.sum_matrices(
            given, (-2, -1), (shapes, shapes), self.targets, in_blocks
        )
        return [self.rate.weight * entries for entries in sums] if self.rate else sums


class Residual(NamedTuple):
    """Cᵀ (the summands at C x + g, plus what is known), plus the border times x."""

    summands: list[Summand]
    dofmap: DofMap
    kept: list[Bool[np.ndarray, "entry b b"] | None]  # On each level. See `MatrixStructure`.
    known: Values | None = None
    border: Border | None = None

    @staticmethod
    def of(integrals: Sequence[Integral], structure: MatrixStructure, coarse: bool) -> "Residual":
        """With `coarse`, the Jacobian is also assembled at degree 1."""
        levels = [structure, structure.linear] if coarse and structure.linear else [structure]

        def summand(integral: Integral) -> Summand:
            patch = integral.region.patch
            if len(integral.bases) < 2:
                return Summand(integral, [], None)
            interpolation = structure.interpolations[patch.block] if coarse else None
            return Summand(integral, [level.slots(patch) for level in levels], interpolation)

        return Residual(list(map(summand, integrals)), structure.dofmap, [s.kept for s in levels])

    def __call__(self, x: Vector) -> Vector:
        return self.at_values(self.dofmap.values(x))

    def unrestricted(self, u: Values) -> Values:
        r = total(summand.vector(u, self.dofmap.shapes) for summand in self.summands)
        return r if self.known is None else total([r, self.known])

    def at_values(self, u: Values) -> Vector:
        r = self.dofmap.restrict(self.unrestricted(u))
        return r if self.border is None else r + self.border @ self.dofmap.restrict(u)

    def derivative(self, u: Values | None, along: Values) -> Vector:
        """From the form, and so free of a matrix's rounding. A linear residual needs no `u`."""
        at = vary_alike(u or jax.tree.map(jnp.zeros_like, along), along)
        return jax.jvp(self.at_values, (at,), (vary_alike(along, at),))[1]

    def action(self, u: Values | None) -> Operator:
        """The product with the Jacobian at `u`."""
        return lambda d: self.derivative(u, self.dofmap.change(d))

    def jacobian(self, u: Values | None) -> LevelEntries:
        """The Jacobian's entries, less the border."""
        shapes, b = self.dofmap.shapes, self.dofmap.block
        sums = total(s.matrices(u, shapes, b) for s in self.only(loads=False).summands)
        return LevelEntries(
            *(A if kept is None else jnp.where(kept, A, 0) for A, kept in zip(sums, self.kept))
        )

    def only(self, loads: bool) -> "Residual":
        """The integrals that do not involve the solution, or those that do."""
        return self._replace(summands=[s for s in self.summands if (not s.targets) == loads])

    def fixing(self, g: Values) -> "Residual":
        return self._replace(dofmap=self.dofmap.fixing(g))

    def at_time(
        self, t: Float[Array, ""], factor: float = 1, rate: Rate | None = None
    ) -> "Residual":
        """With every integral taken at time t, scaled, and perhaps of a rate in place of u."""
        summands = [
            s._replace(integral=s.integral.at(t).scaled(factor), rate=rate) for s in self.summands
        ]
        return self._replace(summands=summands)
