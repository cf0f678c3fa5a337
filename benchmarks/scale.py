"""Cost against size, ranks, solver and length of run, on the race problem with quadratic elements."""

import json
import resource
import sys
import time
from typing import Any

from benchmarks import OUT, RACE, timed

STEPS = 10


class Stopwatch:
    """Stands in for a PETSc matrix and times its products, which PETSc's log mixes with the solver's."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.seconds = matrix, 0.0

    def __getattr__(self, name: str) -> Any:
        def call(*arguments: Any) -> None:
            start = time.perf_counter()
            getattr(self.matrix, name)(*arguments)
            self.seconds += time.perf_counter() - start

        return call


def probe(changes: dict[str, Any]) -> None:
    """In a process of its own: time the steps after the first, which also sets the solver up."""
    import bsfem

    simulation = bsfem.Simulation(
        bsfem.load(RACE, {"geometry.degree": 2, "time.step": 0.1, "time.end": 0.1 * STEPS} | changes)
    )
    from petsc4py import PETSc

    system = simulation.system
    for state in simulation.course.stage.steps(simulation.state):  # without the checks of the mesh
        if state.steps == 1:
            PETSc.Log.begin()
            system.stiffness, system.load = Stopwatch(system.stiffness), Stopwatch(system.load)
            start, iterations = time.perf_counter(), simulation.solvers.iterations
        end = time.perf_counter()
    in_petsc = (
        PETSc.Log.Event("KSPSolve").getPerfInfo()["time"] + system.stiffness.seconds + system.load.seconds
    )
    report = {
        "unknowns": simulation.system.count,
        "step": (end - start) / (STEPS - 1),
        "petsc": in_petsc / (end - start),
        "iterations": (simulation.solvers.iterations - iterations) / (STEPS - 1),
        "memory": simulation.comm.allreduce(peak_memory()),
        "std": simulation.course.stage.measures.statistics(state.y, state.rate)["u"]["std"],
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


def measure(size: float, method: str = "auto", ranks: int = 1) -> dict[str, float]:
    changes = json.dumps({"geometry.size": size, "solver.method": method})
    row = json.loads(
        timed(["mpirun", "-n", ranks, sys.executable, "-m", "benchmarks.scale", "probe", changes])[1]
    )
    print(
        f"size {size:<6} {method:9} {ranks} rank(s): {row['unknowns']:>9,} unknowns, "
        f"{row['step']:6.3f} s and {row['iterations']:4.1f} iterations a step, "
        f"{row['petsc']:.0%} in PETSc, {row['memory']:5.0f} MB, std {row['std']:.6f}",
        flush=True,
    )
    return dict(row)


def main() -> None:
    rows = [measure(0.18), small := measure(0.065), large := measure(0.0232)]
    rows += [iterative := measure(0.05, "iterative"), direct := measure(0.05, "direct")]
    pairs = [(measure(0.046), measure(0.046, ranks=2)) for _ in range(3)]  # this ratio is the noisiest
    rows += pairs[0]
    if any(abs(row["std"] / large["std"] - 1) > 1e-3 for row in rows):
        raise SystemExit("The runs do not agree to 0.1%.")
    short, long = (
        float(timed([sys.executable, "-m", "benchmarks.scale", "long_run", end])[1]) for end in (100, 1000)
    )
    print(
        f"{large['unknowns'] / small['unknowns']:.1f} times the unknowns: "
        f"{large['step'] / small['step']:.1f} times the time a step"
    )
    print(
        f"iterative over direct: {iterative['step'] / direct['step']:.2f} in time, "
        f"{iterative['memory'] / direct['memory']:.2f} in memory"
    )
    print("two ranks over one:", *(f"{one['step'] / two['step']:.2f}" for one, two in pairs), "times as fast")
    print(f"100 and 1000 frames: {short:.0f} and {long:.0f} MB")


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        (probe if sys.argv[1] == "probe" else long_run)(json.loads(sys.argv[2]))
