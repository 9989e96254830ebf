"""A minimum of an energy. Newton's method also stops at saddle points, which this leaves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfem.core import largest, while_loop
from jaxfem.forms import Integral, integrate_all
from jaxfem.linalg import LevelEntries, Status, amended, negative_curvature
from jaxfem.spaces import Values
from jaxfem.systems.active_set import ActiveSet, Contact
from jaxfem.systems.newton import Newton, Root
from jaxfem.systems.problem import Problem

_ESCAPES = 10


class Minimum(NamedTuple):
    root: Root
    contact: Contact | None
    hessian: LevelEntries  # Of the values that no bound pushes.


class _Descent(NamedTuple):
    attempts: Array | int
    guess: Values
    found: Minimum
    at_saddle: Array


def descend(
    problem: Problem,
    guess: Values,
    newton: Newton,
    integrals: list[Integral],
    active_set: ActiveSet | None,
) -> Minimum:
    """From a saddle point, step off downhill and go on."""

    def energy(u: Values) -> Array:
        return integrate_all(integrals, [u])

    @jax.jit
    def stationary(guess: Values) -> tuple[Minimum, Values, Array]:
        """A stationary point, a direction, and whether the energy curves down in it."""
        contact, free = None, problem
        if active_set is None:
            root = newton.root(problem, guess, energy)
        else:
            root, contact = active_set.root(newton, problem, guess, energy)
            free = active_set.held(problem, active_set.pressed(problem, contact, root.u))
        hessian = free.residual.jacobian(root.u)
        d, saddle = negative_curvature(free.solver.matrix(hessian)[0].ell, root.info.converged)
        return Minimum(root, contact, hessian), free.dofmap.change(d / jnp.abs(d).max()), saddle

    def attempt(last: _Descent) -> _Descent:
        found, d, saddle = stationary(last.guess)
        u = found.root.u
        info = found.root.info._replace(work=last.found.root.info.work.then(found.root.info.work))
        longest, level = jnp.maximum(largest(problem.dofmap.join(u)), problem.extent), energy(u)

        def moved(length: Array) -> Values:
            new = jax.tree.map(lambda u, d: u + length * d, u, d)
            return new if active_set is None else active_set.bounds.clip(new)

        def too_far(length: Array) -> Array:
            return saddle & ~(energy(moved(length)) < level) & (jnp.abs(length) > 1e-9 * longest)

        # A bound may block either way, so the lengths change sign where there are any.
        shrink = 2 if active_set is None else -(2**0.5)
        length = while_loop(too_far, lambda length: length / shrink, longest + 0 * level)
        found = found._replace(root=found.root._replace(info=info))
        escapes = saddle & (jnp.abs(length) > 1e-9 * longest)
        return _Descent(last.attempts + 1, moved(length), found, escapes)

    zeros = jax.tree.map(jnp.zeros_like, stationary.eval_shape(guess)[0])
    start = _Descent(attempts=0, guess=guess, found=zeros, at_saddle=jnp.array(True))
    end = while_loop(lambda last: last.at_saddle & (last.attempts < _ESCAPES), attempt, start)
    root = end.found.root
    return end.found._replace(
        root=root._replace(info=amended(root.info, (end.at_saddle, Status.DIVERGED)))
    )
