"""Spherical harmonics and their rotations.

Two bases are in use, both indexed by m = -l, ..., l. The paper's is Y_l^m = P_l^m e^{imφ}, with P_l^m of
unit norm on [-1, 1] and the Condon-Shortley phase; its amplitudes are called A. The real basis has
cos(mφ) for m >= 0 and sin(|m|φ) for m < 0, each of unit rms over the sphere; its coefficients are called x.
So |x| is the rms of the field, and |A|² = 2|x|².
"""

import math
from collections.abc import Iterator
from functools import cache, lru_cache

import numpy as np

from bsfem.arrays import Array

TOP_DEGREE = 12  # up to which a run records its harmonics


def legendre_rows(top: int, x: Array) -> Iterator[Array]:
    """Yield the associated Legendre functions P_l^m(x), m = 0, ..., l, for each l up to `top`."""
    sine = np.sqrt(np.maximum(1 - x**2, 0))
    before = np.zeros((0, len(x)))
    current = np.full((1, len(x)), math.sqrt(0.5))
    yield current
    for l in range(1, top + 1):
        m = np.arange(l)[:, None]
        rows = x * current
        rows[:-1] -= np.sqrt(((l - 1) ** 2 - m[:-1] ** 2) / abs(4 * (l - 1) ** 2 - 1)) * before
        rows *= np.sqrt((4 * l**2 - 1) / (l**2 - m**2))
        before = current
        current = np.vstack([rows, -math.sqrt(1 + 0.5 / l) * sine * current[-1]])
        yield current


def legendre(top: int, x: Array) -> list[Array]:
    """Return, for each degree l up to `top`, P_l^m(x) with rows m = -l, ..., l."""
    return [np.vstack([((-1) ** np.arange(len(p))[:, None] * p)[:0:-1], p]) for p in legendre_rows(top, x)]


def real_harmonics(top: int, points: Array) -> Array:
    """Evaluate the real basis in the directions of `points`. Degree l has the rows `rows_of(l)`."""
    radii = np.linalg.norm(points, axis=1)
    angles = np.outer(np.arange(1, top + 1), np.arctan2(points[:, 1], points[:, 0]))
    cosines = 2 * np.cos(angles)
    sines = 2 * np.sin(angles)
    blocks = []
    for l, p in enumerate(legendre_rows(top, points[:, 2] / np.where(radii > 0, radii, 1))):
        blocks += [(p[1:] * sines[:l])[::-1], math.sqrt(2) * p[:1], p[1:] * cosines[:l]]
    return np.vstack(blocks)


def rows_of(l: int) -> slice:
    """Return the indices of degree l among the coefficients of all degrees."""
    return slice(l * l, (l + 1) ** 2)


def possible(l: int, axisymmetric: bool) -> Array:
    """Return 1 for each order m of degree l that a field can hold: m = 0 alone if it is axisymmetric."""
    return np.eye(2 * l + 1)[l] if axisymmetric else np.ones(2 * l + 1)


def rms_by_degree(coefficients: Array) -> Array:
    """Return the rms of each degree, from real coefficients of degrees 0, 1, ... along the last axis."""
    return np.sqrt(
        np.add.reduceat(coefficients**2, np.arange(math.isqrt(coefficients.shape[-1])) ** 2, axis=-1)
    )


@cache
def to_amplitudes(l: int) -> Array:
    """Return the matrix that takes x to A. Its inverse is half its conjugate transpose."""
    matrix = np.zeros((2 * l + 1, 2 * l + 1), dtype=complex)
    matrix[l, l] = math.sqrt(2)
    for m in range(1, l + 1):
        matrix[l + m, [l + m, l - m]] = 1, -1j
        matrix[l - m] = (-1) ** m * matrix[l + m].conj()
    return matrix


def from_amplitudes(amplitudes: Array) -> Array:
    """Convert the amplitudes A of a real field to its coefficients x."""
    return (to_amplitudes(len(amplitudes) // 2).conj().T @ amplitudes).real / 2


@cache
def sphere_rule(degree: int) -> tuple[Array, Array]:
    """Return the directions and weights of a quadrature for the mean over the sphere, exact to `degree`."""
    heights, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    z, angle = (
        grid.ravel()
        for grid in np.meshgrid(heights, 2 * np.pi * np.arange(degree + 1) / (degree + 1), indexing="ij")
    )
    ring = np.sqrt(1 - z**2)
    return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z]), np.repeat(
        weights, degree + 1
    ) / (2 * degree + 2)


@lru_cache(maxsize=4)
def triple(l: int) -> Array:
    """Return the real Gaunt tensor mean(Y_a Y_b Y_c), with a of any degree to 2l, and b, c of degree l."""
    directions, weights = sphere_rule(4 * l)
    values = real_harmonics(2 * l, directions)
    return np.array([(values * weights * own) @ values[rows_of(l)].T for own in values[rows_of(l)]]).swapaxes(
        0, 1
    )


def by_degree(values: Array) -> Array:
    """Repeat values for the degrees 0, 2, 4, ... over each one's harmonics. Odd degrees get 0."""
    top = 2 * len(values) - 1
    degrees = np.repeat(np.arange(top), 2 * np.arange(top) + 1)
    return np.where(degrees % 2 == 0, values[degrees // 2], 0.0)


@cache
def generators(l: int) -> Array:
    """Return the generators of so(3) in degree l: the matrices dx/dθ for turns about the three axes."""
    m = np.arange(-l, l + 1)
    raising = np.diag(np.sqrt(l * (l + 1) - m[:-1] * m[1:]), -1)
    momenta = np.array([(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m)])
    return (to_amplitudes(l).conj().T @ (-1j * momenta) @ to_amplitudes(l)).real / 2


def rotation(l: int, vector: Array) -> Array:
    """Return the real Wigner matrix of degree l, for a rotation by |vector| about `vector`."""
    rates, modes = np.linalg.eigh(1j * np.tensordot(vector, generators(l), 1))
    return ((modes * np.exp(-1j * rates)) @ modes.conj().T).real


def rotation_in_space(vector: Array) -> Array:
    """Return that rotation as a 3 × 3 matrix. The harmonics of degree 1 are multiples of -y, z and -x."""
    axes = np.array([[0, 0, -1], [-1, 0, 0], [0, 1, 0]])
    return axes @ rotation(1, vector) @ axes.T
