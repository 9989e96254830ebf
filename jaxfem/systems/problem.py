"""What every kind of solve reduces to: find a root of a residual, judge it, attach derivatives."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfem.core import AnyArray, batch_size, is_traced, nan_unless, replace, stop_gradient
from jaxfem.forms import Integral, is_symmetric, own_orders
from jaxfem.linalg import (
    CheckedSolver,
    Info,
    Layout,
    LevelEntries,
    Prepared,
    Solver,
    SparseMatrix,
    Suspects,
    Traits,
    Vector,
    amended,
    as_root,
)
from jaxfem.mesh import moved_points
from jaxfem.spaces import FunctionSpace, PairedSpace, Values, numbering_of, own_shape
from jaxfem.systems.constraints import Constraints
from jaxfem.systems.dofmap import DofMap
from jaxfem.systems.mixed import MixedStructure, Structure
from jaxfem.systems.motions import rigid_motions
from jaxfem.systems.nullspace import IMBALANCE, Nullspace, NullVectors
from jaxfem.systems.residual import Addend, Residual
from jaxfem.systems.stored import is_known_symmetric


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
        solver: Solver | None,
        traits: Traits,
        nullspace: NullVectors = (),
    ) -> "Problem":
        structure = constraints.structure
        layout = layout_for(terms, structure, traits)
        fields, enough = structure.on_devices.fields, expecting.value.rtol
        checked = CheckedSolver.of(solver, traits, layout, fields, enough)
        if not (traits.regular or checked.finds_singular):
            checked = checked._replace(suspects=_suspects(constraints))
        residual = Residual.of(terms, structure, checked.needs_coarse)
        return Problem(residual, checked, Nullspace.of(nullspace, constraints))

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
        slack = None
        if not balanced:  # The solver's own residual is no imbalance, even in rows with no load.
            slack = IMBALANCE * jnp.abs(self.residual(0 * x)) + 2 * jnp.abs(self.residual(x))
        return amended(info, *self.nullspace.faults(self.dofmap, A, x, slack))

    def solution(self, x: Vector, converged: Array, prepared: Prepared | None) -> Values:
        """The values at a root that was found without derivatives, now with all of them.

        They come from the residual's action, which is far cheaper to differentiate than the
        assembly of its matrix. `prepared` is the Jacobian at the root, if that is at hand.
        """
        u = self.dofmap.values(as_root(x, _residual, _differentiable_solve, (self, prepared)))
        if self.nullspace is not None:
            u = self.nullspace.remove_from(u, self.dofmap)
        return nan_unless(u, converged)


def _residual(x: Vector, params: tuple[Problem, Prepared | None]) -> Vector:
    return params[0].residual(x)


def _differentiable_solve(x: Vector, params: tuple[Problem, Prepared | None], b: Vector) -> Vector:
    problem, prepared = params
    fixed, root, prepared = stop_gradient((problem, x, prepared))
    u, matvec = fixed.dofmap.values(root), jax.linearize(problem.residual.__call__, x)[1]
    prepared = prepared or fixed.prepare(u)
    return fixed.solver.differentiable_solve(prepared, matvec, fixed.residual.action(u), b)


def layout_for(terms: Sequence[Addend], structure: Structure, traits: Traits) -> Layout:
    """The structure's, with what these terms tell of their matrix."""
    integrals = [term for term in terms if isinstance(term, Integral) and len(term.bases) == 2]
    matrices = [term for term in terms if isinstance(term, SparseMatrix)]
    layout = structure.layout.without_coarse() if matrices or traits.altered else structure.layout
    spaces = structure.parts if isinstance(structure, MixedStructure) else [structure]
    if isinstance(structure, MixedStructure) and integrals:
        orders = own_orders(integrals, len(spaces))
        parts = [part._replace(order=orders[k]) for part, k in zip(layout.parts, structure.present)]
        layout = replace(layout, parts=parts)
    symmetric = traits.symmetric
    if symmetric is None:
        symmetric = is_symmetric(integrals) and all(map(is_known_symmetric, matrices))
    copies = batch_size((integrals, matrices))
    solves = (traits.solves + expecting.value.solves) * max(batch_size(terms) // copies, 1)
    coarsens = traits.elliptic or suits_multigrid(integrals, [s.space for s in spaces], symmetric)
    return replace(layout, symmetric=symmetric, solves=solves, copies=copies, coarsens=coarsens)


def suits_multigrid(
    integrals: Sequence[Integral], spaces: Sequence[FunctionSpace], symmetric: bool
) -> bool:
    """Its coarse levels hold smooth fields, and its smoother takes the matrix for positive."""
    if any(input.order > 1 for integral in integrals for input in integral.kernel.read):
        return False
    numberings = [numbering_of(V) for V in spaces]
    jumps = any(integral.region.beyond is not None for integral in integrals)
    rough = (n.has_moments or (jumps and n.degree and not n.is_continuous) for n in numberings)
    return not any(rough) and (symmetric or not isinstance(spaces[0], PairedSpace))


def _suspects(constraints: Constraints) -> Suspects:
    """The rigid motions of the mesh where it is now, which may not be where it was built."""
    structure, spaces, mesh = constraints.structure, constraints.parts, constraints.parts[0].mesh
    modes: AnyArray | None = None
    turns = any(own_shape(V) == (mesh.dim,) for V in spaces)
    if turns and (moved_points(mesh) is not None or len(spaces) > 1):
        places = [stop_gradient(V.points) if is_traced(V) else V.points for V in spaces]
        modes = rigid_motions(spaces, places, structure.dofmap)
    return Suspects.of(structure.layout, modes)
