"""Putting files in place so that nothing is lost: no other file, no permission, no whole run."""

import contextlib
import errno
import itertools
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from jaxfem.core import MeshError

T = TypeVar("T")
_HIDDEN = re.compile(rb"\.[0-9a-f]{32}\.\w+")
_REREADS = 4  # Each writer replaces a file twice. One that keeps changing is not waited for.

# The file that the user named, for the names of the files that it refers to.
Index = Callable[[Sequence[str]], bytes]


def free_names(
    path: Path, names: Callable[[str], list[str]], is_own: Callable[[Path], bool]
) -> list[Path]:
    """Paths beside `path`, for the first stem that would replace no file of anyone else's."""
    stems = (path.stem + f"_{count}" * bool(count) for count in itertools.count())
    choices = (list(map(path.with_name, names(stem))) for stem in stems)
    return next(paths for paths in choices if all(is_own(x) for x in paths if x.exists()))


def replace_all(path: Path, parts: Iterable[tuple[Path, bytes]], index: Index) -> None:
    """Whenever it is interrupted, `path` and what it refers to are all old or all new.

    Nothing moves until everything is on the disk. Where parts are replaced, the index first
    switches to new ones under hidden names, and returns to the usual names once those are new too.
    """
    unused: set[Path] = set()  # The hidden files that no index refers to.

    def hidden(target: Path, data: bytes | Path) -> Path:
        unused.add(file := _new_file(target, path))
        if isinstance(data, Path):
            shutil.copyfile(data, file)
        else:
            file.write_bytes(data)
        return file

    interim, copies = None, list[Path]()
    try:
        _check_writable(path)
        moves = [(hidden(target, data), target) for target, data in parts]
        left = _hidden_parts(path) if moves else []
        last = hidden(path, index([target.name for _, target in moves]))
        if path.exists() and any(target.exists() for _, target in moves):
            copies = [hidden(path.with_name(target.name), file) for file, target in moves]
            interim = hidden(path, index([os.path.relpath(file, path.parent) for file in copies]))
            unused.difference_update(copies)
            os.replace(interim, os.path.realpath(path))
        for file, target in [*moves, (last, path)]:
            os.replace(file, os.path.realpath(target))
        unused.update([*copies, *left])
    finally:
        if interim is not None and interim.exists():  # It never became the index.
            unused.update(copies)
        for file in unused:
            file.unlink(missing_ok=True)


def again_if_replaced(path: Path, read: Callable[[Path], T]) -> T:
    """Another process may replace a file while it is read, and remove the parts that it named."""

    def version() -> tuple[int, int] | None:
        with contextlib.suppress(OSError, ValueError):
            return (status := path.stat()).st_ino, status.st_ctime_ns
        return None

    for _ in range(_REREADS):
        before = version()
        try:
            return read(path)
        except MeshError:
            if version() == before:
                raise
    return read(path)


def _hidden_parts(index: Path) -> list[Path]:
    """Those that it refers to, if the last write was interrupted or another process is at it."""
    names = _HIDDEN.findall(index.read_bytes()) if index.exists() else []
    return [index.with_name(name.decode()) for name in names]


def _check_writable(path: Path) -> None:
    real = Path(os.path.realpath(path))
    if not real.parent.is_dir():
        raise FileNotFoundError(f"cannot write {real.name}: there is no {real.parent}.")
    if real.is_dir():
        raise IsADirectoryError(f"cannot write {real}: it is a folder.")
    if real.exists() and not os.access(real, os.W_OK):  # A move would pay no heed to that.
        raise PermissionError(errno.EACCES, "it is read-only", str(path))


def _new_file(target: Path, index: Path) -> Path:
    """Empty and hidden, beside the target, with its owner and mode or else with the index's."""
    _check_writable(target)
    file = Path(os.path.realpath(target)).with_name(f".{uuid.uuid4().hex}{target.suffix}")
    old = next((own.stat() for own in (target, index) if own.exists()), None)
    file.touch(0o666 if old is None else 0o600, exist_ok=False)
    if old is not None:
        with contextlib.suppress(AttributeError, PermissionError):  # Windows has no owners.
            os.chown(file, -1, old.st_gid)
            os.chown(file, old.st_uid, -1)
        file.chmod(old.st_mode)
    return file
