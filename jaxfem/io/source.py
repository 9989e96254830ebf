"""A file that is being read, and the limits on what it may cost."""

import os
import warnings
from collections import Counter
from pathlib import Path

from jaxfem.core import MeshError
from jaxfem.io.parsing import as_utf8

_FREE = 2**26  # Bytes that any file's mesh may expand to, and its fields too.
# And more for each byte on the disk. A constant field packs far more tightly than any mesh.
_MOST_EXPANSION = {"mesh": 100, "fields": 2000}
_FREE_GRID, _MOST_GRID = 2_200_000, 200  # The same for the cells of a structured grid.
_DEEPEST = 16
OBJECT = 1000  # What one more set, block or grid counts as, in bytes.
_REOPENING = 10_000  # And a file that is opened again.


class _Account:
    """What a file and those that it names hold, and what they have expanded to."""

    def __init__(self) -> None:
        self.opened: set[str] = set()
        self.size, self.spent = 0, Counter[str]()


class Source:
    def __init__(self, path: Path, with_fields: bool, named_by: "Source | None" = None) -> None:
        self.path, self.with_fields = path, with_fields  # Or a reader may skip what is no group.
        self._account: _Account = named_by._account if named_by else _Account()
        self._chain: list[str] = [*(named_by._chain if named_by else ()), os.path.realpath(path)]
        self._is_again = self._chain[-1] in self._account.opened
        self._account.opened.add(self._chain[-1])
        self._account.size += 0 if self._is_again else path.stat().st_size
        self.head: bytes | None = None  # How it begins, once it is read.

    def read(self) -> bytes:
        data = as_utf8(self.path.read_bytes())
        self.spend((len(data) + _REOPENING) * self._is_again)
        data = data if b"\n" in data else data.replace(b"\r", b"\n")
        self.head = b"" if data.isspace() else data[:2000].lstrip() or data[:1]
        return data

    def beside(self, name: str) -> "Source":
        """A file that this one names."""
        path = self.path.parent / name.replace("\\", "/")
        if not path.is_file():
            raise MeshError(f"it names {name:.200}, which is missing.")
        other = Source(path, self.with_fields, self)
        if other._chain[-1] in self._chain or len(self._chain) > _DEEPEST:
            raise MeshError(
                f"{path.name} names itself, or files name each other past the limit of "
                f"{_DEEPEST} levels."
            )
        return other

    def spend(self, size: int, on_field: bool = False) -> None:
        """Before making this many bytes of fewer: by inflating, repeating or following a name."""
        account, part = self._account, "fields" if on_field else "mesh"
        account.spent[part] += size
        if size < 0 or account.spent[part] > _FREE + _MOST_EXPANSION[part] * account.size:
            raise MeshError(
                f"its {account.size:,} bytes expand past the limit of {_FREE // 2**20} MB plus "
                f"{_MOST_EXPANSION[part]:,} times their size for its {part}. If it is sound, save "
                "it uncompressed and written out in full."
            )

    def check_grid(self, cells: int) -> None:
        if cells > _FREE_GRID + _MOST_GRID * self._account.size:
            raise MeshError(
                f"it claims a grid of {cells:,} cells, past the limit of {_FREE_GRID:,} plus "
                f"{_MOST_GRID} for each of its bytes. If it is sound, save it uncompressed."
            )

    def warn(self, text: str) -> None:
        warnings.warn(f"{self.path.name}: {text}", stacklevel=2)
