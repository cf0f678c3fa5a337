"""The labels of a segmented image: which is the background, and which make up the cell."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bsfem import limits
from bsfem.arrays import Array
from bsfem.errors import InputError, log, unknown
from bsfem.mesh.description import NO_BACKGROUND, GroupName
from bsfem.mesh.images.options import VOXELS


@dataclass(frozen=True)
class Labels:
    """The labels of an image that are meshed, and those that are not, each in rising order."""

    cell: list[int]
    background: list[int]


def as_labels(values: Array) -> Array:
    """Return an image's values as numbers, after checking that they are whole."""
    if values.dtype.kind == "b":
        return values.astype(np.uint8)
    is_whole = values.dtype.kind in "iu" or (
        values.dtype.kind == "f" and np.isfinite(values).all() and (values == np.floor(values)).all()
    )
    if not is_whole:
        raise InputError("it is no label image: its values are not whole numbers. Segment it first.")
    return values


def sorted_labels(labels: Array, wanted: Sequence[GroupName], background: GroupName | None) -> Labels:
    """Sort the labels into the cell's and the others, by the user's word or else by the image's border."""
    present = {str(int(value)): int(value) for value in np.unique(labels)}
    for name in wanted:
        if str(name) not in present:
            raise unknown("label for geometry.group:", name, present)
    if background is not None and str(background) not in (*present, NO_BACKGROUND):
        raise unknown("label for geometry.background:", background, [NO_BACKGROUND, *present])
    guess, doubt = _guessed_background(labels, 0 in present.values())
    if guess != 0 and 0 in present.values() and _picture_share(labels, labels != guess):
        doubt = f"it is thin lines, and the label {guess} is the commonest on the border"
        guess = 0
    if wanted:
        cell = {present[str(name)] for name in wanted}
    else:
        cell = set(present.values()) - {guess if background is None else present.get(str(background))}
    if not cell:
        raise InputError(
            f"every voxel has the label {guess}. If that is the cell, name it as geometry.group."
        )
    if share := _picture_share(labels, np.isin(labels, list(cell))):
        raise InputError(
            f"it is no label image: {share:.0%} of the voxels off the background differ from a "
            "neighbour, as in a picture of intensities. Segment it first; or if its regions are that thin, "
            "sample it more finely."
        )
    if len(cell) > limits.LABELS:
        raise InputError(
            f"the cell has {len(cell)} labels, past the limit of {limits.LABELS}. Is it a label image?"
        )
    if doubt and not wanted and background is None:
        log.warning(
            f"the label {guess} is taken as the image's background, and is not meshed. That is in doubt: "
            f'{doubt}. To settle it, set geometry.background to a label, or to "{NO_BACKGROUND}".'
        )
    return Labels(sorted(cell), sorted(set(present.values()) - cell))


def _guessed_background(labels: Array, has_zero: bool) -> tuple[int, str | None]:
    """Return the likeliest background, and the reason to doubt it, if there is one.

    A cell that is cropped tightly can cover most of the border, but it seldom reaches the corners.
    """
    faces = np.concatenate([np.take(labels, [0, -1], axis).ravel() for axis in range(labels.ndim)])
    on_border, border_share = _commonest(faces)
    on_corners, corner_share = _commonest(labels[np.ix_(*[[0, -1]] * labels.ndim)])
    coverage = f"the label {on_border} covers {border_share:.0%} of the image's border"
    if corner_share > 0.5 and on_corners != on_border:
        return on_corners, f"it holds the corners, but {coverage}"
    if on_border == 0:
        return 0, None
    if border_share <= 0.5 and (faces == 0).any():
        return 0, coverage
    if has_zero:
        return on_border, "it is the commonest on the border, but the image has a label 0 too"
    if corner_share < 1 or border_share <= 0.5:
        return on_border, f"it covers {border_share:.0%} of the border, and {corner_share:.0%} of the corners"
    return on_border, None


def _commonest(values: Array) -> tuple[int, float]:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()]), float(counts.max() / counts.sum())


def _picture_share(labels: Array, inside: Array) -> float:
    """Return the share of some voxels that differ from a neighbour, if they look like intensities; else 0."""
    is_border = np.zeros(labels.shape, dtype=bool)
    faces = 0
    changes = 0
    for axis in range(labels.ndim):
        values, in_cell, marks = (np.moveaxis(own, axis, 0) for own in (labels, inside, is_border))
        steps = values[1:] != values[:-1]
        marks[1:] |= steps
        marks[:-1] |= steps
        faces += int(np.count_nonzero(is_counted := in_cell[1:] | in_cell[:-1]))
        changes += int(np.count_nonzero(steps & is_counted))
    share = float(is_border[inside].mean()) if changes > VOXELS.most_border_faces * faces else 0.0
    return share if share > VOXELS.most_border_voxels else 0.0
