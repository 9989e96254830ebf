"""The few items of a split array that a device needs from the others."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxfem.core.arrays import AnyArray, add_at, take
from jaxfem.core.control import TEAM_AXIS
from jaxfem.core.team import ALONE, Team

Numbers = Int[np.ndarray, "..."]


class Halo(NamedTuple):
    """A device numbers these ghosts after its own items, with equal room for each peer's.

    Its methods, but for `take`, are for one device's share.
    """

    team: Team = ALONE
    sends: Int[np.ndarray, "peer ghost"] | None = None  # The own items that each peer reads.

    @staticmethod
    def of(
        team: Team, keys: Numbers, readers: Numbers, share: int, find: Callable[[Numbers], Numbers]
    ) -> tuple[Numbers, "Halo"]:
        """Where each key lies among its reader's ghosts, and the halo that brings it there.

        A key belongs to the device `key // share`, whose process can `find` its item.
        """
        wanted = team.shared([np.unique(keys[readers == k]).astype(np.int64) for k in team.own])
        bounds = np.array([np.searchsorted(x, share * np.arange(team.size + 1)) for x in wanted])
        width, places = int(np.diff(bounds).max()), np.empty(len(keys), np.int32)
        if not width:
            return places, Halo(team)
        asked = np.full((len(team.own), team.size, width), -1)
        for of_device, k in zip(asked, team.own):
            for row, theirs, (start, stop) in zip(of_device, wanted, bounds[:, k : k + 2]):
                row[: stop - start] = theirs[start:stop]
            owners = (own := keys[readers == k]) // share
            ranks = np.searchsorted(wanted[k], own) - bounds[k, owners]
            places[readers == k] = owners * width + ranks
        sends = np.zeros(asked.shape, np.int32)
        sends[asked >= 0] = find(asked[asked >= 0])
        return places, Halo(team, team.place(list(sends)))

    @staticmethod
    def for_items(
        team: Team, items: Numbers, readers: Numbers, share: int
    ) -> tuple[Numbers, "Halo"]:
        """From positions in a split array to each reader's own numbers for them."""
        readers = np.broadcast_to(readers, items.shape)
        local = (items - share * readers).astype(np.int32)
        far = (local < 0) | (local >= share)
        places, halo = Halo.of(team, items[far], readers[far], share, lambda keys: keys % share)
        local[far] = share + places
        return local, halo

    @property
    def size(self) -> int:
        """The ghosts of one device."""
        return 0 if self.sends is None else self.team.size * self.sends.shape[1]

    def ghosts(self, own: AnyArray) -> Array:
        assert self.sends is not None
        return _exchanged(take(own, self.sends)).reshape(-1, *own.shape[1:])

    def extended(self, own: AnyArray) -> AnyArray:
        return own if self.sends is None else jnp.concatenate([own, self.ghosts(own)])

    def returned(self, own: Array, ghosts: Array) -> Array:
        """`own`, plus what the others have summed into their ghosts of it."""
        assert self.sends is not None
        theirs = _exchanged(ghosts.reshape(*self.sends.shape, *own.shape[1:]))
        return add_at(own, self.sends.ravel(), theirs.reshape(ghosts.shape))

    def folded(self, sums: Array) -> Array:
        """The transpose of `extended`."""
        return sums if self.sends is None else self.returned(sums[: -self.size], sums[-self.size :])

    def take(self, values: AnyArray, indices: Int[AnyArray, "..."]) -> Array:
        """Each device reads its own values and its ghosts."""
        return self.team.each(lambda halo, own, at: take(halo.extended(own), at))(
            self, values, indices
        )


NO_HALO = Halo()


def _exchanged(rows: Array) -> Array:
    return lax.all_to_all(rows, TEAM_AXIS, 0, 0, tiled=True)
