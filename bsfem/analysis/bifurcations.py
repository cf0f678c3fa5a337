"""Bifurcation points of one degree in one parameter."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bsfem import limits
from bsfem.analysis.dispersion import check_degree
from bsfem.analysis.forms.branches import Branch, branches
from bsfem.analysis.forms.hopf import HopfForm
from bsfem.analysis.forms.oscillations import oscillations
from bsfem.analysis.forms.reduction import HopfReduction, SteadyReduction, reduction
from bsfem.analysis.forms.steady import NormalForm
from bsfem.analysis.ground.fields import Field, ground_field
from bsfem.analysis.ground.problem import GroundProblem
from bsfem.analysis.linear.crossings import Crossing, crossings
from bsfem.analysis.linear.eigenmode import Eigenmode
from bsfem.analysis.linear.family import Family
from bsfem.analysis.linear.linearisation import Linearisation
from bsfem.analysis.linear.routes import linearised, unresolved
from bsfem.analysis.options import THEORY
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.case.loading import CaseLike, load
from bsfem.continuation.dense_curve import tangent, trace
from bsfem.errors import ComputationError, InputError, log
from bsfem.nonlinear.dense_newton import balanced_solve, differences


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """A root of degree `l` crosses the imaginary axis at `parameter` = `value`.

    `C11` is the derivative of its real part with respect to the parameter. A fold has none, and its
    `unfolding` gives ε instead. `normal_form` is None when `failed_hypotheses` is not empty.
    """

    l: int
    parameter: str
    value: float
    kind: str
    C11: float | None
    frequency: float
    ground: dict[str, float]
    normal_form: NormalForm | HopfForm | None
    failed_hypotheses: list[str]
    warnings: list[str]
    _problem: GroundProblem = field(repr=False)
    _mode: Eigenmode = field(repr=False)
    unfolding: float | None = None

    @cached_property
    def branches(self) -> list[Branch]:
        """The branches that the normal form predicts, one for each symmetry."""
        if isinstance(self.normal_form, HopfForm):
            return list(oscillations(self.normal_form))
        return branches(self.normal_form) if self.normal_form else []

    @property
    def species(self) -> str:
        """The species whose component of the critical vector is 1, and whose amplitude the A_m are."""
        return self._mode.ball.model.names[self._mode.species]

    def epsilon(self, value: float) -> float:
        """Return the normal form's ε at a value of the parameter."""
        return (self.C11 or self.unfolding or 0.0) * (value - self.value)

    def linearisation(self, value: float) -> Linearisation:
        """Linearise about this point's ground state, once that is followed to another parameter value."""
        z = self._mode.linear.z
        index = self._problem.ball.parameter(self.parameter)
        for step in np.linspace(self.value, value, 5)[1:]:
            problem = self._problem.at([index], [step])
            if (found := problem.near(z)) is None:
                raise ComputationError(f"the ground state does not reach {self.parameter} = {value:g}.")
            z = found
        return linearised(problem.ball, z)

    def fields(self, branch: Branch, value: float, amplitude: float | None = None) -> Field:
        """Return the predicted state on a branch, as a function of a species' name and points.

        It can be the `initial` of a run. The amplitude defaults to the branch's, a stable one if possible.
        """
        if amplitude is None:
            options = branch.stable_amplitudes(self.epsilon(value)) or branch.amplitudes(self.epsilon(value))
            if not options:
                raise InputError(
                    f"the branch {branch.symmetry} does not exist at {self.parameter} = {value:g}."
                )
            amplitude = options[0]
        return self.near_ground(value, branch.coefficients(amplitude))

    def near_ground(self, value: float, x: Array) -> Field:
        """Return to second order the state whose critical mode has the real harmonic coefficients x."""
        linear = self.linearisation(value)
        return ground_field(linear.ball, linear.z) + reduction(self._mode).deviation(x)

    def to_dict(self) -> dict[str, Any]:
        """Return the point as `bsfem onset --json` gives it."""
        data = {
            "l": self.l,
            "parameter": self.parameter,
            "value": self.value,
            "kind": self.kind,
            "C11": self.C11,
            "frequency": self.frequency,
            "ground": self.ground,
            "normal_form": None,
            "failed_hypotheses": self.failed_hypotheses,
            "warnings": self.warnings,
            "unfolding": self.unfolding,
            "species": self.species,
            "branches": [branch.to_dict() for branch in self.branches],
        }
        if form := self.normal_form:
            data |= {"normal_form": form.to_dict(), **({} if self.frequency else form.coefficients)}
        return data


