"""Outside `jit`, a problem is padded to a size class, so that like meshes share one program."""

import contextlib
from typing import TypeVar

from jaxfem.core import (
    Unpaddable,
    batch_size,
    in_size_class,
    may_split,
    runs_now,
    trimmed,
)
from jaxfem.linalg import DENSE_LIMIT, CheckedSolver, Method
from jaxfem.spaces import Values
from jaxfem.systems.dofmap import DofMap
from jaxfem.systems.problem import Problem
from jaxfem.systems.residual import Residual

T = TypeVar("T")
# Operations in the assembly. Up to the first, a solve takes milliseconds, so all meshes may share a
# class. Beyond the second, the padding in a hundred solves would cost more than compiling anew.
_LITTLE, _MUCH = 3 * 2**19, 2**25
LITTLE_NUMBERS = 3 * 2**18  # In the plans of a class with the first. See `compiled`.
_GROWTH, _MOST_GROWTH = 1.4, 64  # With the first, a solid's cells may be a tenth shorter.


def padded_problem(problem: Problem, others: T, repeats: float = 1) -> tuple[Problem, T]:
    """With the `others` that its program takes."""
    return in_class_of(problem.residual, problem.solver, (problem, others), repeats)


def in_class_of(residual: Residual, solver: CheckedSolver, arguments: T, repeats: float) -> T:
    """Those of a program that costs so many assemblies, padded if that can help."""
    if residual.dofmap.team.is_split:
        return arguments
    numbers = len(solver.indices.rows) * residual.dofmap.block**2  # It may come assembled.
    work = repeats * max(sum(own.integral.work for own in residual.integrated), 16 * numbers)
    return padded_for(work, arguments, _growth(solver, work))


def padded_for(work: float, arguments: T, growth: float = _GROWTH) -> T:
    """Those of a program of so many operations, padded if that can help."""
    if runs_now(()) and may_split() and work <= _MUCH and batch_size(arguments) == 1:
        with contextlib.suppress(Unpaddable):
            return in_size_class(lambda room: room.fill(arguments), growth)
    return arguments


def trimmed_values(values: Values, dofmap: DofMap) -> Values:
    """For the map as it was."""
    return tuple(trimmed(x, shape[0]) for x, shape in zip(values, dofmap.shapes))


def _growth(solver: CheckedSolver, work: float) -> float:
    """Dense matrices, multigrid's last among them, have little room."""
    unknowns = len(solver.fields.labels)
    most = {Method.DIRECT: _MOST_GROWTH, Method.DENSE: min(DENSE_LIMIT / unknowns, _MOST_GROWTH)}
    return max(min(_LITTLE / work, most.get(solver.plan.method, 0)), _GROWTH)
