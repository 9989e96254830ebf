"""The root of a linear residual."""

import jax.numpy as jnp
import numpy as np

from jaxfem.core import Flag, compiled, stop_gradient, vary_alike
from jaxfem.forms import Integral
from jaxfem.linalg import Affine, Info, Solver, Traits, amended
from jaxfem.spaces import Values
from jaxfem.systems.constraints import Constraints, Functions
from jaxfem.systems.failure import Outcome, all_fixed, describe, input_faults
from jaxfem.systems.nullspace import NullVectors
from jaxfem.systems.problem import Problem
from jaxfem.systems.residual import Residual


def solve_linear(
    integrals: list[Integral],
    constraints: Constraints,
    solver: Solver | None,
    traits: Traits,
    nullspace: NullVectors = (),
    valid: Flag = np.True_,
    balanced: bool = False,
) -> Outcome[Functions]:
    """`valid` is the caller's own verdict on the input, which may have found it `balanced`."""
    g = constraints.values()
    if constraints.structure.size:
        problem = Problem.of(integrals, constraints, solver, traits, nullspace)
        values, info = _root(problem.fixing(g), valid, balanced)
    else:
        values, info = all_fixed(g, valid)
    return Outcome(
        constraints.functions(values), info, lambda: describe(info, integrals, constraints)
    )


@compiled
def _root(problem: Problem, valid: Flag, balanced: bool) -> tuple[Values, Info]:
    jacobian = stop_gradient(problem.residual).jacobian(None)
    problem = problem.bordered(jacobian)
    fixed = stop_gradient(problem)
    prepared = fixed.prepare(None, jacobian)
    x, info, _ = fixed.solver.solve(prepared, _affine(fixed.residual, valid))
    info = amended(fixed.judged(x, info, prepared, balanced), *input_faults(valid, fixed.dofmap.g))
    return problem.solution(x, info.converged, prepared), info


def _affine(residual: Residual, valid: Flag) -> Affine:
    """L(v) − a(u, v). L is assembled once, and is all there is at the start if u is then zero."""
    dofmap, loads, rest = residual.dofmap, residual.only(loads=True), residual.only(loads=False)
    start = jnp.zeros(len(dofmap.fields.labels))
    load = -dofmap.restrict(loads.unrestricted(dofmap.g)) if loads.summands else start
    load = vary_alike(jnp.where(valid, load, jnp.nan), residual)
    known = dofmap.sizes(dofmap.g)
    return Affine(
        lambda x: load - rest(x), rest.action(None), start, known, load, has_first=~known.any()
    )
