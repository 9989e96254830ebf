"""The parts of a Newton step, on arctan(u) = 0: from |u| > 1.39 plain steps diverge."""

import jax
import jax.numpy as jnp
import numpy as np
from helpers import assert_allclose

import jaxfem as fem
from jaxfem.forms import bind_weak
from jaxfem.linalg import Traits
from jaxfem.systems import Constraints
from jaxfem.systems.damping import Aim, find_direction, has_converged, land, line_search
from jaxfem.systems.problem import Problem

V = fem.FunctionSpace(fem.interval(2))
ROOT = 5.0


@jax.jit
def parts(error):
    """From a constant that is `error` away from the root."""
    constraints, yes, no = Constraints(V, None), jnp.array(True), jnp.array(False)
    F = fem.dx(lambda u, v: jnp.arctan(u.value - ROOT) * v.value)
    problem = Problem.of(bind_weak(F, "F", V, "residual"), constraints, None, Traits())
    aim = Aim(problem.fixing(constraints.values()), None, jnp.zeros(3), jnp.zeros(1), 1e-10)
    u = (jnp.full(3, ROOT + error),)
    direction = find_direction(aim, u, nudge=u, nudged=no)
    verdict = has_converged(aim, direction, land(aim, direction, jnp.ones(()), yes), better=yes)
    return direction.d, line_search(aim, direction, yes, no, no), verdict.converged


def test_the_direction_is_newtons():
    assert_allclose(parts(3.0)[0], -10 * np.arctan(3))


def test_the_line_search_halves_until_the_next_correction_shrinks():
    assert parts(0.5)[1].length == 1
    trial = parts(3.0)[1]
    assert trial.accepted and trial.length == 0.25 and not trial.converged
    assert_allclose(trial.u[0], ROOT + 3 - 2.5 * np.arctan(3))


def test_it_has_converged_only_when_the_error_after_the_step_is_small():
    """That error is two thirds of the cube of the one before. A constant must be exact."""
    assert not parts(1e-3)[2]
    assert parts(1e-5)[2]
