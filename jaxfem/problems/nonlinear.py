"""Nonlinear problems: the root of a residual form, and the minimiser of an energy."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfem.core import as_tuple, compiled, concrete, stop_gradient, total, while_loop, whole_number
from jaxfem.forms import Bound, Form, Integral, Values, bind, check_fields, total_integral
from jaxfem.linalg import CG, Info, Solver, Status, amended, fill, negative_curvature, outcome
from jaxfem.systems import Problem, Root, Setup, all_fixed, conclude, newton_root

MAXITER = 100
_ESCAPES = 10


def solve_nonlinear(
    F: Form,
    guess: Any,
    *,
    dirichlet: Any = None,
    nullspace: Sequence[Any] = (),
    maxiter: int = MAXITER,
    solver: Solver | None = None,
    full_output: bool = False,
) -> Any:
    """The u with F(u, v) = 0 for all v, by Newton's method from `guess`.

    If `maxiter` steps fail, it takes as many again while it applies the load in stages.
    """
    setup, start = Setup.around(guess, dirichlet, "guess")
    terms = residual_terms(F, setup, "F")
    return _find(setup, terms, None, start, nullspace, maxiter, solver, full_output)


def minimize(
    energy: Form,
    guess: Any,
    *,
    dirichlet: Any = None,
    maxiter: int = MAXITER,
    solver: Solver | None = None,
    full_output: bool = False,
) -> Any:
    """A local minimiser of a form of one field, downhill from `guess`."""
    setup, start = Setup.around(guess, dirichlet, "guess")
    check_fields(energy, 1, "energy")
    parts = [term for term in bind(energy, [setup.spaces], setup.mesh) if term.term.fields]
    shapes = [V.shape for V in as_tuple(setup.spaces)]
    terms = [part._replace(integral=part.integral.variation(shapes)) for part in parts]
    integrals = [part.integral for part in parts]
    return _find(setup, terms, integrals, start, (), maxiter, solver, full_output)


def residual_terms(F: Form, setup: Setup, name: str, timed: bool = False) -> list[Bound]:
    check_fields(F, 2, name)
    terms = bind(F, [setup.spaces] * 2, setup.mesh, timed)
    for term in terms:
        term.require_linear(-1, "Every part must have the test function as a factor.")
    return terms


def _find(
    setup: Setup,
    terms: list[Bound],
    energy: list[Integral] | None,
    start: Values,
    nullspace: Any,
    maxiter: int,
    solver: Solver | None,
    full_output: bool,
) -> Any:
    steps, boundary = np.int32(whole_number(maxiter, "maxiter", 1)), setup.dirichlet.values()
    if setup.system.size:
        plan = setup.solver(solver, CG() if energy else None, symmetric=bool(energy))
        problem = setup.problem(
            setup.equations(terms, plan), plan, boundary, nullspace, linear=False
        )
        values, info, share = _solve(problem, start, steps, energy)
    else:
        (values, info), share = all_fixed(boundary, np.True_), jnp.ones(())

    def explain(info: Info) -> str:
        message, reached = setup.describe(info, terms), concrete(share)
        if info.status == Status.DIVERGED and reached and reached < 1:
            message += (
                f" In small steps from the guess, it found solutions up to "
                f"{min(float(reached), 0.999):.1%} of the load and Dirichlet values. If more steps "
                "get no further, that is a limit load."
            )
        if info.status == Status.SINGULAR:
            message += " If the body is held, it is the tangent at the guess: start from another."
        return message

    return conclude(setup.functions(values), info, full_output, explain)


@compiled
def _solve(
    problem: Problem, guess: Values, maxiter: Array, energy: list[Integral] | None
) -> tuple[Values, Info, Array]:
    guess, energy = stop_gradient((guess, energy))
    if problem.nullspace is not None:
        problem = problem.bordered(stop_gradient(problem.equations).jacobian(guess)[0])
    fixed = stop_gradient(problem)
    x, info, share = (
        newton_root(fixed, guess, maxiter)
        if energy is None
        else _descend(fixed, guess, maxiter, energy)
    )
    info = fixed.checked(x, info, None)
    return problem.solution(x, info, None), info, share


def _descend(problem: Problem, guess: Values, maxiter: Array, integrals: list[Integral]) -> Root:
    """Newton's method also stops at saddle points. From one, step off downhill and go on."""
    energy = lambda u: total(total_integral(integral, [u]) for integral in integrals)
    unknowns = problem.unknowns

    def attempt(state: Any) -> Any:
        x, info, _ = root = newton_root(problem, state[1], maxiter, energy)
        u = unknowns.extend(x, problem.boundary)
        hessian = fill(problem.solver.indices.tiers, problem.equations.jacobian(u)[0])
        d, saddle = negative_curvature(hessian, info.converged)
        d = unknowns.restrict(unknowns.extend(d / jnp.abs(d).max()))
        moved = lambda length: unknowns.extend(x + length * d, problem.boundary)
        size = jnp.abs(unknowns.join(u)).max()
        longest, level = jnp.maximum(size, problem.extent), energy(u)
        too_far = lambda s: saddle & ~(energy(moved(s)) < level) & (s > 1e-9 * longest)
        length = while_loop(too_far, lambda s: s / 2, longest + 0 * level)
        return state[0] + 1, moved(length), root, saddle & (length > 1e-9 * longest)

    untried = Root(unknowns.restrict(guess), outcome(jnp.zeros(())), jnp.zeros(()))
    start = 0, guess, untried, jnp.array(True)
    *_, root, saddle = while_loop(lambda s: s[3] & (s[0] < _ESCAPES), attempt, start)
    return root._replace(info=amended(root.info, (saddle, Status.DIVERGED)))
