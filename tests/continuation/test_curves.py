"""Pseudo-arclength continuation on curves that are known in closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bsfem.continuation.dense_curve import DenseCurve, trace
from bsfem.continuation.options import ContinuationOptions
from bsfem.continuation.pseudo_arclength import END_OF_RANGE, JOINS, Continuation


@settings(max_examples=20)
@given(st.floats(0.02, 0.45), st.floats(0.05, 20), st.floats(0, 6.28))
def test_an_ellipse_is_followed_once_round(width, height, angle):
    def ellipse(x):
        return np.array([(x[0] / height) ** 2 + ((x[1] - 0.5) / width) ** 2 - 1])

    start = np.array([height * np.sin(angle), 0.5 + width * np.cos(angle)])
    path = np.array(trace(ellipse, start, 1, 1 / 40))
    angles = np.unwrap(np.arctan2(path[:, 0] / height, (path[:, 1] - 0.5) / width))
    assert abs(angles[-1] - angles[0]) == pytest.approx(2 * np.pi)
    assert np.abs(ellipse(path.T)).max() < 1e-7


def test_an_s_shaped_curve_is_followed_round_its_folds_to_both_ends():
    path = np.array(
        trace(lambda x: np.array([x[0] ** 3 - x[0] - 12 * (x[1] - 0.5)]), np.array([0, 0.5]), 1, 0.02)
    )
    assert sorted(path[[0, -1]].tolist()) == [pytest.approx([-2, 0]), pytest.approx([2, 1])]
    assert np.count_nonzero(np.diff(np.sign(np.diff(path[:, 1])))) == 2


def test_a_curve_gets_round_a_corner():
    path = trace(lambda x: np.array([x[0] - 2 * max(x[1] - 0.37, 0)]), np.array([0, 0.1]), 1, 1 / 40)
    assert path[-1] == pytest.approx([1.26, 1])


def test_a_line_in_two_parameters_leaves_by_the_nearer_side():
    path = trace(lambda x: np.array([x[0] - 1, x[2] - 1.01 * x[1]]), np.array([1, 0.5, 0.505]), 2, 0.2)
    assert path[-1] == pytest.approx([1, 1 / 1.01, 1])


def test_it_says_why_it_ended():
    curve = DenseCurve(lambda x: np.array([x[0] - x[1] ** 2]), 1)
    start, target = (curve.point(np.array([p * p, p]), np.array([0, 1])) for p in (0.1, 0.7))
    runs = [
        Continuation(curve, start, ContinuationOptions()),
        Continuation(curve, start, ContinuationOptions(), [target]),
        Continuation(curve, start, ContinuationOptions(max_points=2)),
    ]
    paths = [list(run) for run in runs]
    assert [run.is_complete for run in runs] == [True, True, False]
    assert (runs[0].reason, paths[0][-1].x[-1]) == (END_OF_RANGE, 1)
    assert (runs[1].reason, runs[1].met, paths[1][-1].x[-1]) == (JOINS, 0, 0.7)
    assert ("limit of 2" in runs[2].reason, len(paths[2])) == (True, 2)
