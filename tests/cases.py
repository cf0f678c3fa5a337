"""Cases that several test files share."""

import pytest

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


def assert_same(folder, reference, tolerance=1e-8):
    one, other = bsfem.open_run(folder), bsfem.open_run(reference)
    assert list(one.times) == list(one.table()["t"]) == list(other.times)
    for name in one.case.model.names:
        assert one.table()[f"{name}.std"] == pytest.approx(other.table()[f"{name}.std"], abs=tolerance)
        assert one.values(name) == pytest.approx(other.values(name), abs=tolerance)
