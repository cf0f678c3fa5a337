"""Owning an output folder: a lock, and a manifest of the files that bsfem wrote there.

A command replaces or deletes only its own files. It enters each in the manifest before it creates it, so a
kill leaves no file unlisted. When it ends it adds their fingerprints, so that a file which the user changes
later is the user's.
"""

import itertools
import json
import os
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import NamedTuple, Self

from bsfem.errors import ComputationError, InputError, log
from bsfem.files import PARTIAL, append, as_path, check_version, make_folder, write_text, writing
from bsfem.parallel import Comm, OnRoot
from bsfem.storage.locking import FileLock, Locked

VERSION = 1
MANIFEST = ".bsfem-files"
LOCK = ".lock"
TEXT_SUFFIXES = (".csv", ".json", ".toml", ".pvd")
FINGERPRINT_BYTES = 65_536  # With the size, the start tells a changed file, and frames are not read again.


@dataclass(frozen=True)
class Product:
    """What one command writes.

    `recognise` names the command's files in a folder by their contents. It serves where there is no manifest:
    in the folders of earlier releases, and in copies that left out hidden files.
    """

    command: str
    recognise: Callable[[Path], Iterable[str]]
    has_manifest: bool = True


class Entry(NamedTuple):
    """A file in the manifest. It has no fingerprint while it is being written."""

    command: str
    fingerprint: str | None


class OutputFolder:
    """A folder that is locked for one command, until `close`. For rank 0 alone.

    Files are named by their paths within the folder, with forward slashes.
    """

    def __init__(self, path: str | os.PathLike[str], product: Product) -> None:
        self._is_new = not os.path.lexists(path)
        self.path = make_folder(path)
        self._product = product
        self._has_written = False
        self._to_copy: set[str] = set()
        self._lock = self._locked()
        try:
            self._manifest = _read_manifest(self.path / MANIFEST)
            self._own = self._find_own_files()
        except BaseException:
            self._lock.release()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def files(self) -> list[str]:
        """The command's own files that exist."""
        return sorted(name for name in self._own if os.path.lexists(self.path / name))

    def reclaim(self, names: Iterable[str]) -> None:
        """Own those of these files that the command once wrote, though they have been changed or damaged."""
        changed = [name for name in names if self._is_listed(name) and name not in self._own]
        self.keep_copies(changed)
        self._own.update(changed)

    def keep_copies(self, names: Iterable[str]) -> None:
        """Before anything is written, copy those of these files that are text, for the user to keep."""
        self._to_copy.update(name for name in names if name.endswith(TEXT_SUFFIXES))

    def reserve(self, names: Iterable[str]) -> None:
        """Refuse the folder if writing these files would replace one that is not the command's own."""
        for name in names:
            if name in self._own or not os.path.lexists(self.path / name):
                continue
            reason = (
                "has changed since bsfem wrote it" if self._is_listed(name) else "was not written by bsfem"
            )
            raise InputError(
                f"{self.path / name} {reason}, and would be lost. Move it, or choose another --out."
            )

    def claim(self, name: str) -> Path:
        """Enter a file in the manifest, and return the path at which it may be written."""
        entry = Entry(self._product.command, None)
        if name in self._own and self._manifest.get(name) == entry:
            return self.path / name
        self.reserve([name])
        self._begin_writing()
        self._own.add(name)
        self._manifest[name] = entry
        if self._product.has_manifest:
            append(self.path / MANIFEST, _line(name, entry))
        with writing(self.path):
            (self.path / name).parent.mkdir(exist_ok=True)
        return self.path / name

    def clear(self, last: Iterable[str] = ()) -> None:
        """Delete the command's own files, and the folders that this empties. The files in `last` go last."""
        last = [name for name in last if name in self._own]
        names = [*sorted(self._own.difference(last)), *last]
        if not names:
            return
        self._begin_writing()
        with writing(self.path):
            for name in names:
                (self.path / (name + PARTIAL)).unlink(missing_ok=True)
                (self.path / name).unlink(missing_ok=True)
        self._own.clear()
        for parent in {(self.path / name).parent for name in names} - {self.path}:
            with suppress(OSError):
                parent.rmdir()

    def remove_partial_files(self) -> None:
        """Delete what a kill has left half written."""
        with writing(self.path):
            for name in self._own:
                (self.path / (name + PARTIAL)).unlink(missing_ok=True)

    def close(self) -> None:
        """Complete the manifest and lift the lock. A folder that was made for nothing is removed."""
        if self._has_written:
            with suppress(ComputationError, OSError):  # On a full disk the manifest stays as it is.
                self._take_fingerprints()
                self._write_manifest()
        self._lock.release()
        if self._is_new:
            with suppress(OSError):
                self.path.rmdir()

    def _locked(self) -> FileLock:
        try:
            with writing(self.path):
                return FileLock(self.path / LOCK)
        except Locked:
            raise InputError(
                f"another run is writing to {self.path}. Wait for it, or choose another --out."
            ) from None

    def _is_listed(self, name: str) -> bool:
        return name in self._manifest and self._manifest[name].command == self._product.command

    def _find_own_files(self) -> set[str]:
        own = set(filter(_is_inside, self._product.recognise(self.path))) - self._manifest.keys()
        for name in filter(self._is_listed, self._manifest):
            stored = self._manifest[name].fingerprint
            if stored is None or stored == _fingerprint(self.path / name):
                own.add(name)
        return own

    def _begin_writing(self) -> None:
        """Write the manifest anew, with the files that were recognised and without any torn line."""
        while self._to_copy:
            self._copy(self.path / self._to_copy.pop())
        if not self._has_written:
            for name in self._own - self._manifest.keys():
                self._manifest[name] = Entry(self._product.command, None)
            self._write_manifest(keep_empty=True)
            self._has_written = True

    def _copy(self, file: Path) -> None:
        with writing(self.path):
            if not (file.is_file() and file.stat().st_size):
                return
            copies = (file.with_name(f"{file.name}.changed-{number}") for number in itertools.count(1))
            copy = next(path for path in copies if not os.path.lexists(path))
            shutil.copyfile(file, copy)
        log.warning(f"{file} has changed since bsfem wrote it. It is replaced, and kept as {copy.name}.")

    def _take_fingerprints(self) -> None:
        for name, entry in list(self._manifest.items()):
            if not (self.path / name).is_file():
                del self._manifest[name]
            elif name in self._own and entry.fingerprint is None:
                self._manifest[name] = Entry(entry.command, _fingerprint(self.path / name))

    def _write_manifest(self, keep_empty: bool = False) -> None:
        if not self._product.has_manifest:
            return
        if self._manifest or keep_empty:
            lines = [_line(name, entry) for name, entry in self._manifest.items()]
            write_text(self.path / MANIFEST, json.dumps({"bsfem_files": VERSION}) + "\n" + "".join(lines))
        else:
            (self.path / MANIFEST).unlink(missing_ok=True)


