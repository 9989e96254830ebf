"""A form's vector for every value of its spaces, in the user's order, at little cost for each use.

Terms whose matrix never changes are assembled once, and so are the profiles of loads.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfem.core import Room, settled, total, vary_alike
from jaxfem.forms import (
    Input,
    Integral,
    Separated,
    Slots,
    entry_slots,
    is_symmetric,
    linked_patches,
    links_of,
    with_facets,
)
from jaxfem.linalg import Pattern, Stencil, StencilPlan, couplings, symmetric_product
from jaxfem.spaces import FunctionSpace, Values, numbering_of, value_shape
from jaxfem.systems.dofmap import padded_shapes


class _Pair(NamedTuple):
    """The plan for the matrix from the nodes of one space to those of another."""

    test: int
    trial: int
    plan: StencilPlan
    targets: list[Slots]  # For each integral.

    @staticmethod
    def of(
        test: int, trial: int, spaces: Sequence[FunctionSpace], integrals: list[Integral]
    ) -> "_Pair":
        rows, columns = numbering_of(spaces[test]), numbering_of(spaces[trial])
        tables = rows.cell_nodes, columns.cell_nodes
        facets = linked_patches(links_of(integrals), test, trial)

        def build() -> Pattern:
            ours, theirs = (with_facets(own, facets) for own in tables)
            return couplings(ours, theirs, (rows.count, columns.count))

        pattern = rows.cache.get(("nodal pattern", columns.digest, facets), build)
        plan = pattern.cache.get("stencil", lambda: StencilPlan.of(pattern, rows == columns))
        targets = [entry_slots(tables[:1], tables[1:], pattern, i.region) for i in integrals]
        return _Pair(test, trial, plan, targets)

    def padded(self, room: Room) -> "_Pair":
        return _Pair(self.test, self.trial, self.plan.padded(room), room.fill(self.targets))


class Stored(NamedTuple):
    stencils: list[Stencil]  # For each pair.
    load: Values | None
    profiles: list[Values]  # For each separated load, with a leading axis for its factors.


class Forces(NamedTuple):
    constant: list[Integral]  # Affine in the field, with a matrix that does not use the time.
    varying: list[Integral]  # The others that use the field.
    steady_loads: list[Integral]  # These and the next two are taken where the field is zero.
    timed_loads: list[Integral]
    separated: list[Separated]
    pairs: list[_Pair]
    symmetric: bool  # Whether the matrix of the constant terms is.
    is_symmetric: bool  # And whether the whole tangent is.
    shapes: tuple[tuple[int, ...], ...]
    assembled: Stored = Stored([], None, [])

    @staticmethod
    def of(integrals: list[Integral], spaces: Sequence[FunctionSpace]) -> "Forces":
        constant, varying, loads = [], [], []
        for integral in integrals:
            kernel = integral.kernel
            if not kernel.uses(lambda input: input.field == -2):
                loads.append(integral)
            elif kernel.is_affine_in(-2) and not integral.jacobian_uses_time():
                constant.append(integral)
                if kernel.degree_in(lambda input: input.field == -2).lowest == 0:
                    loads.append(integral)
            else:
                varying.append(integral)
        timed = [load for load in loads if load.uses_time]
        # On facets or points, an integral costs less than a pass over a whole vector.
        separated = [Separated.of(load) if load.region.sides is None else None for load in timed]
        every = itertools.product(range(len(spaces) * bool(constant)), repeat=2)
        return Forces(
            constant,
            varying,
            steady_loads=[load for load in loads if not load.uses_time],
            timed_loads=[load for load, found in zip(timed, separated) if found is None],
            separated=list(filter(None, separated)),
            pairs=[_Pair.of(test, trial, spaces, constant) for test, trial in every],
            symmetric=(symmetric := is_symmetric(constant)),
            is_symmetric=is_symmetric(constant + varying) if varying else symmetric,
            shapes=tuple(map(value_shape, spaces)),
        )

    def padded(self, room: Room) -> "Forces":
        parts = "constant", "varying", "steady_loads", "timed_loads", "separated", "pairs"
        filled = {name: room.fill(getattr(self, name)) for name in parts}
        return self._replace(shapes=tuple(padded_shapes(self.shapes, room)[0]), **filled)

    def assemble(self, t: Array) -> Stored:
        parts = [self._separate(load, t) for load in self.separated]
        loads = [steady for steady, _ in parts]
        if self.steady_loads:
            loads.append(self._vector(self.steady_loads, self._zeros, t))
        stencils = self._stencils(t) if self.constant else []
        return Stored(stencils, total(loads) if loads else None, [own for _, own in parts])

    def _separate(self, load: Separated, t: Array) -> tuple[Values, Values]:
        """The load where its factors are zero, and the profile that goes with each."""

        def vector(factors: Array) -> Values:
            return self._vector([load.with_factors(factors, t)], self._zeros, t)

        units = vary_alike(jnp.eye(len(load.factors(t))), t)
        steady, profiles = lax.map(lambda unit: jax.jvp(vector, (0 * unit,), (unit,)), units)
        return tuple(x[0] for x in steady), profiles

    def _stencils(self, t: Array) -> list[Stencil]:
        def entries(k: int, integral: Integral) -> list[Array]:
            return integral.sum_matrices(
                [None, None],
                (-2, -1),
                (self.shapes, self.shapes),
                [pair.targets[k] for pair in self.pairs],
                lambda K: [K[pair.test][pair.trial] for pair in self.pairs],
            )

        blocks = total(entries(k, integral.at(t)) for k, integral in enumerate(self.constant))
        sums = [self._row_sums(space, t) for space in range(len(self.shapes))]
        return [p.plan.filled(K, sums[p.trial][p.test]) for p, K in zip(self.pairs, blocks)]

    def _row_sums(self, space: int, t: Array) -> Sequence[Float[Array, "c b row"] | None]:
        """From the form, in which a constant has no gradient at all."""

        def is_value(input: Input) -> bool:
            return (input.field, input.space, input.kind) == (-2, space, "value")

        if not any(integral.kernel.uses(is_value) for integral in self.constant):
            return [None] * len(self.shapes)
        nodes, *shape = self.shapes[space]

        def response(unit: Array) -> list[Array]:
            along = list(self._zeros)
            along[space] = jnp.tile(unit[None], (nodes, 1)).reshape(nodes, *shape)
            found = self._change(self.constant, self._zeros, tuple(along), t)
            return [jnp.reshape(y, (len(y), -1)).T for y in found]

        return lax.map(response, jnp.eye(math.prod(shape)))

    def __call__(self, u: Values, t: Array) -> Values:
        """In reverse mode, integrals are computed again and not stored."""
        terms = [] if self.assembled.load is None else [self.assembled.load]
        if self.constant:
            terms.append(self._product(u))
        if self.varying:
            terms.append(jax.checkpoint(functools.partial(self._vector, self.varying))(u, t))
        for load, profiles in zip(self.separated, self.assembled.profiles):
            terms += [tuple(a * x[k] for x in profiles) for k, a in enumerate(load.factors(t))]
        forces = total(terms) if terms else self._zeros
        return jax.checkpoint(self._loaded)(forces, t) if self.timed_loads else forces

    def _loaded(self, forces: Values, t: Array) -> Values:
        """In place, so that a load on a few points costs no pass over the whole vector."""
        for load in self.timed_loads:
            forces = load.at(t).sum_vectors([self._zeros, None], -1, self.shapes, forces)
        return forces

    def tangent(self, u: Values, t: Array, along: Values) -> Values:
        terms = [self._product(along)] if self.constant else [self._zeros]
        if self.varying:
            terms.append(self._change(self.varying, u, along, t))
        return total(terms)

    @property
    def _zeros(self) -> Values:
        return tuple(map(jnp.zeros, self.shapes))

    def _vector(self, integrals: list[Integral], u: Values, t: Array) -> Values:
        return total(i.at(t).sum_vectors([u, None], -1, self.shapes) for i in integrals)

    def _change(self, integrals: list[Integral], u: Values, along: Values, t: Array) -> Values:
        u, along = vary_alike((u, along))
        return jax.jvp(lambda u: self._vector(integrals, u, t), (u,), (along,))[1]

    def _product(self, u: Values) -> Values:
        if self.symmetric:  # The result is what the transposed product reads.
            return tuple(map(settled, symmetric_product(_multiply, self.assembled.stencils, u)))
        return _multiply(self.assembled.stencils, u, at_once=False)


def _multiply(stencils: list[Stencil], u: Values, at_once: bool) -> Values:
    stream = iter(stencils)
    return tuple(
        total(next(stream).product(x.reshape(len(x), -1), at_once) for x in u).reshape(y.shape)
        for y in u
    )
