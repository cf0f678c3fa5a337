"""A signal must stop a run where nothing is lost, however the run was started."""

import csv
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from cases import DISK, assert_same, single, small
from programs import BSFEM, ROOT, SEARCH_PATH, environment, save, start, wait_for

import bsfem

pytestmark = pytest.mark.dolfinx

ENDLESS = {"time.end": 1e4}


def empty_cache():
    return {"XDG_CACHE_HOME": str(Path("cache").absolute())}


def stepping(folder="run"):
    return lambda: any(Path().glob(f"{folder}/fields/surface_000003.vtu"))


def stop(process, number=signal.SIGTERM):
    process.send_signal(number)
    message = process.communicate(timeout=60)[1]
    assert process.returncode != 0
    return message


@pytest.mark.parametrize(
    ("number", "ranks"),
    [(signal.SIGTERM, 2), (signal.SIGINT, 1), pytest.param(signal.SIGUSR1, 2, marks=pytest.mark.slow)],
)
def test_a_signal_leaves_a_checkpoint(number, ranks):
    process = start(*BSFEM, "run", save(small(ENDLESS, DISK)), "--out", "run", ranks=ranks, **empty_cache())
    wait_for(stepping(), process)
    assert stop(process, number).count("bsfem resume run") == 1
    summary = bsfem.open_run("run").summary
    assert summary["status"] == "interrupted"
    end = {"time.end": summary["t"] // 1 + 2}
    assert bsfem.resume("run", end)["solver"]["solves"] <= 6 * 20
    bsfem.run(small(end, DISK), "whole")
    assert_same("run", "whole")


@pytest.mark.parametrize("call", ["run('case.toml', 'run'", "resume('run', {'time.end': 1e4}"])
def test_a_given_communicator_keeps_the_handler(call):
    save(small(ENDLESS, DISK))
    if call.startswith("resume"):
        bsfem.run(small({"time.end": 0.5}, DISK), "run")
    script = f"from mpi4py import MPI; import bsfem; bsfem.{call}, comm=MPI.COMM_WORLD)"
    process = start(sys.executable, "-c", script)
    wait_for(stepping(), process)
    assert "Interrupted" in stop(process)
    assert bsfem.open_run("run").summary["status"] == "interrupted"


def test_the_callers_handlers_survive():
    script = f"""
import os, signal, bsfem
signal.signal(signal.SIGTERM, lambda *_: print("mine"))
bsfem.Simulation("{save(small({}, DISK))}")
os.kill(os.getpid(), signal.SIGTERM)
"""
    output = subprocess.check_output([sys.executable, "-c", script], env=environment(**empty_cache()))
    assert output == b"mine\n"


def test_a_signal_during_meshing_ends_the_mesher_and_leaves_a_run_to_resume():
    case = save(small({"geometry.size": 0.01}))  # minutes of meshing
    process = start(*BSFEM, "run", case, "--out", "run", **empty_cache())
    wait_for(Path("cache/bsfem/meshes").exists, process)
    assert "bsfem resume run" in stop(process)
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)
    summary = bsfem.open_run("run").summary
    assert (summary["status"], "size = 0.01" in summary["case"]) == ("interrupted", True)


def test_an_idle_rank_of_a_sweep_lives_to_write_the_table():
    case = save(single("-u", end=1e4, step=0.01).set({"output.every": 0.1}))
    process = start(*BSFEM, "sweep", case, "--out", "out", ranks=2)
    wait_for(stepping("out/points/*"), process)
    assert "same command again" in stop(process)
    (row,) = csv.DictReader(Path("out/sweep.csv").read_text().splitlines())
    assert row["status"] == "interrupted"


@pytest.mark.parametrize("redirection", ["", "2>&1"])
def test_a_reader_that_has_gone_does_no_harm(redirection):
    case = save(small({"geometry.degree": 1}))  # so coarse that there is a warning to write
    line = f"set -o pipefail; bsfem run {case} --out run {redirection} | true"
    done = subprocess.run(["bash", "-c", line], env=environment(), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert bsfem.open_run("run").summary["status"] == "finished"


def test_the_slurm_script_checkpoints_when_only_its_shell_is_signalled():
    """As under a launcher that makes no job step, and that kills its ranks after SIGTERM."""
    script = ROOT / "demos/slurm.sh"
    name = re.search(r"#SBATCH --signal=B:(\w+)@", script.read_text())[1]
    Path(".venv/bin").mkdir(parents=True)
    Path(".venv/bin/activate").write_text(f"PATH={SEARCH_PATH}")
    changes = ["geometry.shape=disk", "geometry.size=0.4", "time.end=1e5", "time.step=0.1", "output.every=1"]
    process = start("bash", script, *(f"--set={change}" for change in changes), SLURM_NTASKS="2")
    wait_for(stepping("results/fine"), process)
    stop(process, signal.Signals[f"SIG{name}"])
    assert name != "TERM"
    assert bsfem.open_run("results/fine").summary["status"] == "interrupted"
