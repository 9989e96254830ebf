"""A minimum within bounds: Newton's method, while the set of values that lie on them changes.

A value joins the set where it crosses a bound, and leaves where the bound would have to pull. That
is exact, but moves the set's edge by one layer of nodes in a step. So unless the first set is about
right, a `Barrier` finds a better one, in a number of steps that hardly depends on the mesh.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfem.core import (
    AnyArray,
    Room,
    all_true,
    choose,
    epsilon,
    float_dtype,
    largest,
    norm,
    safe_divide,
    total,
    vary_alike,
    while_loop,
)
from jaxfem.linalg import Status, amended, first_fault
from jaxfem.mesh import topology_of
from jaxfem.spaces import Values
from jaxfem.systems.barrier import Barrier, Sided, sided
from jaxfem.systems.bounds import Bounds
from jaxfem.systems.constraints import Constraints
from jaxfem.systems.damping import Energy
from jaxfem.systems.dofmap import with_more_nodes
from jaxfem.systems.holding import Holder
from jaxfem.systems.newton import Newton, Root
from jaxfem.systems.problem import Problem

_WARM = 3  # Rigid rounds that come first if the guess may be the solution of a nearby problem.
_FEWEST, _MOST = 6, 20  # Rounds of the barrier.
_CAREFUL = 6  # After as many more, every other round lets no value leave while some join.

# For each space, which values are held at their lower bound, and which at their upper.
Contact = tuple[Bool[Array, "2 node ..."], ...]


class _Round(NamedTuple):
    root: Root
    solved: Contact  # The set that `root` belongs to.
    contact: Contact  # The next.
    barriers: tuple[Barrier, ...]
    turn: Array  # Negative before the barrier, and from `_MOST` on after it.
    hasty: Array  # Whether one step will do, since the set is not settled.
    exact: Array  # Whether it converged, and `contact` mends all that is wrong with it.
    done: Array

    @property
    def is_soft(self) -> Array:
        return (self.turn >= 0) & (self.turn < _MOST)


class ActiveSet(NamedTuple):
    bounds: Bounds
    holder: Holder
    edge: Float[np.ndarray, ""]  # The power of a set's size that is about the size of its edge.

    @staticmethod
    def of(bounds: Bounds, constraints: Constraints) -> "ActiveSet":
        # A Dirichlet value has been checked against its bounds, and needs no others.
        lower, upper = (
            tuple(jnp.where(fixed, none, x) for fixed, x in zip(constraints.fixed, side))
            for side, none in zip(bounds, (-np.inf, np.inf))
        )
        edge = np.asarray(1 - 1 / topology_of(constraints.parts[0].mesh).dim, float_dtype())
        return ActiveSet(Bounds(lower, upper), Holder.of(constraints.structure), edge)

    def padded(self, room: Room) -> "ActiveSet":
        (lower, upper), nodes = self.bounds, list(map(len, self.bounds.lower))
        bounds = Bounds(with_more_nodes(lower, room, -np.inf), with_more_nodes(upper, room, np.inf))
        holder = Holder([ends.padded(room, nodes) for ends in self.holder.ends])
        return ActiveSet(bounds, holder, self.edge)

    def held(self, problem: Problem, contact: Contact) -> Problem:
        """Its derivatives include those of the bounds."""
        targets = tuple(
            jnp.where(low, lower, jnp.where(high, upper, 0))
            for (low, high), lower, upper in zip(contact, *self.bounds)
        )
        return self.holder.rigidly(problem, tuple(own.any(0) for own in contact), targets)

    def pressed(self, problem: Problem, contact: Contact, u: Values) -> Contact:
        """The values that their bounds really push. The others may leave at no cost."""
        forces = problem.residual.unrestricted(u)
        return tuple(held & sided(r > 0, r < 0) for held, r in zip(contact, forces))

    def root(
        self, newton: Newton, problem: Problem, guess: Values, energy: Energy
    ) -> tuple[Root, Contact]:
        def advance(last: _Round) -> _Round:
            root = self._solve(newton, problem, energy, last)
            work = last.root.info.work.then(root.info.work)
            root = root._replace(info=root.info._replace(work=work))
            new = choose(
                last.is_soft,
                self._after_soft(last, root),
                self._after_rigid(problem, guess, load, last, root),
            )
            hopeless = (root.info.status == Status.NOT_FINITE) | (work.steps >= 2 * newton.maxiter)
            return new._replace(done=new.done | hopeless)

        gaps, r = self._gaps(guess), problem.residual.unrestricted(guess)
        touching, load = tuple(gap == 0 for gap in gaps), norm(problem.dofmap.join(r))
        contact = self._revised(touching, gaps, r, keep_all=jnp.array(False))
        warm, no = _any(touching) & ~self._is_crossed(guess), jnp.array(False)
        start = _Round(
            root=Root(guess, first_fault(jnp.zeros(())), share=jnp.zeros(())),
            solved=contact,
            contact=contact,
            barriers=tuple(Barrier(jnp.ones_like(gap), jnp.zeros_like(gap)) for gap in gaps),
            turn=jnp.where(warm, -_WARM, -1).astype(jnp.int32),
            hasty=~no,
            exact=no,
            done=no,
        )
        end = while_loop(lambda last: ~last.done, advance, vary_alike(start, problem))
        return end.root._replace(u=self.bounds.clip(end.root.u)), end.solved

    def _solve(self, newton: Newton, problem: Problem, energy: Energy, last: _Round) -> Root:
        """One round: a step if it is hasty, and otherwise steps until a value crosses a bound."""
        pulls = zip(*map(Barrier.springs, last.barriers, self._gaps(last.root.u)))
        stiffness, forces = (tuple(jnp.where(last.is_soft, x, 0) for x in own) for own in pulls)
        posed, springs = self.holder.softly(problem, stiffness, forces, at=last.root.u)
        posed = self.held(posed, tuple(held & ~last.is_soft for held in last.contact))
        return newton.root(
            posed,
            last.root.u,
            lambda u: energy(u) + springs.energy(u),
            until=lambda u: last.hasty | self._is_crossed(u),
        )

    def _after_soft(self, last: _Round, root: Root) -> _Round:
        """The barrier ends when its set changes by less than a layer."""
        barriers, contact = zip(*map(Barrier.after, last.barriers, self._gaps(root.u), root.u))
        changes = total(jnp.sum(new != old) for new, old in zip(contact, last.contact))
        layer = total(jnp.sum(own) for own in contact) ** self.edge
        settled = (last.turn + 1 >= _FEWEST) & (changes <= layer)
        return last._replace(
            root=_unless(root, jnp.array(False)),
            contact=contact,
            barriers=barriers,
            turn=jnp.where(settled, _MOST, last.turn + 1),
        )

    def _after_rigid(
        self, problem: Problem, guess: Values, load: Array, last: _Round, root: Root
    ) -> _Round:
        """`load` is the norm of the forces at the guess."""
        converged, early = root.info.converged, last.turn < 0
        # A body that only the bounds can hold is singular until the barrier has found where.
        loose = early & ~converged & (root.info.status != Status.DIVERGED)
        u = choose(loose, last.root.u, root.u)
        gaps, r = self._gaps(u), problem.residual.unrestricted(u)
        careful = (last.turn >= _MOST + _CAREFUL) & (last.turn % 2 == 0) & self._is_crossed(u)
        contact = self._revised(last.contact, gaps, r, keep_all=careful)
        changed = loose | _any(jax.tree.map(jnp.not_equal, contact, last.contact))
        still = last.exact & _barely_differ(u, last.root.u, problem.solver.rtol)
        found = converged & (~changed | still)

        moves = jax.tree.map(jnp.subtract, u, guess)
        forces = problem.dofmap.change(problem.dofmap.restrict(r))
        # With nothing held there are no forces yet, from which the barrier would take its size.
        turn = jnp.where(loose, 0, last.turn + (changed & (~early | _any(last.contact))))
        left = norm(self.held(problem, last.contact).dofmap.restrict(r))
        residual = safe_divide(left, jnp.maximum(load, norm(problem.dofmap.join(r))))
        return _Round(
            root=_unless(Root(u, root.info._replace(residual=residual), root.share), found),
            solved=last.contact,
            contact=contact,
            barriers=tuple(map(Barrier.start, gaps, moves, forces)),
            turn=turn,
            hasty=changed,
            exact=converged & ~careful & (turn != 0),
            done=found | (~converged & ~last.hasty & ~changed),
        )

    def _gaps(self, u: Values) -> tuple[Sided, ...]:
        return tuple(sided(x - lower, upper - x) for x, lower, upper in zip(u, *self.bounds))

    def _is_crossed(self, u: Values) -> Array:
        return _any([gap < 0 for gap in self._gaps(u)])

    def _revised(self, old: Contact, gaps: Sequence[Sided], r: Values, keep_all: Array) -> Contact:
        def of_space(held: Array, gap: Sided, r: AnyArray) -> Array:
            pinned = (gap == 0).all(0, keepdims=True)
            return (gap < 0) | (held & (sided(r >= 0, r <= 0) | pinned | keep_all))

        return tuple(map(of_space, old, gaps, r))


def _unless(root: Root, found: Array) -> Root:
    """A root for the wrong set is none."""
    return root._replace(info=amended(root.info, (root.info.converged & ~found, Status.DIVERGED)))


def _any(masks: Sequence[Array]) -> Bool[Array, ""]:
    return ~jnp.array([all_true(~mask) for mask in masks]).all()


def _barely_differ(u: Values, other: Values, rtol: AnyArray) -> Bool[Array, ""]:
    """So it is where rounding alone decides whether a value touches its bound."""
    close = [
        largest(x - y) <= rtol * jnp.ptp(x) + 4 * epsilon() * largest(x) for x, y in zip(u, other)
    ]
    return jnp.array(close).all()
