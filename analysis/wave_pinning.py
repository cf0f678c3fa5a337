"""The built-in case `wave-pinning` by finite volumes in spheroidal coordinates, with none of bsfem's code.

The case is symmetric about the long axis. With foci at ±c, a point lies at z = c cosh ξ cos η, and at the
distance c sinh ξ sin η from the axis. The method has order 2, so two grids are extrapolated.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.integrate import solve_ivp

type Values = NDArray[np.float64]

FOCUS = np.sqrt(1.5**2 - 1)
WALL = np.arccosh(1.5 / FOCUS)


def exchange(conductances: Values) -> sparse.sparray:
    """The flows between neighbours in a row of cells."""
    difference = sparse.diags_array(
        [-1.0, 1.0], offsets=[0, 1], shape=(len(conductances), len(conductances) + 1)
    )
    return -difference.T @ sparse.diags_array(conductances) @ difference


def means(rings: int, end: float) -> Values:
    """The means of U and a, and the standard deviation of a."""
    layers = rings // 8
    xi = np.linspace(0, WALL, 2 * layers + 1)
    eta = np.linspace(0, np.pi, 2 * rings + 1)
    # centres are odd, and faces even
    depth = xi[1::2]
    angle = eta[1::2]
    dxi = xi[2]
    deta = eta[2]
    stretch = np.sinh(depth[:, None]) ** 2 + np.sin(angle) ** 2
    volumes = (FOCUS**3 * stretch * np.outer(np.sinh(depth), np.sin(angle)) * dxi * deta).ravel()
    along = FOCUS * np.hypot(np.sinh(WALL), np.sin(eta))
    areas = along[1::2] * np.sin(angle) * deta
    inside = FOCUS * (
        sparse.kron(exchange(np.sinh(xi[2:-1:2]) / dxi), sparse.diags_array(np.sin(angle) * deta))
        + sparse.kron(sparse.diags_array(np.sinh(depth) * dxi), exchange(np.sin(eta[2:-1:2]) / deta))
    )
    diffusion = sparse.block_diag([inside, 0.005 * exchange((np.sin(eta) / along)[2:-1:2] / deta)], "csr")
    sizes = np.append(volumes, areas)
    gap = along[1::2] * dxi / 2

    def rates(_: float, y: Values) -> Values:
        u = y[-2 * rings : -rings]
        a = y[-rings:]
        uptake = 0.1 + a**2 / (0.09 + a**2)
        flow = areas * (uptake * u - a) / (1 + uptake * gap)  # the wall's U is half a cell from the centre's
        return (diffusion @ y + np.concatenate([np.zeros(len(y) - 2 * rings), -flow, flow])) / sizes

    patch = np.exp(-10 * (np.sin(angle) ** 2 + (1.5 * np.cos(angle) - 1.5) ** 2))
    coupled = abs(diffusion) + sparse.eye_array(len(sizes), k=rings) + sparse.eye_array(len(sizes), k=-rings)
    start = np.append(np.full(len(volumes), 0.95023), patch)
    y = solve_ivp(rates, (0, end), start, "BDF", [end], rtol=1e-8, atol=1e-10, jac_sparsity=coupled).y[:, 0]
    level = np.average(y[-rings:], weights=areas)
    spread = np.average((y[-rings:] - level) ** 2, weights=areas) ** 0.5
    return np.array([np.average(y[:-rings], weights=volumes), level, spread])


def converged(end: float, rings: int = 128) -> Values:
    return (4 * means(2 * rings, end) - means(rings, end)) / 3


if __name__ == "__main__":
    print("wave-pinning at t = 100: mean U {:.5f}, mean a {:.5f}, std a {:.5f}".format(*converged(100)))
