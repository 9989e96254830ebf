"""The root of a nonlinear residual, which may be the derivative of an energy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfem.core import compiled, concrete, stop_gradient, while_loop, whole_number
from jaxfem.forms import Integral, integrate_all
from jaxfem.linalg import (
    Info,
    LevelEntries,
    Solver,
    Status,
    Traits,
    amended,
    first_fault,
    negative_curvature,
)
from jaxfem.spaces import Values
from jaxfem.systems.constraints import Constraints, Functions
from jaxfem.systems.failure import Outcome, all_fixed, describe, status_of
from jaxfem.systems.newton import Newton, Root, tilts
from jaxfem.systems.nullspace import NullVectors
from jaxfem.systems.problem import Problem

_ESCAPES = 10


def solve_by_newton(
    integrals: list[Integral],
    constraints: Constraints,
    guess: Values,
    maxiter: int,
    solver: Solver | None,
    nullspace: NullVectors = (),
    energy: list[Integral] | None = None,
) -> Outcome[Functions]:
    steps, g = np.int32(whole_number(maxiter, "maxiter", 1)), constraints.values()
    if constraints.structure.size:
        traits = Traits(symmetric=True if energy else None)
        problem = Problem.of(integrals, constraints, solver, traits, nullspace).fixing(g)
        values, info, share = _root(problem, guess, Newton(steps, tilts(constraints.parts)), energy)
    else:
        (values, info), share = all_fixed(g, np.True_), jnp.ones(())

    def explain() -> str:
        message, reached = describe(info, integrals, constraints), concrete(share)
        if status_of(info) == Status.DIVERGED and reached and reached < 1:
            message += (
                f" In small steps from the guess, it found solutions up to "
                f"{min(float(reached), 0.999):.1%} of the load and Dirichlet values. If more steps "
                "get no further, that is a limit load."
            )
        if status_of(info) == Status.SINGULAR:
            message += " If the body is held, it is the tangent at the guess: start from another."
        return message

    return Outcome(constraints.functions(values), info, explain)


@compiled
def _root(
    problem: Problem, guess: Values, newton: Newton, energy: list[Integral] | None
) -> tuple[Values, Info, Array]:
    guess, energy = stop_gradient((guess, energy))
    if problem.nullspace is not None:
        problem = problem.bordered(stop_gradient(problem.residual).jacobian(guess))
    fixed = stop_gradient(problem)
    if energy is None:
        (x, info, share), prepared = newton.root(fixed, guess), None
    else:
        (x, info, share), hessian = _descend(fixed, guess, newton, energy)
        prepared = fixed.prepare(fixed.dofmap.values(x), hessian)  # XLA drops it if it is not used.
    info = fixed.judged(x, info, prepared)
    return problem.solution(x, info.converged, prepared), info, share


class _Descent(NamedTuple):
    attempts: Array | int
    guess: Values
    root: Root
    hessian: LevelEntries
    at_saddle: Array


def _descend(
    problem: Problem, guess: Values, newton: Newton, integrals: list[Integral]
) -> tuple[Root, LevelEntries]:
    """Newton's method also stops at saddle points. From one, step off downhill and go on."""
    dofmap, jacobian = problem.dofmap, jax.jit(problem.residual.jacobian)

    def energy(u: Values) -> Array:
        return integrate_all(integrals, [u])

    def attempt(last: _Descent) -> _Descent:
        root = newton.root(problem, last.guess, energy)
        u = dofmap.values(root.x)
        root = root._replace(info=root.info._replace(work=last.root.info.work.then(root.info.work)))
        hessian = jacobian(u)
        d, saddle = negative_curvature(problem.solver.matrix(hessian)[0].ell, root.info.converged)
        d = dofmap.restrict(dofmap.change(d / jnp.abs(d).max()))
        longest, level = jnp.maximum(jnp.abs(dofmap.join(u)).max(), problem.extent), energy(u)

        def too_far(length: Array) -> Array:
            lower = energy(dofmap.values(root.x + length * d)) < level
            return saddle & ~lower & (length > 1e-9 * longest)

        length = while_loop(too_far, lambda length: length / 2, longest + 0 * level)
        moved = dofmap.values(root.x + length * d)
        return _Descent(last.attempts + 1, moved, root, hessian, saddle & (length > 1e-9 * longest))

    untried = Root(dofmap.restrict(guess), first_fault(jnp.zeros(())), share=jnp.zeros(()))
    zeros = jax.tree.map(jnp.zeros_like, jacobian.eval_shape(guess))
    start = _Descent(
        attempts=0, guess=guess, root=untried, hessian=zeros, at_saddle=jnp.array(True)
    )
    end = while_loop(lambda last: last.at_saddle & (last.attempts < _ESCAPES), attempt, start)
    return end.root._replace(
        info=amended(end.root.info, (end.at_saddle, Status.DIVERGED))
    ), end.hessian
