"""Products of two sparse matrices, whose terms are listed once on the host."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfem.core import (
    ABSENT,
    ALONE,
    RUN,
    Halo,
    Packed,
    Room,
    Team,
    add_at,
    by_platform,
    check_size,
    pack,
    small,
    take,
    vary_alike,
)
from jaxfem.linalg.ell import Entries
from jaxfem.linalg.pattern import Pattern
from jaxfem.linalg.split_pattern import SplitPattern

_CHUNK = 2**19  # The numbers in the terms that are formed at once, by all of a CPU's devices.
_Terms = tuple[np.ndarray, np.ndarray, np.ndarray]


class Triples(NamedTuple):
    """The terms `out += left * right` over the entries of three patterns, in chunks."""

    left: Packed
    right: Packed
    out: Packed
    size: int
    block: int  # The numbers in a term.

    @staticmethod
    def of(shares: Sequence[_Terms], size: int, block: int, team: Team = ALONE) -> "Triples":
        """From the terms of each of this process's devices."""
        count = team.size * team.most([len(terms[0]) for terms in shares])
        chunks = _chunks(count, block)
        left, right, out = (pack(indices, team, chunks) for indices in zip(*shares))
        return Triples(left, right, out, size, block)

    def padded(self, room: Room) -> "Triples":
        count = room("term", RUN * math.prod(self.out.words.shape[:2]))
        chunks = _chunks(count, self.block)
        left, right, out = (own.padded(count, chunks) for own in (self.left, self.right, self.out))
        return Triples(left, right, out, room("entry", self.size), self.block)

    def multiply(
        self, left: Entries, right: Entries, transpose: bool = False, onto: Entries | None = None
    ) -> Entries:
        def add(sums: Entries, chunk: tuple[Packed, ...]) -> tuple[Entries, None]:
            i, j, out = (indices.unpack() for indices in chunk)
            a, b = (take(x, jnp.where(at == ABSENT, 0, at)) for x, at in ((left, i), (right, j)))
            return add_at(sums, out, small.product(a.mT if transpose else a, b)), None

        if onto is None:
            onto = jnp.zeros((self.size, left.shape[1 + transpose], right.shape[2]), left.dtype)
        start = vary_alike(onto, left, right, self[:3])

        def at_once() -> Entries:
            return add(start, jax.tree.map(lambda x: x.reshape(-1, x.shape[2]), self[:3]))[0]

        if len(self.out.words) == 1:
            return at_once()
        return by_platform(cpu=lambda: lax.scan(add, start, self[:3])[0], default=at_once)


def _chunks(count: int, block: int) -> int:
    return max(1, round(count * block / _CHUNK))


class SplitTriples(NamedTuple):
    """Terms that involve a ghost are listed apart, or the others' indices would not pack.

    In left · right the ghosts are entries of `right`, and in leftᵀ · right those of the result.
    """

    inner: Triples
    outer: Triples
    halo: Halo

    def multiply(self, left: Entries, right: Entries, transpose: bool = False) -> Entries:
        def own(plan: SplitTriples, left: Entries, right: Entries) -> Entries:
            inner, outer, halo = plan
            sums = inner.multiply(left, right, transpose)
            if not halo.size:
                return sums
            if transpose:
                return halo.returned(sums, outer.multiply(left, right, transpose))
            return outer.multiply(left, halo.ghosts(right), onto=sums)

        return self.halo.team.each(own)(self, left, right)


Product = Triples | SplitTriples


def plan_product(
    left: Pattern, right: Pattern, result: Pattern, block: int, transpose: bool = False
) -> Product:
    """For the `result` left · right, or leftᵀ · right, whose entries hold `block` numbers each."""
    if isinstance(left, SplitPattern):
        assert isinstance(right, SplitPattern) and isinstance(result, SplitPattern)
        return _plan_split_product(left, right, result, block, transpose)
    first, second, at = _terms(left, np.arange(left.size, dtype=np.int32), right, transpose)
    return Triples.of([(first, second, result.find(*at))], result.size, block)


def _terms(
    left: Pattern, entries: np.ndarray, right: Pattern, transpose: bool
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """For these entries of `left`: the two factors of each term, and its row and column."""
    rows, inner = (left.columns, left.rows) if transpose else (left.rows, left.columns)
    counts = right.lengths.take(inner := inner.take(entries))
    check_size(left.team.most(terms := int(counts.sum())), "terms in a multigrid product")
    offsets = right.starts.take(inner) - (np.cumsum(counts, dtype=np.int32) - counts)
    first, second = np.repeat(entries, counts), np.repeat(offsets, counts)
    second += np.arange(terms, dtype=np.int32)
    return first, second, (rows.take(first), right.columns.take(second))


def _plan_split_product(
    left: SplitPattern, right: SplitPattern, result: SplitPattern, block: int, transpose: bool
) -> SplitTriples:
    def triples(first: np.ndarray, second: np.ndarray, out: np.ndarray, size: int) -> Triples:
        ends = np.searchsorted(first, [span.stop for span in left.spans[:-1]])
        shares = zip(*(np.split(x, ends) for x in (left.local(first), second, out)))
        return Triples.of(list(shares), size, block, left.team)

    near, far = (np.flatnonzero(own).astype(np.int32) for own in (left.is_inner, ~left.is_inner))
    first, second, at = _terms(left, near, right, transpose)
    inner = triples(first, right.local(second), result.local(result.find(*at)), result.room)
    read = right if transpose else right.read_by(left)
    first, second, at = _terms(left, far, read, transpose)
    if transpose:
        out, halo = result.reach(*at, left.devices[first])
        outer = triples(first, right.local(second), out - result.room, halo.size)
    else:
        second, halo = right.reach(read.rows[second], at[1], left.devices[first])
        outer = triples(first, second - right.room, result.local(result.find(*at)), result.room)
    return SplitTriples(inner, outer, halo)
