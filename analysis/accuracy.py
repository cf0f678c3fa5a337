"""The estimated error in space against the true one. Run as `python -m analysis.accuracy [NAME ...]`.

The true error is the larger of two. One is that of the known answers at the end. The other is the largest
difference in any frame's mean, std, min or max from a run with a tolerance of 1e-3, over the species'
greatest size. A pattern that grows from noise differs from mesh to mesh on its way, so it has only the first.
"""

import logging
import math
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import bsfem

CASES = Path(__file__).parents[1] / "tests/data/cases"
BALL = 4 / 3 * math.pi
HES1 = {"m.integral": 34.962, "p.integral": 715.47}
PAR = {"A.mean": 0.79222, "P.mean": 1.79016, "A.max": 1.91851}
FINE = {"geometry.tolerance": 1e-3, "geometry.budget": 80_000}
TIGHT = {"time.tolerance": 1e-4}  # so that the error in time plays no part

type Changes = dict[str, Any]

# By name: the case, its changes, its known answers, and meshes that are too coarse as (size, degree).
ROWS: dict[str, tuple[str, Changes, dict[str, float], list[tuple[float, int]]]] = {
    "step-initial": ("step-initial", {}, {"U.integral": BALL * 0.2**3}, [(0.3, 2)]),
    "step-flux": ("step-flux", {}, {"U.integral": 0.1 * math.pi}, [(0.2, 1), (0.3, 2)]),
    "frap": ("frap", {}, {"F.min": math.exp(-1 / 8)}, [(0.5, 1), (1, 2)]),
    "hes1-steps": ("hes1-steps", {}, HES1, [(2, 2)]),
    "hes1": ("hes1", {}, HES1, []),
    "pulse": ("pulse", {}, {"U.mean": 0.3}, [(0.5, 1)]),
    "hill": ("hill", {}, {}, [(0.3, 1)]),
    "par": ("par", {}, PAR, [(1, 1), (2, 2)]),
    "nucleus": ("nucleus", {}, {"C.mean": 1.069997, "N.mean": 1.293634, "q.mean": 0.383728}, [(0.6, 1)]),
    "cap": ("cap", {}, {"U.mean": 0.992}, [(0.3, 1)]),
    "fixed cap": ("cap", {"bulk.U.flux": 0, "bulk.U.fixed": {"cap": 0}}, {"U.mean": 0.661}, [(0.5, 2)]),
    "flow": ("flow", {}, {"u.max": 8.002685, "u.std": 1.732826}, [(0.3, 1), (0.5, 2)]),
    "brusselator-1": ("brusselator-1", {}, {"u.rms1": 0.56452, "u.mean": 1.73677}, [(0.3, 1)]),
    "brusselator-2": ("brusselator-2", {}, {"u.rms2": 0.69377, "u.mean": 2.43585}, [(0.25, 1), (0.6, 2)]),
    "brusselator-3": ("brusselator-3", {}, {"u.rms3": 0.67421, "u.mean": 3.51781}, [(0.5, 2)]),
    "brusselator-4": ("brusselator-4", {}, {"u.rms4": 0.72187, "u.mean": 4.49485}, [(0.4, 2)]),
    "polarity-3": ("polarity-3", {"time.end": 700}, {"u.rms3": 0.39458, "u.mean": 1.33927}, []),
}


def simulate(name: str, changes: Changes) -> tuple[dict[str, Any], dict[str, np.ndarray], float]:
    path = CASES / f"{name}.toml"
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        summary = bsfem.run(bsfem.load(path if path.exists() else name, changes), folder, progress=False)
        return summary, bsfem.open_run(folder).table(), time.perf_counter() - start


def end_error(summary: dict[str, Any], answers: dict[str, float]) -> float:
    errors = [0.0]
    for key, answer in answers.items():
        name, quantity = key.split(".")
        row = summary["species"][name]
        errors.append(
            abs((row["rms"][int(quantity[3:])] if "rms" in quantity else row[quantity]) / answer - 1)
        )
    return max(errors)


def frame_error(series: dict[str, np.ndarray], reference: dict[str, np.ndarray]) -> float:
    errors = []
    for key in (key for key in reference if key.endswith((".mean", ".std", ".min", ".max"))):
        size = np.abs(reference[f"{key.split('.')[0]}.max"][1:]).max()
        errors.append(np.abs(series[key] - reference[key])[1:].max() / size)
    return float(max(errors))


def rows(label: str) -> Iterator[str]:
    name, changes, answers, coarse = ROWS[label]
    is_noisy = any("rms" in key for key in answers)
    meshes: dict[str, Changes] = {} if is_noisy else {"tolerance 1e-3": FINE}
    meshes |= {"default": {}}
    meshes |= {
        f"size {size}, degree {k}": {"geometry.size": size, "geometry.degree": k} for size, k in coarse
    }
    reference = None
    for mesh, keys in meshes.items():
        summary, series, seconds = simulate(name, changes | keys | TIGHT)
        error = max(end_error(summary, answers), frame_error(series, reference) if reference else 0.0)
        reference = series if keys is FINE else reference
        estimate = summary["accuracy"]["space"]
        unknowns = summary["solver"]["unknowns"]
        yield f"| {label} | {mesh} | {unknowns:,} | {estimate:.2%} | {error:.3%} | {seconds:.0f} |"


if __name__ == "__main__":
    logging.getLogger("bsfem").setLevel(logging.ERROR)
    print("| Case | Mesh | Unknowns | Estimate | True error | Seconds |\n|---|---|---|---|---|---|")
    for label in sys.argv[1:] or ROWS:
        for row in rows(label):
            print(row, flush=True)
