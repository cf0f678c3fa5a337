"""From a label image to a smooth conforming mesh, with a group for each label.

The walls are cut where the labels' smoothed indicators cross, and MMG makes well-shaped cells of the pieces.
The walls then move a little, to give each label the volume of its voxels.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bsfem.arrays import Array, format_point
from bsfem.errors import log
from bsfem.mesh.cache import cached, digest
from bsfem.mesh.child_process import in_child
from bsfem.mesh.connectivity import pieces
from bsfem.mesh.generate import gmsh_api
from bsfem.mesh.groups import Group, box_face_numbers
from bsfem.mesh.images.options import IMAGE_MESHING, SMOOTHING, VOXELS
from bsfem.mesh.simplex import Mesh

FACES = [axis + end for axis in "xyz" for end in ("min", "max")]


@dataclass(frozen=True)
class _Frame:
    """The original labels and coordinates of an image that was cropped, renumbered from 1 and rescaled."""

    labels: list[int]
    origin: list[float]
    unit: float

    def describe(self, point: Array) -> str:
        """Format a point in the original coordinates, for a message."""
        return format_point(self.origin + self.unit * np.pad(point, (0, 3 - len(point))))


def image_mesh(
    labels: Array, chosen: list[int], spacings: Sequence[float], size: float | None, interior: float | None
) -> tuple[Mesh, list[Group]]:
    """Mesh the chosen labels. The origin is the first voxel's outer corner.

    Each label is a group, and so is each face of the image that the cell touches.
    """
    d = labels.ndim
    inside = np.isin(labels, chosen)
    window = []
    for axis, spacing in enumerate(spacings):
        filled = np.flatnonzero(inside.any(axis=tuple(set(range(d)) - {axis})))
        margin = int(np.ceil(SMOOTHING.margin * max(spacings) / spacing))
        window.append(slice(max(int(filled[0]) - margin, 0), int(filled[-1]) + 1 + margin))
    numbers = 1 + np.searchsorted(chosen, labels[*window])
    voxels = np.ascontiguousarray(np.where(inside[*window], numbers, 0), dtype=np.uint8)
    origin = [side.start * spacing for side, spacing in zip(window, spacings, strict=True)] + [0.0] * (3 - d)
    unit = min(spacings)
    # Rounded, so that a change of units gives the same mesh.
    relative = [float(f"{spacing / unit:.12g}") for spacing in spacings]
    sizes = [length and float(f"{length / unit:.12g}") for length in (size, interior)]
    arguments = relative, *sizes, _Frame(chosen, origin, unit)
    doing = f"meshing an image of {' × '.join(map(str, voxels.shape))} voxels"
    points, cells, cell_numbers, warnings = cached(
        "image", (digest(voxels), arguments), lambda: in_child(_mesh, voxels, *arguments, doing=doing)
    )
    for warning in warnings:
        log.warning(str(warning))
    mesh = Mesh(origin + unit * points, cells, d)
    groups = [Group(None, label, d, cell_numbers == number) for number, label in enumerate(chosen, 1)]
    faces = box_face_numbers(mesh, np.multiply(labels.shape, spacings))
    groups += [Group(FACES[face - 1], None, d - 1, faces == face) for face in np.unique(faces[faces > 0])]
    return mesh, groups


def _mesh(
    voxels: Array, relative: list[float], size: float | None, interior: float | None, frame: _Frame
) -> list[Array]:
    """Mesh the voxels. Return the points, cells, labels and warnings. Call it in a child process."""
    from scipy import ndimage

    from bsfem.mesh.images import cleaning
    from bsfem.mesh.images.optimising import optimised
    from bsfem.mesh.images.walls import mesh_walls

    d = voxels.ndim
    spacings = np.array(relative)
    extent = spacings * voxels.shape
    warnings = []
    voxels = voxels.copy()
    if len(specks := cleaning.remove_specks(voxels)):
        warnings.append(
            f"{len(specks):,} specks or holes of under {VOXELS.speck_width**d} voxels took the label round "
            f"them. The first is near {frame.describe((specks[0] + 0.5) * spacings)}."
        )
    volumes = np.bincount(voxels.ravel(), minlength=len(frame.labels) + 1)[1:] * spacings.prod()
    if d == 3 and len(threads := cleaning.threads(voxels)):
        warnings.append(
            f"{len(threads):,} parts are one voxel wide, and keep only about half of their cross-section. "
            f"The first is near {frame.describe((threads[0] + 0.5) * spacings)}. "
            "Sample the image more finely."
        )
    ambiguous = cleaning.settle_diagonal_contacts(voxels)
    cleaning.remove_specks(voxels)  # Settling can break the last voxel off a sharp tip.
    walls = mesh_walls(voxels, spacings)
    size = size or max(volumes.sum() ** (1 / d) / (6 if d == 3 else 12), 2 * walls.step)
    largest = min(size, interior or size)
    gmsh_api.check_size(gmsh_api.expected_cells(d, 0.0, volumes.sum(), size, largest), d, 1)
    mesh, labels = optimised(walls, volumes, extent, largest)

    if len(walls.unresolved):
        warnings.append(
            f"the image has more thin detail than can be meshed. At {len(walls.unresolved):,} places, parts "
            f"thinner than {walls.least_step * frame.unit:.2g} may be joined, cut or lost; the first is "
            f"near {frame.describe(walls.unresolved[0])}. Crop the image, or smooth its labels."
        )
    if len(ambiguous):
        warnings.append(
            f"at {len(ambiguous):,} places, voxels meet in just an edge or a corner, and it is not clear "
            f"which are joined. The first is near {frame.describe((ambiguous[0] + 0.5) * spacings)}."
        )
    if (found := pieces(mesh).max() + 1) != (expected := ndimage.label(voxels)[1]):
        warnings.append(f"the image's cell has {expected} pieces, but its mesh has {found}.")
    warnings += _volume_warnings(mesh, labels, volumes, frame)
    return [mesh.points, mesh.cells, labels, np.array(warnings, dtype=str)]


def _volume_warnings(mesh: Mesh, labels: Array, volumes: Array, frame: _Frame) -> list[str]:
    measures = mesh.measures()
    shares = np.bincount(labels, measures, len(volumes) + 1)[1:] / volumes
    warnings = []
    for number in np.flatnonzero(np.abs(shares - 1) > IMAGE_MESHING.warned_volume_error):
        own = mesh.points[mesh.cells[labels == number + 1]].reshape(-1, 3)
        where = f", near {frame.describe(own.mean(axis=0))}," if len(own) else ""
        warnings.append(
            f"the label {frame.labels[number]}{where} is too thin or too small for its voxels' volume to be "
            f"kept: its mesh has {shares[number]:.0%} of that. Sample the image more finely."
        )
    numbers = pieces(mesh)
    sizes = np.bincount(numbers, measures) / measures.sum()
    if (count := np.count_nonzero(sizes < IMAGE_MESHING.small_component * sizes.max())) > 0:
        smallest = mesh.points[mesh.cells[numbers == sizes.argmin()]].reshape(-1, 3).mean(axis=0)
        warnings.append(
            f"the image has {count} small pieces that do not touch the rest, so nothing diffuses into them. "
            f"The smallest is near {frame.describe(smallest)}. "
            "If they are faults, remove them from the image."
        )
    return warnings
