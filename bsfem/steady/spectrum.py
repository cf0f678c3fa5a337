"""The leading growth rates of a steady state with their modes, less those of rotations. Collective."""

from dataclasses import dataclass

import numpy as np

from bsfem.arrays import Array
from bsfem.steady.metric import Metric
from bsfem.steady.rightmost import ZERO, Eigenspace, Scales

FINEST = 1e-7  # the least relative error that a discretisation is credited with
# The cosine between a rotation of the state and the leading modes, if it is among them.
SURELY, ALIGNED = 0.9, 0.7
STILL = 0.05  # of the usual rate: with a rate below this, the lesser cosine will do
ALIKE = 0.1  # how far the species' shares may differ between two modes of one multiple rate


@dataclass(frozen=True)
class Spectrum:
    """By falling real part. A pair stands twice, and its `modes` are the real and the imaginary part."""

    rates: Array
    modes: Array
    turning: Array  # the rates of the rotations, which were left out
    scale: float  # the usual rate: the spread of the leading ones, as far as the kinetics can reach
    scales: Scales
    zero: float

    @property
    def unstable(self) -> int:
        return int(np.sum(self.rates.real > self.zero))

    def excess(self, index: int) -> float:
        """Positive if that mode grows."""
        return float(self.rates[min(index, len(self.rates) - 1)].real - self.zero)

    def noise(self, error: float) -> float:
        """What a relative error in space may do to a rate near zero."""
        return max(error, FINEST) * self.scale


def spectrum(space: Eigenspace, metric: Metric, turns: Array, error: float) -> Spectrum:
    """`turns` are orthonormal rows, which span the changes that rotations make to the state."""
    shift, scale = space.shift, min(space.scales.reach, space.bound or np.inf)
    mixes, cosines, _ = np.linalg.svd(metric.products(space.basis, turns))
    own = shift * (1 - 1 / np.diag(mixes.T @ space.matrix @ mixes)[: len(cosines)])
    turning = np.flatnonzero(cosines > np.where(np.abs(own) < STILL * scale, ALIGNED, SURELY))
    kept = np.delete(mixes, turning, axis=1)
    values, vectors = np.linalg.eig(kept.T @ space.matrix @ kept)
    entries = []
    for value, vector in zip(values.tolist(), vectors.T, strict=True):
        if value.imag < 0 or abs(value) < ZERO:
            continue
        rate = shift * (1 - 1 / complex(value))
        # With this phase the two parts are orthogonal, and the real one is the larger.
        vector = vector * np.exp(-0.5j * np.angle(vector @ vector))
        parts = np.array([vector.real, vector.imag][: 1 + bool(rate.imag)]) @ kept.T @ space.basis
        if rate.imag and _is_double(rate, parts, metric, max(error, FINEST) * scale, shift):
            rate, parts = complex(rate.real), np.array([metric.unit(part) for part in parts])
        if rate.real >= space.cut - 10 * ZERO * shift - (len(turning) and max(error, FINEST) * scale):
            entries.append(([rate, rate.conjugate()][: len(parts)], parts))
    entries.sort(key=lambda entry: -entry[0][0].real)
    rates = np.array([rate for pair, _ in entries for rate in pair], dtype=complex)
    modes = np.vstack([space.basis[:0], *(parts for _, parts in entries)])
    return Spectrum(rates, modes, own[turning], scale, space.scales, ZERO * shift)


def _is_double(rate: complex, parts: Array, metric: Metric, noise: float, shift: float) -> bool:
    """A mesh can split a double real rate into a pair, whose parts are two shapes of one mix of species."""
    if abs(rate.imag) <= 10 * ZERO * shift:
        return True
    if abs(rate.imag) > noise:
        return False
    first, second = (metric.unit(part) for part in parts)
    mixes = [metric.shares(part) for part in (first, second, (first + second) / 2**0.5)]
    return bool(np.ptp(mixes, axis=0).max() < ALIKE)
