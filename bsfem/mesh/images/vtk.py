"""VTK's image data: `.vti` files, and `.vtk` files of structured points with labels on the points."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.mesh.images.image import (
    Image,
    Spacing,
    check_shape,
    chosen_dataset,
    from_stored_axes,
    spacings_of_steps,
)
from bsfem.mesh.io import vtk

_HEADER = 4096  # bytes in which the kind of data and its dimensions stand


def is_vtk_image(path: Path) -> bool:
    """Tell whether a `.vtk` file is structured points with arrays on its points alone.

    With no arrays, or with arrays on its cells, it is a mesh of its whole box.
    """
    with path.open("rb") as stream:
        head = stream.read(_HEADER)
        if not re.search(rb"(?im)^\s*DATASET\s+STRUCTURED_POINTS", head):
            return False
        sections = set(re.findall(rb"(?im)^\s*(POINT|CELL)_DATA\s+\d", head + stream.read()))
    return {section.upper() for section in sections} == {b"POINT"}


def read_vtk_image(path: Path, dataset: str | None) -> Image:
    """Read the named array, or the only one. Each of its values is a voxel, on a point or on a cell."""
    with path.open("rb") as stream:
        head = stream.read(_HEADER)
    if extent := re.search(rb"WholeExtent\s*=\s*[\"']([-\d\s]+)", head):
        ends = [int(word) for word in extent[1].split()]
        check_shape([last - first + 1 for first, last in zip(ends[::2], ends[1::2], strict=True)])
    elif dimensions := re.search(rb"(?i)DIMENSIONS((?:\s+\d+){3})", head):
        check_shape([int(word) for word in dimensions[1].split()])
    else:
        raise InputError("it does not say how many voxels it has. Is it VTK's image data?")
    values, steps, origin = vtk.in_reader_process(_read, path, dataset)
    spacings = [Spacing(float(length)) for length in spacings_of_steps(steps, origin)]
    return from_stored_axes(values, "ZYX", spacings[::-1])


def _read(path: Path, dataset: str | None) -> tuple[Array, Array, Array]:
    grid = vtk.load(path)[0]
    points = np.array(grid.GetDimensions())
    arrays: dict[str, Any] = {}
    for data, counts in ((grid.GetPointData(), points), (grid.GetCellData(), np.maximum(points - 1, 1))):
        for name, values in vtk.arrays_of(data).items():
            if values.ndim == 1:
                arrays[name] = values.reshape(counts[::-1])
    directions = np.reshape(grid.GetDirectionMatrix().GetData(), (3, 3))
    steps = (directions * grid.GetSpacing()).T
    return arrays[chosen_dataset(list(arrays), dataset)], steps, np.array(grid.GetBounds()[::2])
