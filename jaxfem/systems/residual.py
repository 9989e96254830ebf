"""A residual form on the unknowns of a system: its vector and its Jacobian."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxfem.core import einsum, total
from jaxfem.forms import Bound, Integral, Values, matrix, vector
from jaxfem.linalg import Entries
from jaxfem.systems.system import Masks, System


class Coupling(NamedTuple):
    """Where one integral's element matrices go: to the system, and perhaps to its coarse one."""

    targets: list[tuple[Int[np.ndarray, "test trial item"], int]]
    interpolation: Float[np.ndarray, "node vertex"] | None


class Equations(NamedTuple):
    integrals: list[Integral]
    couplings: list[Coupling | None]  # None where an integral does not involve the solution.
    masks: list[Masks]
    shapes: tuple[tuple[int, ...], ...]
    block: int

    @staticmethod
    def of(terms: Sequence[Bound], system: System, with_coarse: bool) -> "Equations":
        systems = [system, system.linear] if with_coarse and system.linear else [system]

        def coupling(term: Bound) -> Coupling | None:
            if len(term.integral.bases) < 2:
                return None
            targets = [(s.sparsity.slots(term.patch), s.sparsity.pattern.size) for s in systems]
            return Coupling(
                targets, system.interpolations[term.patch.block] if with_coarse else None
            )

        return Equations(
            [term.integral for term in terms],
            list(map(coupling, terms)),
            [s.masks for s in systems],
            system.unknowns.shapes,
            system.block,
        )

    @property
    def points(self) -> Float[Array, "point dim"]:
        return self.integrals[0].points

    def at(self, t: Float[Array, ""]) -> "Equations":
        return self._replace(integrals=[integral.at(t) for integral in self.integrals])

    def only(self, coupled: bool) -> "Equations":
        """The integrals that involve the solution, or those that do not."""
        pairs = [p for p in zip(self.integrals, self.couplings) if (p[1] is not None) == coupled]
        return self._replace(integrals=[p[0] for p in pairs], couplings=[p[1] for p in pairs])

    def residual(self, u: Values) -> Values:
        given = lambda integral: [u, None][-len(integral.bases) :]
        return total(vector(i, given(i), -1, self.shapes) for i in self.integrals)

    def jacobian(self, u: Values | None) -> list[Entries]:
        """The entries on each system. Linear equations need no `u`."""
        b, shapes = self.block, (self.shapes, self.shapes)

        def matrices(integral: Integral, coupling: Any) -> list[Entries]:
            def arrange(K: Array) -> list[Array]:
                n, P = K.shape[1] // b, coupling.interpolation
                K = K.reshape(-1, n, b, n, b).transpose(0, 1, 3, 2, 4)
                return [K] if P is None else [K, einsum("cijab,ik,jl->cklab", K, P, P)]

            return matrix(integral, [u, None], (-2, -1), shapes, coupling.targets, arrange)

        sums = total(map(matrices, *self.only(coupled=True)[:2]))
        return [mask(entries) for mask, entries in zip(self.masks, sums)]
