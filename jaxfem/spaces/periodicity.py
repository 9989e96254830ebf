"""Whether periodic sides still match once the mesh has moved."""

import numpy as np
from jaxtyping import Float

from jaxfem.core import (
    AnyArray,
    MeshError,
    concrete,
    digest,
    epsilon,
    is_traced,
    namespace,
    nan_unless,
    stop_gradient,
)
from jaxfem.mesh import Interfaces, Periodic, Topology

_TOLERANCE = 1e-4  # As a share of the sides' size.


def matching_points(
    topology: Topology, points: Float[AnyArray, "point dim"], periodic: Periodic, may_turn: bool
) -> Float[AnyArray, "point dim"]:
    """The points, checked. If they are traced and the sides do not match, they are NaN.

    A scalar does not see that one side is turned against the other. Components and normals do.
    """
    for pair in periodic if points is not topology.points else ():
        known = concrete(points)
        own = stop_gradient(points) if known is None else known
        x, y = (own[side] - own[side[:1]] for side in _partners(topology, pair))
        xp = namespace(x)
        size = xp.abs(x).max()
        if may_turn:  # The distances from a few points fix a rigid motion.
            anchors = np.linspace(0, len(x) - 1, 4).astype(int)
            x, y = (xp.linalg.norm(z[:, None] - z[None, anchors], axis=2) for z in (x, y))
        fits = xp.abs(x - y).max() <= _TOLERANCE * size + 16 * epsilon() * xp.abs(own).max()
        if is_traced(fits):
            points = nan_unless(points, fits)
        elif not fits:
            raise MeshError(
                "the periodic sides no longer match on this moved mesh: one must be a translate "
                "of the other. Move both alike. Only a scalar without dS allows a rotation."
            )
    return points


def _partners(topology: Topology, pair: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """A row of vertices for each side."""

    def build() -> np.ndarray:
        return np.unique(Interfaces.across(topology, *pair).vertices.mT.reshape(-1, 2), axis=0).T

    return topology.cache.get(("partners", digest(pair)), build)
