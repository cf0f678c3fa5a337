"""Bifurcation points of one degree in one parameter."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bsfem import limits
from bsfem.analysis.dispersion import check_degree
from bsfem.analysis.forms.branches import Branch, branches
from bsfem.analysis.forms.reduction import Reduction
from bsfem.analysis.forms.steady import NormalForm
from bsfem.analysis.ground.fields import Field, ground_field
from bsfem.analysis.ground.problem import GroundProblem
from bsfem.analysis.linear.crossings import Crossing, crossings
from bsfem.analysis.linear.eigenmode import Eigenmode
from bsfem.analysis.linear.family import Family
from bsfem.analysis.linear.linearisation import Linearisation
from bsfem.analysis.solving import balanced_solve, differences, tangent, trace
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.case.loading import CaseLike, load
from bsfem.errors import ComputationError, InputError, log

NEARLY_CRITICAL = 0.02  # a decay rate below this share of C11 × value is slow enough to matter


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """A root of degree `l` crosses the imaginary axis at `parameter` = `value`.

    `C11` is the derivative of its real part with respect to the parameter; at a fold there is none.
    `normal_form` is None at a Hopf point, at degree 0, and when `failed_hypotheses` is not empty.
    """

    l: int
    parameter: str
    value: float
    kind: str
    C11: float | None
    frequency: float
    ground: dict[str, float]
    normal_form: NormalForm | None
    failed_hypotheses: list[str]
    warnings: list[str]
    _problem: GroundProblem = field(repr=False)
    _mode: Eigenmode = field(repr=False)

    @cached_property
    def branches(self) -> list[Branch]:
        return branches(self.normal_form) if self.normal_form else []

    @property
    def species(self) -> str:
        """The species whose component of the critical vector is 1, and whose amplitude the A_m are."""
        return self._mode.ball.model.names[self._mode.species]

    def epsilon(self, value: float) -> float:
        return (self.C11 or 0.0) * (value - self.value)

    def linearisation(self, value: float) -> Linearisation:
        """The equations linearised about this point's ground state, followed to another parameter value."""
        z, index = self._mode.linear.z, self._problem.ball.parameter(self.parameter)
        for step in np.linspace(self.value, value, 5)[1:]:
            problem = self._problem.at([index], [step])
            if (found := problem.near(z)) is None:
                raise ComputationError(f"the ground state does not reach {self.parameter} = {value:g}.")
            z = found
        return Linearisation(problem.ball, z)

    def fields(self, branch: Branch, value: float, amplitude: float | None = None) -> Field:
        """The predicted state on a branch, as a function of a species' name and points.

        It can be the `initial` of a run. The amplitude defaults to the branch's, a stable one if possible.
        """
        if amplitude is None:
            options = branch.stable_amplitudes(self.epsilon(value)) or branch.amplitudes(self.epsilon(value))
            if not options:
                raise InputError(
                    f"the branch {branch.symmetry} does not exist at {self.parameter} = {value:g}."
                )
            amplitude = options[0]
        linear = self.linearisation(value)
        return ground_field(linear.ball, linear.z) + Reduction(self._mode).deviation(
            amplitude * branch.type.pattern
        )

    def to_dict(self) -> dict[str, Any]:
        data = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        data["species"] = self.species
        data["branches"] = [branch.to_dict() for branch in self.branches]
        if form := self.normal_form:
            data |= form.coefficients
            data["normal_form"] = {
                "quadratic": form.quadratic,
                "cubic": form.cubic.tolist(),
                "text": form.text(),
                "latex": form.latex(),
                "monomials": [
                    {"m": m, "indices": list(key), "coefficient": value}
                    for m in range(self.l + 1)
                    for key, value in form.monomials(m).items()
                ],
            }
        return data


def onset(case: CaseLike, degree: int, vary: str, between: Sequence[float]) -> list[Bifurcation]:
    """All steady and Hopf points of a degree as the parameter `vary` crosses a range, by rising value.

    It follows the branch of the ground state that the case picks, round any folds.
    """
    points = located(load(case), degree, vary, between)
    for point in points:
        for message in (*point.warnings, *(f"no normal form, because {c}" for c in point.failed_hypotheses)):
            log.warning(f"at {point.parameter} = {point.value:.7g}: {message}.")
    return points


