"""TIFF files, with the spacings of OME, of ImageJ or of the resolution tags. tifffile decodes them all."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from bsfem.errors import InputError, log, required
from bsfem.mesh.images.image import (
    PIXEL,
    SPACE_AXES,
    Image,
    Spacing,
    check_shape,
    from_stored_axes,
    not_labels,
)
from bsfem.mesh.images.options import VOXELS

_INCH = 2
_MICROMETRES = {_INCH: 25400.0, 3: 1e4, 4: 1e3, 5: 1.0}  # by the value of the tag ResolutionUnit


def read_tiff(path: Path) -> Image:
    """Read the one image of a TIFF file, with its values as they are stored."""
    with _relayed_log(), required("tifffile").TiffFile(path) as file:
        first, *others = file.series
        # A stack that was written slice by slice comes as one series for each. OME would have said so.
        if any(file.is_ome or series.shape != first.shape or series.ndim != 2 for series in others):
            raise InputError(f"it holds {len(file.series)} images. Save the labels as one.")
        sizes = {axis: size for axis, size in zip(first.axes, first.shape, strict=True) if size > 1}
        if sizes.keys() & set("ST") or 0 < sizes.get("C", 0) <= VOXELS.most_channels:
            raise not_labels(f"it has the axes {first.axes} and the shape {first.shape}")
        check_shape((len(file.series), *first.shape))
        values = np.array([series.asarray() for series in file.series])
        if file.pages[0].tags.valueof("Orientation", 1) != 1:
            log.warning(
                "the file's tag Orientation is not used: x and y run along its rows and columns as stored."
            )
        axes = "I" + first.axes
        remarks: list[str] = []
        if file.is_ome:
            by_name = _ome_spacings(file.ome_metadata)
            spacings = [by_name[axis if axis in SPACE_AXES else "Z"] for axis in axes]
        else:
            width, height, depth = _page_spacings(file, remarks, len(sizes) + bool(others) > 2)
            spacings = [*[depth] * (len(axes) - 2), height, width]
    return from_stored_axes(values, axes, spacings, remarks)


def _ome_spacings(text: str) -> dict[str, Spacing | None]:
    """Read the spacings of OME's XML, whose schema says that a size without a unit is in micrometres."""
    pixels = ElementTree.fromstring(text).find(".//{*}Pixels")
    notes = {} if pixels is None else pixels.attrib
    return {
        axis: Spacing(float(size), notes.get(f"PhysicalSize{axis}Unit", "um"))
        if (size := notes.get(f"PhysicalSize{axis}"))
        else None
        for axis in SPACE_AXES
    }


def _page_spacings(file: Any, remarks: list[str], is_stack: bool) -> list[Spacing | None]:
    """Return the spacings along a page's width, along its height, and from page to page."""
    page = file.pages[0]
    notes = file.imagej_metadata or {}
    if not all(page.resolution):
        return [None] * 3
    sizes = [1 / count for count in page.resolution]
    unit = _imagej_unit(notes, "unit")
    if unit is None and (micrometres := _MICROMETRES.get(int(page.resolutionunit))):
        dots_per_inch = _MICROMETRES[_INCH] / (micrometres * sizes[0])
        if page.resolutionunit != _INCH or dots_per_inch > VOXELS.finest_print:
            if dots_per_inch <= VOXELS.usual_print:
                remarks.append(f"its resolution of {dots_per_inch:.0f} dots per inch may be a screen's")
            depth = (
                Spacing(float(notes["spacing"]), _imagej_unit(notes, "zunit")) if "spacing" in notes else None
            )
            return [*(Spacing(micrometres * size, "um") for size in sizes), depth]
        if not notes:
            return [None] * 3
    if unit is None and sizes == [1, 1] and "spacing" not in notes:
        return [None] * 3
    width = Spacing(sizes[0], unit)
    height = Spacing(sizes[1], _imagej_unit(notes, "yunit") or unit)
    if not notes:
        return [width, height, None]
    if is_stack and "spacing" not in notes:
        remarks.append("it gives no distance between its slices, which to ImageJ means 1")
    return [width, height, Spacing(float(notes.get("spacing", 1)), _imagej_unit(notes, "zunit") or unit)]


def _imagej_unit(notes: dict[str, Any], key: str) -> str | None:
    """Read a unit. ImageJ writes a character beyond ASCII as a backslash, a u and its number."""
    text = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(notes.get(key, ""))).strip()
    return PIXEL if text.startswith(PIXEL) else text or None


@contextmanager
def _relayed_log() -> Iterator[None]:
    """Raise the errors that tifffile only logs, and pass on its warnings."""
    records: list[logging.LogRecord] = []

    def keep(record: logging.LogRecord) -> bool:
        records.append(record)
        return False

    source = logging.getLogger("tifffile")
    source.addFilter(keep)
    try:
        yield
    finally:
        source.removeFilter(keep)
    for record in records:
        if record.levelno >= logging.ERROR:
            raise InputError(f"it is truncated or damaged: {record.getMessage()}.")
        if record.levelno >= logging.WARNING:
            log.warning(record.getMessage())
