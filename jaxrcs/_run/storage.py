"""Replace a file so that a kill or a failed write leaves the old one, and a success the new."""

import contextlib
import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .formats import Arrays


def write(path: Path, arrays: Arrays) -> None:
    """`path` must be no symbolic link, since that would be replaced itself."""
    with _beside(path) as file:
        np.savez(file, allow_pickle=False, **arrays)
        file.flush()
        os.fsync(file.fileno())
        file.close()
        os.replace(file.name, path)


def try_writing(path: Path) -> None:
    """Raise the `OSError` that a write is bound to meet."""
    with _beside(path):
        pass


@contextlib.contextmanager
def _beside(path: Path) -> Iterator[BinaryIO]:
    """A new file that is as private as `path`, and is gone afterwards."""
    partial = path.with_name(path.name + ".partial")
    old = path.stat() if path.exists() else None
    mode = 0o666 if old is None else old.st_mode & stat.S_IRWXU
    partial.unlink(missing_ok=True)  # one that a kill left has a mode of its own
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                _copy_access(old, partial)
            yield file
    finally:
        partial.unlink(missing_ok=True)


def _copy_access(old: os.stat_result, path: Path) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if path.stat().st_gid != old.st_gid:
        try:
            os.chown(path, -1, old.st_gid)
        except PermissionError:  # the group's rights would go to another group
            mode &= ~stat.S_IRWXG
    if stat.S_IMODE(path.stat().st_mode) != mode:  # some file systems have no modes to set
        path.chmod(mode)
