"""The paper's polarity model, stepped by hand: watch degree 2 grow at the predicted rate and saturate.

mpirun -n 2 python demos/polarity.py
"""

import numpy as np

import bsfem

case = bsfem.load("polarity-2", {"time.end": 40, "output.every": 5})
growth = bsfem.analysis.stability(case).modes[2].growth

simulation = bsfem.Simulation(case)
for state in simulation:
    if state.is_output:
        rms = np.linalg.norm(simulation.harmonics()["u"][4:9])  # every rank must call this
        if simulation.comm.rank == 0:
            print(
                f"t = {state.t:2g}: rms {rms:.4f}, "
                f"over exp({growth:.4f} t) {rms / np.exp(growth * state.t):.3e}"
            )
