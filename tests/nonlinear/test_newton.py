"""Newton's method on small systems with known roots."""

import numpy as np
import pytest

from bsfem.nonlinear.dense_newton import broyden, newton, root_near


def test_many_starts_find_every_root():
    def cubic(x):
        return (x - 1) * (x - 2) * (x + 30), (3 * x**2 + 54 * x - 88)[:, :, None]

    starts = np.linspace(-40, 40, 200)[:, None]
    assert set(np.round(newton(cubic, starts, np.abs, 60), 9).ravel()) == {-30, 1, 2}
    positive = newton(cubic, starts[100:], np.abs, 60, stays_positive=True)
    assert set(np.round(positive, 9).ravel()) == {1, 2}


def test_units_play_no_part():
    def function(x):
        return np.array([1e20 * x[0] ** 2 - 4, 1e-15 * (x[1] - 3e19 * x[0])])

    def jacobian(x):
        return np.array([[2e20 * x[0], 0], [-3e4, 1e-15]])

    assert root_near(function, jacobian, np.array([1e-10, 1e9]), 40) == pytest.approx([2e-10, 6e9], rel=1e-6)


def test_least_squares_is_not_taken_for_a_root():
    assert broyden(lambda x: np.array([x.sum() - 1, x.sum() - 2]), np.ones(2), np.ones((2, 2))) is None
    assert broyden(lambda x: np.cos(x) - x, np.ones(1)) == pytest.approx([0.7390851332])
