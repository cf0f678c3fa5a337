import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import pyvista
from cases import single, small
from programs import ROOT

import bsfem
from bsfem import InputError

pytestmark = pytest.mark.dolfinx


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("shape", ["ball", "disk"])
def test_vtk_reads_the_right_values_between_the_nodes(shape, degree):
    """Isoparametric elements hold a linear field exactly, so any wrong node order shows."""
    model = bsfem.Model(
        bulk={"Ü": {"diffusion": 0, "initial": "x + 2*y"}},
        surface={"u": {"diffusion": 0, "initial": "y - t"}},
    )
    case = bsfem.Case(
        model,
        title='<"&>\n$x',
        geometry={"shape": shape, "size": 0.4, "degree": degree},
        time={"end": 1, "step": 0.5},
    )
    summary = bsfem.run(case, "my rün")
    for part, name, exact, measure in (
        ("bulk", "Ü", [1, 2, 0], "volume"),
        ("surface", "u", [0, 1, 0], "area"),
    ):
        reader = pyvista.get_reader(f"my rün/{part}.pvd")
        assert reader.time_values == [0, 0.5, 1]
        grid = reader.read()[0]
        assert grid[name] == pytest.approx(grid.points @ exact, abs=1e-12)
        fine = (
            grid.tessellate(max_n_subdivide=3)
            if part == "bulk"
            else grid.extract_surface(nonlinear_subdivision=3, algorithm="dataset_surface")
        )
        sizes = fine.compute_cell_sizes()
        total = sum(np.abs(sizes[key]).sum() for key in ("Length", "Area", "Volume"))
        assert total == pytest.approx(summary["mesh"][measure], rel=0.02)


def test_the_tables_the_case_and_the_summary():
    summary = bsfem.run(
        small({"surface.u.initial": "2 + 0.1*z + 0.2*x", "surface.u.noise": 0, "time.seed": 5}), "run"
    )
    run = bsfem.open_run("run")
    series = run.table()
    assert list(series["t"]) == list(run.times) == list(np.arange(9) / 2)
    assert series["u.max"][-1] == run.values("u").max() == summary["species"]["u"]["max"]
    assert series["u.l2"][0] == pytest.approx((4 * np.pi * (4 + 0.05 / 3)) ** 0.5, rel=2e-3)
    # z = sqrt(2/3) Y_1^0 and x = (Y_1^-1 - Y_1^1)/sqrt(3).
    assert run.amplitudes("u", 1)[0] == pytest.approx(
        [0.2 / 3**0.5, 0.1 * (2 / 3) ** 0.5, -0.2 / 3**0.5], rel=3e-3
    )
    assert run.table("spectrum")["u.rms1"][-1] == summary["species"]["u"]["rms"][1]
    assert run.summary["seed"] == 5
    assert {"bsfem", "dolfinx", "petsc"} <= set(run.summary["versions"])
    assert bsfem.run(run.case)["species"] == summary["species"]


def test_a_run_is_replaced_only_on_request_and_other_files_stay():
    bsfem.run(small(), "run")
    mine = [Path("run/notes.txt"), Path("run/fields/mine.vtu"), Path("run/case.toml")]
    for file in mine:
        file.write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        bsfem.run(small(), "run")
    bsfem.run(single("-u", end=1, step=1), "run", overwrite=True)
    assert [file.read_text() for file in mine] == ["mine"] * 3
    assert len(list(Path("run/fields").iterdir())) == 5
    assert not Path("run/spectrum.csv").exists()


def test_a_strangers_file_is_never_replaced():
    Path("summary.json").write_text("{}")
    with pytest.raises(InputError, match="not written by bsfem"):
        bsfem.run(small(), ".", overwrite=True)
    assert Path("summary.json").read_text() == "{}"


def test_two_runs_cannot_share_a_folder():
    def intrude(_):
        for attempt in (lambda: bsfem.run(small(), "run", overwrite=True), lambda: bsfem.resume("run")):
            with pytest.raises(InputError, match="another run is writing"):
                attempt()
        return True

    assert bsfem.run(small(), "run", observers=[intrude])["steps"] == 0


def test_a_folder_of_format_1_opens_and_resumes():
    """The stored run has u' = -u from u = 1, to t = 1. It must never be made anew."""
    shutil.copytree(ROOT / "tests/data/run-format-1", "run")
    run = bsfem.open_run("run")
    assert list(run.times) == [0, 0.5, 1]
    assert run.values("u") == pytest.approx(np.exp(-1), rel=1e-4)
    assert run.table()["u.mean"] == pytest.approx(np.exp(-run.times), rel=1e-4)
    assert run.amplitudes("u", 0)[0] == pytest.approx([2**0.5], rel=1e-4)
    summary = bsfem.resume("run", {"time.end": 2})
    assert summary["species"]["u"]["mean"] == pytest.approx(np.exp(-2), rel=1e-4)
    assert summary["conserved"][0]["final"] == pytest.approx(summary["conserved"][0]["initial"])


def test_a_folder_of_format_2_opens_and_resumes():
    """The stored run has u' = -u from 1, and N' = 1 in a core, to t = 1. It must never be made anew."""
    shutil.copytree(ROOT / "tests/data/run-format-2", "run")
    run = bsfem.open_run("run")
    assert run.regions == ["bulk", "core", "surface"]
    assert run.table("probes")["middle.u"] == pytest.approx(np.exp(-run.table("steps")["t"]), rel=1e-4)
    assert run.values("u", 1) == pytest.approx(np.exp(-0.5), rel=1e-4)
    summary = bsfem.resume("run", {"time.end": 2})
    assert summary["warnings"] == []
    assert summary["species"]["u"]["mean"] == pytest.approx(np.exp(-2), rel=1e-4)
    assert summary["species"]["N"]["mean"] == pytest.approx(2)
    assert bsfem.open_run("run").table("probes")["t"] == pytest.approx(np.arange(21) / 10)


def test_a_newer_format_is_refused():
    Path("summary.json").write_text(json.dumps({"bsfem_format": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        bsfem.open_run(".")
