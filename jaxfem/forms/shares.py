"""Each cell's share of a form's number, vector or matrix."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxfem.core import compiled
from jaxfem.forms.integral import Integral, in_parts
from jaxfem.forms.item import Given, Shapes, flattened
from jaxfem.mesh import Mesh, topology_of
from jaxfem.spaces import FunctionSpace, numbering_of, value_shape


class _Part(NamedTuple):
    integral: Integral
    side: int
    cells: Int[np.ndarray, " item"]


def shares_of_cells(
    integrals: list[Integral],
    given: Given,
    fields: Sequence[int],
    spaces: Sequence[Sequence[FunctionSpace]],
    mesh: Mesh,
) -> list[Array]:
    """For each block. `spaces` are those of the `fields` that are open."""
    if len(fields) == 2 and any(integral.region.beyond is not None for integral in integrals):
        raise ValueError("the matrix of dS couples two cells, and is no share of one. Drop local=.")
    shapes = [list(map(value_shape, own)) for own in spaces]

    def of_block(k: int, integrals: list[Integral]) -> Array:
        block = topology_of(mesh).blocks[k]
        sizes = [
            sum(len(numbering_of(V).elements[k].nodes) * math.prod(V.shape) for V in own)
            for own in reversed(spaces)
        ]
        parts = [
            _Part(integral, side, half.cells - block.start)
            for integral in integrals
            for side, half in enumerate(integral.region.halves)
            if half.patch.block == k
        ]
        return _summed(parts, given, fields, shapes, (len(block.nodes), *sizes))

    blocks = range(len(topology_of(mesh).blocks))
    return in_parts(integrals, lambda own: [of_block(k, own) for k in blocks])


@compiled
def _summed(
    parts: list[_Part],
    given: Given,
    fields: Sequence[int],
    shapes: Sequence[Shapes],
    shape: tuple[int, ...],
) -> Array:
    result = jnp.zeros(shape)
    for integral, side, cells in parts:
        if len(fields) == 2:
            share = flattened(integral.matrices(given, fields, shapes))
        elif fields:
            vectors = zip(integral.vectors(given, fields[0], shapes[0]), integral.bases[fields[0]])
            own = [v[:, basis.spans[side]].reshape(len(v), -1) for v, basis in vectors]
            share = jnp.concatenate(own, axis=1)
        else:
            share = integral.numbers(given) / len(integral.cell_map.basis.spans)
        result = result.at[cells].add(share)
    return result
