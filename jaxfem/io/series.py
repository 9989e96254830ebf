"""The steps of a series, from what a file lists for each time."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from jaxfem.core import MeshError
from jaxfem.io.contents import Contents, as_rows, blank
from jaxfem.io.source import Source

T = TypeVar("T")


def in_order(steps: Mapping[float | None, list[T]]) -> Iterator[tuple[float | None, list[T]]]:
    """What has no time holds at every time. With no times at all, there is one step."""
    steady, times = steps.get(None, []), sorted(time for time in steps if time is not None)
    if not np.isfinite(times).all():
        raise MeshError("a time of its series is NaN or infinite.")
    if not times:
        yield None, steady
    yield from ((time, steady + steps[time]) for time in times)


class Part(NamedTuple):
    """Some of a field's values at one step, as Gmsh and MED list them."""

    name: str
    step: int
    time: float
    block: int | None  # None for points.
    rows: np.ndarray
    values: np.ndarray


def in_steps(contents: Contents, parts: list[Part], source: Source) -> Iterator[Contents]:
    """It is a series if any field has several steps. Steps that share a time go by number."""
    steps = {(part.name, part.step) for part in parts}
    times = {(part.name, part.time) for part in parts}
    is_series = max(len(steps), len(times)) > len({part.name for part in parts})
    frames: dict[float | None, list[Part]] = defaultdict(list)
    for part in parts:
        time = part.step if len(times) < len(steps) else part.time
        frames[time if is_series else None].append(part)
    for when, listed in in_order(frames):
        frame = replace(contents, on_points={}, on_cells={}, time=when)
        for part in listed:
            _add(frame, part, source)
        yield frame


def _add(frame: Contents, part: Part, source: Source) -> None:
    values = as_rows(part.values, len(part.rows), part.name)

    def new(count: int) -> np.ndarray:
        source.spend(8 * count * values[:1].size, on_field=True)
        return blank(count, values)

    if part.block is None:
        if part.name not in frame.on_points:
            frame.on_points[part.name] = new(len(frame.points))
        target = frame.on_points[part.name]
    else:
        if part.block not in (blocks := frame.on_cells.setdefault(part.name, {})):
            blocks[part.block] = new(len(frame.blocks[part.block][1]))
        target = blocks[part.block]
    old = target[part.rows]
    if old.shape != values.shape or not (np.isnan(old) | np.isclose(old, values, 1e-9, 0)).all():
        raise MeshError(f"two fields are named {part.name!r}, and differ at the same step.")
    target[part.rows] = values
