"""The spectral solver on a hundred spots, against Dedalus and against its degree; and in a sweep."""

import shutil
import time
from functools import partial

import numpy as np

import bsfem
from benchmarks import OUT, PEERS, RACE, Result, in_turn, peer, run, timed

SPOTS = RACE.with_name("spots.toml")
SPREAD = 0.822461  # of u at the end, at degree 100 with a tolerance of 1e-5 in time


def ours() -> Result:
    seconds, summary = run(SPOTS)
    return seconds, abs(summary["species"]["u"]["std"] / SPREAD - 1)


def dedalus(*settings: object) -> Result:
    seconds, spread = peer(PEERS / "dedalus/bin/python", "in_dedalus", *settings, "spots")
    return seconds, abs(spread / SPREAD - 1)


def step_time(degree: int) -> float:
    changes = {"solver.degree": degree, "time.step": 0.05, "time.end": 1, "output.every": 1}
    return float(
        np.median(np.diff([time.perf_counter() for _ in bsfem.Simulation(bsfem.load(SPOTS, changes))]))
    )


def main() -> None:
    theirs = {"Dedalus": (partial(dedalus, 66, 34, 0.25, "RK222"), 1)} if PEERS.exists() else {}
    in_turn({"a hundred spots": (ours, 3), **theirs})
    degrees = 32, 64, 128
    times = list(map(step_time, degrees))
    print(
        *(f"degree {l}: {1e3 * seconds:.1f} ms a step;" for l, seconds in zip(degrees, times, strict=True)),
        end=" ",
    )
    print(f"from the second to the third, as L^{np.log2(times[2] / times[1]):.1f}")
    shutil.rmtree(folder := OUT / "sweep", ignore_errors=True)
    grid = "--grid", "gamma=4.6:5.2:10", "--grid", "delta=0.3:0.5:10", "--set", "solver.method=spectral"
    seconds, _ = timed(["mpirun", "-n", 2, "bsfem", "sweep", "brusselator-2", *grid, "--out", folder])
    print(f"a sweep of 100 points on two ranks: {seconds:.0f} s")


if __name__ == "__main__":
    main()
