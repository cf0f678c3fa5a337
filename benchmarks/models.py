"""Published models on their defaults: against Virtual Cell, and against bsfem's first release."""

import sys
from functools import partial

import numpy as np

import bsfem
from benchmarks import PEERS, RELEASE, Result, in_turn, peer, run, timed

# By axisymmetric spectral elements, to about 1e-5: the means of d and de, and d's fifth peak at the top.
MEANS = {50: (61.40788, 98.88673), 100: (60.58681, 99.14744), 200: (60.92314, 98.99861)}
FIFTH_PEAK = 172.7395
VIRTUAL_CELL = [(2,), (50, 1e-3), (50, 1e-2)]  # the time between outputs, and a tolerance
PAPER = [*(f"brusselator-{l}" for l in (1, 2, 3, 4)), *(f"polarity-{l}" for l in (1, 2, 3))]


def error(means: object) -> float:
    return float(np.abs(np.array(means) / list(MEANS.values()) - 1).max())


def min_rod(*changes: str) -> Result:
    seconds, summary = run("min-rod", *changes)
    series, probes = map(bsfem.open_run(summary["folder"]).table, ("series", "probes"))
    means = np.column_stack([series["d.mean"], series["de.mean"]])[np.isin(series["t"], list(MEANS))]
    top = np.argmax(probes["tip.d"] * (np.abs(probes["t"] - FIFTH_PEAK) < 15))
    a, b, _ = np.polyfit(probes["t"][top - 1 : top + 2], probes["tip.d"][top - 1 : top + 2], 2)
    return seconds, max(error(means), abs(-b / (2 * a) / FIFTH_PEAK - 1))


def virtual_cell(*settings: float) -> Result:
    seconds, means = peer(PEERS / "vcell/bin/python", "in_vcell", 0.1, *settings)
    return seconds, error(means)


def main() -> None:
    ours = {"min-rod": (), "min-rod, axisymmetric": ("geometry.axisymmetric=true",)}
    for changes in ours.values():
        run("min-rod", "time.end=2", *changes)
    entrants = {name: (partial(min_rod, *changes), 3) for name, changes in ours.items()}
    for settings in VIRTUAL_CELL if PEERS.exists() else ():
        entrants[f"Virtual Cell, output and tolerance {settings}"] = partial(virtual_cell, *settings), 1
    results = in_turn(entrants)

    for name in PAPER:
        times = []
        for release in (False, True)[: 1 + PEERS.exists()]:
            timed(
                [sys.executable, "-m", "bsfem", "mesh", name], RELEASE if release else None
            )  # into the cache
            times.append(run(name, ranks=2, release=release)[0])
        print(
            f"{name} on two ranks: {times[0]:.1f} s",
            *(f"(first release {t:.1f} s)" for t in times[1:]),
            flush=True,
        )

    seconds, summary = run("bulk-schnakenberg", ranks=2)
    print(f"bulk-schnakenberg on two ranks: {seconds:.0f} s, {summary['solver']}, {summary['warnings']}")
    if max(results[name][1] for name in ours) > 5e-3:
        raise SystemExit("min-rod is off by more than 0.5%.")


if __name__ == "__main__":
    main()
