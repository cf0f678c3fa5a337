"""Surfaces with the faults of segmentation, remeshing, and label images."""

import math
from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista
import tifffile
from cases import assert_valid, example
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from programs import call, save

import bsfem
from bsfem import InputError
from bsfem.mesh.description import ImageOptions
from bsfem.mesh.groups import part_of
from bsfem.mesh.io.files import ReadOptions, read_mesh

pytestmark = pytest.mark.dolfinx

SPHERE = pyvista.Icosphere(nsub=3)
POINTS, TRIANGLES = np.array(SPHERE.points, float), np.array(SPHERE.regular_faces)


def write(points, triangles):
    meshio.write_points_cells("a.off", points, [("triangle", np.array(triangles, dtype=np.int32))])
    return Path("a.off")


def sizes(mesh):
    return mesh.boundary[0].measures().sum(), mesh.measures().sum()


def damaged(kind, k, points, triangles):
    a, b, c = triangles[k]
    tip, others = len(points), np.delete(triangles, k, axis=0)
    with_tip = np.vstack([points, 1.1 * points[[a, b]].mean(axis=0)])
    if kind == "crossing":  # A vertex is dragged past its neighbours, and dips under them.
        points = points.copy()
        points[a] = 0.97 * (points[a] + 1.7 * (points[[b, c]].mean(axis=0) - points[a]))
        points[b] *= 0.95
    return {
        "crossing": (points, triangles),
        "hole": (points, others),
        "turned": (points, [*others, [b, a, c]]),
        "flap": (with_tip, [*triangles, [a, b, tip], [b, a, tip]]),
        "blister": (with_tip, [*triangles, [a, b, tip], [b, c, tip], [c, a, tip]]),
    }[kind]


KINDS = ["crossing", "hole", "turned", "flap", "blister"]


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("crossing", "changed its area by"),
        ("hole", "1 small holes"),
        ("flap", "flaps"),
        ("blister", "branched"),
    ],
)
def test_a_fault_is_mended_and_told(kind, words, caplog):
    mesh = read_mesh(write(*damaged(kind, 7, POINTS, TRIANGLES)))[0]
    assert sizes(mesh) == pytest.approx((SPHERE.area, SPHERE.volume), rel=5e-3)
    assert words in caplog.text


@settings(max_examples=10)
@given(st.lists(st.tuples(st.sampled_from(KINDS), st.integers(0, 1200)), min_size=2, max_size=8))
def test_a_damaged_surface_gives_a_valid_mesh_or_our_error(faults):
    points, triangles = POINTS, TRIANGLES
    for kind, k in faults:
        points, triangles = map(np.array, damaged(kind, k, points, triangles))
    try:
        mesh = read_mesh(write(points, triangles))[0]
    except InputError as error:
        assert "the surface" in str(error)
    else:
        assert_valid(mesh)
        assert sizes(mesh) == pytest.approx((SPHERE.area, SPHERE.volume), rel=0.03)


def test_an_opening_is_capped_on_request():
    points = POINTS.copy()
    kept = TRIANGLES[points[TRIANGLES, 2].max(axis=1) > -1e-6]
    points[:, 2] = np.maximum(points[:, 2], 0)
    with pytest.raises(InputError, match=r"the surface is open.*geometry\.cap = true"):
        read_mesh(write(points, kept))
    model = bsfem.Model(bulk={"U": {"diffusion": 1, "flux": {"neck": 1}, "initial": 0}})
    geometry = {"file": "a.off", "cap": True, "degree": 1}
    summary = bsfem.run(
        bsfem.Case(model, geometry=geometry, membranes={"neck": {"group": "cap"}}, time={"end": 1})
    )
    assert summary["species"]["U"]["integral"] == pytest.approx(math.pi, rel=0.02)


def voxel_ball(shape, radii=(2, 1), width=4.6):
    """By z, y and x; with the spacings in x, y and z."""
    spacings = [width / count for count in shape]
    axes = [(np.arange(count) + 0.5) * width / count - width / 2 + 0.013 for count in shape]
    distances = np.linalg.norm(np.meshgrid(*axes, indexing="ij"), axis=0)
    return np.sum([distances < radius for radius in radii], axis=0).astype(np.uint8), spacings[::-1]


@pytest.mark.slow
def test_a_marching_cubes_surface_does_not_dictate_the_cost(caplog):
    labels, spacings = voxel_ball((60, 60, 60))
    grid = pyvista.ImageData(dimensions=labels.shape, spacing=spacings)
    skin = grid.contour([0.5], 1.0 * (labels.ravel() > 0), method="marching_cubes")
    path = write(skin.points, skin.regular_faces)
    for size, most in ((None, 5000), (0.6, 1200)):
        mesh = read_mesh(path, size=size)[0]
        assert len(mesh.boundary[0].cells) < most < skin.n_cells / 4
        assert sizes(mesh) == pytest.approx((16 * math.pi, 32 * math.pi / 3), rel=0.04)
    assert "was remeshed from" in caplog.text


