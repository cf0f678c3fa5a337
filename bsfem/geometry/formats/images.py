"""Label images in TIFF files, with their spacings."""

import logging
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bsfem import limits
from bsfem.arrays import Array
from bsfem.errors import InputError, log, required

METRES = {"nm": 1e-9, "um": 1e-6, "micron": 1e-6, "microns": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0}
MOST_CHANNELS = 7
MOST_BORDER = 0.7  # the share of the voxels off the background that may touch another value


@dataclass(frozen=True)
class Image:
    labels: Array  # by x, y and perhaps z
    spacings: tuple[float, ...] | None
    unit: float | None  # of the spacings, in metres

    @property
    def background(self) -> int:
        """The commonest label on the border."""
        faces = [np.take(self.labels, [0, -1], axis).ravel() for axis in range(self.labels.ndim)]
        values, counts = np.unique(np.concatenate(faces), return_counts=True)
        return int(values[counts.argmax()])


def read_image(path: Path) -> Image:
    source, relay = logging.getLogger("tifffile"), _Relay()
    source.addHandler(relay)
    try:
        with required("tifffile").TiffFile(path) as file:
            labels = _voxels(file, path)
            image = Image(labels, *_spacings(file, labels.ndim))
    finally:
        source.removeHandler(relay)
    for record in relay.records:
        if record.levelno >= logging.ERROR:
            raise InputError(f"it is truncated or damaged: {record.getMessage()}.")
        log.warning(f"{path.name}: {record.getMessage()}")
    _check_labels(image)
    return image


class _Relay(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.records: list[logging.LogRecord] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.records.append(record)


def _voxels(file: Any, path: Path) -> Array:
    first, *others = file.series
    if any(series.shape != first.shape or series.ndim != 2 for series in others):
        raise InputError(f"it holds {len(file.series)} images. Save the labels as one.")
    sizes = {axis: size for axis, size in zip(first.axes, first.shape, strict=True) if size > 1}
    # A stack that is saved for ImageJ with no word of its axes comes out as that many channels.
    if len(sizes) not in (2, 3) or sizes.keys() & set("ST") or 0 < sizes.get("C", 0) <= MOST_CHANNELS:
        raise InputError(
            f"it is no label image: it has the axes {first.axes} and the shape {first.shape}. "
            "A label image has two or three axes in space, and no colours, channels or times."
        )
    if math.prod(first.shape) * len(file.series) > limits.VOXELS:
        raise InputError(
            f"it has the shape {first.shape}, past the limit of {limits.VOXELS:,} voxels. Crop it."
        )
    if first.keyframe.compression == 5:  # LZW, which tifffile leaves to a large package
        from PIL import Image as Picture
        from PIL import ImageSequence

        with Picture.open(path) as picture:
            values = np.array([np.array(page) for page in ImageSequence.Iterator(picture)])
    else:
        values = np.array([series.asarray() for series in file.series])
    values = values.squeeze().T
    if values.dtype.kind not in "biu" and not (
        values.dtype.kind == "f" and (values == np.floor(values)).all()
    ):
        raise InputError("it is no label image: its values are not whole numbers. Segment it first.")
    return values.astype(np.uint8) if values.dtype.kind == "b" else values


def _spacings(file: Any, dimension: int) -> tuple[tuple[float, ...] | None, float | None]:
    if file.is_ome:
        found = dict(re.findall(r'PhysicalSize([XYZ](?:Unit)?)="([^"]*)"', file.ome_metadata))
        units = [_metres(found.get(f"{axis}Unit", "um")) or 1e-6 for axis in "XYZ"]
        if found.keys() >= set("XYZ"[:dimension]):
            return tuple(
                float(found[a]) * u / units[0] for a, u in zip("XYZ"[:dimension], units, strict=False)
            ), units[0]
        return None, None
    page, notes = file.pages[0], file.imagej_metadata or {}
    sizes, name = tuple(1 / value for value in page.resolution if value), notes.get("unit", "pixel")
    # Inches, or pixels, are what a program writes when it has been told nothing.
    if len(sizes) == 2 and (
        not name.startswith("pixel") or (notes and (sizes != (1, 1) or "spacing" in notes))
    ):
        return (*sizes, float(notes.get("spacing", 1)))[:dimension], _metres(name)
    if dimension == len(sizes) and (
        page.resolutionunit > 2 or (page.resolutionunit == 1 and sizes != (1, 1))
    ):
        unit = {3: 1e4, 4: 1e3, 5: 1.0}.get(int(page.resolutionunit))  # in micrometres
        return tuple(size * (unit or 1) for size in sizes), unit and 1e-6
    return None, None


def _metres(name: str) -> float | None:
    return METRES.get(re.sub(r"\\u00[bB]5|[µμ]", "u", name))


def _check_labels(image: Image) -> None:
    """Labels fill regions. The values of a picture change from one voxel to the next."""
    labels, is_border = image.labels, np.zeros(image.labels.shape, dtype=bool)
    for axis in range(labels.ndim):
        values, marks = np.moveaxis(labels, axis, 0), np.moveaxis(is_border, axis, 0)
        marks[1:] |= (steps := values[1:] != values[:-1])
        marks[:-1] |= steps
    inside = labels != image.background
    if inside.any() and (share := is_border[inside].mean()) > MOST_BORDER:
        raise InputError(
            f"it is no label image: {share:.0%} of the voxels off the background differ from a "
            "neighbour, as in a picture of intensities. Segment it first; or if its regions are that thin, "
            "sample it more finely."
        )
