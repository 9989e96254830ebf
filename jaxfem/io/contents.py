"""What a file holds at one time, in any format."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int

from jaxfem.core import MeshError
from jaxfem.mesh import GroupName, geometry_element
from jaxfem.reference import positions_in

# Each family's dimension and number of vertices.
_FAMILIES = {
    "vertex": (0, 1), "line": (1, 2), "triangle": (2, 3), "quad": (2, 4), "polygon": (2, 0),
    "tetra": (3, 4), "hexahedron": (3, 8), "wedge": (3, 6), "pyramid": (3, 5),
}  # fmt: skip


@dataclass
class Contents:
    """Blocks of cells of any dimension, with sets of their rows and of points, and with arrays."""

    points: np.ndarray
    blocks: list[tuple[str, np.ndarray]] = field(default_factory=list)
    sets: dict[GroupName, list[tuple[int, np.ndarray | slice]]] = field(
        default_factory=lambda: defaultdict(list)
    )
    # Sides of cells, as (block, rows, side). The side ~s stands for s where that is exterior.
    sides: dict[GroupName, list[tuple[int, np.ndarray, np.ndarray]]] = field(
        default_factory=lambda: defaultdict(list)
    )
    point_sets: dict[GroupName, np.ndarray] = field(default_factory=dict)
    numbers: dict[tuple[int, int], GroupName] = field(default_factory=dict)  # By (dim, number).
    # A row for each point, or for each cell of the blocks that have any. NaN is no value.
    on_points: dict[str, np.ndarray] = field(default_factory=dict)
    on_cells: dict[str, dict[int, np.ndarray]] = field(default_factory=dict)
    time: float | None = None  # Only in a series.
    repeats: bool = False  # Whether the format lists a cell again for each array.
    is_image: bool = False  # Whether integers are more likely measurements than labels.
    record: dict[str, bytes] = field(default_factory=dict)  # What `write` adds to its drawing.

    def unused_points(self) -> int:
        """How many no cell has, which is the only trace of a cut between two lines of cells."""
        used = np.zeros(len(self.points), bool)
        for _, nodes in self.blocks:
            used[nodes] = True
        return int(np.count_nonzero(~used))

    def add_labels(
        self, block: int, labels: np.ndarray, name: Callable[[int], GroupName | None] = int
    ) -> None:
        """One set for each distinct label of a block's rows. A name of None is left out."""
        for label, rows in rows_by_label(labels):
            if (key := name(label)) is not None:
                self.sets[key].append((block, rows))

    def add_physical(self, block: int, dim: int, tags: np.ndarray) -> None:
        """Sets from Gmsh's numbers of physical groups, by name where they have one."""
        self.add_labels(block, np.abs(tags), lambda n: self.numbers.get((dim, n), n) if n else None)

    def block_starts(self) -> Int[np.ndarray, " block"]:
        """Where each block begins, if their rows are numbered on through all."""
        return np.cumsum([0, *(len(nodes) for _, nodes in self.blocks)])[:-1]


def family(name: str) -> tuple[int, int]:
    return _FAMILIES.get(name.rstrip("0123456789"), (3, 0))


def reordered(nodes: np.ndarray, name: str, given: Float[np.ndarray, "node ref"]) -> np.ndarray:
    """Cells whose nodes lie at the `given` reference points, in the order of the type `name`."""
    order = positions_in(given, geometry_element(name).nodes)
    return nodes if (np.diff(order) == 1).all() else nodes[:, order]


def rows_by_label(labels: Int[np.ndarray, " row"]) -> Iterator[tuple[int, np.ndarray]]:
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    starts = [0, *(np.flatnonzero(ordered[1:] != ordered[:-1]) + 1).tolist()][: len(labels)]
    for start, end in zip(starts, [*starts[1:], None]):
        yield int(ordered[start]), order[start:end]


def by_block(
    starts: Int[np.ndarray, " block"], cells: Int[np.ndarray, " cell"]
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each block that has some of the cells, with which those are, and their rows in it."""
    for k, which in rows_by_label(np.searchsorted(starts, cells, "right") - 1):
        yield k, which, cells[which] - starts[k]


def as_rows(values: np.ndarray, count: int, name: str) -> np.ndarray:
    """A number, a tensor of nine components or a vector, for each of `count` points or cells."""
    width = values.size // max(count, 1)
    if width * count != values.size or (count and not width):
        raise MeshError(
            f"the field {name!r} has {values.size:,} numbers for {count:,} points or cells."
        )
    return values.reshape(count, *{0: (), 1: (), 9: (3, 3)}.get(width, (width,)))


def in_3d(values: np.ndarray) -> np.ndarray:
    """Viewers know vectors of 3 components and tensors of 9."""
    if values.shape[1:] in ((1,), (2,), (2, 2)):
        values = np.pad(values, [(0, 0), *((0, 3 - n) for n in values.shape[1:])])
    return values.reshape(len(values), -1) if values.ndim > 1 else values


def blank(count: int, like: np.ndarray) -> np.ndarray:
    """Rows with no values yet."""
    return np.full((count, *like.shape[1:]), np.nan)


def gathered(name: str, count: int, targets: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Row i of the values as row `targets[i]`. Of several, the first that is not NaN."""
    given = np.flatnonzero(~np.isnan(values.reshape(len(values), -1)).all(1))[::-1]
    targets, values = targets[given], values[given]
    result = blank(count, values)
    result[targets] = values
    if values.dtype.kind == "f":
        noise = 1e-6 * np.abs(values[np.isfinite(values)]).max(initial=0)
        if not np.allclose(result[targets], values, 0, noise, equal_nan=True):
            warnings.warn(
                f"the field {name!r} has different values where pieces meet or cells repeat. The "
                "first is read.",
                stacklevel=2,
            )
    return result if np.isnan(result).any() else result.astype(values.dtype)


def joined(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(arrays) if arrays[1:] else arrays[0]
