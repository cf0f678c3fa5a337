"""The centre-manifold reduction: from a critical mode to its normal form, and back to fields."""

from abc import ABC, abstractmethod
from functools import cached_property, partial
from itertools import product

import numpy as np

from bsfem.analysis.forms.hopf import HopfForm
from bsfem.analysis.forms.steady import NormalForm
from bsfem.analysis.ground.fields import Field
from bsfem.analysis.linear.eigenmode import Eigenmode
from bsfem.arrays import Array
from bsfem.nonlinear.dense_newton import balanced_solve
from bsfem.sphere.harmonics import rows_of, triple


class Reduction(ABC):
    """The expansion of a state about a critical mode, to third order."""

    harmonics: tuple[int, ...]  # the multiples of the mode's frequency that its square holds

    def __init__(self, mode: Eigenmode) -> None:
        self.mode = mode
        self.linear = mode.linear
        self.l = mode.l
        self.degrees = range(0, 2 * mode.l + 1, 2)
        self.own = (mode.l, mode.phi)

    def failures(self) -> list[str]:
        """List the hypotheses of the cubic normal form that fail: a simple root, smoothness, no resonance."""
        mode = self.mode
        linear = self.linear
        own = self.own
        failures = [reason] if (reason := mode.degeneracy()) else []
        if not np.isfinite(linear.term(0, own, own) + linear.term(self.l, own, own, own)).all():
            failures.append("the kinetics are not three times differentiable at the ground state")
        gaps = np.sort(np.abs(linear.estimates(self.l) - mode.growth))
        scale = gaps[1] if len(gaps) > 1 else linear.rate
        for p, k in product(self.degrees, self.harmonics):
            is_near = np.abs(linear.estimates(p) - k * mode.growth).min(initial=np.inf) < 1e-6 * scale
            if is_near and (p != self.l or mode.growth):
                cause = (
                    f"degree {p} has twice the frequency"
                    if k
                    else f"det B_{p} = 0: degree {p} is critical too"
                )
                failures.append(f"{cause}, and resonates with degree {self.l}")
        return failures

    @abstractmethod
    def deviation(self, x: Array) -> Field:
        """Return the departure from the ground state, to second order, for harmonic coefficients x."""

    def _response(self, p: int, growth: complex, forcing: Array, drift: float = 0.0) -> Array:
        """Solve the homological equation T_p(λ) v = forcing, for a v with none of any conserved total.

        In the critical degree, the mode's own quadratic `drift` is taken off, and v is orthogonal to the
        adjoint mode in the full inner product. T' and T'' carry the bulk's share of both.
        """
        mode = self.mode
        linear = self.linear
        is_critical = p == self.l and growth == mode.growth
        has_totals = p == 0 and not growth
        if not (is_critical or has_totals):
            return balanced_solve(linear.matrix(p, growth), forcing)
        slope, curvature = linear.derivatives(p, 0.0, 2)
        moving = drift * is_critical * mode.phi
        rows = [linear.matrix(p)]
        right = [forcing - slope @ moving]
        if is_critical:
            rows = [*rows, mode.psi @ mode.slope]
            right = [*right, -mode.psi @ mode.curvature @ moving]
        if has_totals:
            rows = [*rows, linear.laws @ slope]
            right = [*right, -linear.laws @ curvature @ moving]
        return balanced_solve(np.vstack(rows), np.hstack(right).real)

    def _parts(
        self, vectors: list[Array], square: Array, growth: complex, source: Array | None = None
    ) -> Field:
        """Return the field Σ_p v_p Π_p(square). The bulk of the part of degree l is driven by `source`."""
        parts = (
            (v, self.linear.interior(p, v, growth, source if p == self.l else None), square[rows_of(p)])
            for p, v in zip(self.degrees, vectors, strict=True)
        )
        return Field(self.mode.ball, tuple(parts))


class SteadyReduction(Reduction):
    """z = z* + φ f + Σ_p v_p Π_p(f²)."""

    harmonics = (0,)

    @cached_property
    def quadratic(self) -> float:
        """The quadratic coefficient q = ψ·G2(φ, φ), which is zero for odd l."""
        return 0.0 if self.l % 2 else float(self.mode.psi @ self.linear.term(self.l, self.own, self.own))

    @cached_property
    def corrections(self) -> list[Array]:
        """The v_p, for p = 0, 2, ..., 2l."""
        forcings = (self.linear.term(p, self.own, self.own) for p in self.degrees)
        return [
            self._response(p, 0.0, g, self.quadratic) for p, g in zip(self.degrees, forcings, strict=True)
        ]

    def normal_form(self, is_fold: bool = False) -> NormalForm:
        """Return the cubic normal form."""
        term = partial(self.linear.term, self.l)
        own = self.own
        direct = term(own, own, own)
        cubic = [direct + 2 * term(own, part) for part in zip(self.degrees, self.corrections, strict=True)]
        return NormalForm(self.l, self.quadratic, cubic @ self.mode.psi, is_fold)

    def deviation(self, x: Array) -> Field:
        field = self.mode.field(x)
        return field + self._parts(
            self.corrections, triple(self.l) @ x @ x, 0.0, -self.quadratic * field.parts[0][1]
        )


class HopfReduction(Reduction):
    """z = z* + 2 Re(φ f + Σ_p w_p Π_p(f²)) + Σ_p v_p Π_p(|f|²), where f turns with the frequency ω."""

    harmonics = (0, 2)

    @cached_property
    def corrections(self) -> tuple[list[Array], list[Array]]:
        """The v_p and the w_p, for p = 0, 2, ..., 2l."""
        term = self.linear.term
        own = self.own
        other = (self.l, self.mode.phi.conj())
        return (
            [self._response(p, 0.0, 2 * term(p, own, other).real) for p in self.degrees],
            [self._response(p, 2 * self.mode.growth, term(p, own, own)) for p in self.degrees],
        )

    def normal_form(self, slope: complex) -> HopfForm:
        """Return the cubic normal form. `slope` is dλ/dμ."""
        term = partial(self.linear.term, self.l)
        own = self.own
        other = (self.l, self.mode.phi.conj())
        means, doubles = (zip(self.degrees, vectors, strict=True) for vectors in self.corrections)
        direct = 3 * term(own, own, other)
        by_mean = [direct + 2 * term(own, part) for part in means] @ self.mode.psi
        by_double = [2 * term(other, part) for part in doubles] @ self.mode.psi
        return HopfForm(self.l, self.mode.growth.imag, slope, by_mean, by_double)

    def deviation(self, x: Array) -> Field:
        means, doubles = self.corrections
        products = triple(self.l) @ x
        steady = self._parts(means, products @ x.conj(), 0.0)
        return self.mode.field(2 * x) + steady + self._parts(doubles, 2 * products @ x, 2 * self.mode.growth)


def reduction(mode: Eigenmode) -> Reduction:
    """Return the Hopf reduction for a mode that oscillates, and otherwise the steady one."""
    return HopfReduction(mode) if mode.growth else SteadyReduction(mode)
