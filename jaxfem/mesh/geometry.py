"""The map from the reference cell, and whether it is valid."""

import functools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfem.core import (
    ALONE,
    AnyArray,
    MeshError,
    Team,
    and_more,
    compiled,
    einsum,
    epsilon,
    in_chunks,
    namespace,
    nan_unless,
    small,
    take,
    total,
)
from jaxfem.mesh.partition import Partition
from jaxfem.mesh.topology import Block, Topology
from jaxfem.reference import FiniteElement, centre, is_simplex, mode_degrees, vertex_weights

CellPoints = Float[AnyArray, "cell node dim"]
_AT_ONCE = 2**14  # Cells or probes, so that the work stays in the cache.


def is_affine(element: FiniteElement) -> bool:
    return element.degree == 1 and is_simplex(element.cell)


def has_affine_cells(topology: Topology, k: int) -> bool:
    """Whether every cell of a block is an affine image of the reference cell, as first built."""
    block = topology.blocks[k]
    X = np.column_stack([np.ones(len(block.element.nodes)), block.element.nodes])
    bend, ends = np.eye(len(X)) - X @ np.linalg.pinv(X), np.array(block.cell.topology[1]).T

    def is_straight(cells: np.ndarray) -> np.ndarray:
        nodes = topology.points[cells]
        shortest = np.abs(nodes[:, ends[0]] - nodes[:, ends[1]]).max(2).min(1)
        return np.abs(bend @ (nodes - nodes[:, :1])).max((1, 2)) <= 1e-12 * shortest

    return topology.cache.get(
        ("affine", k), lambda: bool(in_chunks(is_straight, block.nodes).all())
    )


def positions(
    nodes: CellPoints, values: Float[AnyArray, "point node"]
) -> Float[AnyArray, "cell point dim"]:
    # Offsets from the first node lose no digits on a mesh that lies far from the origin.
    return nodes[:, :1] + einsum("cnd,pn->cpd", nodes - nodes[:, :1], values)


def jacobians(
    nodes: CellPoints, gradients: Float[AnyArray, "point node ref"]
) -> Float[AnyArray, "cell point dim ref"]:
    return einsum("cnd,pnr->cpdr", nodes - nodes[:, :1], gradients)


def diameters(vertices: Float[AnyArray, "cell vertex dim"]) -> Float[AnyArray, " cell"]:
    a, b = np.triu_indices(vertices.shape[1], 1)
    return small.length(vertices[:, a] - vertices[:, b]).max(1)


@functools.lru_cache(64)
def _probes(element: FiniteElement) -> tuple[AnyArray, np.ndarray]:
    """Gradients at the centre and on a lattice, and which of those points are inside the cell."""
    cell = element.cell
    X = centre(cell)[None]
    if not is_affine(element):
        parts = (
            1 if element.degree == 1 and cell.dim == 2 else min(cell.dim + 1, 3) * element.degree
        )
        X = np.concatenate([X, mode_degrees(cell, parts) / parts])
    return element.tabulate(X, grad=True), vertex_weights(cell, X).min(1) > 1e-12


def _signed_measures(
    nodes: CellPoints, gradients: AnyArray, eps: float
) -> tuple[AnyArray, AnyArray]:
    """The map's local measure at the probes, and the rounding error in it, on a unit cell.

    It is signed by the determinant or, on an embedded cell, against the direction at the centre.
    """
    xp = namespace(nodes)
    J = jacobians(nodes, gradients)
    dim, ref = J.shape[2:]
    rows = [total(xp.abs(J[:, 0, d, r]) for r in range(ref)) for d in range(dim)]
    size = total(rows)
    direction = small.orientation(J / size[:, None, None, None])
    # A coordinate is rounded by eps times its magnitude, and moves the measure by a cofactor.
    noise = [eps * (8 * row + 2 * xp.abs(nodes[:, 0, d])) / size for d, row in enumerate(rows)]
    if dim == ref:
        others = [[row / size for k, row in enumerate(rows) if k != d] for d in range(dim)]
        error = total(functools.reduce(xp.multiply, o, n) for o, n in zip(others, noise))
        return direction[..., 0], error[:, None]
    middle = direction[:, :1] / xp.sqrt((direction[:, :1] ** 2).sum(-1, keepdims=True))
    return (direction * middle).sum(-1), total(noise)[:, None]


def _is_valid(measures: AnyArray, error: AnyArray, inside: np.ndarray) -> Bool[AnyArray, " cell"]:
    """Positive inside. On the cell's boundary it may vanish, as in a quarter-point element.

    Where two edges of a quad follow one smooth curve, it vanishes only up to the error of their
    interpolation, so there it may dip a little below zero.
    """
    on_boundary = measures >= -8 * error - 0.02 * measures[:, :1]
    return namespace(measures).where(inside[None], measures > error, on_boundary).all(1)


