"""Timings. `make bench` runs them; docs/performance.md has the figures."""

import os
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

RACE = Path(__file__).with_name("race.toml")
OUT = Path("results/bench")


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
