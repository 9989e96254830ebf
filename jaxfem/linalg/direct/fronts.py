"""Eliminating dense fronts.

A front is [[D, R], [C, S]], with its pivots first. It keeps D⁻¹, D⁻¹R and C D⁻¹, so that a solve
is only gathers and products, and passes the update S − C D⁻¹R to its parent. Rows are exchanged
within D alone.

Most blocks are held transposed. That is the order in which LAPACK takes and gives them, and it
spares every product a transposed left factor, which XLA runs at half the speed on a CPU.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfem.core import einsum, matmul, settled, take, total, vary_alike
from jaxfem.linalg.direct.stages import Stage, Stages, Step
from jaxfem.linalg.direct.triangles import divided, inverse_triangles
from jaxfem.linalg.ell import Entries

Panel = Float[Array, "*step front row p"]
Workspace = Float[Array, " number"]
Divide = Callable[[Panel, Panel, Panel | None], tuple[Panel, Panel, Panel | None]]  # See `divided`.


class Factors(NamedTuple):
    """Those of one stage."""

    inverse: Panel  # D⁻ᵀ
    right: Panel  # (D⁻¹R)ᵀ
    left: Panel | None  # C D⁻¹, or None if the last stands for it.


class Scaled(NamedTuple):
    """An equilibrated matrix, and what to add to its diagonal."""

    entries: Entries
    transposed: Entries | None  # None to take it for symmetric.
    shift: Float[Array, " position"]


def factorise(plan: Stages, A: Scaled, has_kernel: bool) -> list[Factors]:
    divide = divided if has_kernel else _by_products
    workspace, found = vary_alike(jnp.zeros(plan.workspace), A), []
    for stage in plan.stages:
        workspace, factors = _run(stage, divide, A, workspace)
        found.append(factors)
    return found


def _run(
    stage: Stage, divide: Divide, A: Scaled, workspace: Workspace
) -> tuple[Workspace, Factors]:
    """A CPU takes one step after another, so that their fronts stay in its cache."""
    eliminate = jax.jit(functools.partial(_eliminate, stage.pivots, divide, A))

    def advance(workspace: Workspace, step: Step) -> tuple[Workspace, Factors]:
        update, factors = eliminate(workspace, step)
        return lax.dynamic_update_slice(workspace, update.ravel(), [step.offset]), factors

    def in_turn(workspace: Workspace) -> tuple[Workspace, Factors]:
        return lax.scan(advance, workspace, stage.steps)

    def at_once(workspace: Workspace) -> tuple[Workspace, Factors]:
        updates, factors = jax.vmap(eliminate, (None, 0))(workspace, stage.steps)
        numbers, offsets = lax.ScatterDimensionNumbers((1,), (), (0,)), stage.steps.offset[:, None]
        return lax.scatter(workspace, offsets, lax.collapse(updates, 1), numbers), factors

    if stage.chained or len(stage.steps.start) == 1:
        return in_turn(workspace)
    return lax.platform_dependent(workspace, cpu=in_turn, default=at_once)


def _eliminate(
    p: int, divide: Divide, A: Scaled, workspace: Workspace, step: Step
) -> tuple[Float[Array, "front q q"], Factors]:
    count, q = step.boundary.shape

    def pivot_rows(entries: Entries, transpose: bool) -> Panel:
        """[D, R]ᵀ, of the front or of its transpose."""
        passed = _from_children(workspace, step, slice(None), slice(p), not transpose)
        return _with_entries(
            vary_alike(jnp.broadcast_to(passed, (count, p + q, p)), A), entries, step
        )

    panel = pivot_rows(A.entries, transpose=False)
    shift = lax.dynamic_slice_in_dim(A.shift, step.start, count * p).reshape(count, p, 1)
    C = panel[:, p:] if A.transposed is None else pivot_rows(A.transposed, transpose=True)[:, p:]
    D = (panel[:, :p] + shift * jnp.eye(p)[None]).mT
    factors = Factors(*divide(D, panel[:, p:], None if A.transposed is None else C))
    right, rest = factors.right, slice(p, None)
    change = einsum("fip,fjp->fij", C, right)
    if not (q and len(step.inherited)):
        return -change, factors
    return settled(_from_children(workspace, step, rest, rest, False) - change), factors


def _by_products(D: Panel, right: Panel, left: Panel | None) -> tuple[Panel, Panel, Panel | None]:
    """A product with D⁻¹ itself would lose the few digits that a thin body's update consists of."""
    lower, upper = inverse_triangles(D)
    left = None if left is None else matmul(matmul(left, upper), lower)
    return matmul(lower.mT, upper.mT), matmul(matmul(right, lower.mT), upper.mT), left


def _with_entries(panel: Panel, entries: Entries, step: Step) -> Panel:
    """With the matrix's own entries added."""
    _, rows, p = panel.shape
    corners = [lax.div(step.places, np.int32(n)) for n in (rows * p, p, 1)]
    corners[1:] = [lax.rem(x, np.int32(n)) for x, n in zip(corners[1:], (rows, p))]
    numbers = lax.ScatterDimensionNumbers((1, 2), (0,), (0, 1, 2))
    blocks = take(entries, step.sources).mT
    return lax.scatter_add(panel, jnp.stack(corners, 1), blocks, numbers, mode="drop")


def _from_children(
    workspace: Workspace, step: Step, rows: slice, columns: slice, transpose: bool
) -> Array | float:
    """The sum of the children's updates on a part of each front, or of its transpose."""
    if not len(step.inherited):
        return 0.0
    across = jnp.asarray(step.inherited)
    down = step.child_offsets[..., None] + across * step.child_widths[..., None]
    down = lax.select(across < 0, across, down)
    down, across = (across, down) if transpose else (down, across)
    return total(
        _clipped(workspace, down[k, :, rows, None] + across[k, :, None, columns])
        for k in range(len(across))
    )


def _clipped(x: Workspace, indices: Int[Array, "..."]) -> Array:
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(x, indices[..., None], numbers, (1,), mode="clip")