def onset(case: CaseLike, degree: int, vary: str, between: Sequence[float]) -> list[Bifurcation]:
    """Find the steady and Hopf points of a degree as the parameter `vary` crosses a range, by rising value.

    It follows the branch of the ground state that the case picks, round any folds.
    """
    points = located(load(case), degree, vary, between)
    for point in points:
        for message in (*point.warnings, *(f"no normal form, because {c}" for c in point.failed_hypotheses)):
            log.warning(f"at {point.parameter} = {point.value:.7g}: {message}.")
    return points


def located(case: Case, degree: int, vary: str, between: Sequence[float]) -> list[Bifurcation]:
    """Find the points of `onset`, without logging their warnings."""
    check_degree(degree, limits.HARMONIC_DEGREE)
    family = Family(case, {vary: between})
    path = trace(family.residual, family.start, parameter_count=1, longest_step=1 / 40)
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
    width = float(np.ptp(family.ranges[0].ends))
    mode = Eigenmode(linearised(problem.ball, z), l, 1j * crossing.frequency)
    is_uniform = l == 0 and not crossing.frequency
    is_fold = is_uniform and abs(tangent(differences(family.residual, crossing.x))[-1]) < 1e-4
    step = 1e-3 * max(abs(value), 1e-6 * width)
    shifted = [problem.at(family.indices, [value + k * step]) for k in (-2, -1, 1, 2)]

    def derivative(samples: Iterable[Array]) -> Array:
        """Differentiate by the parameter, to fourth order."""
        return np.tensordot(np.array([1, -8, 8, -1]) / (12 * step), np.array(list(samples)), 1)

    slope = 0j if is_fold else _sensitivity(problem, mode, shifted, derivative)
    failures = reduction(mode).failures()
    if not (is_fold or abs(slope.real) * max(abs(value), width) > 1e-8 * mode.linear.rate):
        failures.append("C11 = 0: the root does not cross the axis transversally")
    if l > (limit := limits.HOPF_DEGREE if crossing.frequency else limits.NORMAL_FORM_DEGREE):
        failures.append(f"the degree is past the limit of {limit} for normal forms")
    form: NormalForm | HopfForm | None = None
    kind = "hopf" if crossing.frequency else "pitchfork" if l % 2 else "transcritical"
    unfolding = None
    if crossing.frequency and not failures:
        form = HopfReduction(mode).normal_form(slope)
    elif not failures:
        form = SteadyReduction(mode).normal_form(is_fold)
        if is_fold:
            unfolding = _unfolding(problem, mode, form, derivative(other.residual(z) for other in shifted))
        elif is_uniform and abs(form.quadratic) <= THEORY.negligible_quadratic * abs(form.cubic[0]) * (
            np.abs(z).max() or 1
        ):
            kind = "pitchfork"
            form = replace(form, quadratic=0.0)
    return Bifurcation(
        l=l,
        parameter=family.names[0],
        value=value,
        kind="fold" if is_fold else kind,
        C11=None if is_fold else slope.real,
        frequency=crossing.frequency,
        ground=dict(zip(problem.ball.model.names, z.tolist(), strict=False)),
        normal_form=form,
        failed_hypotheses=failures,
        warnings=_rivals(mode, THEORY.nearly_critical * abs(slope.real * value))
        + unresolved(problem.ball, z, mode.phi),
        _problem=problem,
        _mode=mode,
        unfolding=unfolding,
    )


def _sensitivity(
    problem: GroundProblem,
    mode: Eigenmode,
    shifted: list[GroundProblem],
    derivative: Callable[[Iterable[Array]], Array],
) -> complex:
    """dλ/dμ = -ψ·(dT/dμ)φ, where T follows the ground state."""
    z = mode.linear.z
    l = mode.l
    if l == 0 and not mode.growth:  # The ground state's own equations are singular here.
        drift = derivative(z if (point := other.near(z)) is None else point for other in shifted)
    else:
        drift = -balanced_solve(problem.jacobian(z), derivative(other.residual(z) for other in shifted))
    explicit = derivative(mode.expansion(linearised(other.ball, z), 1)[0] for other in shifted)
    return complex(mode.psi @ (2 * mode.linear.term(l, (l, mode.phi), (0, drift)) - explicit @ mode.phi))


def _unfolding(problem: GroundProblem, mode: Eigenmode, form: NormalForm, by_parameter: Array) -> float:
    """dε/dμ at a fold: it makes the normal form's equilibria bend as the ground states do."""
    slope = problem.jacobian(mode.linear.z)
    own = (0, mode.phi)
    rows = np.abs(slope).max(axis=1) + np.abs(by_parameter)
    null = np.linalg.svd(slope / rows[:, None])[0][:, -1] / rows
    bend = problem.independent @ mode.linear.term(0, own, own)
    return float(-(2**0.5) * form.quadratic * (null @ by_parameter) / (null[: len(bend)] @ bend))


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
