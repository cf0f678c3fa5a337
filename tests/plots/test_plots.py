import numpy as np
import pytest
from cases import COARSE, DISK
from PIL import Image
from scipy.spatial import Delaunay

import bsfem
from bsfem.mesh.simplex import Mesh
from bsfem.plots.pixels import PIXELS, Pixels

pytestmark = pytest.mark.dolfinx


@pytest.mark.parametrize(
    ("name", "changes", "files"),
    [
        (
            "cdc42",
            COARSE | {"bulk.U.initial": "ground*(1 + x/3 + y/3 + z/3)", "bulk.U.diffusion": 1},
            {"surface.png", "bulk.png", "map.png", "history.png", "kymograph.png", "animation.gif"},
        ),
        (
            "phosphorylation",
            DISK | {"bulk.U.initial": "2 + x"},
            {"surface.png", "bulk.png", "history.png", "kymograph.png", "animation.gif"},
        ),
    ],
)
def test_pictures_span_the_colour_map(name, changes, files):
    timing = {"title": r"$\bad{ 100%", "time.end": 0.02, "output.every": 0.01}
    bsfem.run(bsfem.load(name, changes | timing), "run")
    written = {path.name: path for path in bsfem.plot("run")}
    assert set(written) == files
    assert Image.open(written["animation.gif"]).n_frames == 3
    for file in files & {"surface.png", "bulk.png", "map.png"}:
        pixels = np.asarray(Image.open(written[file]).convert("RGB"), dtype=int)
        left = pixels[:, : pixels.shape[1] // 3].reshape(-1, 3)  # clear of the colour bars
        coloured = left[np.ptp(left, axis=1) > 40]
        assert len(coloured) > 500
        assert np.ptp(coloured[:, 1]) > 30, file


@pytest.mark.parametrize("seed", range(3))
def test_thin_triangles_leave_no_streak_and_no_gap(seed):
    inner = np.random.default_rng(seed).dirichlet([0.2, 1, 1], 2000)[:, 1:]
    points = np.vstack([[[0, 0], [1, 0], [0, 1]], inner])
    pixels = Pixels(Mesh(np.pad(points * [3, 1], ((0, 0), (0, 1))), Delaunay(points).simplices, 2))
    image, (y, x) = pixels(points @ [2, -5]), (np.mgrid[:PIXELS, :PIXELS] + 0.5) / PIXELS
    assert pixels.extent == (0, 3, 0, 1)
    assert image[x + y < 0.999] == pytest.approx((2 * x - 5 * y)[x + y < 0.999], abs=1e-9)
    assert np.isnan(image[x + y > 1.001]).all()


def test_a_long_title_leaves_the_time_in_the_picture(monkeypatch):
    figures = []
    monkeypatch.setattr("bsfem.plots.runs.save", lambda figure, path: figures.append(figure) or path)
    bsfem.run(bsfem.load("phosphorylation", DISK | {"title": "A long title " * 20, "time.end": 0.02}), "run")
    bsfem.plot("run", animation=False)
    figure = figures[0]
    figure.draw_without_rendering()
    (title,) = figure.texts
    assert title.get_text().endswith("t = 0.02")
    assert 0 <= title.get_window_extent().x0 < title.get_window_extent().x1 <= figure.bbox.x1


def test_an_outline_with_doubled_points_is_walked_in_order():
    from bsfem.plots.kymographs import Binning
    from bsfem.simulation.initial_mesh import first_mesh

    model = bsfem.Model(surface={"w": {"diffusion": 0, "initial": "x < 0"}})
    outline = first_mesh(bsfem.Case(model, geometry={"shape": "disk"}))[1].region("surface")
    binning = Binning(outline, outline.points[:, 0])
    angles = (binning.edges[1:] + binning.edges[:-1]) / 2
    assert binning(outline, outline.points[:, 0]) == pytest.approx(np.cos(angles), abs=0.1)
