"""A pattern whose rows are split over devices. A process knows only those of its own."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse

from jaxfem.core import ABSENT, ALONE, Halo, Packed, Team, check_size, pack, padded
from jaxfem.linalg.pattern import Pattern, incidence

ByEntry = Int[np.ndarray, " entry"]


class SplitPattern(Pattern):
    """Rows and columns are positions in split vectors, and other processes' rows are empty.

    The host numbers the entries of all its devices in turn. Each device numbers its own from zero,
    and then its ghosts: those are the local numbers.
    """

    def __init__(self, matrix: sparse.sparray, team: Team) -> None:
        super().__init__(matrix)
        self.team, (self.share, self.column_share) = team, (n // team.size for n in self.shape)
        self._firsts = self.starts[self.share * np.arange(team.size + 1)]

    @cached_property
    def room(self) -> int:  # type: ignore[override]
        """The entries that each device holds. At least the last is padding, which is zero."""
        return self.team.most(np.diff(self._firsts)) + 1

    @property
    def spans(self) -> list[slice]:
        """The entries of each of this process's devices."""
        return [slice(*self._firsts[k : k + 2].tolist()) for k in self.team.own]

    @cached_property
    def devices(self) -> ByEntry:
        return self.rows // self.share

    @property
    def is_inner(self) -> Bool[np.ndarray, " entry"]:
        """Whether an entry's column is on the device of its row."""
        return self.columns // self.column_share == self.devices

    @property
    def local_rows(self) -> ByEntry:
        return self.rows % self.share

    @cached_property
    def local_columns(self) -> tuple[ByEntry, Halo]:  # type: ignore[override]
        return Halo.for_items(self.team, self.columns, self.devices, self.column_share)

    @cached_property
    def mirrored(self) -> tuple[Pattern, ByEntry, Halo]:  # type: ignore[override]
        """The transpose's pattern, and how each of its entries is read from this one's."""
        owned = self.team.owns(self.shape[1])
        flipped = self._with_entries(~owned[self.columns])
        flipped = self.alike(flipped.where(owned[flipped.columns]).to_scipy().T)
        assert isinstance(flipped, SplitPattern)
        return flipped, *self.reach(flipped.columns, flipped.rows, flipped.devices)

    def alike(self, matrix: sparse.sparray) -> Pattern:
        return SplitPattern(matrix, self.team)

    def with_diagonal(self) -> Pattern:
        """Rows of padding need an entry there too."""
        return self.alike(
            self.to_scipy() + sparse.diags_array(self.team.owns(self.shape[0]), dtype=bool)
        )

    def read_by(self, left: Pattern) -> Pattern:
        """With the rows of other processes that the product left · self reads."""
        if not self.team.spans_processes:
            return self
        wanted = np.zeros(self.shape[0], bool)
        foreign = left.columns[~self.team.owns(self.shape[0])[left.columns]]
        wanted[self.team.pooled(np.unique(foreign))] = True
        return self._with_entries(wanted[self.rows])

    def whole(self) -> tuple[Pattern, ByEntry]:
        """With every row, and each entry's position among the values."""
        whole = self._with_entries(np.ones(self.size, bool))
        devices = whole.rows // self.share
        firsts = whole.starts[self.share * devices]
        return whole, (self.room * devices + np.arange(whole.size) - firsts).astype(np.int32)

    def _with_entries(self, offered: Bool[np.ndarray, " entry"]) -> Pattern:
        """With those that the other processes offer."""
        if not self.team.spans_processes:
            return Pattern(self.to_scipy())
        pairs = self.team.pooled(np.stack([self.rows[offered], self.columns[offered]], axis=1))
        theirs = sparse.csr_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=self.shape)
        return Pattern(self.to_scipy() + theirs)

    def local(self, entries: np.ndarray) -> np.ndarray:
        """Each entry's number on its own device. One that is not there is `ABSENT`."""
        firsts = self._firsts[np.searchsorted(self._firsts, entries, "right") - 1]
        return np.where(entries < self.size, entries - firsts, ABSENT).astype(np.int32)

    def place(self, values: np.ndarray, fill: int = 0) -> np.ndarray:
        """The split array of these values, one for each entry."""
        return self.team.place([padded(values[own], self.room, fill=fill) for own in self.spans])

    def pack(self, indices: ByEntry) -> Packed:
        return pack(
            [padded(indices[own], self.room, fill=int(ABSENT)) for own in self.spans], self.team
        )

    def reach(
        self, rows: np.ndarray, columns: np.ndarray, readers: np.ndarray
    ) -> tuple[Int[np.ndarray, "..."], Halo]:
        """As `find`, in the local numbers of each reader, which may ask for any device's rows."""
        found, width = self.find(rows, columns), self.shape[1]
        local = np.where(found < self.size, found - self._firsts[readers], ABSENT)
        far = (rows // self.share != readers) & (rows < self.shape[0]) & (columns < width)
        rows, columns, readers = (
            np.broadcast_to(x, far.shape)[far] for x in (rows, columns, readers)
        )
        places, halo = Halo.of(
            self.team,
            rows.astype(np.int64) * width + columns,
            readers,
            self.share * width,
            lambda keys: self.local(self.find(*np.divmod(keys, width))),
        )
        local[far] = self.room + places
        return local, halo

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> Int[np.ndarray, "..."]:
        """As `find`, among the values of all devices. Every process must ask for the same."""
        check_size(self.room * self.team.size, "matrix entries")
        local = self.local(self.find(rows, columns))
        own = np.where(local == ABSENT, ABSENT, self.room * (rows // self.share) + local)
        return self.team.pooled(own[None].astype(np.int32)).min(0)


def pattern_on(team: Team, matrix: sparse.sparray) -> Pattern:
    return SplitPattern(matrix, team) if team.is_split else Pattern(matrix)


def couplings(
    rows: Sequence[np.ndarray],
    columns: Sequence[np.ndarray],
    shape: tuple[int, int],
    team: Team = ALONE,
) -> Pattern:
    """An entry wherever a row and a column appear in the same item of their tables."""
    if team.spans_processes:
        owned = np.append(team.owns(shape[0]), False)
        near = [owned[table].any(1) for table in rows]
        rows, columns = ([t[keep] for t, keep in zip(own, near)] for own in (rows, columns))
        rows = [np.where(owned[table], table, shape[0]) for table in rows]
    count = team.most(sum(r.size * c.shape[1] for r, c in zip(rows, columns)))
    check_size(count, "element matrix entries")
    return pattern_on(team, incidence(rows, shape[0]).T.tocsr() @ incidence(columns, shape[1]))
