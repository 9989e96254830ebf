"""One set of contents from several: the partitions of a mesh, or separate bodies."""

import warnings
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from jaxfem.io.contents import Contents, blank, gathered
from jaxfem.io.labels import is_label
from jaxfem.mesh import format_point, row_keys

_REPEATED, _HIDDEN = 1, 32  # Bits of VTK's ghost type.
_ROUNDING = 1e-14  # As a share of the largest coordinate.


def without_ghosts(contents: Contents, is_partition: bool) -> Contents:
    """Without the cells that VTK hides, or that belong to another partition."""
    bits = _HIDDEN | _REPEATED * is_partition
    flags = contents.on_cells.get("vtkGhostType", {})
    kept = {k: part & bits == 0 for k, part in flags.items() if is_label(part)}
    if all(rows.all() for rows in kept.values()):
        return contents
    blocks = [(name, nodes[kept[k]]) for k, (name, nodes) in enumerate(contents.blocks)]
    on_cells = {
        title: {k: part[kept[k]] for k, part in parts.items()}
        for title, parts in contents.on_cells.items()
    }
    return replace(contents, blocks=blocks, on_cells=on_cells)


def side_by_side(pieces: list[Contents], weld: bool) -> Contents:
    """With `weld`, pieces share the points where they meet. Their groups must still be arrays."""
    pieces = [piece for piece in pieces if len(piece.points)] or pieces[:1]
    if len(pieces) == 1:
        return pieces[0]
    dim = max(piece.points.shape[1] for piece in pieces)
    points = np.concatenate(
        [np.pad(p.points, ((0, 0), (0, dim - p.points.shape[1]))) for p in pieces]
    )
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    whole = Contents(points, repeats=weld or any(piece.repeats for piece in pieces))
    whole.is_image = pieces[0].is_image
    for piece, start in zip(pieces, starts):
        for title, parts in piece.on_cells.items():
            shifted = {len(whole.blocks) + k: part for k, part in parts.items()}
            whole.on_cells.setdefault(title, {}).update(shifted)
        for name, nodes in piece.blocks:
            # An index that is out of range must not come to lie in another piece.
            inside = (nodes >= 0) & (nodes < len(piece.points))
            whole.blocks.append((name, np.where(inside, nodes + start, len(points))))
    for title, like in {t: v for piece in pieces for t, v in piece.on_points.items()}.items():
        arrays = [p.on_points.get(title, blank(len(p.points), like)) for p in pieces]
        whole.on_points[title] = np.concatenate(arrays)
    piece_of = np.repeat(np.arange(len(pieces)), np.diff(starts))
    return _welded(whole, piece_of) if weld else whole


def _welded(whole: Contents, piece_of: Int[np.ndarray, " point"]) -> Contents:
    """Each point becomes the first at its place. Those that only ghost cells used are dropped."""
    uses = np.concatenate([nodes.ravel() for _, nodes in whole.blocks])
    uses = np.bincount(uses, minlength=len(piece_of) + 1)[:-1]
    used = np.flatnonzero(uses)
    places = _places(whole.points[used])
    # Points that coincide within a piece are apart on purpose: a crack, or a field that jumps.
    within = _counts(places * (piece_of[-1] + 1) + piece_of[used])
    apart = within > 1
    if apart.any() and uses.max() == 1:  # No two cells share a point, so none are meant to.
        apart[:] = True
    elif (unclear := apart & (_counts(places) > within)).any():
        warnings.warn(
            f"a piece has several points at {format_point(whole.points[used[unclear][0]])}, where "
            "it meets another. It is not clear which to join, so the mesh has a crack there.",
            stacklevel=2,
        )
    keys = np.where(apart, -1 - np.arange(len(used)), places)
    _, first, which = np.unique(keys, True, True)
    number, kept = np.full(len(piece_of) + 1, len(first)), used[np.sort(first)]
    number[used] = np.argsort(np.argsort(first))[which]
    return replace(
        whole,
        points=whole.points[kept],
        blocks=[(name, number[nodes]) for name, nodes in whole.blocks],
        on_points={
            title: gathered(title, len(kept), number[used], values[used])
            for title, values in whole.on_points.items()
        },
    )


def _places(points: Float[np.ndarray, "point dim"]) -> Int[np.ndarray, " point"]:
    """A number for each point, the same for those whose coordinates differ only by rounding."""
    noise, columns = _ROUNDING * np.abs(points).max(initial=0), []
    for axis, x in enumerate(points.T):
        distinct, which = np.unique(x, return_inverse=True)
        ranks = np.cumsum(np.diff(distinct, prepend=distinct[:1]) > noise)
        columns.append(axis * len(points) + ranks[which])
    return np.unique(row_keys(np.stack(columns, axis=1)), return_inverse=True)[1]


def _counts(keys: Int[np.ndarray, " key"]) -> Int[np.ndarray, " key"]:
    """How often each occurs."""
    _, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[which]
