"""What every run through time has: its start, its Dirichlet values, and what is observed."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfem.core import (
    AnyArray,
    Flag,
    Room,
    Staged,
    as_float,
    compiled,
    concrete,
    epsilon,
    nan_unless,
    stage,
    tabulated,
    with_rate,
)
from jaxfem.linalg import Info, Status
from jaxfem.spaces import Values
from jaxfem.systems.constraints import Constraints
from jaxfem.systems.dofmap import with_more_nodes
from jaxfem.systems.failure import input_faults

_STEPS_TO_AN_ASSEMBLY = 8  # That cost about as much as setting a matrix up.


class Run(NamedTuple):
    times: Float[AnyArray, " time"]
    u0: Values
    v0: list[Values]  # Empty if the equation is of first order.
    g: Staged[Values]  # Of the time.
    fixed: tuple[Bool[AnyArray, "node ..."], ...]
    observe: Staged[PyTree]  # Of u, and of its velocity if there is a `v0`.

    @staticmethod
    def of(
        constraints: Constraints,
        times: AnyArray,
        start: Sequence[Values],
        observe: Callable[..., PyTree],
    ) -> "Run":
        """`start` is u and perhaps its velocity, and `observe` takes the same."""
        u0, *v0 = start
        g, seen = stage(constraints.values, as_float(0, "t")), stage(observe, *start)
        return Run(times, u0, v0, g, constraints.order.inward(constraints.fixed), seen)

    def padded(self, room: Room) -> "Run":
        """It observes whole states, since a user's `observe` is a program for the true mesh."""
        u0, *v0 = (with_more_nodes(x, room) for x in (self.u0, *self.v0))
        times = self.times if 0 in self.g.program.live else np.zeros(1, self.times.dtype)
        g = tabulated(self.g, times, lambda g: with_more_nodes(g, room, axis=1), rates=bool(v0))
        fixed, states = with_more_nodes(self.fixed, room, True), stage(lambda *x: x, u0, *v0)
        return Run(self.times, u0, v0, g, fixed, states)

    @property
    def assemblies(self) -> float:
        """That its steps cost, roughly."""
        return max(len(self.times) / _STEPS_TO_AN_ASSEMBLY, 1)

    @compiled
    def observed(self, states: tuple[Values, ...], converged: Array) -> PyTree:
        """From the padded states at all times."""
        trimmed = jax.tree.map(lambda x, like: x[:, : len(like)], states, (self.u0, *self.v0))
        return nan_unless(lax.map(lambda state: self.observe(*state), trimmed), converged)

    def started(self) -> "Run":
        """With the Dirichlet values in its start, which the first step would take for a jump."""
        given = self.given(jnp.asarray(self.times[0]))
        u0, *v0 = (
            jax.tree.map(jnp.where, self.fixed, *own) for own in zip(given, [self.u0, *self.v0])
        )
        return self._replace(u0=u0, v0=v0)

    def faults(self) -> list[tuple[Flag, Status]]:
        return input_faults((jnp.diff(self.times) > 0).all(), self.u0, *self.v0, (self.times,))

    def given(self, t: Array) -> list[Values]:
        """The Dirichlet values and, if there is a velocity, their rates."""
        return with_rate(self.g, t) if self.v0 else [self.g(t)]

    def first(self) -> PyTree:
        """What is observed at the start, with a leading axis."""
        return jax.tree.map(lambda x: jnp.asarray(x)[None], self.observe(self.u0, *self.v0))

    def stacked(self, later: PyTree, info: Info) -> PyTree:
        whole = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self.first(), later)
        return nan_unless(whole, info.converged)

    def lengths(self) -> Float[Array, " step"]:
        """Steps that differ only by the rounding of the times are made equal."""
        steps = jnp.diff(self.times)
        same = jnp.abs(steps - steps.mean()) <= 4 * epsilon() * jnp.abs(self.times).max()
        even = lax.stop_gradient(steps.mean()) + (steps - lax.stop_gradient(steps))
        return jnp.where(same.all(), even, steps)

    def has_equal_steps(self) -> bool:
        """Whether that is known now."""
        known = concrete(self.times)
        if known is None or len(known) < 2:
            return False
        return bool(np.ptp(np.diff(known)) <= 2 * epsilon() * np.abs(known).max())
