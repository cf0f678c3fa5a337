"""Runs or resumes a case on all ranks, and prints the arrays that each rank holds at the frames."""

import gc
import json
import sys

import numpy as np

import bsfem
from bsfem.storage import shared_file

CASE = bsfem.Case(
    bsfem.Model(
        bulk={"U": {"diffusion": 1, "reaction": "-100*U", "flux": "u - U", "initial": "1 + (x > 0.3)"}},
        surface={"u": {"diffusion": 0.1, "reaction": "U*(1 + (y > 0))", "initial": "2 + x*y", "noise": 0.01}},
    ),
    geometry={"shape": "disk", "size": 0.04, "interior_size": 0.04, "adapt": True, "tolerance": 4e-4},
    compartments={"nucleus": {"shape": "disk", "radius": 0.3}},
    time={"end": 0.04, "step": 0.004},
    output={"every": 0.02, "probes": {"edge": [0.9, 0]}},
)


def held_arrays():
    """The longest axis of any array, and the bytes of all arrays and texts of bytes.

    The collector does not track these, so they are reached through what holds them.
    """
    gc.collect()
    pending = gc.get_objects()
    frame = sys._getframe(1)
    while frame:
        pending += frame.f_locals.values()
        frame = frame.f_back
    seen = set()
    longest = 0
    size = 0
    while pending:
        item = pending.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))
        if type(item) is np.ndarray:
            longest = max(longest, *item.shape, 0)
            size += item.nbytes * item.flags.owndata
            pending.append(item.base)
        else:
            size += len(item) if type(item) is bytes else 0
            pending += gc.get_referents(item)
    return longest, size


if __name__ == "__main__":
    command, folder = sys.argv[1:]
    shared_file.LARGE = 0
    held = []

    def observer(simulation):
        if simulation.state.is_output and simulation.state.steps:
            held.append(simulation.comm.allgather(held_arrays()))

    if command == "run":
        result = bsfem.run(CASE, folder, observers=[observer])
    else:
        result = bsfem.resume(folder, {"time.end": 0.06}, observers=[observer])
    if result.state.checkpoint:
        print(json.dumps({"held": held, "nodes": result["mesh"]["nodes"], **result["accuracy"]}))
