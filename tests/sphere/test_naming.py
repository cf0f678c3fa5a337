import json
import sys

import numpy as np
import patterns
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from patterns import TEN, field
from programs import launch
from scipy.spatial.transform import Rotation

from bsfem.analysis import name_pattern
from bsfem.simulation.dynamics import classify
from bsfem.sphere.harmonics import real_harmonics, rows_of, sphere_rule
from bsfem.sphere.symmetry import symmetries

POINTS, WEIGHTS = sphere_rule(24)


def coefficients(values):
    return real_harmonics(12, POINTS) @ (WEIGHTS * values)


@settings(max_examples=60)
@given(st.sampled_from(TEN), st.integers(0, 10**6), st.sampled_from([-0.3, 2.0]))
def test_a_pattern_is_named_in_any_orientation(pattern, seed, amplitude):
    l, name, weights = pattern
    values = amplitude * field(l, weights, seed)(POINTS)
    found = name_pattern(coefficients(1 + values))
    assert (found.l, found.symmetry, found.misfit) == (l, name, pytest.approx(0, abs=1e-6))
    standard = next(symmetry.pattern for symmetry in symmetries(l) if symmetry.name == name)
    assert found.amplitude * standard @ real_harmonics(l, POINTS @ found.rotation)[
        rows_of(l)
    ] == pytest.approx(values, abs=1e-6)


@pytest.mark.parametrize(
    "values",
    [
        field(2, {2: 1}, 0)(POINTS),
        field(3, {0: 1, 2: 0.4}, 0)(POINTS),
        field(4, {3: 1}, 0)(POINTS),
        field(1, {0: 1}, 0)(POINTS) + 0.5 * field(2, {2: 1}, 0)(POINTS),
    ],
)
def test_a_state_of_no_listed_type_is_not_forced_onto_one(values):
    assert name_pattern(coefficients(values)).symmetry == "other"


def test_a_constant_is_uniform():
    assert name_pattern(coefficients(np.full(len(POINTS), 3.0))).symmetry == "uniform"


@pytest.mark.parametrize(
    ("motion", "dynamics", "period"),
    [
        (lambda t: (0.3 + np.exp(-t), 0 * t), "steady", None),
        (lambda t: (0.3 * np.cos(1e-4 * t), 0.3 * np.sin(1e-4 * t)), "steady", None),
        (lambda t: (0.3 * np.cos(t), 0.3 * np.sin(t)), "periodic", 2 * np.pi),
        (lambda t: (0.3 * np.cos(t), 0 * t), "periodic", 2 * np.pi),
        (lambda t: (0.3 + 0.01 * np.cos(t) + 0.02 * np.cos(2 * t), 0 * t), "periodic", 2 * np.pi),
        (lambda t: (0.3 + 0.1 * np.exp(-t / 100) * np.cos(t), 0 * t), "unsettled", None),
        (lambda t: (0.3 + 0.1 * np.cos(t), 0.1 * np.cos(2**0.5 * t + 0.01 * t * t)), "unsettled", None),
        (lambda t: (1e-8 * np.exp(t / 30), 0 * t), "unsettled", None),
    ],
)
def test_dynamics(motion, dynamics, period):
    times = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.2, 1200))
    samples = np.zeros((len(times), 1, 9))
    samples[:, 0, 0], (samples[:, 0, 1], samples[:, 0, 2]) = 1, motion(times)
    assert classify(times, samples, 1.0) == (dynamics, period and pytest.approx(period, rel=1e-3))


@pytest.mark.dolfinx
@pytest.mark.parametrize("ranks", [1, 2])
def test_projection_on_the_mesh_recovers_all_ten(ranks):
    done = launch(sys.executable, patterns.__file__, ranks=ranks)
    assert done.returncode == 0, done.stderr
    for seed, ((l, name, weights), (found, symmetry)) in enumerate(
        zip(TEN, json.loads(done.stdout), strict=True)
    ):
        assert symmetry == name
        assert found == pytest.approx(coefficients(3 + field(l, weights, seed)(POINTS)), abs=1e-4)


@pytest.mark.parametrize("width", [0.2, 0.35])
@pytest.mark.parametrize(
    ("centres", "name", "description"),
    [
        ([(0, 0, 1)], "Y_1^0", "axisymmetric"),
        ([(0, 0, 1), (0, 0, -1)], "Y_2^0", "axisymmetric"),
        ([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)], "Y_3^2", "tetrahedral"),
        ([(1, 0, 0), (0, 1, 0), (-1, 0.3, 1)], "other", "fits no listed symmetry type, 3 spots"),
    ],
)
def test_narrow_spots_are_named_by_the_whole_field(centres, name, description, width):
    points, weights = sphere_rule(80)
    turned = Rotation.random(rng=1).apply(centres / np.linalg.norm(centres, axis=1, keepdims=True))
    values = np.exp((points @ turned.T - 1) / width**2).sum(axis=1)
    found = name_pattern(real_harmonics(12, points) @ (weights * values))
    assert (found.symmetry, found.spots) == (name, len(centres))
    assert found.description.startswith(description)
