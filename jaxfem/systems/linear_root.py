"""The root of a linear residual, and a matrix that is kept for many loads."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfem.core import Flag, compiled, is_complex, stop_gradient, vary_alike
from jaxfem.forms import Integral
from jaxfem.linalg import Affine, AnySolver, Border, Info, Prepared, Traits, amended
from jaxfem.spaces import Values
from jaxfem.systems.constraints import Constraints, Functions
from jaxfem.systems.failure import Outcome, all_fixed, describe, input_faults
from jaxfem.systems.fallback import with_fallback
from jaxfem.systems.imbalance import with_errors
from jaxfem.systems.nullspace import Nullspace, NullVectors
from jaxfem.systems.posing import any_complex
from jaxfem.systems.problem import Problem
from jaxfem.systems.residual import Addend, LoadTerm, Residual, as_load
from jaxfem.systems.sharing import LITTLE_NUMBERS, padded_problem, trimmed_values

_MANY = 100  # The solves that a kept matrix is expected to serve.


def solve_linear(
    terms: Sequence[Addend],
    constraints: Constraints,
    solver: AnySolver | None,
    traits: Traits,
    nullspace: NullVectors = (),
    valid: Flag = np.True_,
    balanced: bool = False,
) -> Outcome[Functions]:
    """`valid` is the caller's own verdict on the input, which may have found it `balanced`."""
    g = constraints.values()

    def run(problem: Problem) -> tuple[Info, Values]:
        padded, _ = padded_problem(problem, ())
        info, values = _root(padded, None, valid, balanced)
        return info, trimmed_values(values, problem.dofmap)

    if constraints.structure.size:
        problem = Problem.of(terms, constraints, solver, traits, nullspace).fixing(g)
        info, values = with_fallback(run, problem, constraints)
    else:
        values, info = all_fixed(g, valid)
    return _outcome(values, info, terms, constraints)


class Kept(NamedTuple):
    """A matrix that is ready for solves."""

    problem: Problem
    prepared: Prepared

    @staticmethod
    def of(
        terms: Sequence[Addend],
        constraints: Constraints,
        solver: AnySolver | None,
        nullspace: NullVectors,
    ) -> "Kept | None":
        """None if there are no unknowns."""
        if not constraints.structure.size:
            return None
        problem = Problem.of(terms, constraints, solver, Traits(solves=_MANY), nullspace)
        space, border, prepared = _prepare(problem)
        return Kept(
            Problem(problem.residual._replace(border=border), problem.solver, space), prepared
        )


def solve_kept(
    kept: Kept | None, loads: Sequence[LoadTerm], constraints: Constraints, g: Values
) -> Outcome[Functions]:
    """With a real matrix, the two parts of a complex load are solved for in turn."""
    if not (any_complex(loads) or is_complex(g)):
        return _outcome(*_kept_root(kept, loads, g, constraints), loads, constraints)
    parts = [load.parts() for load in loads]
    (real, first), (imaginary, second) = (
        _kept_root(kept, [own[k] for own in parts if own[k:]], tuple(map(part, g)), constraints)
        for k, part in enumerate((jnp.real, jnp.imag))
    )
    info = amended(second, (~first.converged, first.status))._replace(
        residual=jnp.maximum(first.residual, second.residual), work=first.work.then(second.work)
    )
    return _outcome(tuple(map(lax.complex, real, imaginary)), info, loads, constraints)


def _kept_root(
    kept: Kept | None, loads: Sequence[LoadTerm], g: Values, constraints: Constraints
) -> tuple[Values, Info]:
    if kept is None:
        return all_fixed(g, np.True_)
    (problem, prepared), given = kept, list(map(as_load, loads))
    given = given if problem.nullspace is None else with_errors(given, constraints.parts[0].mesh)
    summands = [*problem.residual.summands, *given]
    problem = problem._replace(residual=problem.residual._replace(summands=summands))

    def run(own: Problem) -> tuple[Info, Values]:
        return _root(
            own, prepared if own.solver.plan is problem.solver.plan else None, np.True_, False
        )

    info, values = with_fallback(run, problem.fixing(g), constraints)
    return values, info


def _outcome(
    values: Values, info: Info, terms: Sequence[Addend], constraints: Constraints
) -> Outcome[Functions]:
    integrals = [term for term in terms if isinstance(term, Integral)]
    return Outcome(
        constraints.functions(values), info, lambda: describe(info, integrals, constraints)
    )


def _prepared(problem: Problem) -> tuple[Problem, Prepared]:
    jacobian = stop_gradient(problem.residual).jacobian(None)
    problem = problem.bordered(jacobian)
    return problem, stop_gradient(problem).prepare(None, jacobian)


@compiled
def _prepare(problem: Problem) -> tuple[Nullspace | None, Border | None, Prepared]:
    """Only arrays can leave a compiled function."""
    problem, prepared = _prepared(problem)
    return problem.nullspace, problem.residual.border, prepared


@functools.partial(compiled, small=LITTLE_NUMBERS)
def _root(
    problem: Problem, prepared: Prepared | None, valid: Flag, balanced: bool
) -> tuple[Info, Values]:
    if prepared is None:
        problem, prepared = _prepared(problem)
    fixed, prepared = stop_gradient((problem, prepared))
    x, info, _ = fixed.solver.solve(prepared, _affine(fixed.residual, valid))
    info = amended(fixed.judged(x, info, prepared, balanced), *input_faults(valid, fixed.dofmap.g))
    return info, problem.solution(x, info.converged, prepared)


def _affine(residual: Residual, valid: Flag) -> Affine:
    """L(v) − a(u, v). L is assembled once, and is all there is at the start if u is then zero."""
    dofmap, loads, rest = residual.dofmap, residual.only(loads=True), residual.only(loads=False)
    load = jnp.zeros(len(dofmap.fields.labels))
    if loads.summands:
        load = -dofmap.restrict(loads.unrestricted(dofmap.g))
    load = vary_alike(jnp.where(valid, load, jnp.nan), residual)
    return Affine(rest.action(None), load, known=dofmap.sizes(dofmap.g), forces=rest.__call__)
