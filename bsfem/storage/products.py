"""What each command but `run` writes, and how its files are known in a folder that has no manifest."""

import json
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from bsfem.files import check_version
from bsfem.storage.ownership import Product
from bsfem.storage.vtk import is_our_frame

STABILITY_VERSION = 1
BRANCHES_VERSION = 1
STATE_FILE = r"states/\d+\.npz"
RESOLUTIONS = (90, 110)  # dots per inch, of all the figures that bsfem saves
HEAD_BYTES = 4096  # hold a table's first columns, or a picture's metadata


def _stability_files(folder: Path) -> Iterator[str]:
    if _versioned(folder / "stability.json", "bsfem_stability", STABILITY_VERSION):
        yield "stability.json"
        yield from _tables(folder, "rates.csv", "mode,growth,frequency\n")
        yield from _figures(folder, "modes.png")
        yield "state.npz"
        yield from (file.name for file in folder.glob("modes-*.vtu") if is_our_frame(file))


def _branches_files(folder: Path) -> Iterator[str]:
    if data := _versioned(folder / "branches.json", "bsfem_branches", BRANCHES_VERSION):
        yield "branches.json"
        yield from _tables(folder, "branches.csv", "branch,symmetry,")
        yield from _figures(folder, "branches.png")
        # The states are numbered from 1. One may have been saved, or dropped, without being listed.
        listed = map(int, re.findall(r'"states/(\d+)\.npz"', json.dumps(data)))
        count = max(listed, default=0) + (data.get("status") == "running")
        for file in folder.glob("states/*.npz"):
            if file.stem.isdecimal() and 1 <= int(file.stem) <= count:
                yield f"states/{file.name}"


def _curves_files(folder: Path) -> Iterator[str]:
    yield from _tables(folder, "curves.csv", r"(bsfem\.)?curve,(bsfem\.)?l,(bsfem\.)?kind,.*frequency\n")
    yield from _figures(folder, "curves.png")


def _verify_files(folder: Path) -> Iterator[str]:
    if {"verdict", "prediction", "checks", "shift"} <= _json(folder / "verify.json").keys():
        yield "verify.json"
        yield from _tables(folder, "verify.csv", "distance,value,epsilon,")
        yield from _figures(folder, "verify.png")


def _sweep_files(folder: Path) -> Iterator[str]:
    yield from _tables(folder, "sweep.csv", r".*\bstatus,(.*,)?folder[,\n]")
    yield from _figures(folder, "sweep.png")


def _plot_files(folder: Path) -> Iterator[str]:
    if list(_figures(folder, "history.png")):  # Every run has this one.
        for pattern in ("surface", "membrane-*", "bulk", "map", "history", "kymograph"):
            yield from _figures(folder, f"{pattern}.png")
        yield "animation.gif"


STABILITY = Product("stability", _stability_files)
BRANCHES = Product("branches", _branches_files)
# A released promise says that this folder holds its two files and no other.
CURVES = Product("curves", _curves_files, has_manifest=False)
VERIFY = Product("verify", _verify_files)
SWEEP = Product("sweep", _sweep_files)
PLOT = Product("plot", _plot_files)


def _json(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, RecursionError):
        if isinstance(data := json.loads(path.read_bytes()), dict):
            return data
    return {}


def _versioned(path: Path, key: str, newest: int) -> dict[str, Any]:
    """The contents of a JSON file that gives its format's version under `key`, or nothing."""
    data = _json(path)
    if key not in data:
        return {}
    check_version(data[key], newest, path)
    return data


def _head(path: Path) -> bytes:
    with suppress(OSError), path.open("rb") as stream:
        return stream.read(HEAD_BYTES)
    return b""


def _tables(folder: Path, name: str, header: str) -> Iterator[str]:
    """The name, if that file starts with the regular expression `header`."""
    if re.match(header.encode(), _head(folder / name)):
        yield name


def _figures(folder: Path, pattern: str) -> Iterator[str]:
    """The PNG files that Matplotlib has saved at one of our resolutions, which are not its default."""
    chunks = [b"pHYs" + struct.pack(">I", round(dpi / 0.0254)) for dpi in RESOLUTIONS]
    for file in folder.glob(pattern):
        head = _head(file)
        if b"Software\0Matplotlib" in head and any(chunk in head for chunk in chunks):
            yield file.name
