"""Reading an image in any of its formats, and finding the size of its voxels."""

from collections.abc import Callable, Sequence
from pathlib import Path

import sympy

from bsfem.errors import InputError, excerpt, log
from bsfem.mesh.images.hdf5 import read_hdf5
from bsfem.mesh.images.image import PIXEL, Image, Spacing
from bsfem.mesh.images.nifti import read_nifti
from bsfem.mesh.images.nrrd import read_nrrd
from bsfem.mesh.images.options import VOXELS
from bsfem.mesh.images.png import read_png
from bsfem.mesh.images.tiff import read_tiff
from bsfem.mesh.images.vtk import is_vtk_image, read_vtk_image
from bsfem.mesh.io.suffixes import IMAGES, suffix_of
from bsfem.model.units import LENGTH, read_unit

_REMEDY = "Give its x, y, z spacings as geometry.voxel."
_OF_ONE_ARRAY: dict[str, Callable[[Path], Image]] = {
    ".tif": read_tiff,
    ".tiff": read_tiff,
    ".png": read_png,
    ".nrrd": read_nrrd,
    ".nhdr": read_nrrd,
    ".nii": read_nifti,
    ".nii.gz": read_nifti,
}
_OF_NAMED_ARRAYS: dict[str, Callable[[Path, str | None], Image]] = {
    ".h5": read_hdf5,
    ".hdf5": read_hdf5,
    ".hdf": read_hdf5,
    ".vti": read_vtk_image,
    ".vtk": read_vtk_image,
}


def is_image(path: Path) -> bool:
    """Tell an image from a mesh."""
    suffix = suffix_of(path)
    return suffix in IMAGES or (suffix == ".vtk" and is_vtk_image(path))


def read_image(path: Path, dataset: str | None = None) -> Image:
    """Read an image. `dataset` names one of the arrays of an HDF5 or VTK file."""
    suffix = suffix_of(path)
    if suffix in _OF_NAMED_ARRAYS:
        return _OF_NAMED_ARRAYS[suffix](path, dataset)
    if dataset is not None:
        raise InputError("only HDF5 and VTK files hold several arrays, so geometry.dataset has no meaning.")
    return _OF_ONE_ARRAY[suffix](path)


def voxel_size(
    image: Image, given: Sequence[float], scale: float, case_length: float | None
) -> tuple[list[float], str | None]:
    """Return the spacings of the mesh's coordinates, and their unit if that is the file's.

    Spacings that the user has `given` replace the file's. Otherwise the file's are converted to the case's
    unit, of `case_length` metres; unless the case has none, or the user converts them by a `scale`.
    """
    dimension = image.values.ndim
    if given:
        sizes = list(given[:dimension])
        unit = None
    else:
        sizes, unit = _stated_sizes(image, scale != 1, bool(case_length))
        if unit and case_length and scale == 1:
            scale = float(_metres(unit)) / case_length
    if len(sizes) != dimension or not 0 < max(sizes) < VOXELS.most_anisotropy * min(sizes):
        raise InputError(f"it needs {dimension} positive spacings of like size, but has {sizes}.")
    return [scale * size for size in sizes], unit if scale == 1 else None


def _stated_sizes(image: Image, is_scaled: bool, case_has_units: bool) -> tuple[list[float], str | None]:
    """Return the file's spacings, all in the unit of x."""
    spacings = [spacing for spacing in image.spacings if spacing]
    if not spacings:
        raise InputError(f"it does not say how large a voxel is. {_REMEDY}")
    units = {spacing.unit for spacing in spacings}
    if len(spacings) < len(image.spacings) or (len(units) > 1 and units & {None, PIXEL}):
        listing = ", ".join(map(_described, "xyz", image.spacings))
        raise InputError(f"it gives only a part of a voxel's size: {listing}. {_REMEDY}")
    for remark in image.remarks:
        log.warning(f"the image's voxel size is in doubt: {remark}. To set it, give geometry.voxel.")
    sizes = [spacing.value for spacing in spacings]
    unit = spacings[0].unit
    if unit not in (None, PIXEL):
        metres = [_metres(str(spacing.unit)) for spacing in spacings]
        return [size * float(own / metres[0]) for size, own in zip(sizes, metres, strict=True)], unit
    if is_scaled:
        return sizes, None
    if unit == PIXEL and (case_has_units or len(set(sizes)) == 1):
        raise InputError(f"its voxel size is in pixels, so it has no length. {_REMEDY}")
    if case_has_units:
        log.warning(
            f"the image's spacings {sizes} have no unit, and are taken to be in the case's. "
            "To set them, give geometry.voxel."
        )
    return sizes, None


def _described(axis: str, spacing: Spacing | None) -> str:
    if spacing is None:
        return f"none in {axis}"
    return f"{spacing.value:g} {spacing.unit or 'without a unit'} in {axis}"


def _metres(text: str) -> sympy.Expr:
    try:
        unit = read_unit(text)
    except InputError:
        raise InputError(f"its unit {excerpt(text)} is not known. {_REMEDY}") from None
    if unit.powers != {LENGTH: 1}:
        raise InputError(f"its unit {excerpt(text)} is no length. {_REMEDY}")
    return unit.scale
