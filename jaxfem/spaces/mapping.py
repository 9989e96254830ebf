"""The map from the reference cell into the cells of a region, and what follows from it."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfem.core import (
    AnyArray,
    Gathered,
    Placed,
    Staged,
    compiled,
    einsum,
    float_dtype,
    is_small,
    is_traced,
    map_items,
    may_pad,
    padded,
    padded_values,
    small,
    standard_size,
    take,
    total,
    trimmed,
)
from jaxfem.reference import facet_normals
from jaxfem.spaces.basis import Basis, Side, values_on
from jaxfem.spaces.quantities import Frame
from jaxfem.spaces.region import Region

_UNCACHED = 500_000  # Points from which reading them in a mesher's order is slow.


# The coordinates of one cell's nodes, and what rounding took from them.
Corners = tuple[Float[Array, "node dim"], Float[Array, "node dim"] | None]


class LocalMap(NamedTuple):
    """The map at the points of one item."""

    x: Float[Array, "point dim"]
    frames: list[Frame]  # For each of its cells.
    measure: Float[AnyArray, " #point"]
    normal: Float[Array, "#point dim"]  # Zero on a cell.


class CellMap(NamedTuple):
    points: Float[AnyArray, "point dim"]
    # What float32 loses of the points. Cells far from the origin need it for their shape.
    remainders: Float[np.ndarray, "point dim"] | None
    basis: Basis
    sides: Int[np.ndarray, "item *half"] | None
    normals: Float[np.ndarray, "side ref"]
    weights: Float[AnyArray, " side"] | None  # Of single points, which have them for a measure.

    @staticmethod
    def of(region: Region, order: int = 1) -> "CellMap":
        """With its derivatives up to this order."""
        basis, whole = Basis.of(None, region, order), region.points
        if len(whole) >= _UNCACHED and region.spots is None and basis.used is None:
            key = "compact", region.patch
            used, columns = region.topology.cache.get(key, lambda: _by_visit(basis, len(whole)))
            whole = whole.take(used, 0) if isinstance(whole, np.ndarray) else take(whole, used)
            basis = basis._replace(columns=columns)
        normals = np.tile(facet_normals(region.block.cell), (region.team.size, 1))
        weights = None if region.spots is None else region.spots.weights
        return CellMap(
            *_points_at_hand(region, basis, whole), basis, region.sides, normals, weights
        )

    def padded(self, size: int, more_points: int) -> "CellMap":
        points, remainders = jax.tree.map(
            lambda x: padded(x, more_points), (self.points, self.remainders)
        )
        sides = None if self.sides is None else padded(self.sides, size)
        basis = self.basis.padded(size)
        return self._replace(points=points, remainders=remainders, basis=basis, sides=sides)

    def corners(self, nodes: Int[AnyArray, "item node"]) -> tuple[Gathered, Gathered | None]:
        """For `map_items`, which makes the `Corners` of each item of them."""
        lost = None if self.remainders is None else Gathered(self.remainders, nodes)
        return Gathered(self.points, nodes), lost

    def frames(self, corners: Corners, side: Side) -> list[Frame]:
        def edges(nodes: slice) -> Array:
            own = (x if nodes == slice(None) else x[nodes] for x in corners if x is not None)
            return total(x[1:] - x[:1] for x in own)

        return [Frame.of(table, edges(nodes)) for table, nodes in self.basis.on(side)]

    def on_item(self, corners: Corners, side: Side) -> LocalMap:
        """All but the frames are those of its first cell."""
        (table, own), frames = self.basis.on(side)[0], self.frames(corners, side)
        (inverse, (J, *_)), nodes = frames[0], corners[0]
        if side is not None and len(frames) > 1:
            side, nodes = side[0], nodes[own]
        measure = small.length(small.orientation(J))
        normal = jnp.zeros((1, nodes.shape[1]), nodes.dtype)
        if side is not None and self.weights is not None:
            measure = take(self.weights, side)[None]
        elif side is not None:
            # Nanson's formula. It points outward whichever way the cell is oriented.
            normal = einsum("r,qrd->qd", take(self.normals, side), inverse)
            stretch = small.length(normal)
            normal = normal / stretch[:, None]
            measure = measure * stretch if J.shape[2] > 1 else jnp.ones_like(measure)
        return LocalMap(table.value(nodes), frames, measure, normal)


def _points_at_hand(
    region: Region, basis: Basis, points: AnyArray
) -> tuple[Float[AnyArray, "local dim"], Float[np.ndarray, "local dim"] | None]:
    """With their remainders. Known points are split on the host, so that no device has them all."""
    if not isinstance(points, np.ndarray):
        return basis.at_hand(points), None

    def build() -> tuple[np.ndarray, np.ndarray | None]:
        shares = [points] if basis.used is None else list(points[cast(Placed, basis.used).parts])
        if points.dtype == float_dtype():
            return region.team.place(shares), None
        lost = [(x - x.astype(float_dtype())).astype(float_dtype()) for x in shares]
        return region.team.place(shares), region.team.place(lost)

    if basis.used is None or points is not region.topology.points:
        return build()
    return region.patch.cache.get(("points", float_dtype()), build)


def _by_visit(basis: Basis, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points in the order in which the items use them, and the basis's columns among those."""
    visits, place = basis.nodes.ravel(), np.empty(count, np.int32)
    place[visits] = turns = np.arange(len(visits), dtype=np.int32)
    used = visits[place.take(visits) == turns]
    place[used] = turns[: len(used)]
    return used, place.take(basis.columns)


