"""What an error is measured against: each field's own size, in its own units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfem.core import AnyArray, epsilon, float_dtype, largest, padded, safe_divide, small, take
from jaxfem.linalg.ell import Ell, Vector

PerField = Float[Array, " field"]

_CANCELLED = 300  # What terms that cancel may leave in a field, in units of their last digit.


def rtol_or_default(rtol: float | None) -> Float[np.ndarray, ""]:
    """As an array, so that a new one compiles nothing."""
    default = 1e-10 if float_dtype() == np.float64 else 1e-5
    return np.asarray(rtol or default, float_dtype())


def error_goal(rtol: AnyArray) -> Array:
    """The relative error at which a solve with this residual tolerance stops refining."""
    return jnp.minimum(1000 * rtol, jnp.maximum(rtol, 1e-4))


def error_limit(rtol: AnyArray) -> Array:
    """The largest relative error that is accepted where rounding ends the refinement early."""
    return jnp.maximum(error_goal(rtol), 1e-6 if float_dtype() == np.float64 else 5e-4)


class Fields(NamedTuple):
    """Each component of each space is a field."""

    labels: Int[np.ndarray, " dof"]
    same_space: Bool[np.ndarray, "field field"]
    free: Bool[AnyArray, " dof"] | None = None  # If some are only there to fill a node's block.
    present: Bool[np.ndarray, " dof"] | None = None  # If some are padding, and belong to no field.
    # If some are global, with one value and so no offset: how many nodes lie across each field.
    across: Float[np.ndarray, " field"] | None = None

    @property
    def number(self) -> int:
        return len(self.same_space)

    def padded(self, length: int) -> "Fields":
        present = np.ones(len(self.labels), bool) if self.present is None else self.present
        return self._replace(
            labels=padded(self.labels, length),
            free=padded(present if self.free is None else self.free, length, fill=False),
            present=padded(present, length, fill=False),
        )

    @property
    def masks(self) -> Bool[Array, "field dof"]:
        masks = jnp.ones((1, len(self.labels)), bool)
        if self.number > 1:
            masks = self.labels[None] == jnp.arange(self.number, dtype=jnp.int32)[:, None]
        return masks if self.present is None else masks & self.present[None]

    def sizes(self, x: Vector) -> PerField:
        return largest(jnp.where(self.masks, x[None], 0), 1)

    def ranges(self, x: Vector) -> PerField:
        above, below = (jnp.where(self.masks, y[None], -jnp.inf).max(1) for y in (x, -x))
        ranges = jnp.maximum(above + below, 0)
        return ranges if self.across is None else jnp.where(self.across == 1, self.sizes(x), ranges)

    def spread(self, values: PerField) -> Vector:
        return take(values, self.labels)


class Yardstick(NamedTuple):
    """For one state, the sizes that errors are compared with."""

    size: PerField
    variation: PerField  # The size less any offset.
    foreign: PerField  # What the other spaces' terms in its equation amount to.

    def reaches(self, errors: PerField, goal: Array) -> Bool[Array, ""]:
        underflow = _CANCELLED * float(np.finfo(float_dtype()).tiny)
        rounding = epsilon() * (4 * self.size + 10 * self.foreign) + underflow
        return (errors <= goal * self.variation + rounding).all() & jnp.isfinite(self.size).all()

    def excess(self, errors: PerField, limit: Array) -> Array:
        """At most 1 if the errors are acceptable. A field that vanishes is left with rounding."""
        allowed = limit * self.size + _CANCELLED * epsilon() * self.foreign
        return largest(jnp.where(errors == 0, 0, errors / allowed))

    @property
    def natural(self) -> PerField:
        """A size that is not zero merely because the field's terms happen to cancel."""
        return self.size + self.foreign


