"""The mesh of a label image has the pieces and the contacts of its voxels."""

import itertools

import numpy as np
import pytest
import tifffile
from cases import assert_valid
from hypothesis import given, settings
from hypothesis import strategies as st
from programs import call
from scipy import ndimage
from scipy.spatial import KDTree

import bsfem
from bsfem.mesh.connectivity import pieces
from bsfem.mesh.images import cleaning, walls
from bsfem.mesh.images.meshing import image_mesh
from bsfem.mesh.simplex import Mesh

needs_mmg = pytest.mark.dolfinx


def centres(*shape):
    return np.stack(np.meshgrid(*(np.arange(count) + 0.5 for count in shape), indexing="ij"), axis=-1)


def ball(points, centre, radius):
    return np.linalg.norm(points - centre, axis=-1) < radius


def saved(labels):
    """With voxels of size 1, from an array by x, y and z."""
    tifffile.imwrite("a.tif", labels.T.astype(np.uint8), resolution=(1e4, 1e4), resolutionunit="centimeter")
    return "a.tif"


def report(labels):
    return call("mesh", saved(labels), "--voxel", "1", "1", "1", "--json")


def tissue(shape, count, seed=0):
    points = 2 * centres(*shape) / shape - 1
    seeds = np.random.default_rng(seed).uniform(-1, 1, (10 * count, len(shape)))
    seeds = seeds[np.linalg.norm(seeds, axis=1) < 0.85][:count]
    return (KDTree(seeds).query(points)[1] + 1) * ball(points, 0, 0.95)


def with_gaps(labels):
    """As a watershed leaves them: lines of background whose voxels may meet in just a corner."""
    cross = ndimage.generate_binary_structure(labels.ndim, 1)
    return labels * (ndimage.maximum_filter(labels, footprint=cross) == labels)


def voxel_topology(labels):
    counts = {int(label): ndimage.label(labels == label)[1] for label in np.unique(labels) if label}
    contacts = set()
    for axis in range(labels.ndim):
        rows = np.moveaxis(labels, axis, 0)
        contacts |= {frozenset(pair) for pair in zip(rows[1:].ravel(), rows[:-1].ravel(), strict=True)}
    return counts, {pair for pair in contacts if len(pair) == 2 and 0 not in pair}


def mesh_topology(mesh, labels):
    parts = {int(k): Mesh(mesh.points, mesh.cells[labels == k], mesh.dimension) for k in np.unique(labels)}
    contacts = {
        frozenset((one, other))
        for one, other in itertools.combinations(parts, 2)
        if np.intersect1d(parts[one].cells, parts[other].cells).size
    }
    return {label: pieces(part).max() + 1 for label, part in parts.items()}, contacts


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from([(90, 70), (22, 18, 13)]), st.integers(1, 3), st.integers(1, 3))
def test_the_walls_of_random_labels_keep_their_pieces_and_contacts(seed, shape, count, stretch):
    noise = np.random.default_rng(seed).normal(size=(count + 1, *shape))
    labels = ndimage.gaussian_filter(noise, 2.0, axes=range(1, noise.ndim)).argmax(axis=0).astype(np.uint8)
    cleaning.settle_diagonal_contacts(labels)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(walls, "CUBES", 200)  # so that the lattice is far coarser than the thin parts
        cut = walls.mesh_walls(labels, np.array([*[1.0] * (len(shape) - 1), stretch]))
    counts, contacts = mesh_topology(cut.mesh, cut.labels)
    expected_counts, expected_contacts = voxel_topology(labels)
    assert counts == expected_counts
    assert contacts >= expected_contacts
    assert cut.mesh.facets()[2].max() <= 2
    assert cut.mesh.measures().sum() == pytest.approx(stretch * np.count_nonzero(labels), rel=0.1)


