"""From a file to a mended mesh with its groups. No file ever reaches Gmsh's script parser."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bsfem import limits
from bsfem.arrays import Array
from bsfem.errors import BsfemError, InputError, excerpt, located, log
from bsfem.mesh import curved
from bsfem.mesh.adapt.surface_remeshing import resized, wanted_size
from bsfem.mesh.cache import digest
from bsfem.mesh.description import ImageOptions
from bsfem.mesh.generate.half_sections import revolved
from bsfem.mesh.groups import Group, attached
from bsfem.mesh.images.labels import as_labels, sorted_labels
from bsfem.mesh.images.meshing import image_mesh
from bsfem.mesh.images.reading import is_image, read_image, voxel_size
from bsfem.mesh.io import abaqus, dolfin, medit, msh, surfaces, tetgen, vtk, xdmf
from bsfem.mesh.io.blocks import Contents, simplices
from bsfem.mesh.io.suffixes import IMAGES, OTHER_IMAGES, OTHERS, SURFACES, suffix_of
from bsfem.mesh.repair.slivers import fill_without_slivers
from bsfem.mesh.repair.surfaces import mend_surface
from bsfem.mesh.repair.volumes import mend_cells
from bsfem.mesh.simplex import Mesh, unique_rows


@dataclass(frozen=True)
class ReadOptions:
    """The keys of a case that bear on a file, beyond its scale and size."""

    interior_size: float | None = None
    cap: bool = False
    image: ImageOptions = field(default_factory=ImageOptions)
    length: float | None = None  # the case's unit in metres, if it has one
    axisymmetric: bool = False


READERS: dict[str, Callable[[Path], Contents]] = {
    ".msh": msh.read_msh,
    **dict.fromkeys(vtk.READERS, vtk.read_vtk),
    **dict.fromkeys((".xdmf", ".xmf"), xdmf.read_xdmf),
    **dict.fromkeys((".mesh", ".meshb"), medit.read_medit),
    **dict.fromkeys((".node", ".ele"), tetgen.read_tetgen),
    **dict.fromkeys((".xml", ".xml.gz"), dolfin.read_dolfin),
    ".inp": abaqus.read_abaqus,
    ".stl": surfaces.read_stl,
    ".off": surfaces.read_off,
    ".ply": surfaces.read_ply,
    ".obj": surfaces.read_obj,
}


def read_mesh(
    path: Path, scale: float = 1.0, size: float | None = None, options: ReadOptions | None = None
) -> tuple[Mesh, list[Group]]:
    """Read and repair a volume mesh, with its groups. A closed surface is filled; an image is meshed."""
    options = options or ReadOptions()
    if names_an_image(path):
        mesh, groups, _ = read_label_image(path, scale, size, options)
        return mesh, groups
    with located(path):
        mesh, groups = _read(path, scale, options)
        if options.axisymmetric and not mesh.points[mesh.corners, 1].any():  # It is drawn in x and z.
            mesh = replace(mesh, points=mesh.points[:, [0, 2, 1]])
        if _is_surface(mesh) or suffix_of(path) in SURFACES:
            if options.axisymmetric:
                raise InputError(
                    "it is a surface, but geometry.axisymmetric needs a 2D mesh of the half-section."
                )
            surface, groups = _closed(mesh, groups, size, options.cap)
            return fill_without_slivers(surface, groups, options.interior_size or size)
        if mesh.dimension == 2:
            mesh.points[:, 2] = 0.0
        if size or options.interior_size or options.cap:
            log.warning(
                f"{path.name} is a volume mesh and is used as it is: a size or a cap does not change it. "
                "To refine it, set geometry.adapt = true."
            )
        mended = mend_cells(mesh)
        return revolved(mended) if options.axisymmetric else mended, attached(groups, mesh, mended)


def names_an_image(path: Path) -> bool:
    """Tell whether a file is a label image rather than a mesh."""
    with located(path), _reading(path):
        return is_image(path)


def read_label_image(
    path: Path, scale: float, size: float | None, options: ReadOptions
) -> tuple[Mesh, list[Group], dict[str, Any]]:
    """Mesh a label image. Return the mesh, its groups, and a report of how the image was read."""
    with located(path):
        with _reading(path):
            image = read_image(path, options.image.dataset)
        values = as_labels(image.values)
        spacings, unit = voxel_size(image, options.image.voxel, scale, options.length)
        labels = sorted_labels(values, options.image.labels, options.image.background)
        background = ", ".join(map(str, labels.background[:12])) or "none"
        voxel = (
            " × ".join(f"{spacing:g}" for spacing in spacings)
            + f" {unit or (options.length and 'in the unit of the case') or ''}".rstrip()
        )
        log.info(f"{path.name}: a voxel is {voxel}, and the background's label is {background}.")
        mesh, groups = image_mesh(values, labels.cell, spacings, size, options.interior_size)
        report = {"voxel": spacings, "length_unit": unit, "background": labels.background}
        return revolved(mesh) if options.axisymmetric else mesh, groups, report


def read_surface(
    path: Path, scale: float, size: float | None, options: ReadOptions
) -> tuple[Mesh, list[Group]]:
    """Read and repair a closed surface. Its groups list the corners of their triangles."""
    is_an_image = names_an_image(path)
    with located(path):
        mesh, groups = (None, []) if is_an_image else _read(path, scale, options)
        if mesh is None or not _is_surface(mesh):
            raise InputError(
                "it is a volume mesh or an image, so it cannot be one wall among others. Give each wall as a "
                "closed surface, or name the compartments by the groups of one file."
            )
        return _closed(mesh, groups, size, options.cap)


def contents_digest(path: Path, dataset: str | None = None) -> str:
    """Digest what a file says. Unlike its bytes, that covers every companion file that its reader opens."""
    if names_an_image(path):
        with located(path), _reading(path):
            image = read_image(path, dataset)
        return digest(image.values) + repr(image.spacings)
    with located(path):
        mesh, groups = _read(path, 1.0, ReadOptions(length=1.0))
    names = [(group.name, group.number, group.dimension) for group in groups]
    return digest(mesh.points, mesh.cells, *(group.members for group in groups)) + repr(names)


def _is_surface(mesh: Mesh) -> bool:
    widths = np.ptp(mesh.points[mesh.corners.ravel()], axis=0)
    return mesh.dimension == 2 and widths[2] > 1e-9 * widths.max()


def _closed(read: Mesh, groups: list[Group], size: float | None, cap: bool) -> tuple[Mesh, list[Group]]:
    if read.degree > 1:
        log.warning("the surface's curved triangles are taken as flat. Mesh its volume to keep them curved.")
    read = Mesh(read.points, read.corners, 2)
    surface, caps = mend_surface(read, cap)
    groups = [group for group in groups if group.dimension == 2]
    # Each triangle takes the groups of the nearest one that was read, which is mostly itself.
    parts = [read, *(replace(read, cells=group.members) for group in groups), *([caps] if caps else [])]
    groups += [Group("cap", None, 2, caps.cells)] if caps else []
    marks = _marks(surface, parts)
    if size := wanted_size(surface, size):
        first, labels, _ = unique_rows(marks)
        remeshed, labels = resized(surface, labels, size)
        surface = mend_surface(remeshed)[0]
        marks = marks[first][labels[_nearest(remeshed, surface)[1]]]
    return surface, [
        replace(g, members=surface.cells[mark]) for g, mark in zip(groups, marks.T[1:], strict=True)
    ]


def _marks(surface: Mesh, parts: list[Mesh]) -> Array:
    """Tell for each triangle and part whether no other part is nearer."""
    if len(parts) == 1:
        return np.ones((len(surface.cells), 1), dtype=bool)
    gaps = np.transpose([_nearest(part, surface)[0] for part in parts])
    return gaps <= gaps.min(axis=1, keepdims=True) + 1e-9 * np.ptp(surface.points)


def _nearest(source: Mesh, target: Mesh) -> tuple[Array, Array]:
    from scipy.spatial import KDTree

    return KDTree(curved.centres(source)).query(curved.centres(target))


def _read(path: Path, scale: float, options: ReadOptions) -> tuple[Mesh, list[Group]]:
    if (suffix := suffix_of(path)) == ".geo":
        raise InputError(
            "a Gmsh script can run commands, so a case cannot name one. Build it with `bsfem mesh`."
        )
    if suffix not in READERS:
        advice = " `meshio convert` may turn it into one." if suffix in OTHERS else ""
        advice += " Fiji can save its labels as a TIFF." if suffix in OTHER_IMAGES else ""
        raise InputError(
            f"this is not a mesh format that bsfem reads: {', '.join([*READERS, *IMAGES])}.{advice}"
        )
    if options.image != ImageOptions():
        raise InputError(
            "it is no label image, so geometry.voxel, group, background and dataset have no meaning."
        )
    with _reading(path):
        mesh, groups = simplices(*READERS[suffix](path))
        if options.length and scale == 1 and (unit := vtk.noted_unit(path)):
            scale = unit / options.length
    return replace(mesh, points=scale * mesh.points), groups


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn a reader's failures into our errors, and pass on what it prints."""
    said = io.StringIO()
    try:
        if not path.is_file():
            raise InputError("there is no such mesh file.")
        if path.stat().st_size > limits.MESH_BYTES:
            raise InputError(f"it is larger than the limit of {limits.MESH_BYTES:,} bytes for a mesh file.")
        with warnings.catch_warnings(record=True, action="always") as caught, redirect_stderr(said):
            yield
    except (BsfemError, MemoryError):
        raise
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror or error}.") from None
    except (Exception, SystemExit) as error:  # a parser fails on a bad file with whatever it hit
        detail = f" ({excerpt(str(error), 120)})" if str(error) else ""
        raise InputError(f"it is truncated, damaged, or not a {suffix_of(path)} file{detail}.") from None
    remarks = [str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)]
    for remark in filter(None, [*remarks, " ".join(said.getvalue().split())]):
        log.warning(f"{path.name}: {remark.removeprefix('bsfem: warning: ')}")
