"""Branches of equilibria of a normal form, one for each isotropy type whose fixed space is a line."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from bsfem.analysis.forms.steady import NormalForm
from bsfem.arrays import Array
from bsfem.sphere.harmonics import generators, to_amplitudes
from bsfem.sphere.naming import describe
from bsfem.sphere.symmetry import Symmetry, symmetries


@dataclass(frozen=True, eq=False)
class Branch:
    """The equilibria s × pattern, where  ε + quadratic·s + cubic·s² = 0.

    The pattern has unit rms, so |s| is the rms of the degree-l part of the first surface species.
    """

    type: Symmetry
    quadratic: float
    cubic: float
    _jacobians: tuple[Array, Array]  # of the two terms, normal to the pattern and to its rotations

    @property
    def symmetry(self) -> str:
        """The name of the isotropy type."""
        return self.type.name

    @property
    def direction(self) -> str:
        """The criticality: transcritical, supercritical, subcritical, or vertical if both terms vanish."""
        if self.quadratic:
            return "transcritical"
        return "supercritical" if self.cubic < 0 else "subcritical" if self.cubic > 0 else "vertical"

    @property
    def fold(self) -> tuple[float, float] | None:
        """The ε and s of the branch's fold (saddle-node), or None if it has none."""
        if not (self.quadratic and self.cubic):
            return None
        return self.quadratic**2 / (4 * self.cubic), -self.quadratic / (2 * self.cubic)

    def epsilon(self, s: Any) -> Any:
        """Return the ε at which the branch has the amplitude s."""
        return -s * (self.quadratic + self.cubic * s)

    def amplitudes(self, epsilon: float) -> list[float]:
        """Return the values of s at ε, the largest in size first."""
        roots = np.roots([self.cubic, self.quadratic, epsilon])
        return sorted(
            (float(s.real) for s in roots if s.imag == 0 and s), key=lambda s: (-round(abs(s), 12), -s)
        )

    def coefficients(self, s: float) -> Array:
        """Return the coefficients of the real harmonics at the amplitude s."""
        return s * self.type.pattern

    def state(self, s: float) -> Array:
        """Return the amplitudes A_-l, ..., A_l."""
        return to_amplitudes(len(self.type.pattern) // 2) @ self.coefficients(s)

    def eigenvalues(self, s: float) -> Array:
        """Return the normal form's eigenvalues at s, largest first, without the zeros of rotations."""
        first, second = self._jacobians
        across = np.linalg.eigvalsh(self.epsilon(s) * np.eye(len(first)) + s * first + s**2 * second)
        return np.sort(np.append(across, s * self.quadratic + 2 * self.cubic * s**2))[::-1]

    def is_stable(self, s: float) -> bool:
        """Tell whether the equilibrium of amplitude s is orbitally stable."""
        return bool(self.eigenvalues(s)[0] < -1e-11 * (abs(s * self.quadratic) + abs(self.cubic) * s**2))

    @cached_property
    def stable_ranges(self) -> list[tuple[float, float]]:
        """The intervals of s on which the equilibrium is stable. They end where an eigenvalue is zero."""
        first, second = self._jacobians
        identity = np.eye(len(first))
        ends = [0.0, *(self.fold or ())[1:]]
        if self.quadratic:
            ratios = np.linalg.eigvals(
                np.linalg.pinv(first - self.quadratic * identity) @ (self.cubic * identity - second)
            )
            ends += [1 / r.real for r in ratios if abs(r) > 1e-9 * abs(self.cubic / self.quadratic)]
        ends = sorted({float(f"{end:.9g}") for end in ends})
        margin = max(map(abs, ends)) or 1.0
        ranges: list[tuple[float, float]] = []
        for low, high in pairwise([-math.inf, *ends, math.inf]):
            if self.is_stable((max(low, -3 * margin) + min(high, 3 * margin)) / 2):
                ranges.append((ranges.pop()[0] if ranges and ranges[-1][1] == low != 0 else low, high))
        return ranges

    @property
    def stable(self) -> bool:
        """Whether it holds a stable pattern just past onset.

        For an even degree that pattern lies beyond the fold, and keeps a finite amplitude at onset.
        """
        return bool(self.stable_amplitudes(1e-3 * abs(self.fold[0]) if self.fold else 1e-6))

    def stable_amplitudes(self, epsilon: float) -> list[float]:
        """Return the stable s at ε, largest first; on a transcritical branch of degree 0, smallest first."""
        found = [s for s in self.amplitudes(epsilon) if self.is_stable(s)]
        return found[::-1] if len(self.type.pattern) == 1 and self.quadratic else found

    def to_dict(self) -> dict[str, Any]:
        """Return the branch as data for JSON."""
        l = len(self.type.pattern) // 2
        ranges = [
            {"amplitude": [low, high], "description": describe(self.type, l, low + high)}
            for low, high in self.stable_ranges
        ]
        return self._facts() | {"stable_ranges": ranges}

    def _facts(self) -> dict[str, Any]:
        return {
            "symmetry": self.symmetry,
            "stable": self.stable,
            "group": self.type.group,
            "description": self.type.description,
            "direction": self.direction,
            "quadratic": self.quadratic,
            "cubic": self.cubic,
            "fold": dict(zip(("epsilon", "amplitude"), self.fold, strict=True)) if self.fold else None,
        }


def branches(form: NormalForm) -> list[Branch]:
    """Return the primary branches of a normal form, which the equivariant branching lemma gives."""
    found = []
    for symmetry in () if form.is_fold else symmetries(form.l):
        pattern = symmetry.pattern
        _, values, rows = np.linalg.svd(np.vstack([pattern, generators(form.l) @ pattern]))
        across = rows[np.count_nonzero(values > 1e-9) :]
        first, second = (across @ jacobian @ across.T for jacobian in form.real_jacobians(pattern))
        quadratic, cubic = (float(pattern @ term) for term in form.real_terms(pattern))
        found.append(Branch(symmetry, quadratic, cubic, (first, second)))
    return found