@contextmanager
def owned(comm: Comm, out: str | os.PathLike[str] | None, product: Product) -> Iterator[OnRoot[OutputFolder]]:
    """Hold the folder `out` on rank 0, or nothing if it is None. Collective."""
    folder = OnRoot(comm, lambda: None if out is None else OutputFolder(as_path(out, "out"), product))
    try:
        yield folder
    finally:
        if folder.value:
            folder.value.close()


def _line(name: str, entry: Entry) -> str:
    return json.dumps([name, entry.command, entry.fingerprint]) + "\n"


def _read_manifest(path: Path) -> dict[str, Entry]:
    """A later line overrides an earlier one, and a torn line counts for nothing."""
    manifest: dict[str, Entry] = {}
    with writing(path):
        lines = path.read_bytes().splitlines() if path.is_file() else []
    for line in lines:
        with suppress(ValueError, RecursionError):
            match json.loads(line):
                case {"bsfem_files": version}:
                    check_version(version, VERSION, path)
                case [str(name), str(command), str() | None as fingerprint] if _is_inside(name):
                    manifest[name] = Entry(command, fingerprint)
    return manifest


def _is_inside(name: str) -> bool:
    """A folder may come from anyone, so what it says must not lead out of it, on any system."""
    path = PureWindowsPath(name)
    return bool(path.parts) and not path.anchor and ".." not in path.parts and "\0" not in name


def _fingerprint(path: Path) -> str | None:
    try:
        with path.open("rb") as stream:
            return f"{path.stat().st_size}:{zlib.crc32(stream.read(FINGERPRINT_BYTES)):08x}"
    except OSError:
        return None
