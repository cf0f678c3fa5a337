"""No command replaces or deletes a file that it did not write, and no stale result is used."""

import csv
import json
import os
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from cases import DISK, single, small
from hypothesis import given
from hypothesis import strategies as st
from programs import BSFEM, ROOT, call, launch, launch_json, save, start, wait_for

import bsfem
from bsfem import InputError
from bsfem.simulation.dynamics import classify
from bsfem.storage.ownership import MANIFEST, OutputFolder, Product

simulates = pytest.mark.dolfinx
SPECTRAL = {"method": "spectral", "degree": 2, "radial_size": 2}
WINDOW = ["--vary", "k", 1, 2, "--vary", "c", 1, 2, "--degrees", 0]
COMMANDS = {
    "run": (["run", "case.toml", "--overwrite"], ["series.csv", "fields/bulk_000077.vtu", "checkpoint.npz"]),
    "stability": (["stability", "case.toml", "--count", 1], ["rates.csv", "state.npz", "modes-bulk.vtu"]),
    "branches": (
        ["branches", "case.toml", "--vary", "k", "--between", 1, 1.1, "--max-points", 1],
        ["branches.csv", "states/2024.npz", "branches.png"],
    ),
    "curves": (["curves", "case.toml", *WINDOW], ["curves.csv", "curves.png"]),
    "sweep": (["sweep", "case.toml", "--grid", "k=1"], ["sweep.csv", "sweep.png"]),
    "verify": (["verify", "case.toml"], ["verify.csv", "verify.json"]),
}
NOTHING = Product("test", lambda _: ())


def decay(parameters=None, **tables):
    """u' = c - k u, in a series."""
    model = bsfem.Model(
        parameters={"k": 1, "c": 1} | (parameters or {}),
        surface={"u": {"diffusion": 1, "reaction": "c - k*u", "initial": 0}},
    )
    return bsfem.Case(model, **{"time": {"end": 1}, "output": {"every": 1}, "solver": SPECTRAL} | tables)


def plant(folder, *names):
    for name in names:
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text("t,tip.u\n0,1\n")


