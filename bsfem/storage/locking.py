"""A lock on a file, which the system lifts when its process dies."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO


class Locked(Exception):
    """Another process, or another call in this one, holds the lock."""


class FileLock:
    """Holds a lock from its creation until `release`. Where the system has no locks, it holds nothing."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._stream = _open_locked(path)
        # The last holder may have deleted the file between our opening and our locking.
        while not _is_at(self._stream, path):
            self._stream.close()
            self._stream = _open_locked(path)

    def release(self) -> None:
        """Lift the lock, and delete its file if that is empty."""
        if sys.platform == "win32":  # Windows cannot delete an open file.
            self._stream.close()
        with suppress(OSError):
            if not self._path.stat().st_size:
                self._path.unlink()
        self._stream.close()


def _open_locked(path: Path) -> BinaryIO:
    stream = path.open("ab")
    try:
        _lock(stream)
    except Locked:
        stream.close()
        raise
    return stream


def _lock(stream: BinaryIO) -> None:
    """Some cluster file systems have no locks; refusing to run there would be worse than running without."""
    with suppress(ImportError, OSError):
        if sys.platform == "win32":
            import msvcrt

            try:
                msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK, 1)
            except PermissionError:
                raise Locked from None
        else:
            import fcntl

            try:
                fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise Locked from None


def _is_at(stream: BinaryIO, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(stream.fileno()), path.stat())
    except FileNotFoundError:
        return False
