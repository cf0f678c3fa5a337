"""The leading growth rates of a steady state with their modes, less those of rotations. Collective."""

from dataclasses import dataclass

import numpy as np

from bsfem.arrays import Array
from bsfem.core.inner_product import InnerProduct
from bsfem.eigen.options import EIGEN
from bsfem.eigen.shift_invert import Eigenspace, Scales


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues by falling real part. A pair stands twice, with its mode's real and imaginary parts."""

    rates: Array
    modes: Array
    turning: Array  # the rates of the rotations, which were left out
    scale: float  # the usual rate: the spread of the leading ones, as far as the kinetics can reach
    scales: Scales
    zero: float

    @property
    def unstable(self) -> int:
        """The number of modes that grow."""
        return int(np.sum(self.rates.real > self.zero))

    def excess(self, index: int) -> float:
        """Return by how much a mode's growth rate exceeds what counts as zero."""
        return float(self.rates[min(index, len(self.rates) - 1)].real - self.zero)

    def rate_error(self, error: float) -> float:
        """Return what a relative error in space may do to a rate near zero."""
        return max(error, EIGEN.least_error) * self.scale


def spectrum(space: Eigenspace, inner: InnerProduct, turns: Array, error: float) -> Spectrum:
    """Diagonalise an eigenspace, less the modes of rotations, which the orthonormal `turns` span."""
    shift = space.shift
    scale = min(space.scales.reach, space.bound or np.inf)
    mixes, cosines, _ = np.linalg.svd(inner.products(space.basis, turns))
    own = shift * (1 - 1 / np.diag(mixes.T @ space.matrix @ mixes)[: len(cosines)])
    turning = np.flatnonzero(
        cosines
        > np.where(np.abs(own) < EIGEN.slow_rate * scale, EIGEN.slow_rotation_cosine, EIGEN.rotation_cosine)
    )
    kept = np.delete(mixes, turning, axis=1)
    values, vectors = np.linalg.eig(kept.T @ space.matrix @ kept)
    entries = []
    for value, vector in zip(values.tolist(), vectors.T, strict=True):
        if value.imag < 0 or abs(value) < EIGEN.zero:
            continue
        rate = shift * (1 - 1 / complex(value))
        # With this phase the two parts are orthogonal, and the real one is the larger.
        vector = vector * np.exp(-0.5j * np.angle(vector @ vector))
        parts = np.array([vector.real, vector.imag][: 1 + bool(rate.imag)]) @ kept.T @ space.basis
        if rate.imag and _is_double(rate, parts, inner, max(error, EIGEN.least_error) * scale, shift):
            rate = complex(rate.real)
            parts = np.array([inner.unit(part) for part in parts])
        if rate.real >= space.cut - 10 * EIGEN.zero * shift - (
            len(turning) and max(error, EIGEN.least_error) * scale
        ):
            entries.append(([rate, rate.conjugate()][: len(parts)], parts))
    entries.sort(key=lambda entry: -entry[0][0].real)
    rates = np.array([rate for pair, _ in entries for rate in pair], dtype=complex)
    modes = np.vstack([space.basis[:0], *(parts for _, parts in entries)])
    return Spectrum(rates, modes, own[turning], scale, space.scales, EIGEN.zero * shift)


def _is_double(rate: complex, parts: Array, inner: InnerProduct, noise: float, shift: float) -> bool:
    """A mesh can split a double real rate into a pair, whose parts are two shapes of one mix of species."""
    if abs(rate.imag) <= 10 * EIGEN.zero * shift:
        return True
    if abs(rate.imag) > noise:
        return False
    first, second = (inner.unit(part) for part in parts)
    mixes = [inner.shares(part) for part in (first, second, (first + second) / 2**0.5)]
    return bool(np.ptp(mixes, axis=0).max() < EIGEN.same_shares)
