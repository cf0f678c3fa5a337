"""The other files that a mesh file names, such as its pieces or its HDF5 arrays."""

import os
from pathlib import Path

from bsfem.errors import InputError, excerpt


def companion(path: Path, name: str) -> Path:
    """Return the file that `path` names. It must lie in or under the same folder, or it is not opened."""
    folder = Path(os.path.abspath(path.parent))
    file = Path(os.path.abspath(folder / name))
    if not file.is_relative_to(folder):
        raise InputError(
            f"it names {excerpt(name)}, which lies outside its folder. Put that file beside it, and "
            "give just its name."
        )
    return file
