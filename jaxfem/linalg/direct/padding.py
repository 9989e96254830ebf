"""A schedule in a size class: its tables are longer, and do the same work."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxfem.core import ABSENT, Room, padded, replace
from jaxfem.linalg.direct.schedule import IDLE_SLICE, Fill, Idle, Schedule, Steps
from jaxfem.linalg.direct.structure import Targets

T = TypeVar("T")


def padded_schedule(plan: Schedule, room: Room) -> Schedule:
    (columns, b), dofs = plan.dofs.shape, len(plan.positions)
    idle, lockstep = Idle.of(plan.count, columns - 1, plan.targets), plan.diagonals.bounds is None
    rounds, more_columns = room("round", plan.rounds), room("column", columns)
    more_dofs = plan.block * room("row", dofs // plan.block)
    entries = room("entry", len(plan.sources))

    def table(tasks: T, fill: Fill, length: Callable[[str, int], int] = room) -> T:
        """Only in lockstep does the width of a step depend on the matrix."""
        fields, kind = jax.tree.flatten(tasks)
        steps, width = fields[-1].shape[:2]
        steps, width = length("step", steps), room.width("task", width) if lockstep else width
        fields = [padded(x, steps, fill=own) for x, own in zip(fields, fill)]
        wide = [padded(x, width, 1, own) if x.ndim > 1 else x for x, own in zip(fields, fill)]
        return jax.tree.unflatten(kind, wide)

    def queue(steps: Steps[T], fill: Fill) -> Steps[T]:
        if steps.bounds is None:
            return Steps(table(steps.tasks, fill, lambda *_: rounds), None)
        return Steps(table(steps.tasks, fill, room.ample), padded(steps.bounds, rounds, fill=0))

    sweep = table(plan.sweep, IDLE_SLICE)
    return replace(
        plan,
        positions=padded(plan.positions, more_dofs, fill=int(ABSENT)),
        dofs=padded(np.where(plan.dofs == dofs, np.int32(more_dofs), plan.dofs), more_columns),
        sources=padded(plan.sources, entries),
        corners=padded(plan.corners, entries),
        depths=padded(plan.depths, entries, fill=-plan.block),
        tops=padded(plan.tops, more_columns, fill=b * idle.inversion[0]),
        targets=Targets(*(padded(x, room.ample("target", len(x))) for x in plan.targets)),
        diagonals=queue(plan.diagonals, idle.inversion),
        divisions=queue(plan.divisions, idle.division),
        updates=[queue(own, idle.product) for own in plan.updates],
        multipliers=table(plan.multipliers, idle.division),
        sweep=sweep,
        rounds=rounds,
        count=room("tile", plan.count) + sweep.column.shape[1],  # A step reads so many at once.
    )
