"""From the arrays that users give to a topology, or to an error that says what to change."""

import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxfem.core import (
    MeshError,
    and_more,
    check_size,
    concurrently,
    frozen,
    in_chunks,
    is_traced,
    total,
)
from jaxfem.mesh.cell_types import geometry_element, infer_type
from jaxfem.mesh.conformity import check_facet_shapes
from jaxfem.mesh.geometry import check_cells, format_point
from jaxfem.mesh.topology import Topology, group_rows

_TOUCHING = 1e-6  # Points coincide within this share of the shortest edge.
# Directions, no longer than one, that no grid is likely to line up with.
_SKEW = np.sin(np.arange(1, 13) ** 2).reshape(4, 3) / 3**0.5


class DuplicateCells(MeshError):
    """Some files list a cell once for each of its groups, which their reader can mend."""


def checked_topology(points: ArrayLike, cells: ArrayLike | Mapping[str, ArrayLike]) -> Topology:
    if is_traced((points if not isinstance(points, list) else points[:1], cells)):
        raise MeshError(
            "a Mesh is built from known numbers, but these are traced. Build it once, and move it "
            "with mesh.with_points(points)."
        )
    points = checked_points(points)
    if not isinstance(cells, Mapping):
        cells = index_array(cells, "cells", 2)
        cells = {infer_type(points, cells): cells} if cells.size else {}
    blocks = {
        name: index_array(rows, "cells", 2)
        for name, rows in cells.items()
        if len(cast(Sequence[object], rows))
    }
    if not blocks:
        raise MeshError("the mesh has no cells.")
    _check_types(blocks, points.shape[1])
    _check_range(blocks, len(points))
    topology = Topology(points, {name: frozen(rows, np.int32) for name, rows in blocks.items()})

    def sort() -> bool:
        _check_duplicates(topology)
        return _close(topology)

    measure = functools.partial(check_cells, topology, points)
    topology.signs, close = concurrently(topology.num_cells, measure, sort)
    _check_repeats(topology)
    check_facet_shapes(topology)
    if close:
        _warn_of_touching_pieces(topology)
    return topology


def checked_points(points: ArrayLike) -> Float[np.ndarray, "point dim"]:
    try:
        if np.iscomplexobj(points):
            raise TypeError("they are complex")
        array = frozen(points, float)
    except (TypeError, ValueError) as error:
        raise MeshError(f"points must be an array of real coordinates: {error}") from None
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3 or not len(array):
        raise MeshError(
            f"points must have shape (points, dim) with dim 1, 2 or 3, but have {array.shape}. "
            "Transpose them if each row is one coordinate."
        )
    check_size(len(array), "points", MeshError)
    if not np.isfinite(array).all():
        bad = np.flatnonzero(~np.isfinite(array).all(1))
        raise MeshError(
            f"point {bad[0]}{and_more(len(bad))} has a NaN or infinite coordinate: "
            f"{format_point(array[bad[0]])}."
        )
    return array


def index_array(values: object, name: str, ndim: int) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise MeshError(
            f"the rows of {name} differ in length. Give mixed cells by type, as in "
            '{"triangle": ..., "quad": ...}.'
        ) from None
    if array.dtype.kind == "f" and (np.abs(array) < 2**53).all() and (array % 1 == 0).all():
        array = array.astype(np.int64)
    if array.dtype.kind not in "iu":
        raise MeshError(f"{name} must hold integer indices, but holds {array.dtype} values.")
    if array.ndim != ndim and array.size:
        raise MeshError(f"{name} must be a {ndim}-dimensional array, but has shape {array.shape}.")
    return array


def _check_types(blocks: dict[str, np.ndarray], dim: int) -> None:
    cells = set()
    for name, rows in blocks.items():
        element = geometry_element(name)
        cells.add(element.cell)
        if rows.shape[1] != len(element.nodes):
            raise MeshError(f"a {name} has {len(element.nodes)} nodes, not {rows.shape[1]}.")
        if element.cell.dim > dim:
            raise MeshError(f"a {name} needs points in {element.cell.dim}D, not in {dim}D.")
    if len({cell.dim for cell in cells}) > 1:
        raise MeshError(
            f"the cells differ in dimension: {', '.join(blocks)}. Give those of the highest, and "
            "name facets with mesh.with_groups(facets=...)."
        )


def _check_range(blocks: dict[str, np.ndarray], count: int) -> None:
    check_size(sum(rows.size for rows in blocks.values()), "cell nodes", MeshError)
    start = 0
    for rows in blocks.values():
        if rows.min() < 0 or rows.max() >= count:
            cell, node = np.argwhere((rows < 0) | (rows >= count))[0]
            one_based = min(r.min() for r in blocks.values()) >= 1 and rows.max() == count
            raise MeshError(
                f"cell {start + cell} names point {rows[cell, node]}, which is out of range: the "
                f"points are numbered 0 to {count - 1}."
                + (" The cells look 1-based: subtract 1." if one_based else "")
            )
        start += len(rows)