def contents(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


@pytest.mark.parametrize(("command", "name"), [(key, name) for key in COMMANDS for name in COMMANDS[key][1]])
def test_a_users_file_in_the_way_is_refused_and_nothing_is_touched(command, name):
    save(decay())
    plant("out", name)
    before = contents("out")
    error = call(*COMMANDS[command][0], "--out", "out", "--json", status=2)["error"]
    assert name in error and "not written by bsfem" in error
    assert contents("out") == before


@pytest.mark.parametrize("command", COMMANDS)
def test_a_locked_folder_is_refused(command):
    save(decay())
    with OutputFolder("out", NOTHING):
        assert "another run" in call(*COMMANDS[command][0], "--out", "out", "--json", status=2)["error"]


@pytest.mark.parametrize("has_manifest", [True, False])
def test_commands_share_a_folder_and_replace_only_their_own(has_manifest):
    save(decay())
    commands = [COMMANDS[name][0] for name in COMMANDS if name != "verify"]
    for arguments in commands:
        call(*arguments, "--out", "out")
    mine = ["probes.csv", "units.csv", "mode.csv", "states/mine.npz", "modes-old.vtu", "plots/map.png"]
    plant("out", *mine)
    before = contents("out")
    for arguments in commands:
        if not has_manifest:
            Path("out", MANIFEST).unlink(missing_ok=True)
        call(*arguments, "--out", "out")
    after = contents("out")
    assert after.keys() == before.keys()
    assert all(after[Path("out", name)] == before[Path("out", name)] for name in mine)


def test_a_file_that_the_user_has_changed_is_the_users():
    bsfem.rates(decay(), 1, out="out")
    with Path("out/rates.csv").open("a") as stream:
        stream.write("my note\n")
    with pytest.raises(InputError, match=r"rates\.csv has changed"):
        bsfem.rates(decay(), 1, out="out")
    bsfem.run(decay(output={"probes": {"tip": [0, 0, 1]}}), "run")
    plant("run", "probes.csv")
    bsfem.run(decay(), "run", overwrite=True)
    assert Path("run/probes.csv").read_text() == "t,tip.u\n0,1\n"


@pytest.mark.parametrize("version", [1, 2])
def test_a_run_of_an_earlier_release_is_replaced_whole(version):
    shutil.copytree(ROOT / f"tests/data/run-format-{version}", "run")
    mine = ["units.csv", "mode.csv", "fields/core_002024.vtu"]
    plant("run", *mine)
    bsfem.run(decay(), "run", overwrite=True)
    bsfem.run(decay(), "fresh")
    old, new = ({file.relative_to(top).as_posix() for file in contents(top)} for top in ("run", "fresh"))
    assert old == new | set(mine)


def test_pictures_are_owned_too():
    bsfem.run(decay(), "run")
    plant("pictures", "history.png")
    with pytest.raises(InputError, match="not written by bsfem"):
        bsfem.plot("run", "pictures")
    bsfem.plot("run", animation=False)
    Path("run/plots", MANIFEST).unlink()
    plant("run/plots", "kymograph.png")
    bsfem.run(decay(), "run", overwrite=True)
    assert [file.name for file in Path("run/plots").iterdir()] == ["kymograph.png"]


@simulates
def test_a_saved_mesh_replaces_only_a_saved_mesh():
    save(small({"time.end": 0.1}, DISK))
    for _ in range(2):
        call("mesh", "case.toml", "--out", "mesh.vtu")
    call("run", "case.toml", "--out", "run")
    plant(".", "mine.vtu")
    for name in ("mine.vtu", "run/fields/bulk_000000.vtu"):
        assert "would be lost" in call("mesh", "case.toml", "--out", name, "--json", status=2)["error"]


def test_a_manifest_cannot_lead_out_of_its_folder():
    plant(".", "mine.csv")
    Path("out").mkdir()
    names = ["../mine.csv", str(Path("mine.csv").absolute()), "a/../../mine.csv", ""]
    Path("out", MANIFEST).write_text("".join(json.dumps([name, "test", None]) + "\n" for name in names) + "[")
    with OutputFolder("out", NOTHING) as folder:
        folder.clear()
    assert Path("mine.csv").exists()
    Path("out", MANIFEST).write_text('{"bsfem_files": 99}\n')
    with pytest.raises(InputError, match="Upgrade"):
        OutputFolder("out", NOTHING)


@given(
    st.lists(st.tuples(st.sampled_from(["user", "write", "kill", "clear"]), st.sampled_from(["a", "d/b"])))
)
def test_no_sequence_of_commands_and_kills_loses_a_users_file(actions):
    shutil.rmtree("out", ignore_errors=True)
    mine = set()
    for action, name in actions:
        if action == "user":
            if not Path("out", name).exists():
                plant("out", name)
                mine.add(name)
            continue
        folder = OutputFolder("out", NOTHING)
        if action == "clear":
            folder.clear()
            assert set(contents("out")) - {Path("out", n) for n in (".lock", MANIFEST, *mine)} == set()
        elif name in mine:
            with pytest.raises(InputError):
                folder.claim(name)
        else:
            folder.claim(name).write_text("ours")
        folder._lock.release() if action == "kill" else folder.close()
        assert all(Path("out", name).read_text() != "ours" for name in mine)


def test_a_sweep_follows_the_run_that_it_starts_from():
    case = decay({"c": 0}, start={"run": "first"})
    for level in (1, 5):
        bsfem.run(decay({"c": level}, time={"end": 30}, output={}), "first", overwrite=True)
        (row,) = bsfem.sweep(case, {"k": [1]}, "out")
        assert row["u.mean"] == pytest.approx(level / np.e, rel=1e-2)


@simulates
def test_a_sweep_follows_a_meshs_companion():
    Path("square.ele").write_text("2 3 0\n1 1 2 3\n2 1 3 4\n")
    case = single("area", end=1).set({"geometry.file": "square.ele", "surface.u.initial": 0})
    for a in (1, 2):
        Path("square.node").write_text(f"4 2 0 0\n1 0 0\n2 {a} 0\n3 {a} {a}\n4 0 {a}\n")
        (row,) = bsfem.sweep(case, {}, "out")
        assert row["u.mean"] == pytest.approx(4 * a)


def test_the_users_names_keep_their_columns():
    names = ["period", "l", "status", "seed", "state", "error", "kind", "frequency"]
    save(decay(dict.fromkeys(names, 1)))
    grid = ["--grid=period=0.5,2", "--grid=l=2", "--grid=status=3", "--grid=seed=4"]
    rows = call("sweep", "case.toml", *grid, "--out", "out", "--json")["points"]
    assert [[row[name] for name in names[:4]] for row in rows] == [[0.5, 2, 3, 4], [2, 2, 3, 4]]
    assert [rows[0][f"bsfem.{name}"] for name in names[:4]] == [None, 0, "finished", 0]
    call("sweep", "case.toml", *grid, "--out", "out")
    for name in ("state", "error"):
        bsfem.branches("case.toml", name, (1, 2), max_points=1, out="out")
        first = next(csv.DictReader(Path("out/branches.csv").read_text().splitlines()))
        assert first[name] == "1.0" and first.get("bsfem.state", first["state"]) == "states/1.npz"
    header = bsfem.analysis.curves("case.toml", {"l": (1, 2), "kind": (1, 2)}, [0]).rows()[0]
    assert header == ["curve", "bsfem.l", "bsfem.kind", "l", "kind", "frequency"]


def test_no_key_of_a_grid_is_dropped():
    assert [row["seed"] for row in bsfem.sweep(decay(), {"time.seed": [3, 4]}, "out")] == [3, 4]
    for grid in (["--grid=k=1", "--grid=k=2"], ["--grid=k=1", "--grid=parameters.k=2"]):
        assert "twice" in call("sweep", save(decay()), *grid, "--json", status=2)["error"]


def test_other_probes_leave_the_earlier_columns():
    bsfem.run(decay(output={"probes": {"a": [0, 0, 1]}}), "run")
    bsfem.resume("run", {"time.end": 2, "output.probes": {"b": [1, 0, 0]}})
    table = bsfem.open_run("run").table("probes")
    exact = 1 - np.exp(-table["t"])
    assert table["a.u"] == pytest.approx(np.where(table["t"] <= 1, exact, np.nan), abs=3e-3, nan_ok=True)
    assert table["b.u"] == pytest.approx(np.where(table["t"] > 1, exact, np.nan), abs=3e-3, nan_ok=True)
    assert "has moved" in bsfem.resume("run", {"output.probes": {"b": [0, 1, 0]}})["warnings"][0]


def test_a_staircase_has_no_period():
    times = np.linspace(0, 10, 400)
    assert classify(times, np.floor(times + 0.7)[:, None, None] * [1.0, 0.0], 1.0) == ("unsettled", None)


def test_a_failure_in_describing_a_run_does_not_lose_it(monkeypatch):
    monkeypatch.setattr("bsfem.simulation.dynamics.classify", lambda *_: 1 / 0)
    assert "Dynamics: not known" in call("run", save(decay()), "--out", "run")
    summary = bsfem.open_run("run").summary
    assert summary["species"]["u"]["mean"] == pytest.approx(1 - 1 / np.e, rel=3e-3)
    assert "ZeroDivisionError" in summary["warnings"][0]
    monkeypatch.setattr("bsfem.simulation.summary.summary", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        bsfem.run(decay(), "run", overwrite=True)
    assert bsfem.open_run("run").summary["status"] == "finished"


@simulates
@pytest.mark.skipif(sys.platform != "linux", reason="it finds the compiler in /proc")
def test_ctrl_c_during_compilation_leaves_a_run_to_resume():
    case = save(single("-u", end=1))
    process = start(*BSFEM, "run", case, "--out", "run", XDG_CACHE_HOME=str(Path("cache").absolute()))
    wait_for(lambda: compiler_runs(process.pid), process)
    os.killpg(process.pid, signal.SIGINT)
    assert "bsfem resume" in process.communicate()[1] and process.returncode == 1
    assert bsfem.resume("run")["species"]["u"]["mean"] == pytest.approx(1 / np.e, rel=3e-3)


def compiler_runs(group):
    for status in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if "(cc1)" in status.read_text() and os.getpgid(int(status.parent.name)) == group:
                return True
    return False


def test_the_spectral_path_needs_no_posix():
    script = """
import os, signal, sys
import subprocess  # It picks its own way by the platform.
sys.modules.update(dict.fromkeys(["fcntl", "resource", "termios", "pwd", "grp", "mpi4py", "dolfinx"]))
for name in ("pthread_sigmask", "SIG_BLOCK", "SIGUSR1", "SIGUSR2", "SIGHUP", "SIGQUIT", "SIGPIPE", "SIGKILL"):
    delattr(signal, name)
for name in ("fork", "killpg", "sched_getaffinity", "sysconf"):
    vars(os).pop(name, None)
from bsfem.cli import execute
for command in sys.argv[1:]:
    assert execute(command.split(), sys.stdout) == 0, command
"""
    save(decay())
    commands = [" ".join(map(str, COMMANDS[name][0])) for name in COMMANDS if name != "verify"]
    done = launch(sys.executable, "-c", script, *commands, "resume results/case --set time.end=2")
    assert done.returncode == 0, done.stderr
    assert bsfem.open_run("results/case").values("u") == pytest.approx(1 - np.exp(-2), rel=3e-3)


@simulates
def test_a_refusal_reaches_every_rank():
    save(small({"time.end": 0.1}, DISK))
    plant("out", "rates.csv")
    assert launch(*BSFEM, "stability", "case.toml", "--out", "out", ranks=2).returncode == 2
    assert launch_json("stability", "case.toml", "--out", "other", "--count", 1, ranks=2)["rates"]


@pytest.mark.parametrize("has_manifest", [True, False])
@pytest.mark.parametrize("resumes", [True, False])
def test_a_changed_file_of_a_run_is_kept(resumes, has_manifest, caplog):
    bsfem.run(decay(), "run")
    Path("run/series.csv").write_text("my,lab,data\n")
    if not has_manifest:
        Path("run", MANIFEST).unlink()
    if resumes:
        bsfem.resume("run", {"time.end": 2})
    else:
        bsfem.run(decay(), "run", overwrite=True)
    assert [file.read_text() for file in Path("run").glob("*.changed-*")] == ["my,lab,data\n"]
    assert "kept as series.csv.changed-1" in caplog.text
    assert bsfem.open_run("run").table("series")["t"][0] == 0