def positions_on(region: Region) -> Float[Array, "item point dim"]:
    return values_on(*_corners_on(region))


def _corners_on(region: Region) -> tuple[Basis, Int[np.ndarray, " item"] | None, AnyArray]:
    basis, points = Basis.of(None, region), region.points
    if basis.used is not None:
        points, _ = _points_at_hand(region, basis, points)
    return basis, region.sides, points


def samples_on(function: Staged[AnyArray], region: Region) -> Float[Array, "item point *shape"]:
    """A function of the position, at the region's points."""
    basis, sides, points = _corners_on(region)
    count, cost = basis.columns.shape[1], region.X.shape[1] * function.program.cost
    if not (is_small(count, cost) and may_pad((function, basis, points))):
        return _samples(function, basis, sides, points)
    size = standard_size(count, cost)
    sides = None if sides is None else padded(sides, size)
    return trimmed(_samples(function, basis.padded(size), sides, padded_values(points)), count)


@compiled
def _samples(
    function: Staged[AnyArray],
    basis: Basis,
    sides: Int[AnyArray, " item"] | None,
    points: Float[AnyArray, "point dim"],
) -> Float[Array, "item point *shape"]:
    at_each = basis.team.each(lambda x: jnp.asarray(jax.vmap(jax.vmap(function.__call__))(x)))
    return at_each(values_on(basis, sides, points))


def projectors_on(region: Region) -> Float[Array, "item #point dim dim"]:
    """The projection onto the tangent space, which is the gradient of the position."""
    cell_map = CellMap.of(region)._replace(remainders=None)
    return quantity_on(cell_map.basis, cell_map, cell_map.points, "grad")


@compiled
def quantity_on(
    basis: Basis, cell_map: CellMap, values: Float[AnyArray, "local *shape"], quantity: str
) -> Float[Array, "item #point ..."]:
    """For values that are `at_hand`."""

    def own(basis: Basis, cell_map: CellMap, values: AnyArray) -> Array:
        def read(local: Array, corners: Corners, side: Side, factors: Array | None) -> Array:
            (cell,) = basis.in_cells(side, cell_map.frames(corners, side), factors)
            return cell.read(quantity, local)

        corners = cell_map.corners(cell_map.basis.nodes)
        return map_items(read, Gathered(values, basis.nodes), corners, cell_map.sides, basis.turns)

    return basis.team.each(own)(basis, cell_map, values)


def exact_positions(region: Region) -> Float[AnyArray, "item point dim"]:
    """On the host where they are known, so that they are located once and not at every call."""
    if is_traced(region.points) or region.spots is not None:
        return positions_on(region)
    block, patch = region.block, region.patch
    corners = region.points[block.nodes[patch.cells]]
    values = np.stack([block.element.tabulate(X) for X in region.X])
    values = values if patch.sides is None else values[patch.sides]
    return corners[:, :1] + small.product(values, corners - corners[:, :1])
