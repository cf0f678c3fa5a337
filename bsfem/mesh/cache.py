"""Keeping generated meshes between runs."""

import hashlib
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import ComputationError
from bsfem.files import atomic, cache_folder
from bsfem.mesh.generate import gmsh_api


def digest(*arrays: Array) -> str:
    """Hash the shapes and contents of some arrays, for use in a cache key."""
    return hashlib.sha256(b"".join(repr(a.shape).encode() + a.tobytes() for a in arrays)).hexdigest()


def _meshers() -> tuple[str | None, ...]:
    """Identify all the code that a mesh depends on, so that no upgrade leaves a stale one in use."""
    return gmsh_api.version(), *_other_meshers()


@cache
def _other_meshers() -> tuple[str, str | None]:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    ours = hashlib.sha256(b"".join(file.read_bytes() for file in sources)).hexdigest()
    with suppress(metadata.PackageNotFoundError):
        return ours, metadata.version("mmgpy")
    return ours, None


def cached(name: str, recipe: object, make: Callable[[], list[Array]]) -> list[Array]:
    """Return the arrays of `make`, from disk if they are there. `repr(recipe)` must hold all its inputs."""
    key = hashlib.sha256(repr((_meshers(), recipe)).encode()).hexdigest()[:24]
    path = cache_folder("meshes") / f"{name}-{key}.npz"
    with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(path) as stored:
        return [stored[f"arr_{i}"] for i in range(len(stored.files))]
    arrays = make()
    with suppress(ComputationError), atomic(path, shared=True) as stream:
        np.savez(stream, *arrays)
    return arrays
