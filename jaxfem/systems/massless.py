"""The values that have no mass, and so follow their equations at once.

A scheme that averages the old and the new forces never damps an error in those: it only changes
its sign at each step. These say where they are, for `stepping` to keep such errors out.
"""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxfem.core import epsilon, matmul, safe_divide, scattered, vary_alike
from jaxfem.forms import Integral, coupled_spaces
from jaxfem.spaces import Values
from jaxfem.systems.residual import Residual


def has_mass(form: Residual, may_couple: bool) -> Values:
    """For each value, whether the form surely resists a change of it.

    A mass at a point between nodes resists only one combination of them. So may one that couples
    components, as (u·d)(v·d) does.
    """
    shapes, points = form.dofmap.shapes, [s for s in form.integrated if s.is_at_points]
    spread = [summand for summand in form.integrated if not summand.is_at_points]

    def ratios(summands: Sequence, sign: int) -> Values:
        probe = vary_alike(tuple(2 + sign * scattered(shape) for shape in shapes), form)
        return jax.tree.map(jnp.divide, form._replace(summands=summands).unrestricted(probe), probe)

    found = tuple(jnp.zeros(shape, bool) for shape in shapes)
    if spread:
        found = tuple(x != 0 for x in ratios(spread, 1))
    if spread and may_couple:
        lacking = _lacks_rank(form._replace(summands=spread))
        found = tuple(
            own & ~jnp.expand_dims(lacking[len(own)], range(1, own.ndim)) for own in found
        )
    if points:
        pairs = zip(found, ratios(points, 1), ratios(points, -1))
        found = tuple(own | (jnp.abs(x - y) < 1e-4 * jnp.abs(x)) for own, x, y in pairs)
    return found


def _lacks_rank(form: Residual) -> dict[int, Bool[Array, " node"]]:
    """For the spaces with each number of nodes: where their rows at a node depend on each other."""
    shapes = form.dofmap.shapes
    columns = [(k, j) for k, shape in enumerate(shapes) for j in range(math.prod(shape[1:]))]

    def response(column: Array) -> Values:
        def probe(k: int, shape: tuple[int, ...]) -> Array:
            chosen = (k == column[0]) & (np.arange(math.prod(shape[1:])) == column[1])
            return jnp.outer(2 + scattered(shape[:1]), chosen).reshape(shape)

        return form.unrestricted(vary_alike(tuple(map(probe, range(len(shapes)), shapes)), form))

    responses = jax.lax.map(response, np.array(columns))

    def at_nodes(count: int) -> Array:
        own = [x.reshape(len(x), count, -1) for x in responses if x.shape[1] == count]
        block = jnp.concatenate(own, axis=2).transpose(1, 2, 0)  # Node, row, column.
        block = safe_divide(block, jnp.abs(block).max(1, keepdims=True))
        rows = safe_divide(block, jnp.linalg.norm(block, axis=2, keepdims=True))
        gram = jnp.where(np.eye(rows.shape[1], dtype=bool)[None], 1, matmul(rows, rows.mT))
        return jnp.linalg.det(gram) < 100 * epsilon()

    return {count: at_nodes(count) for count in dict.fromkeys(shape[0] for shape in shapes)}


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