@needs_mmg
@pytest.mark.parametrize("shape", [(110, 60), (700, 400), (44, 24, 24)])
def test_a_gap_of_one_voxel_keeps_two_cells_apart(shape):
    points = centres(*shape)
    labels = ball(points / shape, 0.5, 0.45)
    labels[shape[0] // 2 + 1] = 0
    assert report(labels)["pieces"] == 2


@needs_mmg
@pytest.mark.parametrize(("is_cell", "count"), [(True, 1), (False, 2)])
def test_a_diagonal_line_is_a_neck_or_a_gap(is_cell, count):
    points = centres(80, 80)
    labels = ball(points, 20, 14) | ball(points, 60, 14) if is_cell else ball(points, 40, 27)
    labels[range(20, 61), range(20, 61)] = is_cell
    assert report(labels)["pieces"] == count


@needs_mmg
@pytest.mark.parametrize(
    ("shape", "width"),
    [((120, 50), 2), ((1200, 500), 3), pytest.param((120, 50, 50), 3, marks=pytest.mark.slow)],
)
def test_a_neck_conducts_as_its_voxels_do(shape, width):
    """Between two boxes held at 1 and 0, the flux through a neck is its cross-section over its length."""
    labels = np.ones(shape, dtype=np.uint8)
    length = shape[0] // 2
    labels[length // 2 : -length // 2] = 0
    labels[:, *[slice(21, 21 + width)] * (len(shape) - 1)] = 1
    geometry = {"file": saved(labels), "voxel": [1, 1, 1], "group": 1, "degree": 2}
    inflow = width ** (len(shape) - 1) / np.prod(shape[1:])  # which gives a slope of 1 in the neck
    model = bsfem.Model(
        bulk={"U": {"diffusion": 1, "flux": {"left": float(inflow)}, "fixed": {"right": 0}, "initial": 0}}
    )
    membranes = {"left": {"group": "xmin"}, "right": {"group": "xmax"}}
    probes = {"probes": {"in": [length - 10, *[21 + width / 2] * (len(shape) - 1)]}}
    probes["probes"]["out"] = [length + 10, *probes["probes"]["in"][1:]]
    case = bsfem.Case(model, geometry=geometry, membranes=membranes, time={"end": 1e10}, output=probes)
    found = bsfem.run(case)["probes"]
    assert (found["in"]["U"] - found["out"]["U"]) / 20 == pytest.approx(1, rel=0.2)


@needs_mmg
def test_a_thin_skin_keeps_the_nucleus_from_the_outside():
    points = centres(600, 600)
    labels = 1 * ball(points, 300, 280) + ball(points, (328, 300), 250)
    mesh, (_, nucleus) = image_mesh(labels, [1, 2], (1, 1), None, None)
    assert not np.intersect1d(mesh.cells[nucleus.members], mesh.boundary[1]).size


@needs_mmg
def test_a_tissue_keeps_every_label_and_its_volume():
    labels = tissue((300, 300), 125)
    labels[150:152, 150:152] = 126
    volumes = {group["number"]: group["measure"] for group in report(labels)["groups"]}
    assert volumes == pytest.approx(dict(enumerate(np.bincount(labels.ravel())[1:], 1)), rel=0.02)


@needs_mmg
@pytest.mark.parametrize(("shape", "count"), [((200, 200), 30), ((30, 30, 24), 4)])
def test_the_cells_of_a_watershed_stay_apart(shape, count):
    assert report(with_gaps(tissue(shape, count)))["pieces"] == count


@needs_mmg
@pytest.mark.slow
def test_a_tissue_in_three_dimensions():
    labels = tissue((57, 61, 31), 50)
    labels[28:31, 30:32, 15:17] = 51
    mesh, groups = image_mesh(labels, list(range(1, 52)), (1, 1, 1), None, None)
    assert_valid(mesh)
    volumes = [mesh.measures()[group.members].sum() for group in groups[:51]]
    assert volumes == pytest.approx(np.bincount(labels.ravel())[1:], rel=0.1)


@needs_mmg
def test_specks_and_loose_pieces_are_told_with_their_place(caplog):
    points = centres(100, 100)
    labels = 1 * (ball(points, 50, 40) | ball(points, (6, 93), 3))
    labels[50, 50] = 0
    labels[95, 3] = 1
    for _ in ("made", "cached"):
        caplog.clear()
        assert pieces(image_mesh(labels, [1], (1, 1), None, None)[0]).max() == 1
        assert "2 specks or holes of under 9 voxels" in caplog.text
        assert "near (50.5, 50.5, 0)" in caplog.text
        assert "1 small pieces" in caplog.text


def test_a_thread_of_one_voxel_is_found():
    labels = np.ones((30, 9, 9), dtype=np.uint8)
    labels[10:20] = 0
    labels[:, 4, 4:6] = 1
    assert not len(cleaning.threads(labels))
    labels[10:20, 4, 5] = 0
    assert cleaning.threads(labels).tolist() == [[10, 4, 4]]


def test_detail_past_the_budget_is_located(monkeypatch):
    monkeypatch.setattr(walls, "CUBES", 100)
    monkeypatch.setattr(walls, "MOST_NODES", 100)
    labels = ball(centres(200, 200), 100, 90).astype(np.uint8)
    labels[77] = 0
    unresolved = walls.mesh_walls(labels, np.ones(2)).unresolved
    assert np.median(unresolved[:, 0]) == pytest.approx(77.5, abs=1)