def located(case: Case, degree: int, vary: str, between: Sequence[float]) -> list[Bifurcation]:
    """As `onset`, but the points keep their warnings to themselves."""
    check_degree(degree, limits.HARMONIC_DEGREE)
    family = Family(case, {vary: between})
    path = trace(family.residual, family.start, free=1, longest=1 / 40)
    for end in (path[0], path[-1]) if path[0] is not path[-1] or len(path) == 1 else ():
        if 1e-3 < end[-1] < 1 - 1e-3:
            log.warning(
                f"the ground state could not be followed past {vary} = {family.parameters(end)[0]:.6g}."
            )
    found = crossings(degree, path, family.residual, family.linearisation)
    return sorted((_describe(family, degree, crossing) for crossing in found), key=lambda point: point.value)


def _describe(family: Family, l: int, crossing: Crossing) -> Bifurcation:
    problem, z = family.split(crossing.x)
    value = float(family.parameters(crossing.x)[0])
    mode = Eigenmode(Linearisation(problem.ball, z), l, 1j * crossing.frequency)
    form, failures, slope = None, [], None
    if (
        l == 0
        and not crossing.frequency
        and abs(tangent(differences(family.residual, crossing.x))[-1]) < 1e-4
    ):
        kind = "fold"
    else:
        width = float(np.ptp(family.ranges[0].ends))
        slope = _sensitivity(problem, mode, family.indices[0], 1e-3 * max(abs(value), 1e-6 * width))
        kind = "hopf" if crossing.frequency else "pitchfork" if l % 2 else "transcritical"
    if kind in ("pitchfork", "transcritical") and l > 0:
        reduction = Reduction(mode)
        failures = reduction.failures()
        if not abs(slope or 0) * max(abs(value), width) > 1e-8 * np.abs(mode.linear.jacobian).max():
            failures.append("C11 = 0: the root does not cross the axis transversally")
        if l > limits.NORMAL_FORM_DEGREE:
            failures.append(f"the degree is past the limit of {limits.NORMAL_FORM_DEGREE} for normal forms")
        form = None if failures else reduction.normal_form()
    ground = dict(zip(problem.ball.model.names, z.tolist(), strict=True))
    warnings = _rivals(mode, NEARLY_CRITICAL * abs((slope or 0) * value))
    return Bifurcation(
        l,
        family.names[0],
        value,
        kind,
        slope,
        crossing.frequency,
        ground,
        form,
        failures,
        warnings,
        problem,
        mode,
    )


def _sensitivity(problem: GroundProblem, mode: Eigenmode, index: int, step: float) -> float:
    """Re dλ/dμ = -ψ·(dT/dμ)φ, where T follows the ground state. The differences are of fourth order."""
    value, z = problem.ball.parameters[index], mode.linear.z
    shifted = [problem.at([index], [value + k * step]) for k in (-2, -1, 1, 2)]
    weights = np.array([1, -8, 8, -1]) / (12 * step)

    def derivative(samples: list[Array]) -> Array:
        return np.tensordot(weights, np.array(samples), 1)

    if mode.l == 0 and not mode.growth:  # the ground state's own equations are singular here
        ahead = [other.near(z) for other in shifted]
        drift = derivative([z if point is None else point for point in ahead])
    else:
        drift = -balanced_solve(problem.slope(z), derivative([other.residual(z) for other in shifted]))
    explicit = derivative([Linearisation(other.ball, z).matrix(mode.l, mode.growth) for other in shifted])
    return float(-(mode.psi @ (explicit - problem.ball.kinetics(z, 2) @ drift) @ mode.phi).real)


def _rivals(mode: Eigenmode, margin: float) -> list[str]:
    """Other roots that grow already, or decay more slowly than `margin`."""
    leading = mode.linear.leading_growth(mode.l + 2)
    own = mode.linear.estimates(mode.l)
    others = np.delete(own, np.argsort(np.abs(own.real))[: 2 if mode.growth else 1])
    leading[mode.l] = next(iter(others), complex(-np.inf))
    messages = []
    for state, low, high in (("already unstable", 0, np.inf), ("nearly critical", -margin, 0)):
        rivals = [(l, root) for l, root in enumerate(leading) if low < root.real <= high]
        if rivals:
            listing = ", ".join(
                f"{l} ({'Hopf, ' if root.imag else ''}growth {root.real:.3g})" for l, root in rivals[:8]
            )
            more = f" and {len(rivals) - 8} more" if len(rivals) > 8 else ""
            messages.append(
                f"{state}: degree {listing}{more}; so the normal form alone may not tell what will be seen"
            )
    return messages
