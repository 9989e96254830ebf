"""By how much the mesh itself may make a load miss the one that was meant.

Flat facets cut off a curved shape, and data that varies is seen only at some points. Constant data
on a body with flat sides has no such error.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfem.core import (
    AnyArray,
    concrete,
    digest,
    float_dtype,
    namespace,
    safe_divide,
    stop_gradient,
    take,
)
from jaxfem.forms.integral import Integral
from jaxfem.forms.item import Given
from jaxfem.forms.kernel import Kernel
from jaxfem.forms.measures import Cells
from jaxfem.mesh import Mesh, border_of, coordinates, kinks, members, topology_of, widened
from jaxfem.spaces import Constant, Piecewise

MOST_ERROR = 0.05  # As a share of a load. Beyond it, the mesh is too coarse to be an excuse.
_DIGITS = 1e-5  # The share that coordinates of six digits leave open.
_CORNER = 0.8**2  # A kink of over 46° is meant as one.
# The share of its size that a polygon or a polyhedron lacks, for each squared angle of its kinks.
_FACETING = {1: 0.0, 2: 0.25, 3: 1.5}


class LoadError(NamedTuple):
    """That of one integral."""

    shape: Float[AnyArray, ""]  # As a share of it.
    sampled: Float[AnyArray, ""]  # One if its data varies in a way that the mesh only samples.

    @staticmethod
    def of(integral: Integral) -> "LoadError":
        term, region = integral.term.value, integral.region
        mesh, given = region.mesh, list(term.coefficients.values())
        places = [place for own in given if isinstance(own, Piecewise) for place in own.places]
        if isinstance(term.measure, Cells) and term.measure.place is not None:
            places.append(term.measure.place)
        regions = [members(mesh, place, "cell")["cell"] for place in places]
        sampled = not all(isinstance(part, Constant) for own in given for part in own.parts())
        sampled |= math.isinf(integral.kernel.degree_in(lambda input: input.kind == "x").highest)
        is_exact = region.spots is not None
        shape = _DIGITS + (0 if is_exact else _shape_error(mesh, regions))
        return LoadError(_scalar(shape), _scalar(sampled and not is_exact))

    @staticmethod
    def of_vector(mesh: Mesh) -> Float[AnyArray, ""]:
        """The share for a load that is already assembled, whose data is taken to be smooth."""
        smooth = 4 * mesh.num_cells ** (-2 / topology_of(mesh).dim)
        error = _scalar(_DIGITS + _shape_error(mesh, []) + smooth)
        return namespace(error).minimum(error, MOST_ERROR)

    def bound(self, integral: Integral, given: Given) -> Float[Array, ""]:
        """On the integral's error for these fields."""
        numbers = integral.numbers(given)
        size, unit = jnp.abs(numbers).sum(), _Unit(integral.kernel.staged, integral.kernel.inputs)
        measures = jnp.abs(integral._replace(kernel=unit).numbers(given))
        cells, points = integral.cell_map.basis.columns, integral.cell_map.points
        sampling = integral.team.each(_sampling_error)(numbers, measures, cells, points).sum()
        return jnp.minimum(self.shape * size + self.sampled * sampling, MOST_ERROR * size)


def _scalar(x: AnyArray | float) -> Float[AnyArray, ""]:
    return namespace(x).asarray(x, float_dtype())


class _Unit(Kernel):
    def __call__(self, arrays: Sequence[Array]) -> Float[Array, ""]:
        return jnp.ones(())


def _sampling_error(
    numbers: Float[Array, " item"],
    measures: Float[Array, " item"],
    nodes: Int[Array, "node item"],
    points: Array,
) -> Float[Array, " 1"]:
    """From the density's range around each item: first order at a jump, and else second order."""
    density, present = safe_divide(numbers, measures), measures > 0

    def highest(x: Array) -> Array:
        values = jnp.broadcast_to(jnp.where(present, x, -jnp.inf)[None], nodes.shape)
        return take(jax.ops.segment_max(values.ravel(), nodes.ravel(), len(points)), nodes).max(0)

    above, below = highest(density), highest(-density)
    local = jnp.where(present, above + below, 0)
    return (measures * local * safe_divide(local, above.max() + below.max())).sum()[None] / 4


def _shape_error(mesh: Mesh, regions: Sequence[np.ndarray]) -> AnyArray | float:
    """The share by which the mesh, or any of these sets of its cells, may miss a curved shape."""
    topology, points = topology_of(mesh), coordinates(mesh)

    def estimate() -> AnyArray | float:
        surfaces = [topology.boundary.vertices, *(border_of(topology, own) for own in regions)]
        if topology.dim < mesh.dim:
            width = max(block.vertices.shape[1] for block in topology.blocks)
            surfaces.append(np.concatenate([widened(b.vertices, width) for b in topology.blocks]))
        known = concrete(points)
        x = stop_gradient(points) if known is None else known
        xp, degree = namespace(x), min(block.element.degree for block in topology.blocks)
        turns = xp.concatenate([kinks(x, rows) for rows in surfaces])
        return (_FACETING[mesh.dim] * xp.where(turns < _CORNER, turns, 0).max(initial=0)) ** degree

    if points is not topology.points:
        return estimate()
    return topology.cache.get(("shape error", digest(regions)), estimate)
