"""Files that survive a kill or a full disk, and the cache folder."""

import csv
import errno
import io
import json
import os
import tempfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from bsfem.errors import ComputationError, InputError

PARTIAL = ".partial"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write `path` into our own error."""
    try:
        yield
    except OSError as error:
        raise ComputationError(
            f"cannot write {path}: {error.strerror or error}. What was saved before is intact; "
            "free some space or mend the permissions, then continue."
        ) from None


@contextmanager
def atomic(path: Path, shared: bool = False) -> Iterator[BinaryIO]:
    """Write a file that appears whole or not at all. A `shared` one may have several writers at once."""
    writer = f".{os.urandom(6).hex()}" if shared else ""
    partial = path.with_name(path.name + writer + PARTIAL)
    try:
        with writing(path):
            with partial.open("wb") as stream:
                yield stream
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 text file atomically."""
    with atomic(path) as stream:
        stream.write(text.encode())


def append(path: Path, text: str, tail: str = "") -> None:
    """Add `text` to a file in one write, before the `tail` that it ends with. A failure changes nothing."""
    with writing(path), path.open("r+b", buffering=0) as stream:
        end = stream.seek(-len(tail), os.SEEK_END)
        data = (text + tail).encode()
        try:
            if stream.write(data) != len(data):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        except OSError:
            stream.truncate(stream.seek(end))
            stream.write(tail.encode())
            raise


def flush_to_disk(path: Path) -> None:
    """Force a file to the disk with fsync, if it exists."""
    with writing(path), suppress(FileNotFoundError), path.open("r+b") as stream:
        os.fsync(stream.fileno())


def json_text(data: Any) -> str:
    """Format data as strict JSON: arrays become lists and non-finite numbers become null."""
    loose = json.dumps(data, default=lambda value: value.tolist())
    return json.dumps(json.loads(loose, parse_constant=lambda _: None), indent=2)


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """Format rows as CSV."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def our_column(name: str, users: Collection[str]) -> str:
    """Return the name of one of bsfem's columns, prefixed with "bsfem." if a user's name is the same."""
    return f"bsfem.{name}" if name in users else name


def as_path(path: Any, name: str) -> Path:
    """Check that a user's argument of some name is a path."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{name}: expected the path of a folder, but found a {type(path).__name__}.")
    return Path(path)


def make_folder(path: str | os.PathLike[str]) -> Path:
    """Create an output folder, or say why it cannot be written."""
    folder = Path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"cannot write to the folder {folder}: {error.strerror}. Choose another with --out."
        ) from None
    return folder


def cache_folder(name: str) -> Path:
    """Return a folder for cached results: `$XDG_CACHE_HOME/bsfem/NAME`, or else a temporary one."""
    try:
        return make_folder(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "bsfem", name))
    except (InputError, RuntimeError):
        return Path(tempfile.mkdtemp(prefix="bsfem-"))


def check_version(found: object, newest: int, path: Path) -> None:
    """Refuse a stored format that is later than this release's."""
    if not isinstance(found, int) or found > newest:
        raise InputError(
            f"{path} has format version {found}, and this bsfem reads up to {newest}. Upgrade bsfem."
        )
