"""The paper's Brusselator, written with the Python API: two spots grow from noise.

mpirun -n 2 python demos/brusselator.py
"""

from mpi4py import MPI

import bsfem

model = bsfem.Model(
    parameters={"gamma": 5.0, "delta": 0.4, "K1": 0.005},
    expressions={"uptake": "K1*(u - U)"},
    bulk={
        "U": {"diffusion": 1, "reaction": "-U", "flux": "uptake"},
        "V": {"diffusion": 1, "reaction": "-0.1*V", "flux": "v - V"},
    },
    surface={
        "u": {"diffusion": "delta^2", "reaction": "1/delta - gamma*u + u^2*v - uptake", "noise": 0.01},
        "v": {"diffusion": 1, "reaction": "(gamma - 1)*u - u^2*v - (v - V)", "noise": 0.01},
    },
)
case = bsfem.Case(model, title="Brusselator", time={"end": 200}, output={"every": 10})
summary = bsfem.run(case, "results/brusselator", overwrite=True)

if MPI.COMM_WORLD.rank == 0:
    print(f"{summary['pattern']['description']}: rms {summary['species']['u']['rms'][2]:.4f}")
