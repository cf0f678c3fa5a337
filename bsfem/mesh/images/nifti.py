"""NIfTI-1 and NIfTI-2 files. The first axis is x."""

from pathlib import Path

import numpy as np

from bsfem.errors import required
from bsfem.mesh.images.image import (
    Image,
    Spacing,
    check_shape,
    from_stored_axes,
    not_labels,
    spacings_of_steps,
)


def read_nifti(path: Path) -> Image:
    """Read a NIfTI file. Its spacings are those of its affine map if it has one, and otherwise its pixdim."""
    file = required("nibabel").load(path, mmap=False)
    header = file.header
    if any(count > 1 for count in file.shape[3:]):
        raise not_labels(f"it has the shape {file.shape}")
    shape = file.shape[:3]
    check_shape(shape)
    if header["sform_code"] or header["qform_code"]:
        lengths = spacings_of_steps(file.affine[:3, : len(shape)].T, file.affine[:3, 3])
    else:
        lengths = np.abs(header.get_zooms()[: len(shape)])
    stated = header.get_xyzt_units()[0]
    unit = None if stated == "unknown" else stated
    # The file has single precision, in which 0.1 is 0.10000000149.
    spacings = [Spacing(float(f"{length:.7g}"), unit) for length in lengths]
    is_blank = all(spacing == Spacing(1.0, "mm") for spacing in spacings)
    remarks = ["its voxels of 1 mm are what ITK writes if it is told no size"] if is_blank else []
    values = np.asarray(file.dataobj).reshape(shape)
    if values.dtype.kind == "f":  # The file's slope has single precision too, and leaves 1 as 1.00000006.
        values = np.where(np.isclose(values, np.rint(values), rtol=1e-6, atol=1e-6), np.rint(values), values)
    return from_stored_axes(values.T, "?" * len(shape), spacings[::-1], remarks)
