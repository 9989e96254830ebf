"""SciPy's sparse LU behind a host callback: the one path that leaves the device."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import sparse

from jaxfem.core import Cache, digest, float_dtype, vary_alike
from jaxfem.linalg.accuracy import Balance, default_rtol
from jaxfem.linalg.dense import singular_below
from jaxfem.linalg.ell import Entries, Vector
from jaxfem.linalg.krylov.methods import Operator
from jaxfem.linalg.krylov.solvers import Attempt, Attempted
from jaxfem.linalg.layout import Border, Indices, Layout


@jax.tree_util.register_static
@dataclass(frozen=True)
class Direct:
    """SciPy's sparse LU on the host. It solves any nonsingular system, at a cost in memory."""

    def _plan(self, layout: Layout) -> "HostLU":
        rtol = np.asarray(default_rtol(), float_dtype())
        return HostLU(layout.pattern.starts, layout.indices, rtol)


class HostLU(NamedTuple):
    starts: np.ndarray
    indices: Indices
    rtol: np.ndarray
    needs_coarse: bool = False

    def prepare(
        self, matrices: Sequence[Entries], border: Border | None, balance: Balance
    ) -> tuple[Entries, Vector]:
        units = balance.units()
        return self.indices.scaled(matrices[0], units), units

    def attempt(self, state: Any, A: Operator, border: Border | None, transpose: bool) -> Attempt:
        entries, units = state

        def solve(r: Vector, tol: Array) -> Attempted:
            W = jnp.zeros((0, *r.shape)) if border is None else border.W * units[None]
            # The callback may run where float64 is off, and would then be handed float32.
            bits = [jax.lax.bitcast_convert_type(x, jnp.uint8) for x in (entries, W, units * r)]
            x, doubtful = jax.pure_callback(
                functools.partial(_solve_batch, transpose, np.dtype(r.dtype)),
                (jax.ShapeDtypeStruct(bits[2].shape, jnp.uint8), jax.ShapeDtypeStruct((), bool)),
                self.starts,
                self.indices.columns,
                *bits,
                vmap_method="expand_dims",
            )
            x, doubtful = vary_alike((jax.lax.bitcast_convert_type(x, r.dtype), doubtful), r)
            return Attempted.directly(units * x, doubtful)

        return solve


class _Factors(NamedTuple):
    lu: Any  # None if the matrix is exactly singular.
    rows: np.ndarray
    columns: np.ndarray
    doubtful: bool = True


# Adjoint solves and time steps find their factors here. The weight is a count of entries.
_FACTORS = Cache(40_000_000, lambda f: 1_000_000 + (f.lu.nnz if f.lu else 0))


def _solve_batch(transpose: bool, dtype: np.dtype, *operands: Any) -> tuple[np.ndarray, np.ndarray]:
    starts, columns = (np.asarray(x).ravel() for x in operands[:2])
    entries, W, rhs = (np.ascontiguousarray(x).view(dtype)[..., 0] for x in operands[2:])
    batch = np.broadcast_shapes(entries.shape[:-3], W.shape[:-2], rhs.shape[:-1])
    x, doubtful = np.zeros((*batch, rhs.shape[-1]), dtype), np.zeros(batch, bool)
    member = lambda array, index: tuple(min(i, n - 1) for i, n in zip(index, array.shape))

    @functools.cache
    def factors(i: tuple[int, ...], j: tuple[int, ...]) -> _Factors:
        matrix = starts, columns, entries[i], W[j]
        return _FACTORS.get(digest(*matrix), lambda: _factorise(*matrix))

    for index in np.ndindex(batch):
        r = rhs[member(rhs, index)]
        if not r.any() or not np.isfinite(r).all():
            continue  # This member of the batch has no need of a solve, or no hope of one.
        try:
            lu, left, right, doubtful[index] = factors(member(entries, index), member(W, index))
        except MemoryError:
            x[index] = np.nan
            continue
        if lu is None:
            x[index] = np.nan
            continue
        left, right = (right, left) if transpose else (left, right)
        y = lu.solve(np.pad(left * r, (0, W.shape[-2])), "T" if transpose else "N")
        with np.errstate(over="ignore"):
            x[index] = right * y[: r.size]
    return x[..., None].view(np.uint8), doubtful


def _factorise(starts: Any, columns: Any, entries: np.ndarray, W: np.ndarray) -> _Factors:
    from scipy.sparse.linalg import splu

    n = (len(starts) - 1) * entries.shape[1]
    A = sparse.bsr_array((entries.astype(float), columns, starts), shape=(n, n)).tocsr(copy=True)
    A.eliminate_zeros()
    rows, cols = np.ones(n), np.ones(n)
    for _ in range(4):
        left, right = (np.sqrt(abs(A).max(axis).toarray().ravel()) for axis in (1, 0))
        if not (np.isfinite(A.data).all() and left.all() and right.all()):
            return _Factors(None, rows, cols)
        A = sparse.diags_array(1 / left) @ A @ sparse.diags_array(1 / right)
        rows, cols = rows / left, cols / right
    options: dict[str, Any] = {"options": {"Equil": False}}
    if len(W):
        # A + W Wᵀ as a bordered matrix, its dense rows scaled down so that they pivot last.
        flat = W.astype(float)
        corner = -1e-6 * np.eye(len(W))
        A = sparse.block_array([[A, (rows * flat).T], [1e-6 * cols * flat, corner]])
    elif np.abs(A.diagonal()).min() > 0.1:
        options.update(permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        options["options"]["SymmetricMode"] = True
    try:
        lu = splu(sparse.csc_array(A), **options)
    except RuntimeError:
        return _Factors(None, rows, cols)
    solve = lambda r, trans: lu.solve(np.pad(r / np.linalg.norm(r), (0, len(W))), trans)[:n]
    with np.errstate(all="ignore"):
        growth = np.linalg.norm(solve(solve(np.sin(np.arange(1, n + 1) ** 1.5), "N"), "T"))
    regular = growth * singular_below(float(np.finfo(entries.dtype).eps)) < 1
    return _Factors(lu, rows, cols, doubtful=not regular)
