"""What a matrix may barely see: constants and, for a displacement, rotations."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxfem.core import AnyArray, namespace
from jaxfem.spaces import FunctionSpace, own_shape
from jaxfem.systems.dofmap import DofMap


def rigid_motions(
    spaces: Sequence[FunctionSpace], places: Sequence[AnyArray], dofmap: DofMap
) -> Float[AnyArray, "row b mode"]:
    """Those of each space in turn, for nodes in these places."""
    xp, parts = namespace(places), [_of_one_space(x, V) for x, V in zip(places, spaces)]
    ends = np.cumsum([part.shape[2] for part in parts])
    widths = [[(0, 0), (0, 0), (end - p.shape[2], ends[-1] - end)] for p, end in zip(parts, ends)]
    padded = [xp.pad(p, w).reshape(-1, dofmap.block, ends[-1]) for p, w in zip(parts, widths)]
    return xp.concatenate(padded)[dofmap.units] * dofmap.free_rows[..., None]


def _of_one_space(x: AnyArray, V: FunctionSpace) -> Float[AnyArray, "node b mode"]:
    xp, (n, dim), b = namespace(x), x.shape, math.prod(shape := own_shape(V))
    modes = [np.broadcast_to(unit, (n, b)) for unit in np.eye(b)]
    if shape == (dim,) and n > 1:
        x = (x - x.mean(0, keepdims=True)) / xp.ptp(x, axis=0).max()
        for i, j in itertools.combinations(range(dim), 2):
            modes.append(xp.outer(x[:, i], np.eye(dim)[j]) - xp.outer(x[:, j], np.eye(dim)[i]))
    found = xp.stack(modes, axis=-1)
    return found if shape == V.shape else xp.kron(np.eye(2)[None], found)
