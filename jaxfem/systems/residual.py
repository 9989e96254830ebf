"""r(x) and its Jacobian, for linear, nonlinear, transient and eigenvalue problems alike."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfem.core import Room, einsum, total, unbiased_sum, vary_alike
from jaxfem.forms import Blocks, Integral, LoadError, Shapes, Slots
from jaxfem.linalg import Border, Entries, LevelEntries, Operator, SparseMatrix, Vector
from jaxfem.spaces import Values
from jaxfem.systems.dofmap import DofMap
from jaxfem.systems.mixed import Structure
from jaxfem.systems.stored import StoredLoad, StoredMatrix
from jaxfem.systems.structure import Joining, Piece

# What a residual is made of.
LoadTerm = Integral | StoredLoad
Addend = LoadTerm | SparseMatrix


class Rate(NamedTuple):
    """What a form takes in place of a time step's unknown e: weight (e + drift)."""

    weight: Float[Array, ""]
    drift: Values

    def of(self, e: Values) -> Values:
        return jax.tree.map(lambda e, drift: self.weight * (e + drift), e, self.drift)


class Summand(Protocol):
    """One term of a residual, as a pytree."""

    @property
    def is_load(self) -> bool:
        """Whether it does not involve the solution."""
        ...

    def vector(self, u: Values, shapes: Shapes) -> Values: ...

    def matrices(self, u: Values | None, shapes: Shapes) -> list[Entries]:
        """Its derivative, on each of the structure's pieces."""
        ...


class _Share(NamedTuple):
    """Where one pair of spaces' part of the element matrices goes."""

    test: int
    trial: int
    interpolation: Float[np.ndarray, "node vertex"] | None  # From the coarse level, in one cell.
    target: Slots


class Integrated(NamedTuple):
    """An integral as a summand."""

    integral: Integral
    shares: list[_Share]  # A load has none.
    rate: Rate | None = None  # What it takes in place of u.
    error: LoadError | None = None  # Only where there is a null space to balance on.

    @staticmethod
    def of(integral: Integral, pieces: Sequence[Piece]) -> "Integrated":
        region = integral.region
        shares = [
            _Share(p.test, p.trial, p.interpolation(region), p.slots(region))
            for p in (pieces if len(integral.bases) == 2 else [])
        ]
        return Integrated(integral, shares)

    def padded(self, room: Room) -> "Integrated":
        shares = [share._replace(target=share.target.padded(room)) for share in self.shares]
        return self._replace(integral=self.integral.padded(room), shares=shares)

    @property
    def is_load(self) -> bool:
        return not self.shares

    @property
    def is_at_points(self) -> bool:
        return self.integral.cell_map.weights is not None

    def argument(self, u: Values) -> Values:
        return self.rate.of(u) if self.rate else u

    def vector(self, u: Values, shapes: Shapes) -> Values:
        return self.integral.sum_vectors([self.argument(u), None], -1, shapes)

    def matrices(self, u: Values | None, shapes: Shapes) -> list[Entries]:
        def arrange(K: Blocks) -> list[Array]:
            return [
                K[i][j] if P is None else einsum("cijab,ik,jl->cklab", K[i][j], P, P)
                for i, j, P, _ in self.shares
            ]

        given = [u and self.argument(u), None]
        targets = [share.target for share in self.shares]
        sums = self.integral.sum_matrices(given, (-2, -1), (shapes, shapes), targets, arrange)
        return [self.rate.weight * entries for entries in sums] if self.rate else sums


def as_load(term: LoadTerm) -> Summand:
    return Integrated.of(term, []) if isinstance(term, Integral) else term


class Residual(NamedTuple):
    """Cᵀ (the summands at C x + g, plus what is known), plus the border times x."""

    summands: Sequence[Summand]
    dofmap: DofMap
    joining: Joining
    known: Values | None = None
    border: Border | None = None

    @staticmethod
    def of(terms: Sequence[Addend], structure: Structure, coarse: bool) -> "Residual":
        """With `coarse`, the Jacobian is also assembled at degree 1."""
        pieces = structure.pieces(coarse)

        def summand(term: Addend) -> Summand:
            if isinstance(term, SparseMatrix):
                return StoredMatrix.of(term, structure.dofmap.shapes, pieces)
            return Integrated.of(term, pieces) if isinstance(term, Integral) else term

        return Residual(list(map(summand, terms)), structure.on_devices, structure.joining(coarse))

    def padded(self, room: Room) -> "Residual":
        summands = room.fill(self.summands)
        return Residual(summands, self.dofmap.padded(room), room.fill(self.joining))

    @property
    def integrated(self) -> list[Integrated]:
        return [summand for summand in self.summands if isinstance(summand, Integrated)]

    def __call__(self, x: Vector) -> Vector:
        return self.at_values(self.dofmap.values(x))

    def state(self, u: Values) -> Values:
        """The field itself. In a time step u is only a change of it, and F's summands are last."""
        return self.integrated[-1].argument(u) if self.integrated else u

    def unrestricted(self, u: Values) -> Values:
        vectors = [summand.vector(u, self.dofmap.shapes) for summand in self.summands]
        return total(vectors if self.known is None else [*vectors, self.known], unbiased_sum)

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
        summands = self.only(loads=False).summands
        return self.joining(total(s.matrices(u, self.dofmap.shapes) for s in summands))

    def only(self, loads: bool) -> "Residual":
        """The integrals that do not involve the solution, or those that do."""
        return self._replace(summands=[s for s in self.summands if s.is_load == loads])

    def fixing(self, g: Values) -> "Residual":
        return self._replace(dofmap=self.dofmap.fixing(g))

    def at_time(self, t: Float[Array, ""]) -> "Residual":
        return self._replace(
            summands=[s._replace(integral=s.integral.at(t)) for s in self.integrated]
        )

    def of_rate(self, rate: Rate) -> "Residual":
        return self._replace(summands=[s._replace(rate=rate) for s in self.integrated])
