"""Writing one file from all ranks. All calls are collective.

A *slab* is a rank's rows of an array: the ranks' slabs, end to end, are the whole. Likewise each rank passes
the same number of *segments* of bytes. The file holds the ranks' first segments, then their second, and so
on.
"""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from bsfem.arrays import Array
from bsfem.files import PARTIAL, flush_to_disk, writing
from bsfem.parallel import Comm, on_root

LARGE = 2**20  # bytes; a smaller file is sent to rank 0 in less time than all ranks take to open it
_MOST_BYTES = 2**30  # in one call of MPI, whose counts have 32 bits


def write_segments(
    comm: Comm,
    path: Path | None,
    segments: Sequence[bytes],
    to_disk: bool = False,
    before_replacing: Callable[[], None] | None = None,
) -> None:
    """Write a file that appears whole or not at all. Rank 0 passes its path, and calls `before_replacing`.

    Each rank writes its own bytes of a large file, unless some rank cannot see the folder.
    """
    lengths = np.array(comm.allgather([len(segment) for segment in segments]))
    partial = path and path.with_name(path.name + PARTIAL)

    def replace() -> None:
        assert path and partial
        if to_disk:
            flush_to_disk(partial)
        with writing(path):
            if before_replacing:
                before_replacing()
            partial.replace(path)

    try:
        is_large = comm.size > 1 and lengths.sum() >= LARGE
        if not (is_large and _write_from_each_rank(comm, partial, segments, lengths)):
            _write_from_root(comm, path, partial, segments)
        on_root(comm, replace)
    finally:
        if partial:
            with suppress(OSError):
                partial.unlink()


def _write_from_root(comm: Comm, path: Path | None, partial: Path | None, segments: Sequence[bytes]) -> None:
    gathered = [comm.gather(segment) for segment in segments]

    def write() -> None:
        assert path and partial
        with writing(path), partial.open("wb") as stream:
            for parts in gathered:
                stream.writelines(parts)

    on_root(comm, write)


def _write_from_each_rank(
    comm: Comm, partial: Path | None, segments: Sequence[bytes], lengths: Array
) -> bool:
    """Write by MPI-IO, which locks where a file system needs that. Tell whether all ranks succeeded."""
    from mpi4py import MPI

    if (name := _seen_by_all(comm, partial)) is None:
        return False
    starts = np.cumsum(lengths.T).reshape(lengths.T.shape).T - lengths
    try:
        file = MPI.File.Open(comm, name, MPI.MODE_WRONLY)
    except MPI.Exception:  # Opening is collective, and fails on all ranks or on none.
        return False
    status = MPI.Status()
    written = 0
    with suppress(MPI.Exception):
        for start, segment in zip(starts[comm.rank].tolist(), segments, strict=True):
            for offset in range(0, len(segment), _MOST_BYTES):
                file.Write_at(start + offset, memoryview(segment)[offset : offset + _MOST_BYTES], status)
                written += status.Get_count(MPI.BYTE)
    is_whole = written == lengths[comm.rank].sum()
    try:
        file.Close()
    except MPI.Exception:
        is_whole = False
    return all(comm.allgather(is_whole))


def _seen_by_all(comm: Comm, partial: Path | None) -> str | None:
    """Create the file. Return its whole path if that leads every rank to it, and not to a namesake."""
    name = None
    token = os.urandom(8)
    with suppress(OSError):
        # MPI-IO takes all before a colon for the name of a file system.
        if partial and ":" not in str(partial.absolute()):
            partial.write_bytes(token)
            name = str(partial.absolute())
    name, token = comm.bcast((name, token))
    is_seen = False
    with suppress(OSError):
        is_seen = name is not None and Path(name).read_bytes() == token
    return name if all(comm.allgather(is_seen)) else None
