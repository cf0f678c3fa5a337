"""PNG files. Pillow reads them, because it can give a palette's indices, which are the labels."""

from pathlib import Path

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import required
from bsfem.mesh.images.image import Image, Spacing, check_shape, from_stored_axes, not_labels
from bsfem.mesh.images.options import VOXELS

_BIT_DEPTH = 24  # the offset of that byte in the file


def read_png(path: Path) -> Image:
    """Read a grey or palette PNG, with its values as they are stored."""
    with path.open("rb") as stream, required("PIL.Image").open(stream, formats=["PNG"]) as picture:
        check_shape(picture.size)
        if picture.n_frames > 1:
            raise not_labels(f"it is an animation of {picture.n_frames} frames")
        values = np.array(picture)
        stream.seek(_BIT_DEPTH)
        bits = stream.read(1)[0]
        if picture.mode == "L":  # Pillow stretches fewer than 8 bits to 0 … 255.
            values //= 255 // (2**bits - 1)
        elif values.ndim == 3:
            values = _grey(values, picture.mode, bits)
        dots_per_inch = picture.info.get("dpi", (0, 0))
    spacings = [Spacing(25400 / dots, "um") if dots > VOXELS.finest_print else None for dots in dots_per_inch]
    return from_stored_axes(values, "YX", spacings[::-1])


def _grey(values: Array, mode: str, bits: int) -> Array:
    """Return the one channel of a grey picture that was saved as three equal colours, or with an opacity."""
    if bits > 8:
        raise not_labels("it has colours or an opacity, of 16 bits each")
    colours = values[..., :-1] if mode.endswith("A") else values
    if (colours != colours[..., :1]).any() or (mode.endswith("A") and np.ptp(values[..., -1])):
        raise not_labels("it has colours or an opacity. Save it in grey or with a palette")
    return colours[..., 0]
