"""Preconditioners whose values are computed in JAX at every solve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfem.core import (
    add_at,
    epsilon,
    float_dtype,
    matmul,
    plain_norm,
    segment_sum,
    small,
    take,
    vary_alike,
)
from jaxfem.linalg.ell import Ell, Entries, Vector, fill
from jaxfem.linalg.krylov.methods import Operator
from jaxfem.linalg.layout import Indices, Layout, reciprocal, scattered
from jaxfem.linalg.multigrid.aggregation import (
    COARSEST,
    Aggregation,
    Level,
    Smoothed,
    Transfer,
    hierarchy,
)

_DAMPING = 1.75
_PIVOTS = 16


@jax.tree_util.register_static
@dataclass(frozen=True)
class Jacobi:
    """Divide by the diagonal. Iterations grow as the mesh is refined."""

    def _plan(self, layout: Layout) -> "Diagonal":
        return Diagonal(layout.indices)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Multigrid:
    """One V-cycle of smoothed aggregation. Higher degrees are first coarsened to degree 1."""

    def _plan(self, layout: Layout) -> "Hierarchy":
        return layout.pattern.cache.get("hierarchy", lambda: _plan_hierarchy(layout))


class Diagonal(NamedTuple):
    indices: Indices
    needs_coarse: bool = False

    def prepare(self, entries: Sequence[Entries], singular: bool) -> Vector:
        diagonal = self.indices.diagonal_of(entries[0])
        # The constraints of a saddle point have no diagonal.
        return reciprocal(jnp.where(diagonal == 0, jnp.abs(diagonal).mean(), diagonal))

    def operator(self, weights: Vector, transpose: bool) -> Operator:
        return lambda r: weights * r


class Interpolation(NamedTuple):
    """A first level whose prolongator is known, and whose coarse matrix is assembled."""

    indices: Indices
    transfer: Transfer
    weights: Float[np.ndarray, " entry"]
    sweeps: int


class Grid(NamedTuple):
    """The values of one level."""

    entries: Entries
    A: Ell
    weights: Vector  # The smoother's diagonal, scaled so that weights * A has no eigenvalue over 1.
    up: Ell | None
    down: Ell | None
    fused: Ell | None = None  # (I − S A) P, for one sweep of S.


class Hierarchy(NamedTuple):
    first: Interpolation | None
    levels: list[Level]

    @property
    def needs_coarse(self) -> bool:
        return self.first is not None

    @property
    def plans(self) -> list[Interpolation | Level]:
        return [self.first, *self.levels] if self.first else [*self.levels]

    def prepare(self, matrices: Sequence[Entries], singular: bool) -> tuple[list[Grid], Any]:
        """The grids, and the inverse of the last matrix if that is small."""
        if float_dtype() != np.float64:
            # Rounding can turn the softest modes negative. Too stiff, they only cost iterations.
            matrices = [p.indices.stiffened(A, 2 * epsilon()) for p, A in zip(self.plans, matrices)]
        grids, entries = [], matrices[0]
        if first := self.first:
            A, weights = _smoother(first.indices, entries, estimate=True)
            P = jnp.asarray(first.weights)[:, None, None]
            grids.append(Grid(entries, A, weights, *_transfers(first.transfer, P)))
            entries = matrices[1]
        for indices, aggregation in self.levels:
            if aggregation is None and len(indices.diagonal) * entries.shape[1] <= COARSEST:
                return grids, _dense_inverse(indices.dense(entries), singular)
            A, weights = _smoother(indices, entries, estimate=entries.shape[1] > 1)
            if aggregation is None:
                return [*grids, Grid(entries, A, weights, None, None)], None
            P = _prolongator(aggregation, indices, entries, weights)
            AP = aggregation.AP.multiply(entries, P)
            fused = aggregation.smoothed and _smoothed(aggregation.smoothed, P, AP, weights)
            grids.append(Grid(entries, A, weights, *_transfers(aggregation.transfer, P), fused))
            entries = aggregation.RAP.multiply(P, AP, transpose=True)
        raise AssertionError("the last level has no aggregation")

    def operator(self, state: tuple[list[Grid], Any], transpose: bool) -> Operator:
        (grids, inverse), plans = state, self.plans
        if transpose:
            flipped = lambda indices, grid: fill(indices.tiers, indices.transpose(grid.entries))
            grids = [grid._replace(A=flipped(p.indices, grid)) for p, grid in zip(plans, grids)]
            inverse = None if inverse is None else inverse.T

        def cycle(b: Vector, depth: int = 0) -> Vector:
            if depth == len(grids):
                return matmul(inverse, b)
            entries, A, weights, up, down, fused = grids[depth]
            if fused and down and not transpose:
                x = _DAMPING * weights * b
                r = A.add_product(x, b, -1)
                return fused.add_product(cycle(down @ r, depth + 1), x + _DAMPING * weights * r)
            block = entries.shape[1]
            sweeps = getattr(plans[depth], "sweeps", 1 if block == 1 else 2)
            x = _chebyshev(A, weights, b, sweeps)
            if up is None or down is None:
                return x
            r = _transfer(down, A.add_product(x, b, -1), block)
            x += _transfer(up, cycle(r, depth + 1), block)
            return x + _chebyshev(A, weights, A.add_product(x, b, -1), sweeps)

        return jax.jit(lambda b: cycle(b))


def _plan_hierarchy(layout: Layout) -> Hierarchy:
    coarse = layout.coarse() if layout.num_dofs > COARSEST else None
    if coarse is None:
        return Hierarchy(None, hierarchy(layout))
    first = Interpolation(
        layout.indices, Transfer.of(coarse.pattern), coarse.weights, coarse.sweeps
    )
    return Hierarchy(first, hierarchy(coarse.layout))


def _transfers(transfer: Transfer, P: Entries) -> tuple[Ell, Ell]:
    return fill(transfer.up, P), fill(transfer.down, take(P, transfer.mirror.unpack(len(P))).mT)


def _transfer(P: Ell, x: Vector, block: int) -> Vector:
    """A matrix of scalars acts on each component alike."""
    if P.values[0].ndim == 3 or block == 1:
        return P @ x
    return jax.vmap(P.__matmul__, 1, 1)(x.reshape(-1, block)).ravel()


def _smoothed(plan: Smoothed, P: Entries, AP: Entries, weights: Vector) -> Ell:
    scales = [weights if t.rows is None else take(weights, t.rows) for t in plan.tiers]
    spread = segment_sum(P, plan.places.unpack(len(P)), len(AP))
    tiers = zip(fill(plan.tiers, spread).values, fill(plan.tiers, AP).values, scales)
    return Ell(plan.tiers, [p - _DAMPING * scale[None] * ap for p, ap, scale in tiers])


def _smoother(indices: Indices, entries: Entries, estimate: bool) -> tuple[Ell, Vector]:
    """Weights from each row's absolute sum, which bounds the spectrum whatever the values.

    The bound is loose for blocks and high degrees. There a few power iterations tighten it.
    """
    A = fill(indices.tiers, entries)
    if not estimate:
        return A, reciprocal(abs(A).row_sums())
    root = jnp.sqrt(reciprocal(jnp.abs(indices.diagonal_of(entries))))
    weights = root * reciprocal(abs(A) @ root)
    half = jnp.sqrt(weights)
    power = lambda _, x: half * (A @ (half * x / plain_norm(x)))
    largest = plain_norm(lax.fori_loop(0, 12, power, vary_alike(scattered(root.shape), entries)))
    return A, weights / jnp.minimum(1.15 * largest, 1)


def _chebyshev(A: Ell, weights: Vector, r: Vector, sweeps: int) -> Vector:
    """From x = 0, the polynomial that best damps the top of the spectrum (0, 1]."""
    if sweeps == 1:
        return _DAMPING * weights * r
    lowest = 1 / (2.5 * sweeps**2)
    centre, radius = (1 + lowest) / 2, (1 - lowest) / 2
    rho = radius / centre
    x = step = weights * r / centre
    for _ in range(sweeps - 1):
        r = A.add_product(step, r, -1)
        rho, previous = 1 / (2 * centre / radius - rho), rho
        step = rho * previous * step + 2 * rho / radius * weights * r
        x = x + step
    return x


def _prolongator(plan: Aggregation, indices: Indices, A: Entries, weights: Vector) -> Entries:
    if plan.tentative is None:
        T, AT = jnp.ones((len(weights), 1, 1), A.dtype), A
    else:
        T = jnp.asarray(plan.tentative)
        AT = small.product(A, take(T, indices.columns))
    sums = segment_sum(AT, plan.targets.unpack(len(A)), len(plan.rows))
    scales = take(weights.reshape(len(T), -1), plan.rows)
    return add_at(-_DAMPING * scales[..., None] * sums, plan.own, T)


def _dense_inverse(A: Float[Array, "n n"], singular: bool) -> Float[Array, "n n"]:
    """The inverse, shifted just enough that a null space or an empty row does no harm."""
    size = jnp.abs(A).max(1)
    scale = jnp.sqrt(reciprocal(jnp.where(jnp.diagonal(A) == 0, size, jnp.abs(jnp.diagonal(A)))))
    shift = jnp.where(size == 0, 1, epsilon() ** 0.5 if singular else 4 * epsilon())
    scales = jnp.outer(scale, scale)
    n, padding = len(A), -len(A) % _PIVOTS
    padded = jnp.pad(A * scales, (0, padding)) + jnp.diag(
        jnp.pad(shift, (0, padding), constant_values=1)
    )
    return _gauss_jordan(padded, _PIVOTS)[:n, :n] * scales


def _gauss_jordan(A: Float[Array, "n n"], width: int) -> Float[Array, "n n"]:
    """The inverse, by blocks and without pivoting, which a preconditioner can do without.

    LAPACK's threads would go on spinning after the call, on the cores that the solve needs.
    """

    def eliminate(k: Array, A: Array) -> Array:
        at = k * width
        rows, columns = (lax.dynamic_slice_in_dim(A, at, width, axis) for axis in (0, 1))
        pivot = lax.dynamic_slice_in_dim(rows, at, width, 1)
        inverse = 1 / pivot if width == 1 else _gauss_jordan(pivot, 1)
        times = jnp.multiply if width == 1 else matmul
        identity = jnp.eye(width, dtype=A.dtype)
        rows = times(inverse, lax.dynamic_update_slice_in_dim(rows, identity, at, 1))
        A = lax.dynamic_update_slice_in_dim(A, 0 * columns, at, 1) - times(columns, rows)
        return lax.dynamic_update_slice_in_dim(A, rows, at, 0)

    return lax.fori_loop(0, len(A) // width, eliminate, A)
