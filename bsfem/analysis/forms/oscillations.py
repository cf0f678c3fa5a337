"""The primary branches of a Hopf point: one periodic orbit for each type of wave."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bsfem.analysis.forms.branches import Branch
from bsfem.analysis.forms.hopf import HopfForm
from bsfem.analysis.options import THEORY
from bsfem.arrays import Array
from bsfem.sphere.harmonics import generators, to_amplitudes
from bsfem.sphere.waves import Wave, wave_types


@dataclass(frozen=True, eq=False)
class Oscillation(Branch):
    """Orbits with  ε + cubic·s² = 0,  whose frequency is that of the linear mode plus  turning·s².

    s is the rms of the first surface species over the sphere and a period.
    """

    type: Wave  # type: ignore[assignment]
    turning: float
    form: HopfForm
    _rates: Array  # the Floquet exponents at s = 1, without the zeros of the rotations and the phase

    @property
    def power(self) -> float:
        """The growth of the mean square along the branch, d(s²)/dμ."""
        return -self.form.slope.real / self.cubic if self.cubic else math.inf

    @property
    def frequency_slope(self) -> float:
        """dω/dμ along the branch."""
        return self.form.slope.imag + self.turning * self.power

    @property
    def is_decided(self) -> bool:
        """Whether the cubic terms settle its stability. They do not if no mode grows and one is neutral."""
        return bool(
            abs(self._rates[0].real) > THEORY.neutral_exponent * np.abs([*self._rates, self.turning]).max()
        )

    def coefficients(self, s: float) -> Array:
        """Return the complex coefficients of the real harmonics at the amplitude s."""
        return s * self.type.pattern / math.sqrt(2)

    def state(self, s: float) -> Array:
        """Return the amplitudes A_-l, ..., A_l at one moment."""
        return to_amplitudes(self.form.l) @ self.coefficients(s)

    def eigenvalues(self, s: float) -> Array:
        """Return the Floquet exponents by falling real part, less the zeros of rotations and of the phase."""
        return s**2 * self._rates

    def is_stable(self, s: float) -> bool:
        """Tell whether the cubic terms show the orbit of amplitude s to be stable."""
        return bool(s and self.is_decided and self._rates[0].real < 0)

    def to_dict(self) -> dict[str, Any]:
        """Return the branch as data for JSON. `stable` is None if the cubic terms do not decide it."""
        return self._facts() | {
            "stable": self.stable if self.is_decided else None,
            "stable_ranges": [{"amplitude": [0.0, math.inf], "description": self.type.description}]
            * self.stable,
            "wave": self.type.kind,
            "power": self.power,
            "frequency_slope": self.frequency_slope,
        }


def oscillations(form: HopfForm) -> list[Oscillation]:
    """Return the primary branches of periodic orbits, one for each type of wave."""
    found = []
    for wave in wave_types(form.l):
        x = wave.pattern
        cubic = complex(x.conj() @ (form.tensor @ x.conj() @ x @ x))
        cubic = complex(cubic.real * (abs(cubic.real) > THEORY.cubic_rounding * abs(cubic)), cubic.imag)
        # In the frame that turns with the orbit, a change v obeys  v' = plain v + mirrored conj(v).
        plain = 2 * form.tensor @ x.conj() @ x - cubic * np.eye(len(x))
        mirrored = np.einsum("mijk,i,j->mk", form.tensor, x, x)
        total = plain + mirrored
        gap = plain - mirrored
        jacobian = np.block([[total.real, -gap.imag], [total.imag, gap.real]])
        free = np.vstack([1j * x, generators(form.l) @ x])
        _, values, rows = np.linalg.svd(np.hstack([free.real, free.imag]))
        across = rows[np.count_nonzero(values > 1e-9) :]
        rates = np.linalg.eigvals(across @ jacobian @ across.T) / 2
        unused = np.empty((0, 0))
        found.append(
            Oscillation(
                wave,
                0.0,
                cubic.real / 2,
                (unused, unused),
                cubic.imag / 2,
                form,
                rates[np.argsort(-rates.real)],
            )
        )
    return found
