"""Timings. `make bench` runs them; docs/performance.md has the figures."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

RACE = Path(__file__).with_name("race.toml")
OUT = Path("results/bench").absolute()
PEERS = Path(".peers").absolute()
RELEASE = PEERS / "release"

Result = tuple[float, float]  # seconds, and a relative error


def timed(command: Sequence[object], folder: Path | None = None) -> tuple[float, str]:
    """The wall time and the output of a whole process, with one thread."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    start = time.perf_counter()
    done = subprocess.run(
        list(map(str, command)), cwd=folder, env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{done.stderr[-2000:]}")
    return time.perf_counter() - start, done.stdout


def run(case: object, *changes: str, ranks: int = 1, release: bool = False) -> tuple[float, dict[str, Any]]:
    """The time and the summary of `bsfem run`, in this checkout or in the first release."""
    shutil.rmtree(folder := OUT / "run", ignore_errors=True)
    launcher = ["mpirun", "-n", ranks] if ranks > 1 else []
    command = [sys.executable, "-m", "bsfem", "run", case, "--out", folder, "--json"]
    seconds, output = timed(
        [*launcher, *command, *(f"--set={c}" for c in changes)], RELEASE if release else None
    )
    return seconds, json.loads(output) | {"folder": folder}


def peer(python: Path | str, driver: str, *arguments: object) -> tuple[float, Any]:
    seconds, output = timed([python, "-m", f"benchmarks.peers.{driver}", *arguments])
    return seconds, json.loads(output.splitlines()[-1])


def in_turn(entrants: Mapping[str, tuple[Callable[[], Result], int]]) -> dict[str, Result]:
    """Run each entrant its number of times, taking turns. Prints the medians beside the first one's."""
    results: dict[str, list[Result]] = {name: [] for name in entrants}
    for lap in range(max(rounds for _, rounds in entrants.values())):
        for name, (entrant, rounds) in entrants.items():
            results[name] += [entrant()] if lap < rounds else []
    medians = {
        name: (statistics.median(row[0] for row in rows), rows[0][1]) for name, rows in results.items()
    }
    first = next(iter(medians.values()))[0]
    for name, (seconds, error) in medians.items():
        print(
            f"{name:44} {seconds:7.2f} s, {seconds / first:5.1f} times the first; error {error:.1e}",
            flush=True,
        )
    return medians
