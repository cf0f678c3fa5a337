"""Each rank holds its own part of a run, and writes its own part of the files."""

import json
import re
import sys
import zipfile

import meshio
import numpy as np
import pytest
from cases import assert_same
from distributed import CASE
from programs import ROOT, launch

import bsfem

pytestmark = pytest.mark.dolfinx


def on_ranks(ranks, *arguments):
    done = launch(sys.executable, ROOT / "tests/distributed.py", *arguments, ranks=ranks)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def assert_shared_out(report):
    assert report["refinements"] > 0
    for lengths, sizes in np.transpose(report["held"], (0, 2, 1)):
        assert lengths.max() < report["nodes"]
        assert sizes[0] < 1.2 * sizes[1:].max()


def test_no_rank_holds_the_whole_mesh_and_the_files_are_those_of_one_rank():
    assert_shared_out(on_ranks(4, "run", "four"))
    bsfem.run(CASE, "one")
    assert_same("four", "one")
    for name in ("bulk", "nucleus", "surface"):
        four, one = (meshio.read(f"{folder}/fields/{name}_000002.vtu") for folder in ("four", "one"))
        assert np.array_equal(four.points, one.points)
        assert np.array_equal(four.cells[0].data, one.cells[0].data)
    with zipfile.ZipFile("four/checkpoint.npz") as archive:
        assert archive.testzip() is None
    with np.load("four/checkpoint.npz") as four, np.load("one/checkpoint.npz") as one:
        assert four.files == one.files
        for name in ("points", "cells", "pieces", "y_0", "y_1", "times"):
            assert four[name] == pytest.approx(one[name], abs=1e-9), name

    # MPI-IO cannot take this name, so rank 0 writes what the others send it.
    (folder := bsfem.open_run("four").path).rename(folder := folder.with_name("a:b"))
    (folder / "series.csv").write_text("")  # so that the frames are read back
    assert_shared_out(on_ranks(3, "resume", folder))
    bsfem.resume("one", {"time.end": 0.06})
    assert_same(folder, "one", first=1)  # The first row was that of the data, and is now that of its frame.


def test_the_fields_can_be_split():
    script = (
        f"import bsfem, cases; print(bsfem.run(cases.small({ {'time.end': 1} })).state('u', [0, 0, 1])[0])"
    )
    options = "-ksp_type fgmres -pc_type fieldsplit -fieldsplit_u_2_pc_type jacobi -ksp_view"
    split, whole = (
        launch(sys.executable, "-c", script, PETSC_OPTIONS=own, PYTHONPATH=str(ROOT / "tests")).stdout
        for own in (options, "")
    )
    assert "total splits = 4" in split
    assert set(re.findall(r"\(fieldsplit_(\w+)_\).*\n *type: jacobi", split)) == {"u_2"}
    assert float(split.splitlines()[-1]) == pytest.approx(float(whole), rel=1e-6)
