"""Cases that several test files share."""

import bsfem

COARSE = {"geometry.size": 0.7, "geometry.degree": 2}
DISK = {"geometry.shape": "disk", "geometry.size": 0.4, "geometry.degree": 2}


def small(changes=None, geometry=COARSE):
    """A noisy Brusselator with fixed steps that runs in a moment."""
    timing = {"time.end": 4, "time.step": 0.1, "output.every": 0.5}
    return bsfem.load("brusselator-2", geometry | timing).set(changes)


def single(reaction, initial=1.0, **time):
    """One surface species on a circle, which is an ordinary differential equation if it starts uniform."""
    model = bsfem.Model(surface={"u": {"diffusion": 1, "reaction": reaction, "initial": initial}})
    return bsfem.Case(model, geometry={"shape": "disk", "size": 0.5, "degree": 1}, time=time)


def final(case, **options):
    simulation = bsfem.Simulation(case, **options)
    for _ in simulation:
        pass
    return simulation
