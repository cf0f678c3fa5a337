"""The O(3) normal form of a steady bifurcation of degree l.

With f = Σ A_m Y_l^m and Π_p the projection on degree p, symmetry leaves only

    df/dt = ε f + q Π_l(f²) + Σ_p w_p Π_l(f Π_p(f²)),      p = 0, 2, ..., 2l.

The model enters through q and the w_p; the monomials' coefficients follow from Gaunt integrals.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np

from bsfem.analysis.forms.writing import latex_terms, text_terms
from bsfem.arrays import Array
from bsfem.errors import unknown
from bsfem.sphere.harmonics import (
    by_degree,
    from_amplitudes,
    legendre,
    real_harmonics,
    rows_of,
    sphere_rule,
    to_amplitudes,
)

type Monomials = dict[tuple[int, ...], float]

# The paper's coefficients, and ours for degree 0, as sums over (equation m, monomial).
_PAPER: dict[int, dict[str, dict[tuple[int, tuple[int, ...]], float]]] = {
    0: {"a": {(0, (0, 0)): 1}, "b": {(0, (0, 0, 0)): 1}},
    1: {"a": {(0, (0, 0, 0)): 1}},
    2: {"a": {(0, (0, 0)): -1 / 2}, "b": {(0, (0, 0, 0)): -1}},
    3: {"a": {(3, (0, 0, 3)): 1 / 18, (0, (0, 0, 0)): -1 / 18}, "b": {(3, (0, 0, 3)): 1}},
    4: {
        "a": {(0, (0, 0)): -1 / 18},
        "b": {(4, (0, 0, 4)): 1 / 160, (0, (0, 0, 0)): -1 / 160},
        "c": {(4, (0, 0, 4)): 1},
    },
}


@dataclass(frozen=True, eq=False)
class NormalForm:
    """`quadratic` is q, and `cubic` holds w_0, w_2, ..., w_2l. Amplitudes are ordered A_-l, ..., A_l."""

    l: int
    quadratic: float
    cubic: Array
    is_fold: bool = False  # Then ε stands alone in the equation, and does not multiply the amplitude.

    def rhs(self, amplitudes: Array, epsilon: float) -> Array:
        """Return dA/dt, for amplitudes with A_-m = (-1)^m conj(A_m), at ε = C11 (μ - μ*)."""
        x = from_amplitudes(np.asarray(amplitudes))
        linear = epsilon * (np.ones(1) if self.is_fold else np.asarray(amplitudes))
        return linear + to_amplitudes(self.l) @ sum(self.real_terms(x))

    def real_terms(self, x: Array) -> tuple[Array, Array]:
        """Return the quadratic and cubic terms in the real basis."""
        values, weights = _on_sphere(self.l)
        own = values[rows_of(self.l)]
        f = x @ own
        square = values @ (weights * f * f)
        return self.quadratic * square[rows_of(self.l)], own @ (
            weights * f * ((self._weights * square) @ values)
        )

    def real_jacobians(self, x: Array) -> tuple[Array, Array]:
        """Return the Jacobians of those two terms. They are symmetric: the normal form is a gradient."""
        values, weights = _on_sphere(self.l)
        own = values[rows_of(self.l)]
        times_f = (values * weights * (x @ own)) @ own.T
        correction = (self._weights * (times_f @ x)) @ values
        cubic = (own * weights * correction) @ own.T + 2 * times_f.T @ (self._weights[:, None] * times_f)
        return 2 * self.quadratic * times_f[rows_of(self.l)], cubic

    @cached_property
    def _weights(self) -> Array:
        return by_degree(self.cubic)

    def monomials(self, m: int) -> Monomials:
        """Return the nonlinear terms of dA_m/dt: the coefficient of each product, by its sorted indices."""
        l = self.l
        gaunt = _gaunt(self.l)
        terms: Monomials = defaultdict(float)
        for third in range(-l, l + 1):
            firsts = np.arange(max(-l, m - third - l), min(l, m - third + l) + 1)
            # ∫ P_l^third P_p^(m - third) P_l^m is a Gaunt integral too, as P^-q = (-1)^q P^q.
            outer = (-1) ** third * self.cubic * gaunt[:, l + m, l - third]
            values = outer @ gaunt[:, l + firsts, l + m - third - firsts]
            for first, value in zip(firsts.tolist(), values.tolist(), strict=True):
                terms[tuple(sorted((first, m - third - first, third)))] += value
            if l % 2 == 0 and abs(m - third) <= l:
                terms[tuple(sorted((third, m - third)))] += (
                    self.quadratic * gaunt[l // 2, l + third, l + m - third]
                )
        noise = {2: 1e-13 * abs(self.quadratic), 3: 1e-13 * np.abs(self.cubic).max()}
        return {
            k: float(terms[k])
            for k in sorted(terms, key=lambda k: (len(k), k))
            if abs(terms[k]) > noise[len(k)]
        }

    @property
    def coefficients(self) -> dict[str, float]:
        """The paper's a, b and c, which it defines for the degrees 1 to 4. Degree 0 has a A² + b A³."""
        return {
            name: sum(factor * self.monomials(m).get(key, 0.0) for (m, key), factor in parts.items())
            for name, parts in _PAPER.get(self.l, {}).items()
        }

    def with_coefficients(self, **values: float) -> Self:
        """Return the normal form with other values for some of a, b and c, such as a publication's."""
        current = self.coefficients
        for name in values.keys() - current.keys():
            raise unknown(f"coefficient for degree {self.l}:", name, current)
        units = [replace(self, quadratic=unit[0], cubic=unit[1:]).coefficients for unit in np.eye(self.l + 2)]
        matrix = np.array([[unit[name] for unit in units] for name in current])
        change = np.linalg.lstsq(
            matrix, [values.get(name, value) - value for name, value in current.items()]
        )[0]
        return replace(self, quadratic=self.quadratic + change[0], cubic=self.cubic + change[1:])

    def text(self) -> list[str]:
        """Return the equations for m >= 0; the others are their conjugates."""
        linear = "eps" if self.is_fold else "eps*A[{}]"
        return [f"dA[{m}]/dt = {linear.format(m)}{text_terms(self.monomials(m))}" for m in range(self.l + 1)]

    def latex(self) -> list[str]:
        """Return the equations for m >= 0 in LaTeX."""
        linear = r"\varepsilon" if self.is_fold else r"\varepsilon A_{{{}}}"
        return [
            rf"\dot A_{{{m}}} = {linear.format(m)}{latex_terms(self.monomials(m))}" for m in range(self.l + 1)
        ]

    def to_dict(self) -> dict[str, Any]:
        """Return the normal form as data for JSON."""
        return {
            "quadratic": self.quadratic,
            "cubic": self.cubic.tolist(),
            "text": self.text(),
            "latex": self.latex(),
            "monomials": [
                {"m": m, "indices": list(key), "coefficient": value}
                for m in range(self.l + 1)
                for key, value in self.monomials(m).items()
            ],
        }


@cache
def _on_sphere(l: int) -> tuple[Array, Array]:
    """Return the real harmonics to degree 2l, and the weights, of a rule that is exact for cubic terms."""
    directions, weights = sphere_rule(4 * l)
    return real_harmonics(2 * l, directions), weights


@cache
def _gaunt(l: int) -> Array:
    """Return the Gaunt integrals ∫ P_l^i P_l^j P_p^(i+j) dx, at [p/2, l + i, l + j]."""
    x, weights = np.polynomial.legendre.leggauss(2 * l + 1)
    table = legendre(2 * l, x)
    pairs = table[l][:, None] * table[l] * weights
    sums = np.add.outer(*[np.arange(2 * l + 1)] * 2)
    return np.array(
        [np.vecdot(pairs, np.pad(table[p], ((2 * l - p,) * 2, (0, 0)))[sums]) for p in range(0, 2 * l + 1, 2)]
    )
