"""NRRD files, as ITK, 3D Slicer and Fiji write them. The first axis is x."""

from pathlib import Path
from typing import Any

import numpy as np

from bsfem.errors import required
from bsfem.mesh.images.image import (
    Image,
    Spacing,
    check_shape,
    from_stored_axes,
    not_labels,
    spacings_of_steps,
)
from bsfem.mesh.io.companions import companion

_SPACE_KINDS = ("domain", "space", "none", "???")


def read_nrrd(path: Path) -> Image:
    """Read a NRRD file, or a header whose data file lies beside it."""
    nrrd = required("nrrd")
    with path.open("rb") as stream:
        header = nrrd.read_header(stream)
        shape = header["sizes"].tolist()
        check_shape(shape)
        for kind, count in zip(header.get("kinds", ()), shape, strict=False):
            if count > 1 and kind.lower() not in _SPACE_KINDS:
                raise not_labels(f"it has an axis of the kind '{kind}'")
        for key in header.keys() & {"data file", "datafile"}:
            header[key] = str(companion(path, header[key]))
        values = nrrd.read_data(header, stream, str(path))
    return from_stored_axes(values.T, "?" * len(shape), _spacings(header)[::-1])


def _spacings(header: dict[str, Any]) -> list[Spacing | None]:
    count = header["dimension"]
    if "space directions" not in header:
        sizes = header.get("spacings", [np.nan] * count)
        units = header.get("units", [None] * count)
        return [
            Spacing(abs(float(size)), unit or None) if np.isfinite(size) else None
            for size, unit in zip(sizes, units, strict=True)
        ]
    steps = np.array(header["space directions"], dtype=float)
    in_space = np.flatnonzero(np.isfinite(steps).all(axis=1))
    lengths = spacings_of_steps(steps[in_space], np.array(header.get("space origin", 0.0)))
    units = header.get("space units", [None] * steps.shape[1])
    spacings: list[Spacing | None] = [None] * count
    for axis, length in zip(in_space, lengths, strict=True):
        spacings[axis] = Spacing(float(length), units[np.abs(steps[axis]).argmax()] or None)
    return spacings
