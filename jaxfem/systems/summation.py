"""Kahan's compensated summation, for a state that many small steps add up to."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfem.core import float_dtype, total
from jaxfem.spaces import Values


class Compensated(NamedTuple):
    value: Values
    lost: Values  # What rounding has taken from it. float64 has digits to spare, and keeps none.

    @staticmethod
    def of(value: Values) -> "Compensated":
        is_wide = float_dtype() == np.float64
        return Compensated(value, () if is_wide else tuple(map(jnp.zeros_like, value)))

    def plus(self, change: Values) -> "Compensated":
        change = total([change, self.lost]) if self.lost else change
        new = total([self.value, change])
        lost = self.lost and jax.tree.map(lambda x, y, d: (x - y) + d, self.value, new, change)
        return Compensated(new, lax.stop_gradient(lost))

    def holding(self, fixed: Values, given: Values) -> "Compensated":
        value = jax.tree.map(jnp.where, fixed, given, self.value)
        lost = self.lost and jax.tree.map(lambda own, x: jnp.where(own, 0, x), fixed, self.lost)
        return Compensated(value, lost)
