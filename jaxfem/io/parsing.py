"""Text as people save it, and numbers read with a check that they are there."""

import codecs
import re
import warnings

import numpy as np

from jaxfem.core import MeshError, check_size, in_chunks

_SEPARATORS = bytes.maketrans(b"dD,", b"ee ")


def as_utf8(data: bytes) -> bytes:
    """Without a byte-order mark, and out of UTF-16. Binary files pass through."""
    if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return data.decode("utf-16").encode()
    for zeros, rest, encoding in (
        (data[1:16:2], data[:16:2], "le"),
        (data[:16:2], data[1:16:2], "be"),
    ):
        if zeros == bytes(8) and all(rest):
            return data.decode(f"utf-16-{encoding}").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def as_text(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def parse_numbers(text: bytes, dtype: type = float) -> np.ndarray:
    """All the numbers in a text, between blanks or commas, with E or Fortran's D as exponent."""
    if not text or text.isspace():
        return np.zeros(0, dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            return np.fromstring(text, dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            pass
    # Fortran drops the letter from an exponent of three digits.
    words = re.sub(rb"(?<=[\d.])([+-]\d{3})\b", rb"e\1", text.translate(_SEPARATORS)).split()
    try:
        values = np.array(words, float)
    except ValueError as error:
        raise MeshError(f"a number is malformed ({str(error)[:80]}).") from None
    return values if dtype is float else as_integers(values)


def as_integers(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f":
        whole = np.isfinite(values) & (np.abs(values) < 2**53) & (values == np.floor(values))
        if not whole.all():
            raise MeshError(f"{values[~whole][0]} stands where an integer belongs.")
    return (
        values.view(np.int64) if values.dtype == np.uint64 else values.astype(np.int64, copy=False)
    )


class Cursor:
    """Reads on through parsed numbers or through bytes. Every count is checked first."""

    def __init__(self, data: np.ndarray | bytes, position: int = 0, order: str = "<") -> None:
        self.data, self.position, self.order = data, position, order

    def read(self, count: int, kind: str) -> np.ndarray:
        """`kind` is a NumPy type such as "i4" or "f8", which text ignores but for its letter."""
        count, size = int(count), np.dtype(kind).itemsize if isinstance(self.data, bytes) else 1
        left = (len(self.data) - self.position) // size
        if not 0 <= count <= left:
            raise MeshError(
                f"it is cut short, or a header claims more than it holds: {count:,} numbers are "
                f"announced where {left:,} are left."
            )
        if isinstance(self.data, bytes):
            values = np.frombuffer(self.data, self.order + kind, count, self.position)
        else:
            values = self.data[self.position : self.position + count]
        self.position += count * size
        return as_integers(values) if kind[0] in "iu" else values

    def one(self, kind: str) -> int:
        return int(self.read(1, kind)[0])

    def finish(self) -> None:
        if not isinstance(self.data, bytes) and self.position != len(self.data):
            raise MeshError("a section holds more numbers than its header announces.")


class Labels:
    """From the labels in a file, which may have gaps and any order, to positions."""

    def __init__(self, labels: np.ndarray, what: str) -> None:
        check_size(len(labels), f"{what} labels", MeshError)
        self.what, self.count = what, len(labels)
        self.consecutive = np.array_equal(labels, np.arange(1, len(labels) + 1, dtype=np.int32))
        if not self.consecutive:
            self.order = np.argsort(labels)
            self.sorted = labels[self.order]
            if len(again := self.sorted[1:][self.sorted[1:] == self.sorted[:-1]]):
                raise MeshError(f"{what} {again[0]} is defined twice.")

    def find(self, labels: np.ndarray) -> np.ndarray:
        """The position of each label, or −1."""
        if self.consecutive:
            return in_chunks(self._less_one, labels)
        at = np.searchsorted(self.sorted, labels).clip(max=self.count - 1)
        return np.where(self.sorted[at] == labels, self.order[at], -1)

    def between(self, low: int, high: int) -> np.ndarray:
        """The labels in this range, both ends included."""
        if self.consecutive:
            return np.arange(min(max(low, 1), self.count + 1), min(high, self.count) + 1)
        return self.sorted[self.sorted.searchsorted(low) : self.sorted.searchsorted(high, "right")]

    def _less_one(self, labels: np.ndarray) -> np.ndarray:
        positions = np.empty(labels.shape, np.int32)
        # NumPy is slow along short rows. Without a sign, a negative label is a huge one.
        for column, out in zip(np.atleast_2d(labels.T), np.atleast_2d(positions.T)):
            column = column.astype(np.int64).view(np.uint64)
            if column.max(initial=0) > self.count:
                column[column > self.count] = 0
            out[:] = column
        positions -= 1
        return positions

    def __call__(self, labels: np.ndarray, user: str = "a cell") -> np.ndarray:
        found = self.find(labels)
        if found.size and found.min() < 0:
            raise MeshError(
                f"{user} names {self.what} {labels[found < 0][0]}, which is not defined."
            )
        return found
