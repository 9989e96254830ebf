"""Time-dependent problems: m(du/dt, v) + F(u, v) = 0 for all v."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from jaxfem.core import (
    KEEP,
    Staged,
    as_float,
    as_tuple,
    checkpointed_scan,
    compiled,
    concrete,
    epsilon,
    float_dtype,
    nan_unless,
    nested_like,
    stage,
    stop_gradient,
    total,
    vary_alike,
)
from jaxfem.forms import Form, Values
from jaxfem.linalg import Affine, Entries, Info, Prepared, Solver, amended, outcome
from jaxfem.problems.linear import bilinear_terms
from jaxfem.problems.nonlinear import MAXITER, residual_terms
from jaxfem.systems import Equations, Problem, Setup, conclude, input_faults, newton_root

SCHEMES = ("backward_euler", "crank_nicolson", "bdf2")


def solve_transient(
    m: Form,
    F: Form,
    u0: Any,
    times: Any,
    *,
    dirichlet: Any = None,
    nullspace: Sequence[Any] = (),
    scheme: str = "bdf2",
    observe: Callable[[Any], Any] | None = None,
    solver: Solver | None = None,
    full_output: bool = False,
) -> Any:
    """Step from `u0` through `times`, and stack `observe(u)` over them, the first included.

    `scheme` is "backward_euler", "crank_nicolson" or "bdf2", and the steps may be uneven.
    Integrands and callables that name `t` get the time. By default `u.values` is observed.
    """
    if (name := str(scheme).lower().replace("-", "_").replace(" ", "_")) not in SCHEMES:
        raise ValueError(f"scheme must be one of {', '.join(SCHEMES)}, but is {scheme!r}.")
    times = _checked_times(times)
    setup, start = Setup.around(u0, dirichlet, "u0")
    inertia = bilinear_terms(m, setup, "m", timed=True)
    forces = residual_terms(F, setup, "F", timed=True)
    shapes = [V.shape for V in as_tuple(setup.spaces)]
    linear = all(term.dependence(-2).highest <= 1 for term in forces)
    constant = linear and not any(term.jacobian_uses_time(shapes) for term in inertia + forces)

    observed = lambda u: observe(setup.functions(u)) if observe else nested_like(setup.spaces, u)
    boundary = stage(setup.dirichlet.values, as_float(0, "t"))
    problem = None
    if setup.system.size:
        plan = setup.solver(solver)
        equations = [setup.equations(terms, plan) for terms in (inertia, forces)]
        problem = setup.problem(equations, plan, None, nullspace, linear)
    result, info, failed = _march(
        problem, boundary, stage(observed, start), start, times, name, linear, constant
    )

    def explain(info: Info) -> str:
        cause = setup.describe(info, inertia + forces)
        return f"in the step to t = {concrete(failed):.6g}, {cause}"

    return conclude(result, info, full_output, explain)


def _checked_times(given: Any) -> Float[Array, " time"]:
    times = as_float(given, "times")
    if times.ndim != 1 or not len(times):
        raise ValueError(f"times must be a list of one or more times, but has shape {times.shape}.")
    known = concrete(times)
    if known is not None and not (np.isfinite(known).all() and (np.diff(known) > 0).all()):
        raise ValueError("times must be finite and strictly increasing.")
    return times


class _Past(NamedTuple):
    u: Values
    older: Values  # Empty unless the scheme needs it.
    # In float32, the residual that rounding u has left. The next step makes up for it, or changes
    # under half of u's last digit would never add up.
    owed: Values
    weight: Float[Array, ""]  # Of the step that left it.


class Step(NamedTuple):
    """The equations of one step: m(weight (u − last − drift), v) + theta F(u, v) + known = 0."""

    m: Equations
    F: Equations
    weight: Float[Array, ""]
    last: Values
    drift: Values  # Kept apart, since adding it to `last` may round it away.
    theta: float
    known: Values | None

    @property
    def points(self) -> Array:
        return self.m.points

    def residual(self, u: Values) -> Values:
        rate = jax.tree.map(lambda u, a, b: self.weight * (u - a - b), u, self.last, self.drift)
        r = jax.tree.map(lambda m, F: m + self.theta * F, self.m.residual(rate), self.F.residual(u))
        return r if self.known is None else jax.tree.map(jnp.add, r, self.known)

    def jacobian(self, u: Values | None) -> list[Entries]:
        return self.combine(self.m.jacobian(None), self.F.jacobian(u))

    def combine(self, M: list[Entries], K: list[Entries]) -> list[Entries]:
        return [self.weight * m + self.theta * k for m, k in zip(M, K)]


def _coefficients(times: Array, scheme: str) -> tuple[Array, Array]:
    """For each step, the rate's weight and the share of the last change that is its drift."""
    steps = jnp.diff(times)
    # Steps that differ only by the rounding of the times are made equal, to share one matrix.
    same = jnp.abs(steps - steps.mean()) <= 4 * epsilon() * jnp.abs(times).max()
    steps = jnp.where(
        same.all(), lax.stop_gradient(steps.mean()) + (steps - lax.stop_gradient(steps)), steps
    )
    if scheme != "bdf2":
        return 1 / steps, 0 * steps
    ratio = jnp.concatenate([jnp.zeros(1), steps[1:] / steps[:-1]])  # The first step is Euler's.
    return (1 + 2 * ratio) / (1 + ratio) / steps, ratio**2 / (1 + 2 * ratio)


