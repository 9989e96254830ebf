"""The devices that share a mesh.

An array that is split has equal shares along its first axis, one for each device, and is still one
array to JAX. So XLA splits arithmetic and sums by itself, and every device takes the same branches.
Only what reads or writes by index is written for one device, and runs under `Team.each`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int
from numpy.typing import ArrayLike

from jaxfem.core.arrays import AnyArray, replicated, take
from jaxfem.core.control import TEAM_AXIS
from jaxfem.core.padding import padded
from jaxfem.core.placed import Placed
from jaxfem.core.static import Static

T = TypeVar("T")


@jax.tree_util.register_static
class Team(Static):
    """With no devices nothing is split, and each method leaves its argument as it is.

    `own` are the positions of this process's devices. Methods that the host runs wait for the other
    processes, so all must call them in the same order.
    """

    def __init__(self, devices: Sequence[jax.Device] = ()) -> None:
        self.devices, self.is_split, self.size = tuple(devices), bool(devices), len(devices) or 1
        here = [d.process_index == jax.process_index() for d in devices] or [True]
        self.own: list[int] = np.flatnonzero(here).tolist()
        self.spans_processes = not all(here)

    def content(self) -> tuple[object, ...]:
        return tuple((device.platform, device.id) for device in self.devices)

    def __repr__(self) -> str:
        return f"{self.size} device(s)"

    def __reduce__(self) -> tuple[object, ...]:
        return _with_ids, (self.content(),)

    @functools.cached_property
    def sharding(self) -> NamedSharding:
        mesh = jax.sharding.Mesh(np.array(self.devices), (TEAM_AXIS,))
        return NamedSharding(mesh, PartitionSpec(TEAM_AXIS))

    # On the devices.

    def each(self, function: Callable[..., T]) -> Callable[..., T]:
        """`function` on each device's share of its arguments. What it closes over is whole."""
        if not self.is_split or TEAM_AXIS in jax.sharding.get_abstract_mesh().manual_axes:
            return function

        def call(*args: object) -> T:
            _check_context()
            (arrays, rest), split = eqx.partition(args, eqx.is_array), self.sharding.spec
            on_each = jax.shard_map(
                lambda arrays: function(*eqx.combine(arrays, rest)),
                mesh=self.sharding.mesh,
                in_specs=(split,),
                out_specs=split,
                check_vma=False,  # Integrands were traced outside, with no such types.
            )
            with jax.sharding.use_abstract_mesh(self.sharding.mesh.abstract_mesh):
                return on_each(arrays)

        return call

    def take(self, values: AnyArray, indices: Int[AnyArray, "..."]) -> Array:
        """Each device reads its own values."""
        return self.each(take)(values, indices)

    def whole(self, x: Array) -> Array:
        """With all of it on every device."""
        if not self.is_split:
            return x
        return lax.with_sharding_constraint(x, self.sharding.update(spec=PartitionSpec()))

    def split(self, x: Array) -> Array:
        return lax.with_sharding_constraint(x, self.sharding) if self.is_split else x

    def agreed(self, x: Array) -> Array:
        """A number that each device worked out for itself, and that a GPU may round differently."""
        return self.each(lambda: x[None])().max(0)

    def first(self, x: Array) -> Array:
        """The first device's copy of an array that is not split."""
        return self.whole(self.each(lambda: x[None])()[0]) if self.spans_processes else x

    # On the host.

    def deal(self, owners: Int[np.ndarray, " item"], spare: int = 0) -> tuple[np.ndarray, int]:
        """Each item's position in a split array, and the size of one share. Order is kept."""
        if not self.is_split:
            return np.arange(len(owners), dtype=np.int32), len(owners)
        counts = np.bincount(owners, minlength=self.size)
        share, positions = int(counts.max()) + spare, np.empty(len(owners), np.int32)
        gaps = np.repeat(share * np.arange(self.size) - np.cumsum(counts) + counts, counts)
        positions[np.argsort(owners.astype(np.int16), kind="stable")] = gaps + np.arange(len(gaps))
        return positions, share

    def dealt(self, items: np.ndarray, owners: Int[np.ndarray, " item"], fill: int) -> np.ndarray:
        """The items in the positions that `deal` gives them."""
        positions, share = self.deal(owners)
        spread = np.full(self.size * share, fill, items.dtype)
        spread[positions] = items
        return spread

    def spans(self, count: int) -> list[slice]:
        """This process's shares of so many items."""
        share = count // self.size
        return [slice(k * share, (k + 1) * share) for k in self.own]

    def owns(self, count: int) -> Bool[np.ndarray, " item"]:
        return np.repeat(np.isin(np.arange(self.size), self.own), count // self.size)

    def place(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """A split array from this process's shares, which have one shape in every process.

        It is typed as what stands in its place in a plan that is not split.
        """
        if not self.is_split:
            return parts[0]
        return cast(np.ndarray, Placed(np.stack(parts), self.own, self.sharding))

    def place_uneven(self, parts: Sequence[np.ndarray], axis: int = 0) -> np.ndarray:
        """As `place`, for shares that zeros must first bring to one length."""
        if not self.is_split:
            return parts[0]
        length = self.most([1, *(part.shape[axis] for part in parts)])
        return self.place([padded(part, length, axis, fill=0) for part in parts])

    def place_rows(self, rows: np.ndarray) -> np.ndarray:
        """A split array from a whole one, of which only this process's shares are read."""
        return self.place([rows[span] for span in self.spans(len(rows))]) if self.is_split else rows

    def most(self, numbers: ArrayLike) -> int:
        """The greatest in any process."""
        return int(self.pooled(np.array([np.max(numbers)], np.int64)).max())

    def pooled(self, rows: np.ndarray) -> np.ndarray:
        """The rows of every process."""
        if not self.spans_processes:
            return rows
        return np.concatenate(self.shared([rows, *[rows[:0]] * (len(self.own) - 1)]))

    def completed(self, rows: np.ndarray) -> np.ndarray:
        """With the other processes' shares filled in."""
        if not self.spans_processes:
            return rows
        return np.concatenate(self.shared([rows[span] for span in self.spans(len(rows))]))

    def shared(self, parts: Sequence[np.ndarray]) -> list[np.ndarray]:
        """From an array for each device of this process, one for every device."""
        if not self.spans_processes:
            return list(parts)
        raw = [np.ascontiguousarray(part).reshape(-1).view(np.uint8) for part in parts]
        counts = [np.array([len(x)], np.int64).view(np.uint8) for x in raw]
        lengths = self._gathered(counts, 8).view(np.int64).ravel()
        found = self._gathered(raw, 1 << int(lengths.max()).bit_length())  # Few sizes to compile.
        dtype, shape = parts[0].dtype, (-1, *parts[0].shape[1:])
        return [row[:length].view(dtype).reshape(shape) for row, length in zip(found, lengths)]

    def _gathered(self, parts: list[np.ndarray], length: int) -> np.ndarray:
        rows = np.stack([np.pad(part, (0, length - len(part)))[None] for part in parts])
        return replicated(Placed(rows, self.own, self.sharding).on_devices())


ALONE = Team()


def _check_context() -> None:
    if axes := jax.sharding.get_abstract_mesh().explicit_axes:
        raise ValueError(
            f"a sharded mesh cannot be used under jax.set_mesh with the explicit axes {axes}. Make "
            "those devices' mesh with jax.sharding.Mesh, whose axes are automatic."
        )


def _with_ids(ids: Sequence[tuple[str, int]]) -> Team:
    return Team([next(d for d in jax.devices(kind) if d.id == number) for kind, number in ids])
