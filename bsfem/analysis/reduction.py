"""The centre-manifold reduction: from a critical mode to its normal form, and back to fields."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bsfem.analysis import radial
from bsfem.analysis.ball import Ball
from bsfem.analysis.dispersion import Linearisation
from bsfem.analysis.harmonics import real_harmonics, rows_of, sphere_rule
from bsfem.analysis.normal_form import NormalForm
from bsfem.analysis.solving import balanced_solve
from bsfem.arrays import Array


@dataclass(frozen=True)
class Field:
    """A sum of parts, each a vector of species times a radial profile and harmonics of one degree."""

    ball: Ball
    parts: tuple[tuple[Array, Array, Array], ...]  # surface values z, radial coefficients, harmonic ones

    @property
    def degree(self) -> int:
        return max(len(x) // 2 for _, _, x in self.parts)

    def __add__(self, other: "Field") -> "Field":
        return Field(self.ball, self.parts + other.parts)

    def __call__(self, name: str, points: Array) -> Array:
        """One species at the points (rows). A surface species is read in their directions."""
        i, points = self.ball.model.names.index(name), np.asarray(points, dtype=float)
        radii = np.minimum(np.linalg.norm(points, axis=1) / self.ball.radius, 1)
        harmonics = real_harmonics(self.degree, points)
        total = np.zeros(len(points))
        for z, inside, x in self.parts:
            l = len(x) // 2
            size = radial.profile(l, inside[i : i + 1], radii)[0] if i < self.ball.b else z[i]
            total += np.real(size * (x @ harmonics[rows_of(l)]))
        return total


def ground_field(ball: Ball, z: Array) -> Field:
    return Field(ball, ((z, ball.interior(0, z, source=ball.source[:, None]), np.ones(1)),))


class Eigenmode:
    """A root of degree l with its vector φ and adjoint vector ψ, scaled so that ψ·T'φ = 1.

    ψ·T'φ is the bulk-surface inner product of the two modes, per unit of area. The first surface
    component of φ is 1, unless it vanishes.
    """

    def __init__(self, linear: Linearisation, l: int, growth: complex = 0.0) -> None:
        self.linear, self.ball, self.l = linear, linear.ball, l
        self.growth = growth = growth if growth.imag else growth.real
        self.matrix = linear.matrix(l, growth)
        self.slope, self.curvature = self.ball.transport_slopes(l, growth)
        matrix = self.matrix
        if l == 0 and len(self.ball.laws) and abs(growth) < 1e-7 * np.abs(linear.jacobian).max():
            # The totals' own zero roots are deflated: the mode must carry none of any total.
            laws = self.ball.laws
            matrix = matrix + np.abs(linear.jacobian).max() * np.linalg.pinv(laws) @ laws @ self.slope
        rows = np.maximum((np.abs(matrix + linear.jacobian) + np.abs(linear.jacobian)).max(axis=1), 1e-300)
        left, self._singular_values, right = np.linalg.svd(matrix / rows[:, None])
        phi, psi = right[-1].conj(), left[:, -1].conj() / rows
        order = np.roll(np.arange(self.ball.n), -self.ball.b)
        self.species = int(order[np.argmax(np.abs(phi[order]) > 1e-8 * np.abs(phi).max())])
        self.phi = phi / phi[self.species]
        product = psi @ self.slope @ self.phi
        self._alignment = abs(product) / (np.abs(psi) @ np.abs(self.slope) @ np.abs(self.phi) + 1e-300)
        self.psi = psi / (product or np.nan)

    def degeneracy(self) -> str | None:
        """The hypothesis on the critical root that fails, if one does."""
        if self.ball.n > 1 and self._singular_values[-2] < 1e-9:
            return f"the kernel of B_{self.l} has more than one dimension"
        if self._alignment < 1e-7:
            return f"the critical root is not simple: the kernel and the image of B_{self.l} intersect"
        return None

    def field(self, x: Array, adjoint: bool = False) -> Field:
        """The mode with the real harmonic coefficients x."""
        z = self.psi if adjoint else self.phi
        return Field(self.ball, ((z, self.ball.interior(self.l, z, self.growth, adjoint=adjoint), x),))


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
