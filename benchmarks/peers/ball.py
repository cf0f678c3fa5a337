"""The parameters and the ground state of benchmarks/race.toml, for the peers."""

from typing import Any

import numpy as np

SIGMA_U, SIGMA_V = 1.0, 0.1
K_U, K_V = 0.005, 1.0
GAMMA, DELTA = 5.0, 0.4
NUDGE = 0.05
TIMES = 20, 200


def ground_state() -> tuple[float, float]:
    """u and v, from the only real root of the cubic that is left without v."""
    a, b = K_U * (1 - _share(K_U, SIGMA_U)), K_V * (1 - _share(K_V, SIGMA_V))
    roots = np.roots([1 + a, -1 / DELTA, b * (a + GAMMA), -b / DELTA])
    (u,) = roots[abs(roots.imag) < 1e-12].real
    return float(u), float((GAMMA - 1) * u / (u * u + b))


def initial(radii: Any, heights: Any) -> tuple[Any, Any, Any, Any]:
    """U and V at some radii; u and v at some heights on the sphere."""
    u, v = ground_state()
    nudged = u + NUDGE * (3 * heights**2 - 1) / 2
    return u * _profile(radii, K_U, SIGMA_U), v * _profile(radii, K_V, SIGMA_V), nudged, v + 0 * heights


def _share(rate: float, decay: float) -> float:
    """The bulk's value at the membrane over the membrane's own."""
    return float(rate / (decay**0.5 / np.tanh(decay**0.5) - 1 + rate))


def _profile(radii: Any, rate: float, decay: float) -> Any:
    r = np.maximum(radii, 1e-30)
    return _share(rate, decay) * np.sinh(decay**0.5 * r) / (r * np.sinh(decay**0.5))
