"""The ten patterns of the paper's first figure, built with SciPy's harmonics.

As a script, it projects each, turned at random, on a distributed mesh, and prints the results as JSON.
"""

import json
import math

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import sph_harm_y

import bsfem
from bsfem.analysis import name_pattern

# The degree, the name, and the weight of each real harmonic of unit rms.
TEN = [
    (1, "Y_1^0", {0: 1}),
    (2, "Y_2^0", {0: 1}),
    (3, "Y_3^2", {2: 1}),
    (3, "Y_3^3", {3: 1}),
    (4, "Y_4^0", {0: 1}),
    (4, "cubic", {0: 7**0.5, 4: 5**0.5}),
    (5, "Y_5^5", {5: 1}),
    (6, "Y_6^0", {0: 1}),
    (6, "icosahedral", {0: 11**0.5, 5: 14**0.5}),
    (6, "cubic", {0: 1, 4: 7**0.5}),
]


def field(l, weights, seed):
    """A function of points, with unit rms, turned at random."""
    turn = Rotation.random(rng=seed).as_matrix()

    def values(points):
        x, y, z = (points @ turn).T
        polar, azimuth = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
        parts = (
            w * (2 if m else 1) ** 0.5 * sph_harm_y(l, m, polar, azimuth).real for m, w in weights.items()
        )
        return math.sqrt(4 * math.pi) * sum(parts) / math.hypot(*weights.values())

    return values


if __name__ == "__main__":
    fields = {f"u{i}": field(l, weights, i) for i, (l, _, weights) in enumerate(TEN)}
    model = bsfem.Model(surface={name: {"diffusion": 1} for name in fields})
    case = bsfem.Case(model, geometry={"radius": 2, "size": 0.3, "degree": 3}, time={"end": 1})
    simulation = bsfem.Simulation(case, initial=lambda name, x: 3 + fields[name](x))
    found = [(x.tolist(), name_pattern(x).symmetry) for x in simulation.harmonics().values()]
    if simulation.comm.rank == 0:
        print(json.dumps(found))
