"""SciPy's sparse LU behind a host callback: the one path that leaves the device."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy import sparse

from jaxfem.core import Cache, digest, replace, vary_alike
from jaxfem.linalg.dense import singular_below
from jaxfem.linalg.ell import Entries, Operator, Vector
from jaxfem.linalg.matrix import Matrix
from jaxfem.linalg.solver import Attempt, Inverse
from jaxfem.linalg.status import Method

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU


class HostPlan(NamedTuple):
    starts: Int[np.ndarray, " row"]
    needs_coarse: bool = False
    method: Method = Method.HOST_DIRECT

    def prepare(self, A: Matrix) -> Inverse:
        W = jnp.zeros((0, len(A.units))) if A.border is None else A.border.W * A.units[None]
        entries = A.indices.scaled(A.entries, A.units, A.units)
        return _HostLU(self.starts, A.indices.columns, entries, W, A.units)


class _HostLU(Inverse):
    """The factors stay on the host, where a digest of the matrix finds them again."""

    starts: Int[np.ndarray, " row"]
    columns: Int[np.ndarray, " entry"]
    entries: Entries
    W: Float[Array, "k dof"]
    units: Vector
    transpose: bool = eqx.field(static=True, default=False)

    def __call__(self, b: Vector) -> Vector:
        return self._solve(b).x

    def transposed(self) -> Inverse:
        return replace(self, transpose=not self.transpose)

    def attempt(self, A: Matrix, product: Operator, b: Vector, tolerance: Array) -> Attempt:
        return self._solve(b)

    def _solve(self, b: Vector) -> Attempt:
        # The callback may run where float64 is off, and would then be handed float32.
        floats = self.entries, self.W, self.units * b
        bits = [lax.bitcast_convert_type(x, jnp.uint8) for x in floats]
        x, doubtful = jax.pure_callback(
            functools.partial(_solve_batch, self.transpose, np.dtype(b.dtype)),
            (jax.ShapeDtypeStruct(bits[2].shape, jnp.uint8), jax.ShapeDtypeStruct((), bool)),
            self.starts,
            self.columns,
            *bits,
            vmap_method="expand_dims",
        )
        x, doubtful = vary_alike((lax.bitcast_convert_type(x, b.dtype), doubtful), b)
        return Attempt.directly(self.units * x, doubtful)


class _Factors(NamedTuple):
    lu: "SuperLU | None"  # None if the matrix is exactly singular.
    rows: np.ndarray
    columns: np.ndarray
    doubtful: bool = True


# Adjoint solves and time steps find their factors here. The weight is a count of entries.
_FACTORS = Cache(40_000_000, lambda f: 1_000_000 + (f.lu.nnz if f.lu else 0))


def _solve_batch(
    transpose: bool, dtype: np.dtype, *operands: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    starts, columns = (np.asarray(x).ravel() for x in operands[:2])
    entries, W, rhs = (np.ascontiguousarray(x).view(dtype)[..., 0] for x in operands[2:])
    batch = np.broadcast_shapes(entries.shape[:-3], W.shape[:-2], rhs.shape[:-1])
    x, doubtful = np.zeros((*batch, rhs.shape[-1]), dtype), np.zeros(batch, bool)

    def member(array: np.ndarray, index: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(min(i, n - 1) for i, n in zip(index, array.shape))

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


def _factorise(
    starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, W: np.ndarray
) -> _Factors:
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
    factorise = functools.partial(splu, options={"Equil": False})
    if len(W):
        # A + W Wᵀ as a bordered matrix, its dense rows scaled down so that they pivot last.
        flat = W.astype(float)
        corner = -1e-6 * np.eye(len(W))
        A = sparse.block_array([[A, (rows * flat).T], [1e-6 * cols * flat, corner]])
    elif np.abs(A.diagonal()).min() > 0.1:
        options = {"Equil": False, "SymmetricMode": True}
        factorise = functools.partial(
            splu, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options=options
        )
    try:
        lu = factorise(sparse.csc_array(A))
    except RuntimeError:
        return _Factors(None, rows, cols)
    probe = np.sin(np.arange(1, n + 1) ** 1.5)
    with np.errstate(all="ignore"):
        for way in "NT":
            probe = lu.solve(np.pad(probe / np.linalg.norm(probe), (0, len(W))), way)[:n]
        growth = np.linalg.norm(probe)
    regular = growth * singular_below(float(np.finfo(entries.dtype).eps)) < 1
    return _Factors(lu, rows, cols, doubtful=not regular)