def _check_duplicates(topology: Topology) -> None:
    for cell in {block.cell for block in topology.blocks}:
        blocks = [block for block in topology.blocks if block.cell == cell]
        vertices = (
            np.concatenate([b.vertices for b in blocks]) if blocks[1:] else blocks[0].vertices
        )
        suspects = _maybe_repeated(vertices)
        order, first = group_rows(vertices[suspects])
        if len(again := np.flatnonzero(~first)):
            numbers = np.concatenate([b.start + np.arange(len(b.nodes)) for b in blocks])[suspects]
            a, b = sorted(numbers[order[again[0] - 1 : again[0] + 1]])
            raise DuplicateCells(
                f"cell {b} is a duplicate of cell {a}{and_more(len(again))}: they have the same "
                "vertices. List each cell once."
            )


def _maybe_repeated(rows: Int[np.ndarray, "row k"]) -> Int[np.ndarray, " suspect"]:
    """Every row with the same entries as another, and a few more. Short hashes sort fastest."""

    def hashed(rows: np.ndarray) -> np.ndarray:
        odd = rows.astype(np.uint32) * np.uint32(0x9E3779B6) + np.uint32(1)
        return functools.reduce(np.multiply, odd.T)

    hashes = in_chunks(hashed, rows)
    ordered = np.sort(hashes)
    shared = np.zeros(2**18, bool)
    shared[ordered[1:][ordered[1:] == ordered[:-1]] >> 14] = True
    return np.flatnonzero(in_chunks(lambda h: shared.take(h >> 14, mode="clip"), hashes))


def _check_repeats(topology: Topology) -> None:
    """Refuse a cell that names a node twice, as a quad collapsed to a triangle does."""
    for block in topology.blocks:
        if block.nodes.shape[1] == block.cell.dim + 1:
            continue  # Such a simplex is flat, and has been refused as that.
        nodes = np.sort(block.nodes, axis=1)
        bad = np.flatnonzero((nodes[:, 1:] == nodes[:, :-1]).any(1))
        if len(bad):
            raise MeshError(
                f"cell {block.start + bad[0]}{and_more(len(bad))} has a repeated vertex: "
                f"{block.nodes[bad[0]].tolist()}. Give a collapsed quad as a triangle, and a "
                "collapsed hexahedron as a wedge or a pyramid."
            )


def _warn_of_touching_pieces(topology: Topology) -> None:
    """Warn where separate pieces meet, which is usually a mesh whose nodes were never merged."""
    pieces = topology.pieces
    if (pieces == pieces[0]).all():
        return
    from scipy.spatial import KDTree

    piece_of = np.full(len(topology.points), -1)
    spacing = np.inf
    for block in topology.blocks:
        piece_of[block.vertices] = pieces[block.start : block.start + len(block.nodes), None]
        edges = topology.points[block.nodes[:, 1]] - topology.points[block.nodes[:, 0]]
        spacing = min(spacing, np.linalg.norm(edges, axis=1).min())
    used = np.flatnonzero(piece_of >= 0)
    tree = KDTree(topology.points[used])
    pairs = used[tree.query_pairs(_TOUCHING * spacing, output_type="ndarray")]
    pairs = pairs[piece_of[pairs[:, 0]] != piece_of[pairs[:, 1]]]
    if len(pairs):
        warnings.warn(
            f"separate pieces of the mesh touch without sharing nodes, at "
            f"{format_point(topology.points[pairs[0, 0]])}{and_more(len(pairs))}. Nothing flows "
            "between them. If they are one body, merge the nodes (in Gmsh: Coherence or "
            "BooleanFragments).",
            stacklevel=5,
        )


def _close(topology: Topology) -> bool:
    """False only if no two points coincide. Points that are close are so along any direction."""
    points, some = topology.points, topology.blocks[0].nodes[:: 1 + topology.num_cells // 1000]
    distance = _TOUCHING * np.abs(points[some[:, 1]] - points[some[:, 0]]).sum(1).min()
    distance += 16 * np.finfo(float).eps * max(points.max(), -points.min())
    if not distance:
        return True
    for direction in _SKEW[:, : points.shape[1]]:
        x = total(weight * column for weight, column in zip(direction, points.T))
        # Sorting with each point's number in the low bits is several times as fast as `argsort`.
        x -= x.min()
        x /= max(distance, x.max() / 2**31)
        keys = x.astype(np.int64) << 31
        keys |= np.arange(len(x), dtype=np.int32)
        keys.sort()
        near = np.flatnonzero(np.diff(keys) < 2**32)
        if not len(near):
            return False
        points = points[np.union1d(keys[near], keys[near + 1]) % 2**31]
    return True
