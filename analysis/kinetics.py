"""Runs of well-mixed models against tables of their solutions: `python -m analysis.kinetics FOLDER`.

The folder has a case NAME.toml for each model, and NAME.csv with `t` and each species at the case's frames.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import bsfem


def row(case: Path) -> str:
    """Run one case. Its error is the greatest over the frames, relative to each species' peak."""
    reference = np.genfromtxt(case.with_suffix(".csv"), delimiter=",", names=True)
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        result = bsfem.run(case, folder, progress=False)
        series = bsfem.open_run(folder).table()
    error = max(
        np.abs(series[f"{name}.mean"] - reference[name]).max() / (np.abs(reference[name]).max() or 1)
        for name in result["species"]
    )
    cells = f"{error:.2%}", f"{result['accuracy']['time']:.2%}", "yes" if result["warnings"] else "no"
    return f"| {case.stem} | {' | '.join(cells)} | {time.perf_counter() - start:.0f} |"


if __name__ == "__main__":
    print("| Model | Error | Estimate | Warned | Seconds |\n|---|---|---|---|---|")
    for path in sorted(Path(sys.argv[1]).glob("*.toml")):
        print(row(path), flush=True)
