import mpmath
import numpy as np
import pytest
from scipy.special import spherical_in

import bsfem
from bsfem.analysis.ground.ball import Ball
from bsfem.analysis.ground.radial import bessel_ratio, profile


def log_derivative(l, z):
    return l * np.eye(len(z)) + z @ bessel_ratio(l, z)


def exact(l, x):
    with mpmath.workdps(40):
        x = mpmath.mpmathify(x)
        return complex(x * mpmath.besseli(l + 1.5, x) / mpmath.besseli(l + 0.5, x)) + l


@pytest.mark.parametrize("l", [0, 1, 4, 20, 100])
@pytest.mark.parametrize("x", [1e-8, 1e-3, 0.3, 10, 300, 1e4, 30j, 200 + 200j, 1 + 50j])
def test_bessel_ratios(l, x):
    assert log_derivative(l, np.array([[x**2]]))[0, 0] == pytest.approx(exact(l, x), rel=1e-11, abs=0)


def test_a_defective_matrix_gives_the_derivative():
    ratio = log_derivative(2, np.array([[9.0, 1.0], [0.0, 9.0]]))
    assert ratio[0, 1] == pytest.approx(
        (exact(2, (9 + 1e-4) ** 0.5) - exact(2, (9 - 1e-4) ** 0.5)) / 2e-4, rel=1e-8
    )


@pytest.mark.parametrize("l", [0, 3])
def test_the_bulk_profile_is_a_bessel_function(l):
    r = np.linspace(0, 1, 30)
    inside = Ball(bsfem.load("polarity-1", {"R": 2})).interior(l, np.ones(8))
    assert profile(l, inside, r)[0] == pytest.approx(spherical_in(l, 20 * r) / spherical_in(l, 20), abs=1e-9)
