"""The race problem in bsfem and in whichever peers are installed, as whole processes taken in turn."""

from collections.abc import Callable, Sequence
from functools import partial

import bsfem
from benchmarks import OUT, PEERS, RACE, Result, in_turn, peer, run, timed
from bsfem.files import make_folder
from bsfem.plots.canvas import panels, save

# By a series of degree 28, good to 1e-9; Dedalus agrees to 1e-6.
RANGES = {20: 1.4728531786, 200: 2.2337131376}
SYSTEM_PYTHON = "/usr/bin/python3"
OURS = [(0.7, 1e-2), (0.55, 1e-3), (0.45, 1e-4), (0.35, 1e-5), (0.25, 1e-5)]  # size, tolerance
THEIRS = [
    (8, 4, 1, "RK222"),
    (8, 4, 0.5, "RK222"),
    (8, 4, 0.25, "RK222"),
    (12, 6, 0.5, "RK443"),
    (16, 8, 0.25, "RK443"),
    (16, 8, 0.1, "RK443"),
]
# The tolerances in space and in time.
SERIES = [(1e-1, 1e-2), (1e-2, 1e-3), (1e-3, 1e-4), (1e-4, 1e-5), (1e-5, 1e-6), (1e-7, 1e-8)]


def error(ranges: Sequence[float]) -> float:
    """The larger relative error of max u - min u."""
    return max(abs(found / exact - 1) for found, exact in zip(ranges, RANGES.values(), strict=True))


def ours(*changes: str, release: bool = False) -> Result:
    seconds, summary = run(RACE, *changes, release=release)
    series = bsfem.open_run(summary["folder"]).table()
    return seconds, error((series["u.max"] - series["u.min"])[[t in RANGES for t in series["t"]]].tolist())


def spectral(space: float, time: float) -> Result:
    return ours("solver.method=spectral", f"geometry.tolerance={space}", f"time.tolerance={time}")


def dedalus(*settings: object) -> Result:
    seconds, ranges = peer(PEERS / "dedalus/bin/python", "in_dedalus", *settings)
    return seconds, error(ranges)


def fenics() -> Result:
    seconds, ranges = peer(SYSTEM_PYTHON, "in_fenics", OUT / "ball.npz", 0.1, 0.01)
    return seconds, error(ranges) if ranges else 1.0


def entrants() -> dict[str, tuple[Callable[[], Result], int]]:
    """Each entrant with its number of rounds. Calling this warms their caches."""
    ours()
    own: dict[str, tuple[Callable[[], Result], int]] = {
        "bsfem": (ours, 5),
        "bsfem, spectral": (partial(spectral, *SERIES[1]), 5),
        "bsfem, spectral, to 1e-5": (partial(spectral, *SERIES[4]), 5),
    }
    if not PEERS.exists():
        return own
    (OUT / "ball.npz").unlink(missing_ok=True)
    fenics()
    ours(release=True)
    return own | {
        "bsfem's first release": (partial(ours, release=True), 5),
        "Dedalus": (partial(dedalus, *THEIRS[2]), 5),
        "Dedalus, to 1e-5": (partial(dedalus, *THEIRS[-1]), 1),
        "legacy FEniCS": (fenics, 1),
    }


def work_precision() -> None:
    settings = [(f"geometry.size={size}", f"time.tolerance={tolerance}") for size, tolerance in OURS]
    for changes in settings:
        timed(["bsfem", "mesh", RACE, f"--set={changes[0]}"])
    curves = {
        "bsfem, finite elements": [ours(*changes) for changes in settings],
        "bsfem, spectral": [spectral(*tolerances) for tolerances in SERIES],
        "Dedalus": [dedalus(*s) for s in THEIRS],
    }
    figure, (axes,) = panels(1, "The race problem on one core", size=(5.5, 3.8))
    for name, results in curves.items():
        axes.loglog(*zip(*results, strict=True), "o-", label=name)
        print(f"{name}: " + ", ".join(f"{miss:.1e} in {seconds:.1f} s" for seconds, miss in results))
    axes.axhline(1e-3, color="0.6", linestyle=":")
    axes.set(xlabel="wall time of the whole process (s)", ylabel="relative error of max u − min u")
    axes.set_xticks([1, 2, 5, 10, 20, 50], ["1", "2", "5", "10", "20", "50"])
    axes.set_xticks([], minor=True)
    axes.legend()
    print(f"Wrote {save(figure, OUT / 'work-precision.png', 90)}")


def main() -> None:
    make_folder(OUT)
    results = in_turn(entrants())
    if PEERS.exists():
        work_precision()
    else:
        print("No peer is installed. `make peers` installs them.")
    print(f"bsfem --help takes {min(timed(['bsfem', '--help'])[0] for _ in range(5)):.2f} s")
    if results["bsfem"][1] > 1e-3:
        raise SystemExit("bsfem's result is off by more than 0.1%.")


if __name__ == "__main__":
    main()
