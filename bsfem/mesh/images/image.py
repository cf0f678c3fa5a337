"""An image as a file gives it: an array, with a spacing along each axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bsfem import limits
from bsfem.arrays import Array
from bsfem.errors import InputError, excerpt, log, unknown

SPACE_AXES = "XYZ"
PIXEL = "pixel"  # the unit of a spacing that is known to be no length


@dataclass(frozen=True)
class Spacing:
    """The distance between voxels along one axis, with its unit as the file spells it."""

    value: float
    unit: str | None = None


@dataclass(frozen=True)
class Image:
    """Values indexed by x, y and perhaps z. A spacing is None where the file states none."""

    values: Array
    spacings: tuple[Spacing | None, ...]
    remarks: tuple[str, ...] = ()  # doubts about the spacings, which do not matter if the user gives them


def check_shape(shape: Sequence[int]) -> None:
    """Refuse an array that is no 2D or 3D image, or is too large. Call it before unpacking the array."""
    if sum(count > 1 for count in shape) not in (2, 3):
        raise not_labels(f"it has the shape {tuple(shape)}")
    if math.prod(shape) > limits.VOXELS:
        raise InputError(
            f"it has the shape {tuple(shape)}, past the limit of {limits.VOXELS:,} voxels. Crop it."
        )


def not_labels(reason: str) -> InputError:
    """Return the error for an array with the wrong axes."""
    return InputError(
        f"it is no label image: {reason}. "
        "A label image has two or three axes in space, and no colours, channels or times."
    )


def from_stored_axes(
    values: Array, axes: str, spacings: Sequence[Spacing | None], remarks: Sequence[str] = ()
) -> Image:
    """Drop the axes of length 1, and sort the others as x, y, z.

    `axes` has a letter and `spacings` an entry for each stored axis. The axes that are not called X, Y or Z
    take the letters that are left, from the last axis to the first.
    """
    kept = [axis for axis, count in enumerate(values.shape) if count > 1]
    named = {axes[axis] for axis in kept}
    spare = (letter for letter in SPACE_AXES if letter not in named)
    letters = {axis: axes[axis] if axes[axis] in SPACE_AXES else next(spare) for axis in reversed(kept)}
    order = sorted(kept, key=letters.__getitem__)
    return Image(
        values.squeeze().transpose([kept.index(axis) for axis in order]),
        tuple(spacings[axis] for axis in order),
        tuple(remarks),
    )


def spacings_of_steps(steps: Array, origin: Array) -> Array:
    """Return the length of each row of `steps`, the vector from a voxel to the next along one axis.

    Sheared axes are refused. An image is placed by its indices, so a shift or a turn gets a warning.
    """
    lengths = np.linalg.norm(steps, axis=1)
    directions = steps / lengths[:, None]
    if not np.allclose(directions @ directions.T, np.eye(len(steps)), atol=1e-3):
        raise InputError("its axes are not at right angles. Resample it to a rectangular grid.")
    is_turned = not np.allclose(directions, np.eye(*steps.shape), atol=1e-3)
    if is_turned or np.abs(origin).max() > lengths.max():
        log.warning(
            "the file's origin and orientation are not used: x, y and z run along the image's axes, from the "
            "outer corner of its first voxel. Give probes and conditions in those coordinates."
        )
    return lengths


def chosen_dataset(names: Sequence[str], wanted: str | None) -> str:
    """Return the one of a file's arrays that is wanted, or its only one."""
    if wanted is not None:
        if wanted not in names:
            raise unknown("data set", wanted, names)
        return wanted
    if not names:
        raise InputError("it holds no array that could be an image.")
    if len(names) > 1:
        listing = ", ".join(excerpt(name) for name in names[:12])
        raise InputError(f"it holds {len(names)} data sets: {listing}. Name one as geometry.dataset.")
    return names[0]