def _evident_signs(
    element: FiniteElement, nodes: CellPoints, low: float, high: float
) -> Int[np.ndarray, " cell"] | None:
    """The signs of affine cells, if all are so, and none is near enough to flat for a closer look.

    The bound is the error in `_signed_measures` at its worst, for coordinates in this range.
    """
    dim = nodes.shape[2]
    edges = np.empty((dim, dim, len(nodes)))
    ends = (element.nodes[:, None] == np.eye(dim)).all(2).argmax(0)
    for d, r in np.ndindex(dim, dim):
        np.subtract(nodes[:, ends[r], d], nodes[:, 0, d], out=edges[d, r])
    row, reach = dim * (high - low), max(high, -low)
    error = dim * np.finfo(float).eps * (8 * row + 2 * reach) * row ** (dim - 1)
    volumes = small.determinant(edges.transpose(2, 0, 1))
    if not is_affine(element):
        bends = nodes - nodes[:, :1] - element.nodes @ edges.T
        error += 1e4 * np.abs(bends).max() * np.abs(edges).max() ** (dim - 1)
    return np.sign(volumes) if 1e-290 < 2 * error < np.abs(volumes).min() < 1e290 else None


def _doubtful(
    block: Block, points: np.ndarray, sign: np.ndarray, wanted: np.ndarray | None, chunk: int
) -> Iterator[slice]:
    """Fill in the signs that are evident, and give the other cells in chunks."""
    straight = block.element.degree == 1 and block.cell.dim == points.shape[1]
    bounds = points.min(), points.max()

    def signs_of(cells: np.ndarray) -> np.ndarray | None:
        with np.errstate(all="ignore"):
            return _evident_signs(block.element, points.take(cells, axis=0), *bounds)

    span = chunk * (_AT_ONCE // chunk)
    for start in range(0, len(sign), span):
        part, evident = slice(start, start + span), None
        # A few cells mostly tell whether the others are affine.
        if straight and (
            is_affine(block.element) or signs_of(block.nodes[part][::999]) is not None
        ):
            evident = signs_of(block.nodes[part])
        if evident is not None and (wanted is None or (evident == wanted[part]).all()):
            sign[part] = evident
        else:
            yield from (slice(k, k + chunk) for k in range(len(sign))[part][::chunk])


def check_cells(
    topology: Topology, points: np.ndarray, signs: list[np.ndarray] | None = None
) -> list[Int[np.ndarray, " cell"]]:
    """Refuse flat cells, folded ones, and any not oriented as `signs`. Gives each one's sign."""
    found, flat, folded = [], [], []
    for k, block in enumerate(topology.blocks):
        gradients, inside = _probes(block.element)
        sign = np.empty(len(block.nodes), np.int8)
        chunk = max(1, _AT_ONCE // len(inside))
        for part in _doubtful(block, points, sign, None if signs is None else signs[k], chunk):
            nodes = points.take(block.nodes[part], axis=0)
            with np.errstate(all="ignore"):
                measures, error = _signed_measures(nodes, gradients, float(np.finfo(float).eps))
            sign[part] = np.where(measures[:, 0] < 0, -1, 1) if signs is None else signs[k][part]
            bad = np.flatnonzero(~_is_valid(measures * sign[part, None], error, inside))
            has_volume = (np.abs(measures[bad]) > error[bad]).any(1)
            flat += (block.start + part.start + bad[~has_volume]).tolist()
            folded += (block.start + part.start + bad[has_volume]).tolist()
        found.append(sign)
    if flat:
        raise MeshError(
            f"{len(flat)} zero-volume cell(s): {_describe(topology, points, flat[0])} is flat. "
            "Look for repeated vertices, and for vertices on one line or plane."
        )
    if folded:
        advice = "Check the order of its nodes." if signs is None else "Move the points less."
        raise MeshError(
            f"{_describe(topology, points, folded[0])} is folded or inverted"
            f"{and_more(len(folded))}: its Jacobian changes sign. {advice}"
        )
    return found


def _describe(topology: Topology, points: np.ndarray, cell: int) -> str:
    block: Block = next(b for b in reversed(topology.blocks) if b.start <= cell)
    vertices = block.vertices[cell - block.start]
    centre = format_point(points[vertices].mean(0))
    return f"cell {cell}, a {block.type} with vertices {vertices.tolist()} near {centre},"


def format_point(x: np.ndarray) -> str:
    return "(" + ", ".join(f"{value:.8g}" for value in x) + ")"


def nan_unless_valid(
    topology: Topology, points: Float[Array, "point dim"], partition: Partition | None
) -> Float[Array, "point dim"]:
    """Traced points, all NaN if a cell on them is flat, folded or inverted."""
    blocks = [(block.nodes, signs) for block, signs in zip(topology.blocks, topology.signs)]
    probes = [_probes(block.element) for block in topology.blocks]
    if partition is None:
        return _nan_unless_valid(ALONE, points, blocks, probes)
    split = partition.cache.get(
        "signs", lambda: list(map(partition.place, topology.blocks, blocks))
    )
    return _nan_unless_valid(partition.team, points, split, probes)


@compiled
def _nan_unless_valid(
    team: Team,
    points: Array,
    blocks: list[tuple[Array, Array]],
    probes: list[tuple[Array, np.ndarray]],
) -> Array:
    def valid(nodes: Array, sign: Array, gradients: Array, inside: np.ndarray) -> AnyArray:
        measures, error = _signed_measures(take(known, nodes), gradients, epsilon() / 8)
        return _is_valid(measures * sign[:, None], error, inside) | (sign == 0)  # As padding has.

    ok, known = jnp.array(True), lax.stop_gradient(points)
    for cells, (gradients, inside) in zip(blocks, probes):
        ok &= team.each(functools.partial(valid, gradients=gradients, inside=inside))(*cells).all()
    return nan_unless(points, ok)
