import numpy as np
import pytest
from cases import COARSE, DISK
from PIL import Image

import bsfem

pytestmark = pytest.mark.dolfinx


@pytest.mark.parametrize(
    ("name", "changes", "files"),
    [
        (
            "cdc42",
            COARSE,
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
