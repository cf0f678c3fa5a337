"""The parameters and the starts of benchmarks/race.toml and spots.toml, for the peers."""

from typing import Any

import numpy as np

SIGMA_U = 1.0
SIGMA_V = 0.1
K_U = 0.005
K_V = 1.0
GAMMA = 5.0
DELTA = 0.4
TIMES = 20, 200
SPOTS_RADIUS = 8.0
SPOTS_END = 60
WAVES = [[2.45, 0.0, 0.12], [0.21, -2.36, 0.61], [-2.15, -0.38, 1.1], [-0.48, 1.8, 1.59], [1.21, 0.44, 2.08]]


def ground_state(radius: float = 1.0) -> tuple[float, float]:
    """u and v, from the only real root of the cubic that is left without v."""
    a = K_U * (1 - _share(K_U, SIGMA_U, radius))
    b = K_V * (1 - _share(K_V, SIGMA_V, radius))
    roots = np.roots([1 + a, -1 / DELTA, b * (a + GAMMA), -b / DELTA])
    (u,) = roots[abs(roots.imag) < 1e-12].real
    return float(u), float((GAMMA - 1) * u / (u * u + b))


def nudge(heights: Any) -> Any:
    return 0.05 * (3 * heights**2 - 1) / 2


def waves(x: Any, y: Any, z: Any) -> Any:
    return 0.1 * sum(np.cos(a * x + b * y + c * z + k) for k, (a, b, c) in enumerate(WAVES))


def initial(radii: Any, change: Any, radius: float = 1.0) -> tuple[Any, Any, Any, Any]:
    """U and V at some radii; and u and v, with a change of u."""
    u, v = ground_state(radius)
    U = u * _profile(radii, K_U, SIGMA_U, radius)
    V = v * _profile(radii, K_V, SIGMA_V, radius)
    return U, V, u + change, v + 0 * change


def _share(rate: float, decay: float, radius: float) -> float:
    """The bulk's value at the membrane over the membrane's own."""
    return float(rate / (decay**0.5 / np.tanh(decay**0.5 * radius) - 1 / radius + rate))


def _profile(radii: Any, rate: float, decay: float, radius: float) -> Any:
    r = np.maximum(radii, 1e-30)
    root = decay**0.5
    return _share(rate, decay, radius) * radius * np.sinh(root * r) / (r * np.sinh(root * radius))
