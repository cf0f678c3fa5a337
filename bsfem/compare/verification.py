"""The normal form's predictions against simulations near onset."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bsfem.analysis.bifurcations import Bifurcation, onset
from bsfem.analysis.dispersion import stability
from bsfem.case.case import Case
from bsfem.case.loading import CaseLike, load
from bsfem.compare.measuring import Bench
from bsfem.errors import ComputationError, InputError, log
from bsfem.files import csv_text, json_text, make_folder, write_text
from bsfem.parallel import Comm, OnRoot
from bsfem.simulation.setup import joined

GROWTH_TOLERANCE = 0.02
AMPLITUDE_TOLERANCE = 0.03
TRANSCRITICAL_TOLERANCE = 0.10  # that pattern is finite at onset, so the cubic truncation's error stays


@dataclass(frozen=True)
class Verification:
    """`runs` has a row for each simulation, and `checks` a row for each claim, with `passed`.

    `shift` is how far the mesh moves the onset. Each run is made at its distance from the mesh's onset.
    """

    point: Bifurcation
    prediction: str
    shift: float
    runs: list[dict[str, Any]]
    checks: list[dict[str, Any]]

    @property
    def passed(self) -> bool:
        return all(check["passed"] for check in self.checks)

    def to_dict(self) -> dict[str, Any]:
        return {
            "verdict": "pass" if self.passed else "fail",
            "passed": self.passed,
            **vars(self),
            "point": self.point.to_dict(),
        }


def verify(
    case: CaseLike,
    degree: int | None = None,
    vary: str | None = None,
    between: Sequence[float] | None = None,
    *,
    distances: Sequence[float] | None = None,
    coefficients: Mapping[str, float] | None = None,
    from_noise: bool = True,
    out: str | os.PathLike[str] | None = None,
    comm: Comm | None = None,
) -> Verification:
    """Check growth rate, symmetry and amplitude at the bifurcation nearest the case's parameters. Collective.

    The defaults are the degree that grows fastest, the first parameter, and half to one and a half times
    its value. `distances` are from onset, in the parameter. `coefficients` replaces some of a, b, c and
    C11 by values to be tested. With `out`, the table, the JSON and a diagram are written there.
    """
    case = load(case)
    comm = joined(case, comm)
    if distances is not None and not (len(distances) and all(0 < d < math.inf for d in distances)):
        raise InputError("the distances from onset must be positive numbers; the side is found from C11.")
    folder = OnRoot(comm, lambda: None if out is None else make_folder(out))
    true_point = _nearest_point(case, degree, vary, between)
    point = _with_coefficients(true_point, dict(coefficients or {}))
    bench, side = Bench(case, true_point, comm), math.copysign(1, point.C11 or 1)
    stable = [branch for branch in point.branches if branch.stable]
    steps = sorted(set(distances), reverse=True) if distances else _default_distances(true_point)
    x = (stable or point.branches)[0].type.pattern if point.branches else np.eye(2 * point.l + 1)[point.l]

    slope = true_point.C11 or 0.0
    shift = -bench.growth(point.value, x, 1 / abs(slope * steps[0])).real / slope
    runs: list[dict[str, Any]] = []
    for distance in steps:
        nominal = point.value + side * distance
        epsilon, exact = point.epsilon(nominal), bench.exact_root(nominal)[1]
        log.info(f"simulating at {point.parameter} = {nominal:.7g}")
        measured = bench.growth(nominal + shift, x, 1 / epsilon)
        row: dict[str, Any] = {
            "distance": distance,
            "value": nominal,
            "epsilon": epsilon,
            "growth": exact.real,
            "simulated_growth": measured.real,
        }
        row |= {"frequency": abs(exact.imag), "simulated_frequency": abs(measured.imag)}
        predicted = {b.symmetry: abs(s[0]) for b in stable if (s := b.stable_amplitudes(epsilon))}
        outcomes = [
            (
                "prediction",
                b.symmetry,
                bench.from_prediction(nominal + shift, b, b.stable_amplitudes(epsilon)[0]),
            )
            for b in stable
            if b.symmetry in predicted
        ]
        if predicted and from_noise and distance == steps[0]:
            found = bench.from_noise(nominal + shift, 0.2 * min(predicted.values()))
            outcomes.append(
                (
                    "noise",
                    found.pattern.symmetry if found.pattern.symmetry in predicted else next(iter(predicted)),
                    found,
                )
            )
        runs += [
            row
            | {
                "start": start,
                "symmetry": name,
                "simulated_symmetry": outcome.pattern.symmetry,
                "simulated_l": outcome.pattern.l,
            }
            | {
                "rms": predicted[name],
                "simulated_rms": outcome.rms,
                "difference": outcome.rms / predicted[name] - 1,
                "duration": outcome.duration,
            }
            for start, name, outcome in outcomes
        ] or [row]
    shift, runs = comm.bcast((shift, runs))
    verification = Verification(point, _prediction(point), shift, runs, _checks(point, runs))
    folder.do(lambda path: _write(verification, path))
    return verification


def _nearest_point(
    case: Case, degree: int | None, vary: str | None, between: Sequence[float] | None
) -> Bifurcation:
    if degree is None:
        degree = max(stability(case).modes, key=lambda mode: mode.growth).l
    if (vary := vary or next(iter(case.model.parameters), None)) is None:
        raise InputError("the case has no parameter to vary. Name one under [parameters].")
    own = case.model.value(case.model.constant(vary))
    between = between or sorted((own / 2, 1.5 * own))
    points = [point for point in onset(case, degree, vary, between) if point.C11]
    if not points:
        raise ComputationError(
            f"degree {degree} has no bifurcation for {vary} between {between[0]:g} and {between[1]:g}. "
            "Choose others with --degree, --vary and --between."
        )
    return min(points, key=lambda point: (point.normal_form is None, abs(point.value - own)))


def _with_coefficients(point: Bifurcation, values: dict[str, float]) -> Bifurcation:
    if not all(map(math.isfinite, values.values())) or values.get("C11") == 0:
        raise InputError("a coefficient must be finite, and C11 cannot be zero.")
    point = replace(point, C11=values.pop("C11", point.C11))
    if values and point.normal_form is None:
        raise InputError(f"this {point.kind} point has no normal form, so only C11 can be given.")
    return (
        replace(point, normal_form=point.normal_form.with_coefficients(**values))
        if values and point.normal_form
        else point
    )


def _default_distances(point: Bifurcation) -> list[float]:
    """Three, each half the last, from where the pattern is an eighth of the ground and no rival grows."""
    slope, level = point.C11 or 1.0, abs(point.ground[point.species]) or 1.0
    distance = 0.02 * (abs(point.value) or 1.0)
    if cubic := [abs(branch.cubic) for branch in point.branches if branch.stable]:
        distance = min(min(cubic) * (level / 8) ** 2 / abs(slope), 3 * distance)
    for _ in range(6):
        linear = point.linearisation(point.value + math.copysign(distance, slope))
        roots = linear.leading_growth(point.l + 2)
        rival = max(root.real for l, root in enumerate(roots) if l != point.l)
        linear_enough = abs(roots[point.l].real / abs(slope * distance) - 1) < 0.1
        if linear_enough and (rival < 0 or any("already unstable" in warning for warning in point.warnings)):
            break
        distance /= 2
    return [float(f"{distance:.1g}") / k for k in (1, 2, 4)]


def _prediction(point: Bifurcation) -> str:
    if names := [branch.symmetry for branch in point.branches if branch.stable]:
        return f"a stable small pattern: {' or '.join(names)}"
    if point.normal_form:
        return "no stable small pattern: every branch is unstable, so only the growth rates are compared"
    return (
        f"no pattern: this {point.kind} point has no normal form here, so only the growth rates are compared"
    )


def _checks(point: Bifurcation, runs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    def within(name: str, error: float, tolerance: float) -> dict[str, Any]:
        return {
            "check": name,
            "error": error,
            "tolerance": tolerance,
            "passed": bool(abs(error) <= tolerance),
        }

    def at_onset(errors: dict[float, float]) -> float:
        """Higher-order terms vanish toward onset and a wrong coefficient's error does not."""
        near = sorted(errors)[:2]
        return float(np.polyfit(near, [errors[d] for d in near], len(near) - 1)[-1])

    worst = max((run["simulated_growth"] / run["growth"] - 1 for run in runs), key=abs)
    checks = [
        within("growth rate against the dispersion relation", worst, GROWTH_TOLERANCE),
        within(
            "growth rate against C11, toward onset",
            at_onset({r["distance"]: r["simulated_growth"] / r["epsilon"] - 1 for r in runs}),
            AMPLITUDE_TOLERANCE,
        ),
    ]
    if point.frequency:
        checks.append(
            within(
                "frequency", max((r["simulated_frequency"] / r["frequency"] - 1 for r in runs), key=abs), 0.01
            )
        )
    patterns = [run for run in runs if "symmetry" in run]
    for start in dict.fromkeys(run["start"] for run in patterns):
        same = all(
            (r["simulated_l"], r["simulated_symmetry"]) == (point.l, r["symmetry"])
            for r in patterns
            if r["start"] == start
        )
        checks.append(
            {"check": f"symmetry, from {'noise' if start == 'noise' else 'the prediction'}", "passed": same}
        )
    for branch in (b for b in point.branches if b.stable):
        errors = {
            r["distance"]: r["difference"]
            for r in patterns
            if (r["start"], r["symmetry"]) == ("prediction", branch.symmetry)
        }
        tolerance = TRANSCRITICAL_TOLERANCE if branch.quadratic else AMPLITUDE_TOLERANCE
        checks.append(
            within(
                f"amplitude of {branch.symmetry}, toward onset",
                at_onset(errors) if errors else math.nan,
                tolerance,
            )
        )
    return checks


def _write(verification: Verification, folder: Path) -> None:
    from bsfem.plots.theory import verification_figure

    columns = list(dict.fromkeys(key for run in verification.runs for key in run))
    write_text(
        folder / "verify.csv",
        csv_text([columns, *([run.get(key) for key in columns] for run in verification.runs)]),
    )
    write_text(folder / "verify.json", json_text(verification.to_dict()))
    verification_figure(
        verification.point, verification.runs, verification.to_dict()["verdict"], folder / "verify.png"
    )
