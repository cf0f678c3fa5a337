"""A data set of an HDF5 file, as ilastik, PlantSeg and Fiji write them. Its last axis is x, unless named."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from bsfem.errors import InputError, required
from bsfem.mesh.images.image import (
    Image,
    Spacing,
    check_shape,
    chosen_dataset,
    from_stored_axes,
    not_labels,
)


def read_hdf5(path: Path, dataset: str | None) -> Image:
    """Read the named data set, or the only one that has two axes or more."""
    h5py = required("h5py")
    names: list[str] = []

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.ndim >= 2:
            names.append(name)

    with h5py.File(path, "r") as file:
        file.visititems(collect)  # It follows no link into another file.
        array = file[chosen_dataset(names, dataset and dataset.strip("/"))]
        if array.external or array.is_virtual:
            raise InputError("its data set is stored in other files. Save it as an ordinary one.")
        check_shape(array.shape)
        axes = _axes(array)
        if any(count > 1 and axis in "CT" for axis, count in zip(axes, array.shape, strict=True)):
            raise not_labels(f"it has the axes {axes} and the shape {array.shape}")
        return from_stored_axes(array[()], axes, _spacings(array, axes))


def _axes(array: Any) -> str:
    """Return a letter for each axis: from ilastik's tags, from HDF5's labels, or else a question mark."""
    if "axistags" in array.attrs:
        labels = [axis["key"] for axis in json.loads(array.attrs["axistags"])["axes"]]
    else:
        labels = [dimension.label for dimension in array.dims]
    return "".join(label.upper() if len(label) == 1 else "?" for label in labels)


def _spacings(array: Any, axes: str) -> list[Spacing | None]:
    """Read `element_size_um`, which is in the order of the axes. Fiji gives three for a flat image too."""
    sizes = np.ravel(array.attrs.get("element_size_um", ())).tolist()
    in_space = [axis for axis, letter in enumerate(axes) if letter not in "CT"]
    if len(sizes) < len(in_space):
        in_space = [axis for axis in in_space if array.shape[axis] > 1]
    spacings: list[Spacing | None] = [None] * array.ndim
    if len(sizes) >= len(in_space):
        for axis, size in zip(reversed(in_space), reversed(sizes), strict=False):
            spacings[axis] = Spacing(float(f"{size:.7g}"), "um")
    return spacings
