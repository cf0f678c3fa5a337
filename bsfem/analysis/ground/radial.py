"""Radial functions of degree l in the unit ball: Bessel ratios, and a polynomial basis."""

import math
from functools import cache

import numpy as np

from bsfem.analysis.options import THEORY
from bsfem.arrays import Array
from bsfem.errors import ComputationError


def bessel_ratio(l: int, z: Array) -> Array:
    """Return i_{l+1}(x) / (x i_l(x)) at x² = z, for a square matrix z, real or complex.

    It is the continued fraction  1/(2l + 3 + z/(2l + 5 + ...)).  Unlike i_l itself this neither overflows
    nor cancels, and it needs no eigenvectors, so z may be defective. From it, x i_l'/i_l = l + z × ratio.
    """
    if not z.size:
        return z
    diagonal = np.diagonal(z)
    if np.count_nonzero(z) == np.count_nonzero(diagonal):
        return np.diag([_scalar(l, value) for value in diagonal.tolist()])
    identity = np.eye(len(z))
    tail = np.zeros_like(z)
    for k in range(l + max(map(_depth, np.linalg.eigvals(z).tolist())), l + 1, -1):
        tail = np.linalg.solve((2 * k + 1) * identity + tail, z)
    return np.linalg.inv((2 * l + 3) * identity + tail)


def _scalar(l: int, z: complex) -> complex:
    tail = 0 * z
    for k in range(l + _depth(z), l + 1, -1):
        tail = z / (2 * k + 1 + tail or 1e-300)
    return 1 / (2 * l + 3 + tail or 1e-300)


def _depth(z: complex) -> int:
    """Return the continued fraction's length for full precision. It converges late where i_l oscillates."""
    x = complex(z) ** 0.5
    terms = 12 + min(1.2 * abs(x), math.sqrt(42 * abs(x) ** 2 / max(x.real, 1e-300))) + 4 * abs(x) ** (1 / 3)
    if not terms < 1e6:
        raise ComputationError(f"the bulk's boundary layer is too thin to resolve: ωR = {abs(x):.3g}.")
    return int(terms)


def basis_size(x: float, rough: bool = False) -> int:
    """Return how many polynomials resolve a boundary layer with ωR = x: to 1e-9, or if `rough` to 1e-5."""
    size = int(4 + 2 * math.sqrt(x) if rough else 8 + 3.4 * math.sqrt(x))
    return size if size <= THEORY.largest_plain_basis else min(2 ** math.ceil(math.log2(size)), 512)


@cache
def galerkin_matrices(l: int, size: int) -> tuple[Array, Array]:
    """Return the diagonal mass matrix ∫ φ_n² and the stiffness matrix ∫ ∇φ_m·∇φ_n of `profile`'s basis.

    The Laplacian lowers the degree, so by orthogonality the stiffness is φ_k'(1), with k = min(m, n).
    """
    n = np.arange(size)
    derivatives = l + 2 * n * (n + l + 1.5)
    return 1 / (2 * l + 4 * n + 3), np.minimum.outer(derivatives, derivatives)


@cache
def small_basis(l: int, size: int) -> tuple[Array, Array]:
    """Return the stiffness matrix and the values at r = 1 of a small orthonormal basis that starts at r^l.

    A thin layer takes hundreds of polynomials, but a few layers of graded widths span it as well.
    """
    mass, stiffness = galerkin_matrices(l, size)
    trace = 1 / np.sqrt(mass)
    stiffness = stiffness * trace * trace[:, None]
    if size <= THEORY.largest_plain_basis:
        return stiffness, trace
    shifts = np.geomspace(100, (size / 2) ** 4, int(3.5 * math.log(size / 4)) + 2)
    layers = [np.linalg.solve(stiffness + shift * np.eye(size), trace) for shift in shifts]
    basis = np.linalg.qr(np.transpose([*np.eye(size)[:8], *layers]))[0]
    return basis.T @ stiffness @ basis, trace @ basis


def profile(l: int | Array, coefficients: Array, r: Array) -> Array:
    """Evaluate Σ_n coefficients[:, n] φ_n(r), with φ_n = r^l P_n^(0, l+1/2)(2r² - 1), so that φ_n(1) = 1."""
    x = 2 * r**2 - 1
    b = l + 0.5
    before = np.zeros_like(r)
    current = r**l
    total = np.multiply.outer(coefficients[:, 0], current)
    for n in range(1, coefficients.shape[1]):
        s = 2 * n + b
        following = (s - 1) * (s * (s - 2) * x - b**2) * current - 2 * (n - 1) * (n + b - 1) * s * before
        before = current
        current = following / (2 * n * (n + b) * (s - 2))
        total += np.multiply.outer(coefficients[:, n], current)
    return total