@compiled
def _march(
    problem: Problem | None,
    boundary: Staged,
    observe: Staged,
    u0: Values,
    times: Array,
    scheme: str,
    linear: bool,
    constant: bool,
) -> tuple[Any, Info, Array]:
    first = jax.tree.map(lambda value: jnp.asarray(value)[None], observe(u0))
    faults = input_faults((jnp.diff(times) > 0).all(), u0, (times,))
    if len(times) == 1:
        info = outcome(jnp.zeros(()), *faults)
        return _nan_floats_unless(first, info.converged), info, times[0]
    weights, reaches = _coefficients(times, scheme)
    theta = 0.5 if scheme == "crank_nicolson" else 1.0
    advance = problem and _stepper(problem, u0, times[0], weights, theta, linear, constant)

    def step(past: _Past, data: tuple[Array, ...]) -> Any:
        t0, t1, weight, reach = data
        drift = jax.tree.map(lambda u, old: reach * (u - old), past.u, past.older or past.u)
        new, owed, info = boundary(t1), past.owed, outcome(jnp.zeros(()))
        if advance:
            new, owed, info = advance(past, drift, weight, t0, t1, new)
        return _Past(new, past.older and past.u, owed, weight), (observe(new), info)

    nothing = () if float_dtype() == np.float64 else jax.tree.map(jnp.zeros_like, u0)
    start = vary_alike(_Past(u0, u0 if scheme == "bdf2" else (), nothing, weights[0]), times)
    later, infos = checkpointed_scan(step, start, (times[:-1], times[1:], weights, reaches))
    failed = jnp.argmin(infos.converged)
    residual = jnp.where(infos.converged.all(), infos.residual.max(), infos.residual[failed])
    info = amended(Info(infos.converged[failed], residual, infos.status[failed]), *faults)
    stacked = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, later)
    return _nan_floats_unless(stacked, info.converged), info, times[failed + 1]


def _nan_floats_unless(tree: Any, ok: Array) -> Any:
    return jax.tree.map(
        lambda x: nan_unless(x, ok) if jnp.issubdtype(x.dtype, jnp.inexact) else x, tree
    )


def _stepper(
    problem: Problem,
    u0: Values,
    t0: Array,
    weights: Array,
    theta: float,
    linear: bool,
    constant: bool,
) -> Callable[..., tuple[Values, Values, Info]]:
    """A function that takes one step, with whatever all steps share set up once."""
    m, F = problem.equations
    initial = stop_gradient(Step(m.at(t0), F.at(t0), weights[0], u0, u0, theta, None))
    if constant or problem.nullspace is not None:
        M, K = initial.m.jacobian(None), initial.F.jacobian(initial.last)
        problem = problem.bordered(initial.combine(M, K)[0])
    frozen, weights = stop_gradient((problem, weights))

    @jax.jit
    def prepare(weight: Array) -> Prepared:
        step = initial._replace(weight=weight)
        return frozen._replace(equations=step).prepare(None, step.combine(M, K))

    # Most runs have one weight throughout, but for the first step of BDF2.
    usual = jnp.sort(weights)[len(weights) // 2]
    shared = prepare(usual) if constant else None

    def advance(past: _Past, drift: Values, weight: Array, t0: Array, t1: Array, g: Values) -> Any:
        loads = []
        if theta < 1:
            loads.append(jax.tree.map(lambda r: (1 - theta) * r, F.at(t0).residual(past.u)))
        if past.owed:
            share = lax.stop_gradient(jnp.minimum(weight / past.weight, 1))
            loads.append(jax.tree.map(lambda r: share * r, past.owed))
        forms = m.at(t0 + theta * (t1 - t0)), F.at(t1)
        equations = Step(*forms, weight, past.u, drift, theta, total(loads) if loads else None)
        current = problem._replace(equations=equations, boundary=g)
        fixed, u, weight = stop_gradient((current, past.u, weight))
        prepared: Prepared | None = None
        if constant:
            prepared = lax.cond(weight == usual, lambda: shared, lambda: prepare(weight))
        elif linear:
            prepared = fixed.prepare(None)
        known = jnp.maximum(*map(fixed.unknowns.sizes, (u, fixed.boundary)))
        if prepared is None:
            x, info, _ = newton_root(fixed, u, jnp.int32(MAXITER), known=known)
        else:
            x = fixed.unknowns.restrict(u)
            posed = Affine(
                lambda x: -fixed.residual(x),
                fixed.action(None),
                x,
                known,
                jnp.zeros_like(x),
                np.False_,
            )
            x, info, _ = fixed.solver.solve(prepared, posed)
        info = amended(
            fixed.checked(x, info, prepared), *input_faults(jnp.array(True), fixed.boundary)
        )
        x, converged = (checkpoint_name(value, KEEP) for value in (x, info.converged))
        owed = past.owed and fixed.unknowns.extend(fixed.residual(x))
        return current.solution(x, info._replace(converged=converged), prepared), owed, info

    return advance
