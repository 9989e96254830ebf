"""Factorising after all, where an iteration fails outside `jit`."""

from collections.abc import Callable
from typing import TypeVarTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxfem.core import batch_size, concrete, in_any_member, replace, runs_now, stop_gradient
from jaxfem.linalg import Choice, Info, Status, factorisation
from jaxfem.systems.constraints import Constraints
from jaxfem.systems.problem import Problem

Results = TypeVarTuple("Results")
_MENDABLE = Status.NOT_CONVERGED, Status.SINGULAR, Status.DIVERGED, Status.IMPRECISE


def with_fallback(
    run: Callable[[Problem], tuple[Info, *Results]], problem: Problem, constraints: Constraints
) -> tuple[Info, *Results]:
    """`run` of the problem and, if its iteration fails, of that with the direct solver.

    Where no failure can be seen, or the factors do not fit, the iteration has all its steps.
    """
    plan, patience, fallback = problem.solver.choice

    def run_with(choice: Choice) -> tuple[Info, *Results]:
        return run(problem._replace(solver=problem.solver._replace(choice=choice)))

    if patience is None or fallback is not None:
        return run(problem)
    if not runs_now(()):
        return run_with(Choice(plan))
    first = run(problem)
    if (failed := concrete(_is_mendable(stop_gradient(first[0])))) is None:  # As under `shard_map`.
        return run_with(Choice(plan))
    if not failed:
        return first
    copies = batch_size(problem.residual.only(loads=False).summands)
    layout = replace(
        constraints.structure.layout, symmetric=problem.solver.symmetric, copies=copies
    )
    second = run_with(Choice(factorisation(layout) or plan))
    return second[0]._replace(work=first[0].work.then(second[0].work)), *second[1:]


@jax.jit
def _is_mendable(info: Info) -> Bool[Array, ""]:
    """With no iteration, it was the search for a body that nothing holds that ended the solve."""
    return in_any_member(jnp.isin(info.status, jnp.array(_MENDABLE)) & (info.iterations > 0))
