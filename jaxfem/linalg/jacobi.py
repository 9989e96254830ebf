"""The diagonal preconditioner."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfem.core import Room
from jaxfem.linalg.border import Bordered
from jaxfem.linalg.ell import Vector
from jaxfem.linalg.layout import Layout, reciprocal
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.solver import BuiltIn, Inverse, Plan
from jaxfem.linalg.status import Method


@jax.tree_util.register_static
@dataclass(frozen=True)
class Jacobi(BuiltIn):
    """A preconditioner that divides by the diagonal. Iterations grow as the mesh is refined.

    Examples:
        >>> solver = fem.CG(preconditioner=fem.Jacobi())
        >>> V = fem.FunctionSpace(fem.interval(4))
        >>> print(f"{fem.solve_poisson(V, f=8.0, dirichlet=0.0, solver=solver)(0.5):.3f}")
        1.000
    """

    def _plan(self, layout: Layout) -> Plan:
        return _DiagonalPlan()


class _DiagonalPlan(NamedTuple):
    needs_coarse: bool = False
    method: Method = Method.JACOBI

    def padded(self, room: Room) -> "_DiagonalPlan":
        return self

    def prepare(self, A: Matrix) -> Inverse:
        diagonal = A.diagonal()
        # The constraints of a saddle point have no diagonal.
        weights = reciprocal(jnp.where(diagonal == 0, jnp.abs(diagonal).mean(), diagonal))
        return Bordered.around(Scaling(weights), A.border)


class Scaling(Inverse):
    factors: Vector

    def __call__(self, b: Vector) -> Vector:
        return self.factors * b

    def transposed(self) -> Inverse:
        return self
