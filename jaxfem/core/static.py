"""Host data that JAX treats as static: compared by content, with bounded caches."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

T = TypeVar("T")


def digest(*parts: object) -> bytes:
    """A fingerprint of arrays, static objects, plain values and sequences of these."""
    state = hashlib.sha1(usedforsecurity=False)
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(f"{part.dtype}{part.shape}".encode())
            state.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        elif isinstance(part, Static):
            state.update(part.digest)
        elif isinstance(part, tuple | list):
            state.update(digest(*part))
        else:
            state.update(f"{part!r};".encode())
    return state.digest()


def frozen(values: ArrayLike, dtype: DTypeLike | None = None) -> np.ndarray:
    """A read-only copy, so that nothing can change behind a digest."""
    array = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


def replace(module: T, **fields: object) -> T:
    """A copy of a frozen object with some fields changed, its constructor not run again."""
    # Not `copy.copy`: Equinox would keep for good a module whose constructor never finishes.
    new = object.__new__(type(module))
    vars(new).update(vars(module), **fields)
    return new


class Cache:
    """Keeps the most recently used values, up to a total weight."""

    def __init__(self, capacity: int, weigh: Callable[..., int] = lambda value: 1) -> None:
        self._capacity, self._weigh = capacity, weigh
        self._entries: OrderedDict[Hashable, object] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return cast(T, self._entries[key])
        value = build()
        with self._lock:
            self._entries[key] = value
            weight = sum(map(self._weigh, self._entries.values()))
            while weight > self._capacity and len(self._entries) > 1:
                weight -= self._weigh(self._entries.popitem(last=False)[1])
        return value

    def __reduce__(self) -> tuple[object, ...]:
        return Cache, (self._capacity,)


class Static:
    """An immutable object that equals any other with the same content."""

    def content(self) -> tuple[object, ...]:
        raise NotImplementedError

    @cached_property
    def digest(self) -> bytes:
        return digest(*self.content())

    @cached_property
    def cache(self) -> Cache:
        """Plans derived from this object. They live no longer than it does."""
        return Cache(32)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Static) and self.digest == other.digest)

    def __hash__(self) -> int:
        return hash(self.digest)
