"""Outside `jit`, a problem is padded to a size class, so that like meshes share one program."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

from jaxfem.core import (
    Room,
    Unpaddable,
    batch_size,
    in_size_class,
    may_split,
    runs_now,
    trimmed,
)
from jaxfem.linalg import DENSE_LIMIT, Method
from jaxfem.spaces import Values
from jaxfem.systems.problem import Problem

T = TypeVar("T")
# Operations in the assembly. Up to the first, a solve takes milliseconds, so all meshes may share a
# class. Beyond the second, padding would add over a twentieth of the compilation to each solve.
_LITTLE, _MUCH = 2**20, 2**25
_GROWTH, _MOST_GROWTH = 1.4, 64  # With the first, a solid's cells may be a tenth shorter.


def padded_problem(problem: Problem, pad: Callable[[Room], T], others: T) -> tuple[Problem, T]:
    """With the `others` that its program takes, which `pad` pads. Or both as they were."""
    work = sum(own.integral.work for own in problem.residual.integrated)
    alone = runs_now(()) and may_split() and not problem.dofmap.team.is_split
    if alone and 0 < work <= _MUCH and batch_size(problem.residual) == 1:
        with contextlib.suppress(Unpaddable):
            return in_size_class(
                lambda room: (problem.padded(room), pad(room)), _growth(problem, work)
            )
    return problem, others


def trimmed_values(values: Values, problem: Problem) -> Values:
    """For the problem as it was."""
    return tuple(trimmed(x, shape[0]) for x, shape in zip(values, problem.dofmap.shapes))


def _growth(problem: Problem, work: int) -> float:
    """Dense matrices, multigrid's last among them, have little room."""
    unknowns = len(problem.dofmap.fields.labels)
    most = {Method.DIRECT: _MOST_GROWTH, Method.DENSE: min(DENSE_LIMIT / unknowns, _MOST_GROWTH)}
    return max(min(_LITTLE / work, most.get(problem.solver.plan.method, 0)), _GROWTH)
