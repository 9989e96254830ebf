"""Groups from integer arrays: those that `write` makes, and others such as a material number."""

import functools
import re
import warnings
from collections.abc import Mapping

import numpy as np

from jaxfem.io.contents import Contents, family, joined, rows_by_label
from jaxfem.mesh import SIDES, GroupName

# Names that suggest a material number, the surest first. They are searched for word by word.
_MATERIALS = (
    r"physical|material|\bmat ?(ids?)?\b",
    r"region|marker|tags?\b|(?<!id)entity|attribute|\bref\b|subdomain",
    r"",
)
_BOOKKEEPING = re.compile(r"vtkGhost|vtkOriginal|gmsh:")
PHYSICAL = "gmsh:physical"  # Of those notes, this one holds groups, unless it is all zeros.
_MOST_LABELS = 1000  # An integer field with more values is an index, not a grouping.
_MOST_IN_IMAGE = 32  # And one in an image is a measurement.
_MOST_GROUPS = 50_000


def group_field(kind: str, name: GroupName) -> str:
    """The name of the array that carries a group through VTU and XDMF."""
    return f"{kind}_group{'#' if isinstance(name, int) else ':'}{name}"


def group_in(title: str) -> GroupName | None:
    """The name of the group that an array carries, or None if it is not one of ours."""
    match = re.fullmatch(r"(?:cell|facet|point)_group(?:#(-?\d+)|:(.*))", title, re.S)
    return None if match is None else match[2] if match[1] is None else int(match[1])


def is_label(values: np.ndarray) -> bool:
    return values.dtype.kind in "iub" and values.ndim == 1


def is_field(title: str, values: np.ndarray) -> bool:
    """Whether an array is more than a group of ours, or a note of the program that wrote it."""
    return not (is_label(values) and (_BOOKKEEPING.match(title) or group_in(title) is not None))


def add_groups(contents: Contents) -> None:
    others = {}
    for title, parts in contents.on_cells.items():
        if not parts or not all(map(is_label, parts.values())):
            continue
        has_groups = title == PHYSICAL and any(map(np.any, parts.values()))
        if _BOOKKEEPING.match(title) and not has_groups:
            continue
        if (group := group_in(title)) is None:
            others[title] = parts
        elif title.startswith("facet"):
            for k, bits in parts.items():
                marked = np.flatnonzero(bits)
                rows, sides = np.nonzero(bits[marked, None].astype(int) >> np.arange(SIDES) & 1)
                contents.sides[group].append((k, marked[rows], sides))
        else:
            contents.sets[group] += [(k, np.flatnonzero(part)) for k, part in parts.items()]
    _add_cell_labels(contents, others)
    for title, values in contents.on_points.items():
        if not is_label(values) or _BOOKKEEPING.match(title):
            continue
        if (group := group_in(title)) is not None:
            contents.point_sets[group] = np.flatnonzero(values)
        elif 1 < len(np.unique(values)) <= min(_most_labels(contents, title), len(values) / 2):
            if not _has_room(contents, title):
                break
            contents.point_sets |= {f"{title}={n}": rows for n, rows in rows_by_label(values)}


def _add_cell_labels(contents: Contents, fields: Mapping[str, Mapping[int, np.ndarray]]) -> None:
    """In each dimension, the field most like a material gives plain numbers."""
    plain: dict[int, str] = {}
    for title in sorted(fields, key=_rank):
        parts = fields[title]
        is_grouping = len(np.unique(joined(list(parts.values())))) <= _most_labels(contents, title)
        if not is_grouping and not _is_material(title):
            continue
        if not _has_room(contents, title):
            return
        for k, part in parts.items():
            is_plain = plain.setdefault(family(contents.blocks[k][0])[0], title) == title
            if is_grouping:
                named = functools.partial("{}={}".format, title)
                contents.add_labels(k, part, int if is_plain else named)


def _rank(title: str) -> int:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]", " ", title).lower()
    return next(rank for rank, pattern in enumerate(_MATERIALS) if re.search(pattern, words))


def _is_material(title: str) -> bool:
    return bool(_MATERIALS[_rank(title)])


def _most_labels(contents: Contents, title: str) -> int:
    return _MOST_IN_IMAGE if contents.is_image and not _is_material(title) else _MOST_LABELS


def _has_room(contents: Contents, title: str) -> bool:
    if len(contents.sets) + len(contents.point_sets) < _MOST_GROUPS:
        return True
    warnings.warn(
        f"the integer fields from {title!r} on give no groups, since the limit of "
        f"{_MOST_GROUPS:,} is reached. fem.read_fields gives their values.",
        stacklevel=2,
    )
    return False
