import resource
import time
from pathlib import Path

import numpy as np
import pytest
import pyvista
from cases import DISK, assert_same, small
from programs import BSFEM, call, kill, launch_json, save, start, wait_for

import bsfem
from bsfem import ComputationError, InputError

pytestmark = pytest.mark.dolfinx


def frames():
    return len(list(Path("run/fields").glob("surface*.vtu")))


def test_resuming_on_other_ranks_without_the_original_files():
    call("mesh", save(small()), "--out", "cell.vtu")
    case = small({"geometry.file": "cell.vtu", "time.step": 0.5, "surface.u.noise": 0.3})
    bsfem.run(case, "whole")
    launch_json("run", save(case), "--set", "time.end=1.5", "--out", "run", ranks=2)
    for file in ("case.toml", "cell.vtu", "run/resolved.toml"):
        Path(file).unlink()
    bsfem.resume("run", {"time.end": 3})
    assert launch_json("resume", "run", "--set", "time.end=4", ranks=2)["steps"] == 8
    assert_same("run", "whole")


def test_adaptive_steps_resume_to_the_tolerance():
    case = small({"time.tolerance": 1e-5, "time.end": 10}, DISK)
    bsfem.run(case, "whole")
    bsfem.run(case.set({"time.end": 3}), "run")
    bsfem.resume("run", {"time.end": 10})
    assert_same("run", "whole", 1e-5)


def test_a_checkpoint_holds_the_state_of_the_step_controller():
    seen = []

    def note(simulation):
        seen.append(simulation.state.controller)

    bsfem.run(small({"time.tolerance": 1e-5, "time.end": 3}, DISK), "run", observers=[note])
    last = seen.pop()
    seen.clear()
    bsfem.resume("run", {"time.end": 4}, observers=[note])
    assert (last.next_step > 0, last.pace > 0, seen[0]) == (True, True, last)


@pytest.mark.parametrize("count", [4, pytest.param(20, marks=pytest.mark.slow)])
def test_kills(count):
    """The first comes while a form is being compiled into an empty cache; the rest at seeded moments."""
    case = small(
        {"time.end": 1e4, "output.every": 0.1, "output.checkpoint": 0.004, "geometry.degree": 1}, DISK
    )
    cache = {"XDG_CACHE_HOME": str(Path("cache").absolute())}
    process = start(*BSFEM, "run", save(case), "--out", "run", **cache)
    wait_for(lambda: any(Path("cache/bsfem/forms").glob("*/*.c")), process)
    kill(process)
    assert not any(Path("cache/bsfem/forms").glob("*/*.cached"))
    for delay in np.random.default_rng(0).uniform(0, 0.06, count - 1):
        stamp = Path("run/summary.json").stat().st_mtime_ns
        process = start(*BSFEM, "resume", "run", **cache)
        wait_for(lambda stamp=stamp: Path("run/summary.json").stat().st_mtime_ns != stamp, process)
        time.sleep(delay)
        kill(process)
        if len((run := bsfem.open_run("run")).times):
            assert pyvista.get_reader("run/bulk.pvd").time_values[: len(run.times)] == list(run.times)
            assert np.isfinite(run.values("u")).all()
    end = {"time.end": frames() // 10 + 1}
    bsfem.resume("run", end)
    bsfem.run(case.set(end | {"output.checkpoint": 60}), "whole")
    assert_same("run", "whole")


@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: data[:5000] + b"?" * 9 + data[5009:]]
)
def test_a_damaged_checkpoint_falls_back_and_then_fails_clearly(damage, caplog):
    bsfem.run(small(), "whole")
    bsfem.run(small({"time.end": 2}), "run")
    latest, previous = Path("run/checkpoint.npz"), Path("run/checkpoint-previous.npz")
    latest.write_bytes(damage(latest.read_bytes()))
    bsfem.resume("run", {"time.end": 4})
    assert "using the previous one" in caplog.text
    assert_same("run", "whole")
    for file in (latest, previous):
        file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(InputError, match=r"checkpoint\.npz is damaged"):
        bsfem.resume("run")


def test_a_full_disk_leaves_the_checkpoint_usable():
    bsfem.run(small(), "whole")
    bsfem.run(small({"time.end": 2}), "run")
    before, limits = Path("run/checkpoint.npz").read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill_disk(_):
        resource.setrlimit(
            resource.RLIMIT_FSIZE, (Path("run/amplitudes.csv").stat().st_size + 100, limits[1])
        )

    try:
        with pytest.raises(ComputationError, match=r"cannot write run/.*free some space"):
            bsfem.resume("run", {"time.end": 4}, observers=[fill_disk])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert Path("run/checkpoint.npz").read_bytes() == before
    assert Path("run/amplitudes.csv").read_text().endswith("\n")
    bsfem.resume("run", {"time.end": 4})
    assert_same("run", "whole")


@pytest.mark.parametrize("changes", [{"R": 2}, {"geometry.size": 0.2}, {"time.seed": 3}, {"time.end": 0.5}])
def test_what_a_resumed_run_cannot_change(changes):
    bsfem.run(small({"time.end": 1}), "run")
    with pytest.raises(InputError):
        bsfem.resume("run", changes)
    assert bsfem.open_run("run").summary["status"] == "finished"


@pytest.mark.parametrize("name", ["series.csv", "amplitudes.csv", "surface.pvd"])
@pytest.mark.parametrize(
    "tear",
    [
        lambda data: data[:-30],
        lambda data: data[: len(data) // 2] + bytes(len(data) // 2),
        lambda data: data[: -len(data) // 3] + bytes(20) + data[-len(data) // 3 + 20 :],
        lambda data: b"",
    ],
)
def test_torn_tables_are_made_again_from_the_frames(name, tear):
    bsfem.run(small(), "whole")
    bsfem.run(small({"time.end": 2}), "run")
    file = Path("run", name)
    file.write_bytes(tear(file.read_bytes()))
    bsfem.resume("run", {"time.end": 4})
    assert_same("run", "whole")
    run, whole = bsfem.open_run("run"), bsfem.open_run("whole")
    assert run.amplitudes("u", 2) == pytest.approx(whole.amplitudes("u", 2), abs=1e-8)


def test_a_torn_frame_is_left_out_and_named():
    bsfem.run(small(), "whole")
    bsfem.run(small({"time.end": 2}), "run")
    Path("run/fields/bulk_000002.vtu").write_bytes(bytes(500))
    assert "1 of the run's frames" in bsfem.resume("run", {"time.end": 4})["warnings"][0]
    run = bsfem.open_run("run")
    assert list(run.times) == list(run.table()["t"]) == [0, 0.5, 1.5, 2, 2.5, 3, 3.5, 4]
    assert run.values("U", 2) == pytest.approx(bsfem.open_run("whole").values("U", 3))
