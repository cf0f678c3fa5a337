"""Cost against size, ranks, solver and length of run, with quadratic elements.

`--cell` names a label image, whose label 3 is a nucleus. By default, a lumpy cell is drawn.
"""

import argparse
import json
import resource
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import OUT, RACE, timed

STEPS = 8
SIZES = 1.95, 0.65  # in micrometres, for about 100,000 and a million unknowns


def probe(source: str, changes: dict[str, Any]) -> None:
    """In a process of its own: time the steps that follow neither the start nor a check of the error."""
    import bsfem

    timing = {"geometry.degree": 2, "time.step": 0.1, "time.end": 0.1 * STEPS, "output.every": 0.1 * STEPS}
    simulation = bsfem.Simulation(bsfem.load(source, changes | timing))
    from petsc4py import PETSc

    marks = []

    def mark(_: object) -> None:
        checked = simulation.loop.history.steps
        marks.append(
            [
                checked,
                time.perf_counter(),
                simulation.discretisation.solvers.counts.iterations,
                PETSc.Log.getFlops(),
            ]
        )

    simulation.loop.on_step = mark
    for _ in simulation:
        pass
    spans = np.diff(marks, axis=0)
    _, seconds, iterations, flops = np.median(spans[spans[:, 0] == 0], axis=0)
    report = {
        "unknowns": simulation.discretisation.space.count,
        "step": seconds,
        "check": spans[spans[:, 0] > 0, 1].min() - seconds,
        "iterations": iterations,
        "traffic": simulation.comm.allreduce(6e-9 * flops / seconds),  # An entry is 12 bytes and 2 flops.
        "memory": simulation.comm.allreduce(peak_memory()),
        "std": next(iter(simulation.statistics().values()))["std"],
    }
    if simulation.comm.rank == 0:
        print(json.dumps(report))


def long_run(end: float) -> None:
    import bsfem

    bsfem.run(bsfem.load(RACE, {"time.end": end, "output.every": 1}), OUT / "long", overwrite=True)
    print(peak_memory())


def peak_memory() -> float:
    """In MB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def bandwidth() -> float:
    """GB/s that one core reads from memory."""
    values = np.ones(10**8)
    times = []
    for _ in range(5):
        start = time.perf_counter()
        values @ values
        times.append(time.perf_counter() - start)
    return values.nbytes / min(times) / 1e9


def lumpy_cell() -> Path:
    """A label image of about a real one's size, in voxels of 0.3 × 0.3 × 0.8."""
    import tifffile

    z, y, x = np.mgrid[-13.2:13.6:0.8, -38.25:38.4:0.3, -38.25:38.4:0.3]
    angle = np.arctan2(y, x)
    reach = 22 + 5 * np.cos(3 * angle) + 3 * np.sin(5 * angle + z / 4)
    labels = 1 + (np.hypot(np.hypot(x, y) / reach, z / 9) < 1).astype(np.uint8)
    labels[(x - 2) ** 2 / 150 + y**2 / 100 + z**2 / 36 < 1] = 3
    tifffile.imwrite(path := OUT / "cell.tif", labels)
    return path


def measure(label: str, source: object, changes: dict[str, Any], ranks: int = 1) -> dict[str, float]:
    task = json.dumps([str(source), changes])
    row = json.loads(
        timed(["mpirun", "-n", ranks, sys.executable, "-m", "benchmarks.scale", "--probe", task])[1]
    )
    print(
        f"{label:16} {ranks} rank(s): {row['unknowns']:>9,} unknowns, {row['step']:6.3f} s and "
        f"{row['iterations']:2.0f} iterations a step, {row['check']:5.2f} s a check, "
        f"{row['traffic']:4.1f} GB/s, {row['memory']:5.0f} MB, std {row['std']:.6f}",
        flush=True,
    )
    return dict(row)


def cell_changes(image: Path | None, size: float) -> dict[str, Any]:
    """Those that put the case `nucleus` in the cell of an image."""
    cell = {"file": str(image.absolute())} if image else {"file": str(lumpy_cell()), "voxel": [0.3, 0.3, 0.8]}
    return {"geometry": {**cell, "size": size, "interior_size": size}, "compartments.nucleus": {"group": 3}}


def on_cell(image: Path | None) -> None:
    small, large = (measure("cell", "nucleus", cell_changes(image, size)) for size in SIZES)
    print(
        f"{large['unknowns'] / small['unknowns']:.1f} times the size: {large['step'] / small['step']:.1f} "
        f"times as long a step, which moves {large['traffic'] / bandwidth():.0%} of what the memory can"
    )


def on_ball() -> None:
    def ball(size: float, method: str = "auto", ranks: int = 1) -> dict[str, float]:
        return measure(f"ball, {method}", RACE, {"geometry.size": size, "solver.method": method}, ranks)

    rows = [ball(0.065, "iterative"), ball(0.065, "direct")]
    pairs = [(ball(0.047), ball(0.047, ranks=2)) for _ in range(3)]  # this ratio is the noisiest
    if any(abs(row["std"] / rows[0]["std"] - 1) > 1e-2 for row in (*rows, *pairs[0])):
        raise SystemExit("The runs do not agree to 1%.")
    print("two ranks over one:", *(f"{one['step'] / two['step']:.2f}" for one, two in pairs), "times as fast")
    short, long = (
        timed([sys.executable, "-m", "benchmarks.scale", "--until", end])[1] for end in (100, 1000)
    )
    print(f"100 and 1000 frames: {float(short):.0f} and {float(long):.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cell", type=Path)
    parser.add_argument("--probe", type=json.loads, help=argparse.SUPPRESS)
    parser.add_argument("--until", type=float, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.probe:
        probe(*arguments.probe)
    elif arguments.until:
        long_run(arguments.until)
    else:
        OUT.mkdir(parents=True, exist_ok=True)
        on_ball()
        on_cell(arguments.cell)


if __name__ == "__main__":
    main()
