"""Images in every format are read with their labels, their axes and their lengths, or are refused."""

import json
from pathlib import Path

import h5py
import nibabel
import nrrd
import numpy as np
import PIL.Image
import pytest
import tifffile
from cases import example
from programs import call, save

import bsfem
from bsfem import InputError
from bsfem.mesh.images.labels import sorted_labels
from bsfem.mesh.images.reading import is_image, read_image, voxel_size

MICRON = 1e-6
# By x, y and z, with no symmetry.
BLOCK = np.zeros((11, 9, 8), dtype=np.uint8)
BLOCK[2:9, 1:6, 3:7] = 1
BLOCK[3:5, 2:5, 4:6] = 3
FLAT = BLOCK[..., 4]
SIZES = [0.1, 0.2, 0.4]
PER_CM = {"resolution": (1e5, 5e4), "resolutionunit": "centimeter"}


def in_microns(name, dataset=None):
    image = read_image(Path(name), dataset)
    return image.values, voxel_size(image, (), 1.0, MICRON)[0]


def assert_read(name, labels, dataset=None):
    values, sizes = in_microns(name, dataset)
    np.testing.assert_array_equal(values, labels)
    assert sizes == pytest.approx(SIZES[: labels.ndim], rel=1e-6)


def imagej(labels, notes, **options):
    tifffile.imwrite("a.tif", labels.T, description=f"ImageJ=1.54f\n{notes}", metadata=None, **options)
    return "a.tif"


def ome(unit, factor):
    notes = {f"PhysicalSize{axis}": factor * size for axis, size in zip("XYZ", SIZES, strict=True)}
    notes |= {f"PhysicalSize{axis}Unit": unit for axis in "XYZ"}
    tifffile.imwrite("a.tif", BLOCK.T, ome=True, metadata={"axes": "ZYX", **notes})
    return "a.tif"


@pytest.mark.parametrize(
    ("unit", "microns"),
    [("micron", 1), (r"\u00B5m", 1), ("nanometer", 1e-3), ("inch", 25400), (r"\u00C5", 1e-4), ("mm", 1e3)],
)
def test_imagejs_units_are_converted(unit, microns):
    assert_read(imagej(FLAT, f"unit={unit}", resolution=(10 * microns, 5 * microns), resolutionunit=1), FLAT)


def test_each_axis_of_imagej_has_its_own_unit():
    notes = "images=8\nslices=8\nunit=nm\nyunit=um\nzunit=micron\nspacing=0.4"
    assert_read(imagej(BLOCK, notes, resolution=(0.01, 5), resolutionunit=1), BLOCK)


def test_without_a_unit_in_its_notes_imagej_takes_that_of_the_resolution():
    assert_read(imagej(FLAT, "images=1", **PER_CM), FLAT)
    with pytest.raises(InputError, match=r"0\.1 um in x, 0\.2 um in y, none in z.*geometry\.voxel"):
        in_microns(imagej(BLOCK, "images=8\nslices=8", **PER_CM))


@pytest.mark.parametrize(("unit", "factor"), [("Å", 1e4), ("µm", 1), ("pm", 1e6)])
def test_omes_units_are_converted(unit, factor):
    assert_read(ome(unit, factor), BLOCK)


@pytest.mark.parametrize(
    ("unit", "message"), [("pixel", "has no length"), ("cubit", "is not known"), ("s", "is no length")]
)
def test_a_unit_that_is_no_length_is_refused_unless_the_voxel_is_given(unit, message):
    with pytest.raises(InputError, match=message):
        in_microns(ome(unit, 1))
    assert voxel_size(read_image(Path("a.tif")), (1, 2, 3), 1.0, MICRON)[0] == [1, 2, 3]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"resolution": (28.35, 28.35), "resolutionunit": "centimeter"}, "may be a screen's"),
        ({"resolution": (10, 10), "resolutionunit": 1}, "have no unit"),
    ],
)
def test_a_doubtful_size_gets_a_warning(options, words, caplog):
    tifffile.imwrite("a.tif", FLAT.T, **options)
    in_microns("a.tif")
    assert words in caplog.text


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("u1", {"compression": "lzw", "photometric": "miniswhite"}),
        (">i2", {"compression": "lzw"}),
        ("<i8", {"compression": "lzw"}),
        (">f4", {"compression": "lzw"}),
        ("f4", {"compression": "zlib", "predictor": True}),
        ("u2", {"compression": "zstd"}),
        ("?", {"compression": "lzw"}),
    ],
)
def test_a_tiffs_values_are_as_stored(dtype, options):
    tifffile.imwrite("a.tif", FLAT.T.astype(dtype), **PER_CM, **options)
    assert_read("a.tif", FLAT.astype(dtype))


