"""Which device each cell belongs to."""

from collections.abc import Sequence
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfem.core import ALONE, Cache, MeshError, Static, Team, take_turns_on_one_core
from jaxfem.mesh.topology import Block, Topology

_PLANS = 512  # Many, since a process that has dropped a plan cannot make it again on its own.


class Partition(Static):
    """Every process has all of it. Its cache has the plans that processes make together."""

    def __init__(self, topology: Topology, team: Team) -> None:
        digests = team.pooled(np.frombuffer(topology.digest, np.uint8)[None])
        if len(other := np.flatnonzero((digests != digests[0]).any(1))):
            raise MeshError(
                f"every process must shard the same mesh, but process {other[0]} has other points "
                "or cells than process 0. Read it from one file, or seed what makes it."
            )
        self.topology, self.team = topology, team
        self.devices = np.zeros(topology.num_cells, np.int32)  # Of each cell.
        self._bisect(np.arange(topology.num_cells), 0, team.size)

    @staticmethod
    def of(topology: Topology, team: Team) -> "Partition":
        if team.spans_processes:  # The others may not have it in their caches.
            return Partition(topology, team)
        return topology.cache.get(("partition", team), lambda: Partition(topology, team))

    def content(self) -> tuple[object, ...]:
        return self.topology, self.team

    @cached_property
    def cache(self) -> Cache:
        return Cache(_PLANS)

    def place(self, block: Block, tables: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        """Each has a row for each of the block's cells. Padding is zero."""
        devices = self.devices[block.start : block.start + len(block.nodes)]
        return tuple(
            self.team.place_uneven([x[devices == k] for k in self.team.own]) for x in tables
        )

    def _bisect(self, cells: Int[np.ndarray, " cell"], first: int, count: int) -> None:
        """Share cells among `count` devices, by the plane that cuts through the fewest points."""
        if count == 1 or len(cells) < 2:
            self.devices[cells] = first
            return
        x, share = self.topology.centroids[cells], len(cells) * (count // 2) // count
        tables = [
            (here, block.vertices[cells[here] - block.start])
            for block in self.topology.blocks
            for here in [(cells >= block.start) & (cells < block.start + len(block.nodes))]
        ]

        def interface(lower: Bool[np.ndarray, " cell"]) -> int:
            touched = np.zeros((2, len(self.topology.points)), bool)
            for here, vertices in tables:
                touched[0, vertices[lower[here]]] = touched[1, vertices[~lower[here]]] = True
            return int(np.count_nonzero(touched[0] & touched[1]))

        lower = min((_least(along, share) for along in _coordinates(x)), key=interface)
        self._bisect(cells[lower], first, count // 2)
        self._bisect(cells[~lower], first + count // 2, count - count // 2)


def _coordinates(x: Float[np.ndarray, "cell dim"]) -> list[Float[np.ndarray, " cell"]]:
    """Along each axis, and along the body's longest.

    Each is tilted a little, so that a layer of a grid is cut along a line and not at random. No
    BLAS is used, whose rounding may differ between processes.
    """
    columns = [own - own.mean() for own in x.T]
    scaled = [own / (np.ptp(own) or 1) for own in columns]
    tilt = sum(1e-3**k * own for k, own in enumerate(scaled, 2))
    spread = np.array([[np.sum(a * b) for a in columns] for b in columns])
    longest = np.linalg.eigh(spread)[1][:, -1].round(3)
    found = [own + tilt for own in scaled]
    if np.abs(longest).max() < 1:
        found.append(sum(k * own for k, own in zip(longest, columns)))
    return found


def _least(x: Float[np.ndarray, " cell"], count: int) -> Bool[np.ndarray, " cell"]:
    """The `count` smallest. Among equals the first are taken, on any machine."""
    chosen = x < (bound := np.partition(x, count)[count])
    chosen[np.flatnonzero(x == bound)[: count - np.count_nonzero(chosen)]] = True
    return chosen


def team_for(devices: Sequence[jax.Device] | None) -> Team:
    """Checked. One device, where JAX would run anyway, is no team."""
    given = jax.devices() if devices is None else np.ravel(np.array(devices, object)).tolist()
    if not given or not all(isinstance(device, jax.Device) for device in given):
        raise TypeError(
            f"devices must be a list of JAX's, as in jax.devices()[:2], but is {devices!r:.80}."
        )
    if len(set(given)) < len(given) or len({device.platform for device in given}) > 1:
        raise ValueError(f"devices must all differ, and be of one kind, but are {given!r:.200}.")
    if not (team := Team(given)).own:
        raise ValueError(
            f"process {jax.process_index()} has none of the devices. Only those that have one can "
            "use this mesh."
        )
    if team.spans_processes and given[0].platform == "cpu":
        take_turns_on_one_core()
    return ALONE if given == jax.local_devices()[:1] else team
