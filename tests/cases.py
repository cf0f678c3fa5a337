"""Cases that several test files share."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies as st

import bsfem

COARSE = {"geometry.size": 0.7, "geometry.degree": 2}
DISK = {"geometry.shape": "disk", "geometry.size": 0.4, "geometry.degree": 2}
DISKS = {"geometry.shape": "disk", "compartments.nucleus.shape": "disk"}
# Text for the parsers of equations and of units.
PIECES = [
    *"+-*/^()<>=.0129 ²⁻·→⇌∅µ_,[]'",
    "->",
    "<->",
    "A",
    "B",
    "um",
    "s",
    "uM",
    "mol",
    "1e9",
    "99",
    "x",
    "not",
]
TEXTS = st.one_of(st.lists(st.sampled_from(PIECES), max_size=12).map("".join), st.text(max_size=1200))


def example(name, changes=None):
    path = Path(__file__).with_name("data") / "cases" / f"{name}.toml"
    return bsfem.load(path if path.exists() else name, changes)


def three_compartments(changes=None):
    """Every kind of place and of term but a fixed value, with one conserved total."""
    inner = "B^2 - C"
    model = bsfem.Model(
        bulk={
            "A": {
                "diffusion": "1 + x/2",
                "velocity": ["y", 0.3],
                "flux": {"gate": "g - A", "wall": "-A"},
                "initial": 1,
                "noise": 0.01,
            },
            "B": {
                "in": ["ring", "core"],
                "diffusion": 0.3,
                "flux": {"wall": "m*mean(A)", "rim": "-2*B"},
                "reaction": {"core": f"-2*({inner})"},
                "initial": 0,
            },
            "C": {"in": "core", "diffusion": 0.2, "reaction": inner, "flux": {"rim": "B"}, "initial": 0},
        },
        surface={
            "m": {"on": "wall", "diffusion": 0.1, "reaction": "A - m*mean(A)", "initial": 0},
            "g": {"on": "gate", "diffusion": 0.2, "velocity": [0, 0.5], "reaction": "A - g", "initial": 0},
        },
    )
    bodies = {
        "ring": {"shape": "ellipse", "axes": [0.7, 0.5]},
        "core": {"shape": "disk", "radius": 0.2, "centre": [0.2, 0]},
    }
    walls = {
        "gate": {"where": "x > 0.5"},
        "wall": {"between": ["bulk", "ring"]},
        "rim": {"between": ["ring", "core"]},
    }
    tables = {
        "geometry": {"shape": "disk", "size": 0.3},
        "time": {"end": 1, "step": 0.05},
        "output": {"every": 0.25},
    }
    return bsfem.Case(model, compartments=bodies, membranes=walls, **tables).set(changes)


def bleached(changes=None):
    """A free and a bound form, both absent from a spot that is a compartment."""
    outside = "(x^2 + y^2 > 4)"
    model = bsfem.Model(
        bulk={
            "F": {"in": ["bulk", "spot"], "diffusion": 10, "initial": f"2/7*{outside}"},
            "B": {"in": ["bulk", "spot"], "diffusion": 0, "initial": f"5/7*{outside}"},
        },
        reactions={"bind": {"equation": "F <-> B", "forward": 0.5, "backward": 0.2}},
    )
    tables = {
        "geometry": {"shape": "disk", "radius": 10},
        "compartments": {"spot": {"shape": "disk", "radius": 2}},
        "time": {"end": 1},
        "output": {"every": 0.5},
    }
    return bsfem.Case(model, **tables).set(changes)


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


def assert_same(folder, reference, tolerance=1e-8, first=0):
    one, other = bsfem.open_run(folder), bsfem.open_run(reference)
    assert list(one.times) == list(one.table()["t"]) == list(other.times)
    for name in one.case.model.names:
        assert one.table()[f"{name}.std"][first:] == pytest.approx(
            other.table()[f"{name}.std"][first:], abs=tolerance
        )
        assert one.values(name) == pytest.approx(other.values(name), abs=tolerance)


def assert_valid(mesh):
    """Its cells are positive and conform, and fill just what their boundary encloses."""
    edges = mesh.points[mesh.corners[:, 1:]] - mesh.points[mesh.corners[:, :1]]
    skin = mesh.boundary[0]
    assert (np.linalg.det(edges) > 0).all()
    assert mesh.facets()[2].max() <= 2
    assert np.linalg.det(skin.points[skin.corners]).sum() / 6 == pytest.approx(mesh.measures().sum())
