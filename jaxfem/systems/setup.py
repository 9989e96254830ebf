"""The host's side of every solve: from spaces and conditions to a discrete problem."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfem.core import as_tuple, is_traced, nested_like, stop_gradient
from jaxfem.forms import Bound, Spaces, Values
from jaxfem.linalg import BiCGStab, Direct, Info, LinearSolver, Solver, Suspects, plan_solver
from jaxfem.mesh import moved_points
from jaxfem.spaces import Function, FunctionSpace, nodal_values, numbering_of
from jaxfem.systems.constraints import Dirichlet
from jaxfem.systems.failure import describe
from jaxfem.systems.nullspace import Nullspace
from jaxfem.systems.problem import Problem
from jaxfem.systems.residual import Equations
from jaxfem.systems.system import System


class Setup:
    def __init__(self, spaces: Spaces, dirichlet: Any) -> None:
        if not as_tuple(spaces) or not all(isinstance(V, FunctionSpace) for V in as_tuple(spaces)):
            raise TypeError(f"this takes a FunctionSpace or a tuple of them, not {spaces!r:.80}.")
        self.spaces = nested_like(spaces, as_tuple(spaces))
        self.mesh = as_tuple(spaces)[0].mesh
        self.dirichlet = Dirichlet.of(self.spaces, dirichlet)
        self.fixed = self.dirichlet.fixed()
        self.system = System.of(as_tuple(spaces), self.fixed)

    @staticmethod
    def around(functions: Any, dirichlet: Any, name: str) -> tuple["Setup", Values]:
        """The setup for the spaces of a Function or a tuple of them, and their values."""
        if not all(isinstance(u, Function) for u in as_tuple(functions)):
            raise TypeError(
                f"{name} must be a Function, or a tuple of them for a mixed problem. Make one "
                "with fem.interpolate(0.0, V)."
            )
        spaces = nested_like(functions, [u.space for u in as_tuple(functions)])
        return Setup(spaces, dirichlet), tuple(map(nodal_values, as_tuple(functions)))

    def solver(
        self,
        named: Solver | None,
        default: Solver | None = None,
        regular: bool = False,
        **known: bool,
    ) -> LinearSolver:
        """Multigrid is no use on a saddle point, so mixed problems go straight to `Direct()`."""
        default = Direct() if len(as_tuple(self.spaces)) > 1 else default or BiCGStab()
        suspects = None if regular else self._suspects()
        return plan_solver(
            self.system.layout, self.system.fields, named, default, suspects=suspects, **known
        )

    def _suspects(self) -> Suspects:
        """The rigid motions of the mesh where it is now, which may not be where it was built."""
        system, spaces = self.system, as_tuple(self.spaces)
        modes = system.layout.modes
        turns = any(V.shape == (self.mesh.dim,) for V in spaces)
        if turns and (moved_points(self.mesh) is not None or len(spaces) > 1):
            modes = system.rigid_motions(
                [stop_gradient(V.points) if is_traced(V) else V.points for V in spaces]
            )
        return Suspects.of(system.layout.pattern, modes)

    def equations(self, terms: Sequence[Bound], solver: LinearSolver) -> Equations:
        return Equations.of(terms, self.system, solver.needs_coarse)

    def problem(
        self,
        equations: Any,
        solver: LinearSolver,
        boundary: Any,
        nullspace: Any,
        linear: bool = True,
    ) -> Problem:
        unknowns = self.system.unknowns
        null = Nullspace.of(nullspace, self.spaces, unknowns)
        return Problem(
            equations, unknowns, solver, boundary, None if linear else self.system.tilt, null
        )

    def functions(self, values: Values) -> Any:
        return nested_like(
            self.spaces, [Function(V, v) for V, v in zip(as_tuple(self.spaces), values)]
        )

    def describe(self, info: Info, terms: Sequence[Bound]) -> str:
        return describe(
            info, terms, numbering_of(as_tuple(self.spaces)[0]), np.asarray(self.fixed[0])
        )
