"""The primary branches of a Hopf point: one periodic orbit for each type of wave."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bsfem.analysis.forms.branches import Branch
from bsfem.analysis.forms.hopf import HopfForm
from bsfem.analysis.sphere.harmonics import generators, to_amplitudes
from bsfem.analysis.sphere.waves import Wave, wave_types
from bsfem.arrays import Array

ROUNDING = 1e-12
UNDECIDED = 1e-7  # of the largest rate: a growth rate that the cubic terms leave at zero


@dataclass(frozen=True, eq=False)
class Oscillation(Branch):
    """Orbits with  ε + cubic·s² = 0,  whose frequency is that of the linear mode plus  turning·s².

    s is the rms of the first surface species over the sphere and a period.
    """

    type: Wave  # type: ignore[assignment]
    turning: float
    form: HopfForm
    _rates: Array  # of the other modes at s = 1, apart from those of the rotations and the phase

    @property
    def power(self) -> float:
        """d(s²)/dμ."""
        return -self.form.slope.real / self.cubic if self.cubic else math.inf

    @property
    def frequency_slope(self) -> float:
        """dω/dμ along the branch."""
        return self.form.slope.imag + self.turning * self.power

    @property
    def is_decided(self) -> bool:
        """Whether the cubic terms settle its stability. They do not if no mode grows and one is neutral."""
        return bool(abs(self._rates[0].real) > UNDECIDED * np.abs([*self._rates, self.turning]).max())

    def coefficients(self, s: float) -> Array:
        return s * self.type.pattern / math.sqrt(2)

    def state(self, s: float) -> Array:
        """The amplitudes A_-l, ..., A_l at one moment."""
        return to_amplitudes(self.form.l) @ self.coefficients(s)

    def eigenvalues(self, s: float) -> Array:
        """The Floquet exponents by falling real part, apart from the zeros of rotations and of the phase."""
        return s**2 * self._rates

    def is_stable(self, s: float) -> bool:
        return bool(s and self.is_decided and self._rates[0].real < 0)

    def to_dict(self) -> dict[str, Any]:
        return self._facts() | {
            "stable": self.stable if self.is_decided else None,
            "stable_ranges": [{"amplitude": [0.0, math.inf], "description": self.type.description}]
            * self.stable,
            "wave": self.type.kind,
            "power": self.power,
            "frequency_slope": self.frequency_slope,
        }


def oscillations(form: HopfForm) -> list[Oscillation]:
    found = []
    for wave in wave_types(form.l):
        x = wave.pattern
        cubic = complex(x.conj() @ (form.tensor @ x.conj() @ x @ x))
        cubic = complex(cubic.real * (abs(cubic.real) > ROUNDING * abs(cubic)), cubic.imag)
        # In the frame that turns with the orbit, a change v obeys  v' = plain v + mirrored conj(v).
        plain = 2 * form.tensor @ x.conj() @ x - cubic * np.eye(len(x))
        mirrored = np.einsum("mijk,i,j->mk", form.tensor, x, x)
        total, gap = plain + mirrored, plain - mirrored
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