@pytest.mark.parametrize("axes", ["XYZ", "ZYX", "YXZ"])
def test_named_axes_are_sorted(axes):
    tifffile.imwrite("a.tif", BLOCK.transpose(["XYZ".index(axis) for axis in axes]), metadata={"axes": axes})
    np.testing.assert_array_equal(read_image(Path("a.tif")).values, BLOCK)


@pytest.mark.parametrize("mode", ["L", "P", "I;16", "RGB", "RGBA"])
def test_png(mode):
    picture = PIL.Image.fromarray(FLAT.T.astype(np.uint16 if mode == "I;16" else np.uint8))
    if mode == "P":
        picture.putpalette([255, 255, 255, 200, 0, 0, 0, 0, 0, 0, 90, 0])
    picture.convert(mode).save("a.png", dpi=(254000, 127000))
    assert_read("a.png", FLAT)


def test_a_png_in_colours_or_at_a_screens_resolution_is_refused():
    PIL.Image.fromarray(FLAT.T).save("a.png", dpi=(96, 96))
    with pytest.raises(InputError, match="does not say how large"):
        in_microns("a.png")
    PIL.Image.fromarray(np.ascontiguousarray(BLOCK[..., 2:5])).save("a.png")
    with pytest.raises(InputError, match="colours"):
        in_microns("a.png")


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr"])
@pytest.mark.parametrize(
    "header",
    [
        {"spacings": [100, 0.2, 0.4], "units": ["nm", "um", "microns"]},
        {"space dimension": 3, "space directions": np.diag(SIZES) / 1e3, "space units": ["mm"] * 3},
    ],
)
def test_nrrd(name, header):
    nrrd.write(name, BLOCK, dict(header))
    assert_read(name, BLOCK)


def test_a_nrrd_header_opens_no_file_outside_its_folder():
    Path("a.nhdr").write_text("NRRD0004\ntype: uint8\ndimension: 2\nsizes: 4 4\ndata file: ../b.raw\n")
    with pytest.raises(InputError, match="outside its folder"):
        in_microns("a.nhdr")


def nifti(name, affine):
    image = nibabel.Nifti1Image(BLOCK, affine)
    image.header.set_xyzt_units("micron")
    image.to_filename(name)
    return name


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti(name, caplog):
    assert_read(nifti(name, np.diag([*SIZES, 1])), BLOCK)
    assert not caplog.text


def test_a_turned_grid_is_told_and_a_sheared_one_is_refused(caplog):
    affine = np.diag([*SIZES, 1])[[1, 0, 2, 3]]
    assert_read(nifti("a.nii", affine), BLOCK)
    assert "origin and orientation are not used" in caplog.text
    affine[0, 2] = 0.1
    with pytest.raises(InputError, match="not at right angles"):
        in_microns(nifti("a.nii", affine))


def test_hdf5():
    with h5py.File("a.h5", "w") as file:
        file["volumes/labels"] = BLOCK.T
        file["volumes/labels"].attrs["element_size_um"] = SIZES[::-1]
    assert_read("a.h5", BLOCK)
    with h5py.File("a.h5", "a") as file:
        file["exported"] = BLOCK[..., None]
        file["exported"].attrs["axistags"] = json.dumps({"axes": [{"key": key} for key in "xyzc"]})
    with pytest.raises(InputError, match=r"2 data sets: 'exported', 'volumes/labels'.*geometry\.dataset"):
        in_microns("a.h5")
    assert_read("a.h5", BLOCK, "/volumes/labels")
    np.testing.assert_array_equal(read_image(Path("a.h5"), "exported").values, BLOCK)