def test_remeshing_keeps_creases_and_groups():
    cube = pyvista.Box(level=11, quads=False)
    cube.cell_data["side"] = 1 * (cube.cell_centers().points[:, 2] > 0.999)
    cube.save("a.vtp")
    mesh, (_, top) = read_mesh(Path("a.vtp"), size=0.8)
    assert len(mesh.boundary[0].cells) < cube.n_cells / 4
    assert (*sizes(mesh), part_of(mesh, top).measures().sum()) == pytest.approx((24, 8, 4))


def write_image(labels, spacings, unit="um"):
    notes = {"unit": unit, "spacing": spacings[-1], "axes": "ZYX"[-labels.ndim :]}
    tifffile.imwrite("a.tif", labels, imagej=True, resolution=[1 / s for s in spacings[:2]], metadata=notes)
    return "a.tif"


def with_nucleus(file, **geometry):
    tables = bsfem.load("nucleus").tables
    cell = {"geometry": {"file": file, **geometry}, "compartments": {"nucleus": {"group": 2}}}
    return bsfem.Case.from_tables({**tables, **cell})


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(46, 46, 46), (20, 46, 58)])
def test_a_voxelised_ball_with_a_nucleus(shape):
    summary = bsfem.run(with_nucleus(write_image(*voxel_ball(shape))))
    found = [
        summary["regions"][name]["measure"] / math.pi for name in ("surface", "envelope", "bulk", "nucleus")
    ]
    assert found == pytest.approx([16, 4, 28 / 3, 4 / 3], rel=0.02)
    means = [summary["species"][name]["mean"] for name in "CNq"]
    assert means == pytest.approx([1.069997, 1.293634, 0.383728], rel=0.03)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_cell_at_the_edge_of_the_image_is_closed_by_a_group(dimension):
    labels, spacings = voxel_ball((24,) * 3 if dimension == 3 else (60, 60))
    report = call("mesh", write_image(labels[..., labels.shape[-1] // 2 :], spacings), "--json")
    groups = {group["name"] or group["number"]: group["measure"] for group in report["groups"]}
    expected = {1: 14 / 3 * math.pi, 2: 2 / 3 * math.pi, "xmin": 4 * math.pi}
    assert groups == pytest.approx(
        expected if dimension == 3 else {1: 1.5 * math.pi, 2: math.pi / 2, "xmin": 4}, rel=0.04
    )


def test_labels_that_touch_share_a_wall_and_can_be_chosen():
    labels, spacings = voxel_ball((80, 80), radii=[2])
    labels[:, 40:] *= 5
    labels[labels == 0] = 9
    Image.fromarray(labels).save("a.tif", compression="tiff_lzw")
    with pytest.raises(InputError, match=r"geometry\.voxel"):
        read_mesh(Path("a.tif"))
    whole, half = (
        read_mesh(Path("a.tif"), options=ReadOptions(image=ImageOptions(spacings, own)))[0]
        for own in ((), (5,))
    )
    assert sizes(whole) == pytest.approx((4 * math.pi, 4 * math.pi), rel=0.01)
    assert sizes(half) == pytest.approx((2 * math.pi + 4, 2 * math.pi), rel=0.03)


def test_spacings_are_turned_into_the_length_of_the_case():
    labels, spacings = voxel_ball((60, 60), radii=[2])
    sizes_in_nm = {"PhysicalSizeX": 1000 * spacings[0], "PhysicalSizeY": 1000 * spacings[1]}
    notes = {"axes": "YX", "PhysicalSizeXUnit": "nm", "PhysicalSizeYUnit": "nm", **sizes_in_nm}
    tifffile.imwrite("a.tif", labels, ome=True, metadata=notes)
    case = example("par", {"geometry.file": "a.tif", "units": {"length": "um", "time": "s"}})
    assert call("mesh", save(case), "--json")["volume"] == pytest.approx(4 * math.pi, rel=0.01)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (
            np.random.default_rng(0).integers(0, 200, (30, 30), np.uint8),
            "no label image.*differ from a neighbour",
        ),
        (np.random.default_rng(0).random((30, 30), np.float32), "no label image.*not whole numbers"),
        (np.zeros((30, 30, 3), np.uint8), "no label image.*colours"),
        (np.ones((30, 30), np.uint8), "every voxel has the label 1"),
    ],
)
def test_an_image_that_is_not_labels_is_refused(values, message):
    tifffile.imwrite("a.tif", values)
    with pytest.raises(InputError, match=message):
        read_mesh(Path("a.tif"), options=ReadOptions(image=ImageOptions((1, 1))))


def test_an_image_past_the_limit_is_refused_before_it_is_unpacked(monkeypatch):
    monkeypatch.setattr("bsfem.limits.VOXELS", 1000)
    monkeypatch.setattr(tifffile.TiffPageSeries, "asarray", None)
    with pytest.raises(InputError, match="past the limit of 1,000 voxels"):
        read_mesh(Path(write_image(*voxel_ball((40, 40)))))
