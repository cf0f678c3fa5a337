"""Keeping what only serial work needs, such as the whole mesh, out of rank 0's memory between its uses."""

import mmap
import pickle
import tempfile
import weakref
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy

_ALIGNMENT = 64  # bytes


class Parked[T]:
    """Calling it returns the value: from memory while someone else holds it, or else from a nameless file.

    The file holds the value's arrays, and is mapped, so only those that are used are read.
    """

    def __init__(self, value: T, in_memory: bool) -> None:
        """It stays in memory, too, if no temporary file can be written."""
        self._held: Callable[[], T | None] = lambda: value
        self._owned: Callable[[], T | None] = self._held
        if in_memory:
            return
        buffers: list[pickle.PickleBuffer] = []
        self._skeleton = pickle.dumps(value, 5, buffer_callback=buffers.append)
        self._spans = []
        with suppress(OSError):
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (It lives as long as this object.)
            weakref.finalize(self, self._file.close)
            with open(self._file.fileno(), "wb", closefd=False) as stream:
                for buffer in buffers:
                    stream.write(bytes(-stream.tell() % _ALIGNMENT))
                    start = stream.tell()
                    self._spans.append(slice(start, start + stream.write(buffer.raw())))
                stream.write(b"\0")  # An empty file cannot be mapped.
            self._held = weakref.ref(value)
            self._owned = self._held

    def to_keep(self) -> T:
        """Return the value in memory of its own. A mapped one holds a file open, and those are few."""
        value = self._owned()
        if value is None:
            value = deepcopy(self())
            self._owned = weakref.ref(value)
        return value

    def __call__(self) -> T:
        value = self._held()
        if value is None:
            data = memoryview(mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_COPY))
            value = pickle.loads(self._skeleton, buffers=[data[span] for span in self._spans])
            self._held = weakref.ref(value)
        return value