@pytest.mark.parametrize(("name", "on_cells"), [("a.vti", False), ("a.vti", True), ("a.vtk", False)])
def test_vtk_images(name, on_cells):
    grid = pytest.importorskip("pyvista").ImageData(dimensions=np.add(BLOCK.shape, on_cells), spacing=SIZES)
    (grid.cell_data if on_cells else grid.point_data)["labels"] = BLOCK.ravel("F")
    grid.save(name)
    assert is_image(Path(name))
    assert_read(name, BLOCK)


def test_structured_points_with_arrays_on_their_cells_are_a_mesh():
    grid = pytest.importorskip("pyvista").ImageData(dimensions=np.add(BLOCK.shape, 1))
    grid.cell_data["labels"] = BLOCK.ravel("F")
    grid.save("a.vtk")
    assert call("mesh", "a.vtk", "--json")["volume"] == pytest.approx(BLOCK.size)


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.nrrd", "a.nii", "a.nii.gz", "a.h5", "a.vti"])
def test_a_damaged_image_gets_our_error(name):
    from bsfem.mesh.io.files import read_mesh

    Path(name).write_bytes(bytes(range(256)) * 4)
    with pytest.raises(InputError, match=name):
        read_mesh(Path(name))


def disk(radius, shape=(40, 40)):
    x, y = np.indices(shape) + 0.5
    return np.hypot(x - shape[0] / 2, y - shape[1] / 2) < radius


@pytest.mark.parametrize(
    ("labels", "background", "is_in_doubt"),
    [
        (1 * disk(15), 0, False),
        (1 + disk(15) + disk(5), 1, False),
        (255 * disk(25), 0, True),  # cropped so tightly that the cell covers most of the border
        (1 + disk(25), 1, True),
        (255 * ~disk(15), 255, True),  # an inverted mask
        (1 + np.indices((40, 40))[0] // 10, 1, True),  # a tissue that fills the image
    ],
)
def test_the_background(labels, background, is_in_doubt, caplog):
    assert sorted_labels(labels, (), None).background == [background]
    assert (f"the label {background} is taken as the image's background" in caplog.text) == is_in_doubt
    caplog.clear()
    assert sorted_labels(labels, (), "none").background == []
    assert not caplog.text


@pytest.mark.dolfinx
def test_a_case_and_the_command_choose_a_data_set_and_a_background():
    with h5py.File("a.h5", "w") as file:
        file["raw"] = np.ones((40, 40))
        file["labels"] = 1 + disk(15) + disk(5)
        file["labels"].attrs["element_size_um"] = [0.1, 0.1]
    report = call("mesh", "a.h5", "--dataset", "labels", "--json")
    assert (report["background"], report["length_unit"], report["pieces"]) == ([1], "um", 1)
    assert report["volume"] == pytest.approx(0.01 * disk(15).sum())
    changes = {"geometry.file": "a.h5", "geometry.dataset": "labels", "geometry.background": "none"}
    case = example("par", changes | {"units": {"length": "nm", "time": "s"}})
    assert call("mesh", save(case), "--json")["volume"] == pytest.approx(16e6)
    with pytest.raises(InputError, match=r"geometry\.background: it has no meaning beside geometry\.group"):
        bsfem.load(save(case), {"geometry.group": 2})


def test_several_images_of_an_ome_file_are_no_stack():
    with tifffile.TiffWriter("a.tif", ome=True) as file:
        for _ in range(3):
            file.write(FLAT, metadata={f"PhysicalSize{axis}": 1 for axis in "XYZ"})
    with pytest.raises(InputError, match="it holds 3 images"):
        in_microns("a.tif")


@pytest.mark.parametrize("background", [None, 0])
def test_a_mask_of_outlines(background):
    labels = 255 * (np.indices((99, 99)) % 20 < 19).all(axis=0)
    assert sorted_labels(labels, (), background).cell == [255]


@pytest.mark.dolfinx
def test_a_saved_mesh_keeps_the_unit_of_its_image():
    imagej(disk(15).astype(np.uint8), "unit=nm", resolution=(0.01, 0.01), resolutionunit=1)
    call("mesh", "a.tif", "--out", "a.vtu")
    case = example("par", {"geometry.file": "a.vtu", "units": {"length": "um", "time": "s"}})
    assert call("mesh", save(case), "--json")["volume"] == pytest.approx(0.01 * disk(15).sum())
