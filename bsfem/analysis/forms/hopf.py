"""The O(3) normal form of a Hopf bifurcation of degree l.

The state departs from the ground state by 2 Re(φ f), where f = Σ A_m Y_l^m has 2l + 1 complex amplitudes.
Rotations and shifts of the phase leave only

    df/dt = (ε + i(ω + k ε)) f + Σ_p a_p Π_l(f Π_p(|f|²)) + b_p Π_l(f̄ Π_p(f²)),      p = 0, 2, ..., 2l.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np

from bsfem.analysis.forms.writing import latex_terms, powers_of_ten, signed, text_terms
from bsfem.arrays import Array
from bsfem.errors import unknown
from bsfem.sphere.harmonics import by_degree, to_amplitudes, triple


@dataclass(frozen=True, eq=False)
class HopfForm:
    """`slope` is dλ/dμ, `by_mean` holds the a_p and `by_double` the b_p. Amplitudes run A_-l, ..., A_l."""

    l: int
    frequency: float
    slope: complex
    by_mean: Array
    by_double: Array

    @property
    def detuning(self) -> float:
        """k: how the linear frequency changes with ε."""
        return self.slope.imag / self.slope.real

    def rhs(self, amplitudes: Array, epsilon: float) -> Array:
        """Return dA/dt at ε = C11 (μ - μ*)."""
        a = np.asarray(amplitudes, dtype=complex)
        return (
            complex(epsilon, self.frequency + self.detuning * epsilon) * a
            + self._in_amplitudes @ a.conj() @ a @ a
        )

    @cached_property
    def tensor(self) -> Array:
        """The cubic terms in the real harmonics: of x_i x_j conj(x_k) in equation m, at [m, i, j, k]."""
        w = triple(self.l)
        mean, double = (
            np.tensordot(by_degree(c)[:, None, None] * w, w, (0, 0)) for c in (self.by_mean, self.by_double)
        )
        return (mean + mean.swapaxes(1, 2)) / 2 + double.transpose(0, 2, 3, 1)

    @cached_property
    def _in_amplitudes(self) -> Array:
        """The cubic `tensor` in the basis of the amplitudes A."""
        there = to_amplitudes(self.l)
        back = there.conj().T / 2
        return np.einsum("am,mijk,ib,jc,kd->abcd", there, self.tensor, back, back, back.conj(), optimize=True)

    def monomials(self, m: int) -> dict[tuple[int, ...], complex]:
        """Return the coefficient of A_i A_j conj(A_k) in dA_m/dt, by (i, j, k) with i <= j."""
        l = self.l
        terms = {}
        for i, j in combinations_with_replacement(range(-l, l + 1), 2):
            if abs(k := i + j - m) <= l:
                terms[i, j, k] = complex(self._in_amplitudes[l + m, l + i, l + j, l + k]) * (1 + (i != j))
        noise = 1e-13 * np.abs(self._in_amplitudes).max()
        return {key: value for key, value in terms.items() if abs(value) > noise}

    @property
    def coefficients(self) -> dict[str, float]:
        """The real and imaginary parts of the coefficient of A_0² conj(A_0) in dA_0/dt."""
        value = self.monomials(0).get((0, 0, 0), 0j)
        return {"real": value.real, "imag": value.imag}

    def with_coefficients(self, **values: float) -> Self:
        """Return a copy with the cubic terms' real or imaginary parts scaled to these `coefficients`."""
        current = self.coefficients
        for name in values.keys() - current.keys():
            raise unknown("coefficient of a Hopf point:", name, current)
        real, imag = (
            values[name] / value if name in values and value else 1.0 for name, value in current.items()
        )
        by_mean, by_double = (real * c.real + 1j * imag * c.imag for c in (self.by_mean, self.by_double))
        return replace(self, by_mean=by_mean, by_double=by_double)

    def text(self) -> list[str]:
        """Return the amplitude equations as text, one for each m."""
        linear = f"(eps + ({self.frequency:.7g}{signed(self.detuning)}*eps)i)"
        orders = range(-self.l, self.l + 1)
        return [f"dA[{m}]/dt = {linear}*A[{m}]{text_terms(self.monomials(m), True)}" for m in orders]

    def latex(self) -> list[str]:
        """Return the amplitude equations in LaTeX, one for each m."""
        linear = powers_of_ten(
            rf"(\varepsilon + ({self.frequency:.7g}{signed(self.detuning)} \, \varepsilon) i)"
        )
        orders = range(-self.l, self.l + 1)
        return [rf"\dot A_{{{m}}} = {linear} A_{{{m}}}{latex_terms(self.monomials(m), True)}" for m in orders]

    def to_dict(self) -> dict[str, Any]:
        """Return the normal form as data for JSON. A complex number becomes a pair."""
        return {
            "frequency": self.frequency,
            "detuning": self.detuning,
            **{
                key: [[c.real, c.imag] for c in getattr(self, key).tolist()]
                for key in ("by_mean", "by_double")
            },
            "text": self.text(),
            "latex": self.latex(),
            "monomials": [
                {"m": m, "indices": list(key), "coefficient": [value.real, value.imag]}
                for m in range(-self.l, self.l + 1)
                for key, value in self.monomials(m).items()
            ],
        }
