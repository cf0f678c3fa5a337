"""Fields on flat triangles as images. Matplotlib's own shading widens thin triangles into streaks."""

import numpy as np

from bsfem.arrays import Array
from bsfem.mesh.simplex import Mesh

PIXELS = 480  # along each side of a mesh's bounding box


class Pixels:
    """Takes values at a straight mesh's points to an image, whose rows go up in y. Outside it is nan."""

    def __init__(self, mesh: Mesh) -> None:
        low = mesh.points[:, :2].min(axis=0)
        high = mesh.points[:, :2].max(axis=0)
        self.extent = low[0], high[0], low[1], high[1]
        corners = (PIXELS * (mesh.points[:, :2] - low) / np.where(high > low, high - low, 1) - 0.5)[
            mesh.cells
        ]
        sides = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
        has_area = np.abs(np.linalg.det(sides)) > 1e-9
        corners = corners[has_area]
        inverses = np.linalg.inv(sides[has_area])
        owners, pixels = _boxes(np.ceil(corners.min(axis=1)), np.floor(corners.max(axis=1)))
        barycentric = np.einsum("pij,pj->pi", inverses[owners], pixels - corners[owners, 0])
        barycentric = np.column_stack([1 - barycentric.sum(axis=1), barycentric])
        inside = barycentric.min(axis=1) > -1e-9
        self._barycentric = barycentric[inside]
        self._nodes = mesh.cells[has_area][owners[inside]]
        self._pixels = pixels[inside, 1], pixels[inside, 0]

    def __call__(self, values: Array) -> Array:
        image = np.full((PIXELS, PIXELS), np.nan)
        image[self._pixels] = (self._barycentric * values[self._nodes]).sum(axis=1)
        return image


def _boxes(firsts: Array, lasts: Array) -> tuple[Array, Array]:
    """List the pixels of some boxes: return the index of each one's box, and its column and row."""
    widths, heights = (lasts - firsts + 1).astype(int).T
    sizes = widths * heights
    owners = np.repeat(np.arange(len(sizes)), sizes)
    rows, columns = np.divmod(np.arange(len(owners)) - (np.cumsum(sizes) - sizes)[owners], widths[owners])
    return owners, firsts.astype(int)[owners] + np.column_stack([columns, rows])
