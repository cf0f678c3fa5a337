"""The paper's seven simulations, and its amplitude predictions put to the test. Run it under mpirun."""

from mpi4py import MPI

import bsfem
from analysis import CASES, OUT

world = MPI.COMM_WORLD
for name in CASES:
    summary = bsfem.run(name, OUT / name, overwrite=True)
    if world.rank == 0:
        print(
            f"{name}: {summary['pattern']['description']}, in {sum(summary['seconds'].values()):.0f} s",
            flush=True,
        )

bsfem.run(bsfem.load("polarity-3", {"time.end": 1000}), OUT / "polarity-3-longer", overwrite=True)
bsfem.run(
    bsfem.load("polarity-3", {"delta1": 0.35, "time.end": 1000}), OUT / "polarity-3-nearer", overwrite=True
)

# These runs are small, so the ranks take one study each.
for l in (1, 3)[world.rank :: world.size]:
    out = OUT / f"verify-{l}"
    result = bsfem.verify(f"brusselator-{l}", distances=[0.04, 0.02, 0.01], out=out, comm=MPI.COMM_SELF)
    print(f"verify, degree {l}: {'pass' if result.passed else 'FAIL'}", flush=True)
    if not result.passed:
        raise SystemExit(1)
