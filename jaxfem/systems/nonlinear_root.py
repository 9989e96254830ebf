"""The root of a nonlinear residual, which may be the derivative of an energy."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfem.core import (
    Flag,
    Room,
    compiled,
    concrete,
    is_traced,
    nan_unless,
    stop_gradient,
    whole_number,
)
from jaxfem.forms import Integral
from jaxfem.linalg import AnySolver, Info, Status, Traits, amended
from jaxfem.spaces import Values
from jaxfem.systems.active_set import ActiveSet
from jaxfem.systems.bounds import Bounds
from jaxfem.systems.constraints import Constraints, Functions
from jaxfem.systems.descent import descend
from jaxfem.systems.dofmap import with_more_nodes
from jaxfem.systems.failure import Outcome, all_fixed, describe, input_faults, status_of
from jaxfem.systems.fallback import with_fallback
from jaxfem.systems.newton import Newton, tilts
from jaxfem.systems.nullspace import NullVectors
from jaxfem.systems.problem import Problem
from jaxfem.systems.sharing import LITTLE_NUMBERS, padded_problem, trimmed_values


class _Given(NamedTuple):
    guess: Values
    newton: Newton
    energy: list[Integral] | None
    active_set: ActiveSet | None

    def padded(self, room: Room) -> "_Given":
        newton = self.newton.padded(room)
        energy, active_set = room.fill(self.energy), room.fill(self.active_set)
        return _Given(with_more_nodes(self.guess, room), newton, energy, active_set)


def solve_by_newton(
    integrals: list[Integral],
    constraints: Constraints,
    guess: Values,
    maxiter: int,
    solver: AnySolver | None,
    nullspace: NullVectors = (),
    energy: list[Integral] | None = None,
    bounds: Bounds | None = None,
    valid: Flag = np.True_,
) -> Outcome[Functions]:
    """Only an energy can have `bounds`. `valid` is the caller's own verdict on the input."""
    steps, g = np.int32(whole_number(maxiter, "maxiter", 1)), constraints.values()
    if constraints.structure.size:
        traits = Traits(symmetric=True if energy else None, altered=bounds is not None)
        problem = Problem.of(integrals, constraints, solver, traits, nullspace).fixing(g)
        active_set = bounds and ActiveSet.of(bounds.in_bases(constraints.bases), constraints)
        given = _Given(guess, Newton(steps, tilts(constraints)), energy, active_set)

        def run(problem: Problem) -> tuple[Info, Values, Array]:
            info, values, share = _root(*padded_problem(problem, given), valid)
            return info, trimmed_values(values, problem.dofmap), share

        info, values, share = with_fallback(run, problem, constraints)
    else:
        (values, info), share = all_fixed(g, valid), jnp.ones(())
    if is_traced(bounds):  # Only those that are touched have a share in the values.
        values = nan_unless(values, info.converged, inputs=bounds)

    def explain() -> str:
        message, reached = describe(info, integrals, constraints), concrete(share)
        if status_of(info) == Status.DIVERGED and reached and reached < 1:
            message += (
                f" In small steps from the guess, it found solutions up to "
                f"{min(float(reached), 0.999):.1%} of the load and Dirichlet values. If more steps "
                "get no further, that is a limit load."
            )
        if bounds is not None and status_of(info) in (Status.SINGULAR, Status.DIVERGED):
            message += " Check also that the energy has a minimum within the bounds."
        elif status_of(info) == Status.SINGULAR:
            message += " If the body is held, it is the tangent at the guess: start from another."
        return message

    result = constraints.outward(values)
    if bounds is not None and any(constraints.bases):  # The change of basis rounds.
        nodal = stop_gradient(result)
        result = jax.tree.map(
            lambda x, y, z: z + (x - y), result, nodal, stop_gradient(bounds).clip(nodal)
        )
    return Outcome(constraints.as_given(result), info, explain)


@functools.partial(compiled, small=LITTLE_NUMBERS)
def _root(problem: Problem, given: _Given, valid: Flag) -> tuple[Info, Values, Array]:
    guess, newton, energy, active_set = given
    guess, energy = stop_gradient((nan_unless(guess, valid), energy))
    if problem.nullspace is not None:
        problem = problem.bordered(stop_gradient(problem.residual).jacobian(guess))
    fixed, prepared = stop_gradient(problem), None
    if energy is None:
        u, info, share = newton.root(fixed, guess)
    else:
        found = descend(fixed, guess, newton, energy, stop_gradient(active_set))
        u, info, share = found.root
        if active_set is not None and found.contact is not None:
            problem = active_set.held(problem, found.contact)
        else:  # XLA drops this if it is not used.
            prepared = fixed.prepare(u, found.hessian)
    x = problem.dofmap.restrict(u)
    info = amended(fixed.judged(x, info, prepared), *input_faults(valid))
    return info, problem.solution(x, info.converged, prepared), share
