"""The centre-manifold reduction: from a critical mode to its normal form, and back to fields."""

from functools import cached_property

import numpy as np

from bsfem.analysis.forms.steady import NormalForm
from bsfem.analysis.ground.fields import Field
from bsfem.analysis.linear.eigenmode import Eigenmode
from bsfem.analysis.solving import balanced_solve
from bsfem.analysis.sphere.harmonics import real_harmonics, rows_of, sphere_rule
from bsfem.arrays import Array


class Reduction:
    """The expansion z = z* + φ f + Σ_p v_p Π_p(f²) at a steady bifurcation, to third order."""

    def __init__(self, mode: Eigenmode) -> None:
        self.mode, ball, phi = mode, mode.ball, mode.phi
        self.second = ball.kinetics(mode.linear.z, 2) @ phi / 2  # G_2(φ, ·)
        self.quadratic = 0.0 if mode.l % 2 else float(mode.psi @ self.second @ phi)

    def failures(self) -> list[str]:
        """The hypotheses of the cubic normal form that fail."""
        mode, ball = self.mode, self.mode.ball
        failures = [reason] if (reason := mode.degeneracy()) else []
        if not (np.isfinite(self.second).all() and np.isfinite(ball.kinetics(mode.linear.z, 3)).all()):
            failures.append("the kinetics are not three times differentiable at the ground state")
        rates = np.abs(mode.linear.estimates(mode.l))
        scale = np.sort(rates)[1] if len(rates) > 1 else np.abs(mode.linear.jacobian).max()
        for p in range(0, 2 * mode.l + 1, 2):
            if p != mode.l and np.abs(mode.linear.estimates(p)).min(initial=np.inf) < 1e-6 * scale:
                failures.append(
                    f"det B_{p} = 0: degree {p} is critical too, and resonates with degree {mode.l}"
                )
        return failures

    @cached_property
    def corrections(self) -> list[Array]:
        """The v_p, for p = 0, 2, ..., 2l."""
        mode, ball, q = self.mode, self.mode.ball, self.quadratic
        forcing, found = self.second @ mode.phi, []
        for p in range(0, 2 * mode.l + 1, 2):
            matrix, right = mode.linear.matrix(p), forcing * ball.present(p)
            if p == mode.l:
                # The bulk feels the mode's own quadratic drift, and v_l is orthogonal to the adjoint
                # mode in the full inner product; T' and T'' carry the bulk's share of both.
                matrix = np.vstack([matrix, mode.psi @ mode.slope])
                right = np.append(
                    right - q * mode.slope @ mode.phi, -q * mode.psi @ mode.curvature @ mode.phi
                )
            if p == 0 and len(ball.laws):
                matrix = np.vstack([matrix, ball.laws @ ball.transport_slopes(0)[0]])
                right = np.append(right, np.zeros(len(ball.laws)))
            found.append(balanced_solve(matrix, right))
        return found

    def normal_form(self) -> NormalForm:
        mode, phi = self.mode, self.mode.phi
        direct = mode.psi @ (mode.ball.kinetics(mode.linear.z, 3) @ phi @ phi @ phi) / 6
        return NormalForm(
            mode.l,
            self.quadratic,
            np.array([direct + 2 * mode.psi @ self.second @ v for v in self.corrections]),
        )

    def deviation(self, x: Array) -> Field:
        """The departure from the ground state, to second order, for the real coefficients x."""
        mode, ball, l = self.mode, self.mode.ball, self.mode.l
        directions, weights = sphere_rule(4 * l)
        values = real_harmonics(2 * l, directions)
        square = values @ (weights * (x @ values[rows_of(l)]) ** 2)
        field = mode.field(x)
        drift = -self.quadratic * field.parts[0][1]
        for p, v in zip(range(0, 2 * l + 1, 2), self.corrections, strict=True):
            field += Field(
                ball, ((v, ball.interior(p, v, source=drift if p == l else None), square[rows_of(p)]),)
            )
        return field
