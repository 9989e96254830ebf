"""Products of two sparse matrices, whose terms are listed once on the host."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfem.core import ABSENT, Packed, add_at, check_size, pack, small, take, vary_alike
from jaxfem.linalg.ell import Entries
from jaxfem.linalg.pattern import Pattern

_CHUNK = 2**19  # The numbers in the terms that are formed at once on a CPU.


class Triples(NamedTuple):
    """The terms `out += left * right` over the entries of three patterns, in chunks."""

    left: Packed
    right: Packed
    out: Packed
    size: int

    @staticmethod
    def of(
        left: np.ndarray, right: np.ndarray, out: np.ndarray, size: int, block: int
    ) -> "Triples":
        chunks = max(1, round(len(out) * block / _CHUNK))
        return Triples(pack(left, chunks), pack(right, chunks), pack(out, chunks), size)

    def multiply(self, left: Entries, right: Entries, transpose: bool = False) -> Entries:
        def add(sums: Entries, chunk: tuple[Packed, ...]) -> tuple[Entries, None]:
            i, j, out = (indices.unpack() for indices in chunk)
            a, b = (take(x, jnp.where(at == ABSENT, 0, at)) for x, at in ((left, i), (right, j)))
            return add_at(sums, out, small.product(a.mT if transpose else a, b)), None

        zeros = jnp.zeros((self.size, left.shape[1 + transpose], right.shape[2]), left.dtype)
        zeros = vary_alike(zeros, left, right, self[:3])

        def at_once() -> Entries:
            return add(zeros, jax.tree.map(lambda x: x.reshape(-1, x.shape[2]), self[:3]))[0]

        if len(self.out.words) == 1:
            return at_once()
        return lax.platform_dependent(
            cpu=lambda: lax.scan(add, zeros, self[:3])[0], default=at_once
        )


def plan_product(
    left: Pattern, right: Pattern, result: Pattern, block: int, transpose: bool = False
) -> Triples:
    """For the `result` left · right, or leftᵀ · right, whose entries hold `block` numbers each."""
    rows, inner = (left.columns, left.rows) if transpose else (left.rows, left.columns)
    counts = right.lengths.take(inner)
    check_size(terms := int(counts.sum()), "terms in a multigrid product")
    offsets = right.starts.take(inner) - (np.cumsum(counts, dtype=np.int32) - counts)
    first = np.repeat(np.arange(left.size, dtype=np.int32), counts)
    second = offsets.take(first)
    second += np.arange(terms, dtype=np.int32)
    out = result.find(rows.take(first), right.columns.take(second))
    return Triples.of(first, second, out, result.size, block)