class Balance(NamedTuple):
    """How strongly each field enters each equation of one matrix."""

    fields: Fields
    terms: Float[Array, "field dof"]  # |A| times each field's indicator.
    coupling: Float[Array, "field field"]  # The same, summed over the rows of each field.

    @staticmethod
    def of(A: Ell, fields: Fields) -> "Balance":
        masks, absolute = fields.masks, abs(A)
        if len(masks) == 1:
            terms = absolute.row_sums()[None]
        else:
            terms = jax.lax.map(absolute.__matmul__, masks.astype(float_dtype()))
        return Balance(fields, terms, jnp.where(masks[:, None], terms[None], 0).sum(2))

    @property
    def shares(self) -> Float[Array, "field field"]:
        """In the equation that sets each field, the coupling to every field over that to itself.

        A constraint's multiplier, such as a pressure, is set by the first equation that it enters.
        """
        index, coupling = np.arange(self.fields.number), self.coupling
        own_first = np.where(index[None] == index[:, None], -1, index[:, None])
        ranks = jnp.where(coupling > 0, own_first, len(index))
        chosen = (ranks == ranks.min(0, keepdims=True)) & (coupling > 0)
        equations = jnp.where(chosen[..., None], coupling[:, None], 0).sum(0)
        return safe_divide(equations, small.diagonal(equations)[:, None])

    def equation_sizes(self, yardstick: Yardstick) -> Vector:
        """The size of the terms in each equation, for fields scaled so that the largest is one."""
        sizes = safe_divide(yardstick.natural, yardstick.natural.max())
        return (jnp.where(sizes.any(), sizes, 1)[:, None] * self.terms).sum(0)

    def contrast(self, yardstick: Yardstick) -> Array:
        """By how much the largest equation outweighs the smallest, and so can hide it in a norm."""
        sizes = self.equation_sizes(yardstick)
        return jnp.maximum(sizes.max() / jnp.where(sizes > 0, sizes, jnp.inf).min(), 1)

    def checking_tolerance(self, yardstick: Yardstick) -> Array:
        """A relative residual at which a correction has two digits in every equation."""
        return jnp.maximum(1e-2 / self.contrast(yardstick), epsilon() ** 2)

    def diagonal(self) -> PerField:
        """Each field's typical diagonal. A constraint has none, and takes a Schur complement's."""
        own = small.diagonal(self.coupling)
        schur = (self.coupling * safe_divide(self.coupling.T, own[None])).sum(1)
        found = safe_divide(jnp.where(own > 0, own, schur), self.fields.masks.sum(1, own.dtype))
        return jnp.where(found > 0, found, 1)

    def units(self) -> Vector:
        """Powers of two that, on both sides of the matrix, bring every field's terms near one."""
        exponents = jnp.frexp(self.diagonal())[1] // 2
        return self.fields.spread(jnp.ldexp(jnp.ones(len(exponents)), -exponents))

    def yardstick(self, x: Vector, known: PerField) -> Yardstick:
        """`known` are the sizes of values that belong to the fields but are not among `x`."""
        size, same_space = jnp.maximum(self.fields.sizes(x), known), self.fields.same_space
        if self.fields.across is not None:
            size = self._unless_negligible(size, self.fields.across)
        shares, others = self.shares, jnp.where(np.eye(len(size), dtype=bool), 0, size[None])
        siblings = jnp.where(same_space, shares * others, 0).max(1)
        foreign = jnp.where(same_space, 0, shares * others).sum(1)
        # Components may be coupled only through another space, as a flow's are by its pressure.
        relayed = jnp.where(same_space, 0, shares * foreign[None]).sum(1)
        return Yardstick(
            size=jnp.maximum(size, siblings),
            variation=jnp.maximum(self.fields.ranges(x), siblings),
            foreign=foreign + jnp.minimum(relayed, jnp.where(same_space, others, 0).max(1)),
        )

    def _unless_negligible(self, size: PerField, across: AnyArray) -> PerField:
        """A global unknown's terms cancel within an entry of the matrix, which so hides them.

        In a periodic cell, a uniform stress loads no node. So the fields are compared by the energy
        of a smooth mode, and one that is only the rounding of another is given room for that.
        """
        roots, is_global = jnp.sqrt(small.diagonal(self.coupling)) / across, across == 1
        paired = is_global[None] | is_global[:, None]
        terms = safe_divide(jnp.where(paired, (roots * size)[None], 0).max(1), roots)
        rounding = _CANCELLED * epsilon() * terms
        return jnp.where(size <= rounding, rounding / error_limit(np.zeros(())), size)
