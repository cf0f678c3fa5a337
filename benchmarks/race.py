"""The race problem in bsfem and in whichever peers are installed, as whole processes taken in turn.

`--peers` names a folder of driver scripts, laid out as docs/performance.md describes.
"""

import argparse
import json
import statistics
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path

import bsfem
from benchmarks import OUT, RACE, timed
from bsfem.files import make_folder
from bsfem.plots.canvas import panels, save

type Result = tuple[float, float]  # seconds, and the larger relative error of max u - min u

RANGES = {20: 3.414068 - 1.941215, 200: 3.893355 - 1.659642}  # converged spectral values
SYSTEM_PYTHON = "/usr/bin/python3"
OURS = [(0.7, 1e-2), (0.55, 1e-3), (0.45, 1e-4), (0.35, 1e-5), (0.25, 1e-5)]  # size, tolerance
THEIRS = [
    (8, 4, 1, "RK222"),
    (8, 4, 0.5, "RK222"),
    (8, 4, 0.25, "RK222"),
    (12, 6, 0.5, "RK443"),
    (16, 8, 0.25, "RK443"),
    (16, 8, 0.125, "RK443"),
]


def error(ranges: dict[int, float]) -> float:
    return max(abs(ranges[t] / exact - 1) for t, exact in RANGES.items())


def ours(*changes: str) -> Result:
    seconds, _ = timed(
        ["bsfem", "run", RACE, "--out", OUT / "race", "--overwrite", *(f"--set={c}" for c in changes)]
    )
    series = bsfem.open_run(OUT / "race").table()
    return seconds, error(dict(zip(series["t"], series["u.max"] - series["u.min"], strict=True)))


def peer(folder: Path, *command: object) -> Result:
    seconds, output = timed(command, folder)
    report = json.loads(output.splitlines()[-1])
    return seconds, error({t: (report[f"t={t}"] or {"range": float("inf")})["range"] for t in RANGES})


def dedalus(folder: Path, colatitudes: int, radii: int, step: float, scheme: str) -> Result:
    options = [colatitudes, radii, step, 200, "--split", "jacobian", "--scheme", scheme]
    return peer(folder, folder / "venv-dedalus/bin/python", "run_dedalus.py", *options)


def entrants(folder: Path | None) -> dict[str, tuple[Callable[[], Result], int]]:
    """Each entrant with its number of rounds. Calling this warms their caches."""
    ours()
    found: dict[str, tuple[Callable[[], Result], int]] = {"bsfem": (ours, 5)}
    if folder and (folder / "venv-dedalus").exists():
        found["Dedalus"] = partial(dedalus, folder, *THEIRS[2]), 5
    if (
        folder
        and subprocess.run([SYSTEM_PYTHON, "-c", "import dolfin, gmsh"], capture_output=True).returncode == 0
    ):
        timed([SYSTEM_PYTHON, "make_mesh.py", 0.1], folder)
        timed([SYSTEM_PYTHON, "run_fenics.py", 0.1, 0.01, 0.01], folder)
        found["legacy FEniCS"] = partial(peer, folder, SYSTEM_PYTHON, "run_fenics.py", 0.1, 0.01, 200), 1
    return found


def work_precision(folder: Path) -> None:
    settings = [(f"geometry.size={size}", f"time.tolerance={tolerance}") for size, tolerance in OURS]
    for changes in settings:
        timed(["bsfem", "mesh", RACE, f"--set={changes[0]}"])
    curves = {
        "bsfem": [ours(*changes) for changes in settings],
        "Dedalus": [dedalus(folder, *s) for s in THEIRS],
    }
    figure, (axes,) = panels(1, "The race problem on one core", size=(5.5, 3.8))
    for name, results in curves.items():
        axes.loglog(*zip(*results, strict=True), "o-", label=name)
        print(f"{name}: " + ", ".join(f"{miss:.1e} in {seconds:.1f} s" for seconds, miss in results))
    axes.axhline(1e-3, color="0.6", linestyle=":")
    axes.set(xlabel="wall time of the whole process (s)", ylabel="relative error of max u − min u")
    axes.set_xticks([2, 5, 10, 20, 50], ["2", "5", "10", "20", "50"])
    axes.set_xticks([], minor=True)
    axes.legend()
    print(f"Wrote {save(figure, OUT / 'work-precision.png', 90)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=lambda name: Path(name).resolve())
    folder = parser.parse_args().peers
    make_folder(OUT)
    field = entrants(folder)
    results: dict[str, list[Result]] = {name: [] for name in field}
    for lap in range(5):
        for name, (entrant, rounds) in field.items():
            results[name] += [entrant()] if lap < rounds else []
    medians = {name: statistics.median(seconds for seconds, _ in rows) for name, rows in results.items()}
    for name, seconds in medians.items():
        print(
            f"{name:14} {seconds:6.2f} s, {seconds / medians['bsfem']:5.1f} times bsfem's; "
            f"error {results[name][0][1]:.3%}"
        )
    if folder and (smart := folder / "venv-smart/bin/python").exists() and "legacy FEniCS" in field:
        report = json.loads(timed([smart, "run_smart.py", 0.1, 0.1, 1], folder)[1].splitlines()[-1])
        print(f"SMART          {report['median_step_s']:6.2f} s for each step of 0.1; not run to the end")
    if "Dedalus" in field:
        work_precision(folder)
    if len(field) == 1:
        print("No peer was found. Name their folder with: make bench PEERS=FOLDER")
    print(f"bsfem --help   {min(timed(['bsfem', '--help'])[0] for _ in range(5)):6.2f} s")
    if results["bsfem"][0][1] > 1e-3:
        raise SystemExit("bsfem's result is off by more than 0.1%.")


if __name__ == "__main__":
    main()
