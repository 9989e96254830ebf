"""Where the entries of a sparse matrix lie. All of it is integer work on the host."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse

from jaxfem.core import ALONE, NO_HALO, Halo, Packed, Static, check_size, pack


class Pattern(Static):
    """Compressed rows. The values that go with it are one array, in the same order."""

    team = ALONE

    def __init__(self, matrix: sparse.sparray) -> None:
        matrix = sparse.csr_array(matrix)
        matrix.sum_duplicates()
        check_size(matrix.nnz, "matrix entries")
        self.shape: tuple[int, int] = matrix.shape
        self.size: int = matrix.nnz
        self.starts = matrix.indptr.astype(np.int32, copy=False)
        self.columns = matrix.indices.astype(np.int32, copy=False)

    def content(self) -> tuple[object, ...]:
        return self.shape, self.starts, self.columns

    def __repr__(self) -> str:
        return f"{self.size} entries in {self.shape}"

    @cached_property
    def lengths(self) -> Int[np.ndarray, " row"]:
        return np.diff(self.starts)

    @cached_property
    def rows(self) -> Int[np.ndarray, " entry"]:
        return np.repeat(np.arange(self.shape[0], dtype=np.int32), self.lengths)

    @cached_property
    def diagonal(self) -> Int[np.ndarray, " row"]:
        return np.flatnonzero(self.rows == self.columns).astype(np.int32)

    @cached_property
    def transposed(self) -> tuple["Pattern", Int[np.ndarray, " entry"]]:
        """The transpose's pattern, and the entry of this one that each of its entries is."""
        flipped = self.to_scipy(np.arange(self.size, dtype=np.int32)).T.tocsr()
        return Pattern(flipped), flipped.data

    def to_scipy(self, values: np.ndarray | None = None) -> sparse.csr_array:
        values = np.ones(self.size, bool) if values is None else values
        return sparse.csr_array((values, self.columns, self.starts), shape=self.shape)

    def __matmul__(self, other: "Pattern") -> "Pattern":
        return self.alike(self.to_scipy() @ other.read_by(self).to_scipy())

    def where(self, keep: Bool[np.ndarray, " entry"]) -> "Pattern":
        starts = np.append(np.int32(0), np.cumsum(keep, dtype=np.int32))[self.starts]
        ones = np.ones(starts[-1], bool)
        return self.alike(sparse.csr_array((ones, self.columns[keep], starts), shape=self.shape))

    def find(self, rows: np.ndarray, columns: np.ndarray) -> Int[np.ndarray, "..."]:
        """The entry at each (row, column), or `size` if there is none, as one past the edge."""
        rows, columns = np.broadcast_arrays(rows, columns)
        if not rows.size:
            return np.zeros(rows.shape, np.int32)
        countdown = np.arange(self.size, 0, -1, dtype=np.int32)
        padded = (countdown, self.columns, np.append(self.starts, self.starts[-1]))
        table = sparse.csr_array(padded, shape=(self.shape[0] + 1, self.shape[1] + 1))
        found = np.asarray(table[rows.flatten(), columns.flatten()], np.int32)
        return np.subtract(self.size, found, out=found).reshape(rows.shape)

    # What a plan needs to serve a `SplitPattern` too, which explains these.

    @property
    def room(self) -> int:
        return self.size

    @property
    def spans(self) -> list[slice]:
        return [slice(0, self.size)]

    @property
    def local_rows(self) -> Int[np.ndarray, " entry"]:
        return self.rows

    @property
    def local_columns(self) -> tuple[Int[np.ndarray, " entry"], Halo]:
        return self.columns, NO_HALO

    @property
    def mirrored(self) -> tuple["Pattern", Int[np.ndarray, " entry"], Halo]:
        return *self.transposed, NO_HALO

    def alike(self, matrix: sparse.sparray) -> "Pattern":
        return Pattern(matrix)

    def with_diagonal(self) -> "Pattern":
        return self

    def read_by(self, left: "Pattern") -> "Pattern":
        return self

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> Int[np.ndarray, "..."]:
        return self.find(rows, columns)

    def local(self, entries: np.ndarray) -> np.ndarray:
        return entries

    def place(self, values: np.ndarray, fill: int = 0) -> np.ndarray:
        return values

    def pack(self, indices: Int[np.ndarray, " entry"]) -> Packed:
        return pack([indices])


def incidence(tables: Sequence[Int[np.ndarray, "item k"]], count: int) -> sparse.csr_array:
    """A matrix with a row for each row of the tables, true at its numbers below `count`."""
    widths = np.concatenate([np.full(len(table), table.shape[1], np.int32) for table in tables])
    columns = np.concatenate([table.ravel() for table in tables])
    starts = np.cumsum(np.append(np.int32(0), widths), dtype=np.int32)
    entries = np.ones(len(columns), bool), columns, starts
    return sparse.csr_array(entries, shape=(len(widths), count + 1))[:, :count]
