"""The values that have no mass, and so follow their equations at once.

A scheme that averages the old and the new forces never damps an error in those: it only changes
its sign at each step. These say where they are, for `stepping` to keep such errors out.
"""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxfem.core import vary_alike
from jaxfem.forms import Integral, coupled_spaces
from jaxfem.linalg import scattered
from jaxfem.spaces import Values
from jaxfem.systems.residual import Residual


def has_mass(form: Residual) -> Values:
    """For each value, whether the form surely resists a change of it.

    A mass at a point between nodes resists only one combination of them.
    """
    shapes, points = form.dofmap.shapes, [s for s in form.integrated if s.is_at_points]
    spread = [summand for summand in form.integrated if not summand.is_at_points]

    def ratios(summands: Sequence, sign: int) -> Values:
        probe = vary_alike(tuple(2 + sign * scattered(shape) for shape in shapes), form)
        return jax.tree.map(jnp.divide, form._replace(summands=summands).unrestricted(probe), probe)

    found = tuple(jnp.zeros(shape, bool) for shape in shapes)
    if spread:
        found = tuple(x != 0 for x in ratios(spread, 1))
    if points:
        pairs = zip(found, ratios(points, 1), ratios(points, -1))
        found = tuple(own | (jnp.abs(x - y) < 1e-4 * jnp.abs(x)) for own, x, y in pairs)
    return found


def multipliers(forms: Sequence[list[Integral]], count: int) -> tuple[bool, ...]:
    """For each space, whether its equation is a constraint on others that have mass.

    `forms` are those of the rates, and then F.
    """
    if count == 1:
        return (False,)
    rates = coupled_spaces(list(itertools.chain(*forms[:-1])), count)
    forces = coupled_spaces(forms[-1], count)
    moving = rates.any(0) | rates.any(1)
    return tuple((~moving & ~forces.diagonal() & forces[rates.any(1)].any(0)).tolist())
