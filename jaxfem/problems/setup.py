"""The host's side of every solve: from spaces and conditions to a discrete problem."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfem.core.arrays import is_traced
from jaxfem.forms.binding import Bound, Spaces, each, like
from jaxfem.forms.integral import Values
from jaxfem.linalg.direct import Direct
from jaxfem.linalg.implicit import stop_gradient
from jaxfem.linalg.krylov import BiCGStab
from jaxfem.linalg.singularity import Suspects
from jaxfem.linalg.solve import LinearSolver, Solver, plan_solver
from jaxfem.linalg.status import Info
from jaxfem.problems.constraints import Dirichlet
from jaxfem.problems.discrete import Problem
from jaxfem.problems.equations import Equations
from jaxfem.problems.failure import describe
from jaxfem.problems.nullspace import Nullspace
from jaxfem.problems.system import System
from jaxfem.spaces.function import Function, nodal_values
from jaxfem.spaces.space import FunctionSpace


class Setup:
    def __init__(self, spaces: Spaces, dirichlet: Any) -> None:
        if not each(spaces) or not all(isinstance(V, FunctionSpace) for V in each(spaces)):
            raise TypeError(f"this takes a FunctionSpace or a tuple of them, not {spaces!r:.80}.")
        self.spaces = like(spaces, each(spaces))
        self.mesh = each(spaces)[0].mesh
        self.dirichlet = Dirichlet.of(self.spaces, dirichlet)
        self.fixed = self.dirichlet.fixed()
        self.system = System.of(each(spaces), self.fixed)

    @staticmethod
    def around(functions: Any, dirichlet: Any, name: str) -> tuple["Setup", Values]:
        """The setup for the spaces of a Function or a tuple of them, and their values."""
        if not all(isinstance(u, Function) for u in each(functions)):
            raise TypeError(
                f"{name} must be a Function, or a tuple of them for a mixed problem. Make one "
                "with fem.interpolate(0.0, V)."
            )
        spaces = like(functions, [u.space for u in each(functions)])
        return Setup(spaces, dirichlet), tuple(map(nodal_values, each(functions)))

    def solver(
        self,
        named: Solver | None,
        default: Solver | None = None,
        regular: bool = False,
        **known: bool,
    ) -> LinearSolver:
        """Multigrid is no use on a saddle point, so mixed problems go straight to `Direct()`."""
        default = Direct() if len(each(self.spaces)) > 1 else default or BiCGStab()
        suspects = None if regular else self._suspects()
        return plan_solver(
            self.system.layout, self.system.fields, named, default, suspects=suspects, **known
        )

    def _suspects(self) -> Suspects:
        """The rigid motions of the mesh where it is now, which may not be where it was built."""
        system, spaces = self.system, each(self.spaces)
        modes = system.layout.modes
        turns = any(V.shape == (self.mesh.dim,) for V in spaces)
        if turns and (self.mesh._moved is not None or len(spaces) > 1):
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
        return like(self.spaces, [Function(V, v) for V, v in zip(each(self.spaces), values)])

    def describe(self, info: Info, terms: Sequence[Bound]) -> str:
        return describe(info, terms, each(self.spaces)[0]._numbering, np.asarray(self.fixed[0]))
