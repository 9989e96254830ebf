"""What every kind of solve reduces to: find a root of a residual, judge it, attach derivatives."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfem.core import AnyArray, Room, is_traced, nan_unless, stop_gradient
from jaxfem.linalg import (
    AnySolver,
    CheckedSolver,
    Info,
    LevelEntries,
    Prepared,
    Status,
    Suspects,
    Traits,
    Vector,
    amended,
    as_root,
)
from jaxfem.mesh import moved_points
from jaxfem.spaces import Values, own_shape
from jaxfem.systems.constraints import Constraints
from jaxfem.systems.dofmap import DofMap
from jaxfem.systems.imbalance import is_unbalanced, with_errors
from jaxfem.systems.layouts import layout_for
from jaxfem.systems.motions import rigid_motions
from jaxfem.systems.nullspace import Nullspace, NullVectors
from jaxfem.systems.residual import Addend, Residual


class Products(NamedTuple):
    """The derivative solves that each matrix will serve, as it does in a linearisation."""

    solves: int = 0
    rtol: float = 0.0  # The relative residual that is enough for them.


# `with expecting(Products(...))` tells every `Problem` within. `jit` traces anew under it, so a
# cached choice is not kept.
expecting = jax.make_user_context(Products())


class Problem(NamedTuple):
    residual: Residual
    solver: CheckedSolver
    nullspace: Nullspace | None

    @staticmethod
    def of(
        terms: Sequence[Addend],
        constraints: Constraints,
        solver: AnySolver | None,
        traits: Traits,
        nullspace: NullVectors = (),
    ) -> "Problem":
        structure = constraints.structure
        layout = layout_for(
            terms, structure, traits._replace(solves=traits.solves + expecting.value.solves)
        )
        fields, enough = structure.on_devices.fields, expecting.value.rtol
        checked = CheckedSolver.of(solver, traits, layout, fields, enough)
        if not (traits.regular or checked.finds_singular):
            checked = checked._replace(suspects=_suspects(constraints))
        residual = Residual.of(terms, structure, checked.needs_coarse)
        space = Nullspace.of(nullspace, constraints)
        if space is not None:
            summands = with_errors(residual.summands, constraints.parts[0].mesh)
            residual = residual._replace(summands=summands)
        return Problem(residual, checked, space)

    def padded(self, room: Room) -> "Problem":
        nullspace = self.nullspace and self.nullspace.padded(self.dofmap, room)
        return Problem(self.residual.padded(room), self.solver.padded(room), nullspace)

    @property
    def dofmap(self) -> DofMap:
        return self.residual.dofmap

    @property
    def extent(self) -> Array:
        """The size of the mesh."""
        return jnp.ptp(self.residual.integrated[0].integral.cell_map.points, axis=0).max()

    def fixing(self, g: Values) -> "Problem":
        return self._replace(residual=self.residual.fixing(g))

    def bordered(self, jacobian: LevelEntries) -> "Problem":
        """With its null space, if it has one, lifted to the size of this matrix."""
        if self.nullspace is None:
            return self
        nullspace = self.nullspace.orthonormal()
        border = nullspace.border(self.dofmap, self.solver.matrix(jacobian)[1])
        return Problem(self.residual._replace(border=border), self.solver, nullspace)

    def prepare(self, u: Values | None, jacobian: LevelEntries | None = None) -> Prepared:
        """The Jacobian at `u`, ready for solves. Give its entries if they are at hand."""
        residual = self.residual
        return self.solver.prepare(
            jacobian or residual.jacobian(u), residual.border, residual.action(u)
        )

    def judged(
        self, x: Vector, info: Info, prepared: Prepared | None, balanced: bool = False
    ) -> Info:
        """`info`, amended by what can be wrong with a null space. A `balanced` load is trusted."""
        if self.nullspace is None:
            return info
        if prepared is None:
            jacobian = self.residual.jacobian(self.dofmap.values(x))
            A, _ = self.solver.matrix(jacobian, self.residual.border)
        else:
            A = prepared.A
        faults = self.nullspace.faults(self.dofmap, A)
        if not balanced:
            faults.append((is_unbalanced(self.residual, A, x), Status.UNBALANCED))
        return amended(info, *faults)

    def solution(self, x: Vector, converged: Array, prepared: Prepared | None) -> Values:
        """The values at a root that was found without derivatives, or NaN if none was."""
        u = self.dofmap.values(self.differentiable(x, converged, prepared))
        return nan_unless(self.without_nullspace(u), converged)

    def differentiable(self, x: Vector, converged: Array, prepared: Prepared | None) -> Vector:
        """A root with all its derivatives. See `as_root` for one that has not converged.

        They come from the residual's action, which is far cheaper to differentiate than the
        assembly of its matrix. `prepared` is the Jacobian at the root, if that is at hand.
        """
        return as_root(x, _residual, _differentiable_solve, (self, prepared), converged)

    def solve_tangent(self, x: Vector, prepared: Prepared | None, b: Vector) -> Vector:
        """The inverse of the Jacobian at x times b, with its derivatives."""
        fixed, root, prepared = stop_gradient((self, x, prepared))
        u, matvec = fixed.dofmap.values(root), jax.linearize(self.residual.__call__, x)[1]
        prepared = prepared or fixed.prepare(u)
        return fixed.solver.differentiable_solve(prepared, matvec, fixed.residual.action(u), b)

    def without_nullspace(self, u: Values) -> Values:
        return u if self.nullspace is None else self.nullspace.remove_from(u, self.dofmap)


def _residual(x: Vector, params: tuple[Problem, Prepared | None]) -> Vector:
    return params[0].residual(x)


def _differentiable_solve(x: Vector, params: tuple[Problem, Prepared | None], b: Vector) -> Vector:
    return params[0].solve_tangent(x, params[1], b)


def _suspects(constraints: Constraints) -> Suspects:
    """The rigid motions of the mesh where it is now, which may not be where it was built."""
    structure, spaces, mesh = constraints.structure, constraints.parts, constraints.parts[0].mesh
    modes: AnyArray | None = None
    turns = any(own_shape(V) == (mesh.dim,) for V in spaces)
    if turns and (moved_points(mesh) is not None or len(spaces) > 1):
        places = [stop_gradient(V.points) if is_traced(V) else V.points for V in spaces]
        modes = rigid_motions(spaces, places, structure.dofmap)
    return Suspects.of(structure.layout, modes)
