"""The share of a large run that only rank 0 works on, once it has its mesh. Run it on two ranks or more.

Every rank is profiled. A call counts if rank 1 runs its caller too, but never makes that call. Nested
calls may count twice, so the share is an upper bound.
"""

import cProfile
import pstats
import time
from typing import Any

import bsfem
from benchmarks import OUT, RACE
from bsfem.parallel import world

MESHING = ("first_mesh", "next_mesh")
FINE = {"geometry.degree": 2, "output.probes.tip": [0, 0, 1]}
CASES: dict[str, tuple[Any, dict[str, Any]]] = {
    "race on a ball": (RACE, FINE | {"geometry.size": 0.047}),
    "nucleus": ("nucleus", FINE | {"geometry.size": 0.105, "geometry.interior_size": 0.105}),
}


def serial_calls(own: dict[Any, Any], other: dict[Any, Any]) -> dict[str, float]:
    """Return the seconds in each function that one profile calls where the other does not."""
    seconds: dict[str, float] = {}
    for function, (*_, callers) in own.items():
        for caller, (*_, cumulative) in callers.items():
            is_shared = function in other and caller in other[function][-1]
            if caller in other and not is_shared and "bsfem" in caller[0]:
                name = f"{caller[2]} > {function[0].rpartition('/')[2]}:{function[2]}"
                seconds[name] = seconds.get(name, 0.0) + cumulative
    return seconds


def main() -> None:
    comm = world()
    for label, (source, changes) in CASES.items():
        case = bsfem.load(source, changes)
        start = time.perf_counter()
        with cProfile.Profile() as profile:
            result = bsfem.run(case, OUT / "serial", overwrite=True, progress=False)
        whole = time.perf_counter() - start
        profiles = comm.gather(vars(pstats.Stats(profile))["stats"])
        if comm.rank == 0:
            meshing = sum(row[3] for function, row in profiles[0].items() if function[2] in MESHING)
            calls = serial_calls(profiles[0], profiles[1])
            serial = sum(calls.values()) - meshing
            rest = whole - meshing
            print(
                f"{label}: {result['solver']['unknowns']:,} unknowns, {result['steps']} steps; rank 0 alone "
                f"works {serial:.2f} s of {rest:.1f} s after meshing, or {serial / rest:.1%}"
            )
            for name in sorted(calls, key=calls.__getitem__)[:-8:-1]:
                print(f"  {calls[name]:6.2f} s  {name}", flush=True)


if __name__ == "__main__":
    main()
