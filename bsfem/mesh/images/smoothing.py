"""The labels' smoothed indicator functions, whose crossings are the walls.

The smoothing has *scales*: scale 0 hides the staircase of the voxels, and each further one has half the
width. A part that is too thin for one scale gets the next, so that it keeps its thickness.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from bsfem.arrays import Array
from bsfem.mesh.images.cleaning import boxes, widened
from bsfem.mesh.images.options import SMOOTHING


def scale_widths(spacings: Array, step: float) -> list[Array]:
    """Return the Gaussian's width along each axis at each scale, for a mesh whose spacing is `step`."""
    widths = [np.maximum(1.2 * spacings, max(0.75 * spacings.max(), 0.6 * step))]
    while (widths[-1] / spacings).max() > SMOOTHING.least_width:
        widths.append(widths[-1] / 2)
    return widths


@dataclass(frozen=True)
class _Smoothed:
    """One label's indicator at one scale, as the means over blocks of voxels from some corner."""

    values: Array
    corner: Array
    blocks: Array

    @classmethod
    def of(cls, labels: Array, label: int, box: tuple[slice, ...], widths: Array) -> "_Smoothed":
        """Filter a box of the image. The widths are in voxels."""
        values = labels[box] == label
        blocks = np.maximum(widths // 2, 1).astype(int)
        for axis in np.flatnonzero(blocks > 1):
            starts = np.arange(0, values.shape[axis], blocks[axis])
            counts = np.diff(starts, append=values.shape[axis]).astype(np.float32)
            sums = np.add.reduceat(values, starts, int(axis), dtype=np.float32)
            values = sums / counts.reshape(-1, *[1] * (labels.ndim - 1 - axis))
        once = ndimage.gaussian_filter(values, widths / blocks, mode="nearest", output=np.float32)
        # Blurring shrinks a curved region. Taking away the blur of the blur undoes most of that.
        sharpened = 2 * once - ndimage.gaussian_filter(once, widths / blocks, mode="nearest")
        return cls(sharpened, np.array([side.start for side in box]), blocks)

    def at(self, positions: Array) -> Array:
        """Interpolate at some positions, in voxels."""
        coordinates = (positions - self.corner) / self.blocks - 0.5
        return ndimage.map_coordinates(self.values, coordinates.T, order=1, mode="nearest")

    def is_thin(self, widths: Array, shape: tuple[int, ...]) -> Array:
        """Tell for each voxel of the box whether it is far from every high value."""
        reach = np.rint(SMOOTHING.core_reach * widths / self.blocks).astype(int)
        is_near = ndimage.maximum_filter(
            self.values > (SMOOTHING.core if widths.max() > 1 else SMOOTHING.last_core),
            2 * np.maximum(reach, 1) + 1,
        )
        blocks = (np.arange(count) // block for count, block in zip(shape, self.blocks, strict=True))
        return ~is_near[np.ix_(*blocks)]


class Indicators:
    """The smoothed indicator function of each label, at the widest scale that the local thickness allows.

    `thin[k]` has the indices of the voxels that are too thin for scale k, with those that the caller adds.
    """

    def __init__(self, labels: Array, spacings: Array, widths: list[Array], added: list[Array]) -> None:
        self.spacings = spacings
        self.widths = widths
        self.thin: list[Array] = []
        self._boxes = dict(boxes(labels, np.ceil(SMOOTHING.support * widths[0] / spacings)))
        self._smoothed: list[dict[int, _Smoothed]] = []
        zone = self._boxes[0]
        suspects = np.ones(labels.shape, dtype=bool)
        for scale, width in enumerate(widths):
            in_voxels = width / spacings
            fields = {}
            for label, whole in self._boxes.items():
                box = tuple(
                    slice(max(a.start, b.start), min(a.stop, b.stop))
                    for a, b in zip(whole, zone, strict=True)
                )
                if all(side.start < side.stop for side in box):
                    fields[label] = _Smoothed.of(labels, label, box, in_voxels)
                    suspects[box] &= (labels[box] != label) | fields[label].is_thin(
                        in_voxels, labels[box].shape
                    )
            self._smoothed.append(fields)
            if scale + 1 == len(widths) or not len(thin := np.vstack([np.argwhere(suspects), added[scale]])):
                break
            self.thin.append(thin)
            margins = np.ceil((SMOOTHING.fading + SMOOTHING.support / 2) * in_voxels) + 1
            zone = widened(tuple(map(slice, thin.min(axis=0), thin.max(axis=0) + 1)), margins, labels.shape)
        self._trees = [
            KDTree((voxels + 0.5) * spacings / width)
            for voxels, width in zip(self.thin, widths, strict=False)
        ]

    def scales(self, points: Array) -> Array:
        """Return the scale at each point, which changes continuously."""
        scales = np.zeros(len(points))
        for tree, width in zip(self._trees, self.widths, strict=False):
            distances = tree.query(points / width, distance_upper_bound=SMOOTHING.fading)[0]
            scales += np.clip((SMOOTHING.fading - distances) / (SMOOTHING.fading - 1), 0, 1)
        return scales

    def values(self, points: Array, scales: Array, labels: Array) -> Array:
        """Return the indicators of some labels (columns) at each point (rows). The greatest wins.

        The background's is shifted so that it wins where it exceeds 1/2. Otherwise two labels would lose to
        it together, and the outer wall would have a groove where they meet.
        """
        values = np.zeros(labels.shape)
        for label in np.unique(labels):
            rows, columns = np.nonzero(labels == label)
            values[rows, columns] = self._of_label(label, points[rows], scales[rows])
        greatest = np.where(labels > 0, values, 0).max(axis=1, keepdims=True)
        return np.where(labels > 0, values, greatest + 2 * values - 1)

    def distances(self, points: Array, directions: Array, pairs: Array) -> Array:
        """Estimate how far along each direction the first label of a pair gives way to the second.

        It is one step of Newton's method, of at most half the width of the smoothing there.
        """
        scales = self.scales(points)
        reach = np.maximum(self.widths[0].min() / 2**scales, self.spacings.min()) / 2
        behind, here, ahead = (
            -np.diff(self.values(points + sign * reach[:, None] * directions, scales, pairs))[:, 0]
            for sign in (-0.5, 0, 0.5)
        )
        return reach * np.clip(here / np.maximum(behind - ahead, 1e-9), -1, 1)

    def winners(self, points: Array, scales: Array) -> Array:
        """Return the label that wins at each point."""
        positions = points / self.spacings
        winners = np.zeros(len(points), dtype=np.uint8)
        greatest = np.zeros(len(points))
        in_cell = np.flatnonzero(self._of_label(0, points, scales) < 0.5)
        positions = positions[in_cell]
        for label, box in list(self._boxes.items())[1:]:
            is_inside = (positions >= [side.start for side in box]) & (
                positions <= [side.stop for side in box]
            )
            rows = in_cell[is_inside.all(axis=1)]
            values = self._of_label(label, points[rows], scales[rows])
            winners[rows[values > greatest[rows]]] = label
            greatest[rows] = np.maximum(greatest[rows], values)
        return winners

    def _of_label(self, label: int, points: Array, scales: Array) -> Array:
        total = np.zeros(len(points))
        for scale, fields in enumerate(self._smoothed):
            weights = 1 - np.abs(scales - scale)
            if label in fields and (used := weights > 0).any():
                total[used] += weights[used] * fields[label].at(points[used] / self.spacings)
        return total
