"""Linear problems: a(u, v) = L(v) for all v."""

from collections.abc import Sequence
from typing import Any, Literal

import jax.numpy as jnp
from jaxtyping import Array

from jaxfem.core import compiled, stop_gradient, vary_alike
from jaxfem.forms import Bound, Form, Spaces, Values, bind, check_fields
from jaxfem.linalg import Affine, Info, Solver, amended
from jaxfem.systems import Check, Problem, Setup, all_fixed, conclude, input_faults, verify


def solve(
    a: Form,
    L: Form | Literal[0],
    V: Spaces,
    *,
    dirichlet: Any = None,
    nullspace: Sequence[Any] = (),
    solver: Solver | None = None,
    full_output: bool = False,
) -> Any:
    """The u in `V` with a(u, v) = L(v) for all v that vanish where `dirichlet` fixes u.

    With a tuple of spaces, u, v, `dirichlet` and the result are tuples too. `nullspace` lists
    the Functions that `a` does not see, and u is L2-orthogonal to them.
    """
    setup = Setup(V, dirichlet)
    return solve_terms(setup, linear_terms(a, L, setup), nullspace, solver, full_output)


def bilinear_terms(a: Form, setup: Setup, name: str, timed: bool = False) -> list[Bound]:
    check_fields(a, 2, name)
    terms = bind(a, [setup.spaces] * 2, setup.mesh, timed)
    for term in terms:
        term.require_linear(-1, "Every part must have the test function as a factor.")
        term.require_linear(-2, "Move known parts to the other side, or use solve_nonlinear.")
    return terms


def linear_terms(a: Form, L: Form | Literal[0], setup: Setup) -> list[Bound]:
    """The terms of the residual a − L."""
    terms = bilinear_terms(a, setup, "a")
    if isinstance(L, int | float) and L == 0:
        return terms
    check_fields(L, 1, "L")
    loads = bind(-L, [setup.spaces], setup.mesh)
    for term in loads:
        term.require_linear(-1, "Every part must have the test function as a factor.")
    return terms + loads


def solve_terms(
    setup: Setup,
    terms: list[Bound],
    nullspace: Any,
    solver: Solver | None,
    full_output: bool,
    checks: Sequence[Check] = (),
    balanced: bool = False,
    **known: Any,
) -> Any:
    """`solve`, for callers that check their own input and know something of their matrix."""
    valid, boundary = verify(checks, full_output), setup.dirichlet.values()
    if setup.system.size:
        plan = setup.solver(solver, **known)
        problem = setup.problem(setup.equations(terms, plan), plan, boundary, nullspace)
        values, info = _solve(problem, valid, not balanced)
    else:
        values, info = all_fixed(boundary, valid)
    return conclude(setup.functions(values), info, full_output, lambda i: setup.describe(i, terms))


@compiled
def _solve(problem: Problem, valid: Array, check_balance: bool) -> tuple[Values, Info]:
    matrices = stop_gradient(problem.equations).jacobian(None)
    problem = problem.bordered(matrices[0])
    fixed = stop_gradient(problem)
    prepared = fixed.prepare(None, matrices)
    x, info, _ = fixed.solver.solve(prepared, _affine(fixed, valid))
    info = amended(
        fixed.checked(x, info, prepared, check_balance), *input_faults(valid, fixed.boundary)
    )
    return problem.solution(x, info, prepared), info


def _affine(problem: Problem, valid: Array) -> Affine:
    """L(v) − a(u, v). L is assembled once, and is all there is at the start if u is then zero."""
    unknowns, loads = problem.unknowns, problem.equations.only(coupled=False)
    start = jnp.zeros(len(unknowns.units) * unknowns.free.shape[1])
    load = -unknowns.restrict(loads.residual(problem.boundary)) if loads.integrals else start
    load = vary_alike(jnp.where(valid, load, jnp.nan), problem)
    coupled = problem._replace(equations=problem.equations.only(coupled=True))
    known = unknowns.sizes(problem.boundary)
    return Affine(
        lambda x: load - coupled.residual(x), coupled.action(None), start, known, load, ~known.any()
    )
