"""The normal form's predictions against simulations near onset."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bsfem.analysis.bifurcations import Bifurcation, onset
from bsfem.analysis.dispersion import stability
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.case.loading import CaseLike, load
from bsfem.compare.checks import checks_of
from bsfem.compare.measuring import OnsetRuns
from bsfem.compare.options import OPTIONS
from bsfem.compare.waves import WaveRuns
from bsfem.errors import ComputationError, InputError, dispensable, log
from bsfem.files import csv_text, json_text, write_text
from bsfem.parallel import Comm
from bsfem.simulation.methods import communicator
from bsfem.storage.ownership import OutputFolder, owned
from bsfem.storage.products import VERIFY

FILES = ("verify.csv", "verify.json", "verify.png")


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
        """Whether every check has passed."""
        return all(check["passed"] for check in self.checks)

    def to_dict(self) -> dict[str, Any]:
        """Return the verification as data for JSON."""
        return {
            "verdict": "pass" if self.passed else "fail",
            "passed": self.passed,
            "point": self.point.to_dict(),
            "prediction": self.prediction,
            "shift": self.shift,
            "runs": self.runs,
            "checks": self.checks,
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
    comm = communicator(case, comm)
    if distances is not None and not (len(distances) and all(0 < d < math.inf for d in distances)):
        raise InputError("the distances from onset must be positive numbers; the side is found from C11.")
    with owned(comm, out, VERIFY) as folder:
        folder.do(lambda output: output.reserve(FILES))
        true_point = _nearest_point(case, degree, vary, between)
        point = _with_coefficients(true_point, dict(coefficients or {}))
        verification = _compare(case, true_point, point, distances, from_noise, comm)
        folder.do(lambda output: _write(verification, output))
    return verification


def _compare(
    case: Case,
    true_point: Bifurcation,
    point: Bifurcation,
    distances: Sequence[float] | None,
    from_noise: bool,
    comm: Comm,
) -> Verification:
    """Simulate near `true_point`, and check the predictions of `point`, whose coefficients may be others."""
    onset_runs = (WaveRuns if point.frequency else OnsetRuns)(case, true_point, comm)
    side = math.copysign(1, point.C11 or 1)
    steps = sorted(set(distances), reverse=True) if distances else _default_distances(true_point)
    first = next((branch for branch in point.branches if branch.stable), next(iter(point.branches), None))
    x = first.type.pattern if first and not point.frequency else np.eye(2 * point.l + 1)[point.l]

    slope = true_point.C11 or 0.0
    shift = -onset_runs.growth(point.value, x, 1 / abs(slope * steps[0])).real / slope
    noisy = _noisy_distance(true_point, steps[0]) if from_noise else None
    runs: list[dict[str, Any]] = []
    for distance in dict.fromkeys([noisy or steps[0], *steps]):
        runs += _runs(onset_runs, point, side * distance, shift, x, distance in steps, distance == noisy)
    shift, runs = comm.bcast((shift, runs))
    return Verification(point, _prediction(point), shift, runs, checks_of(point, runs))


def _runs(
    onset_runs: OnsetRuns,
    point: Bifurcation,
    offset: float,
    shift: float,
    x: Array,
    predicts: bool,
    from_noise: bool,
) -> list[dict[str, Any]]:
    """Simulate at one distance from the mesh's own onset, and return the rows of the table."""
    nominal = point.value + offset
    epsilon = point.epsilon(nominal)
    exact = onset_runs.exact_root(nominal)[1]
    value = nominal + shift
    log.info(f"simulating at {point.parameter} = {nominal:.7g}")
    measured = onset_runs.growth(value, x, 1 / epsilon)
    row: dict[str, Any] = {"distance": abs(offset), "value": nominal, "epsilon": epsilon}
    row |= {"growth": exact.real, "simulated_growth": measured.real}
    row |= {"frequency": abs(exact.imag), "simulated_frequency": abs(measured.imag)}
    stable = {
        b.symmetry: (b, s[0]) for b in point.branches if b.stable and (s := b.stable_amplitudes(epsilon))
    }
    outcomes = [
        ("prediction", name, onset_runs.from_prediction(value, *pair, measured))
        for name, pair in stable.items()
        if predicts
    ]
    if stable and from_noise:
        found = onset_runs.from_noise(value, 0.2 * min(abs(s) for _, s in stable.values()))
        outcomes.append(("noise", found.symmetry if found.symmetry in stable else next(iter(stable)), found))
    rows = []
    for start, name, outcome in outcomes:
        rms = abs(stable[name][1])
        seen = {"simulated_symmetry": outcome.symmetry, "simulated_l": outcome.l, "rms": rms}
        seen |= {
            "simulated_rms": outcome.rms,
            "difference": outcome.rms / rms - 1,
            "duration": outcome.duration,
        }
        rows.append(row | {"start": start, "symmetry": name} | seen | outcome.facts)
    return rows or [row]


def _is_already_unstable(point: Bifurcation) -> bool:
    return any("already unstable" in warning for warning in point.warnings)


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
    """Return three distances, each half the last. At the first the pattern is about 1/8 of the ground."""
    slope = point.C11 or 1.0
    size = (abs(point.ground[point.species]) or 1.0) / 8
    distance = 0.02 * (abs(point.value) or 1.0)
    if stable := [branch for branch in point.branches if branch.stable]:
        # In degree 0 it is the quadratic term that limits the amplitude.
        needed = min(abs(b.cubic) * size**2 + (not point.l) * abs(b.quadratic) * size for b in stable)
        distance = min(needed / abs(slope), 3 * distance)
    distance = _clear_distance(point, distance)
    return [distance / k for k in (1, 2, 4)]


def _noisy_distance(point: Bifurcation, farthest: float) -> float | None:
    """Return the distance for the run from noise, or None. A wave must grow within a few cycles there."""
    if point.l == 0 or (
        point.frequency and _is_already_unstable(point)
    ):  # Noise would show nothing of this mode.
        return None
    wanted = point.frequency / abs(point.C11 or 1.0) / (2 * math.pi * OPTIONS.growth_cycles)
    distance = max(farthest, _clear_distance(point, wanted)) if wanted > farthest else farthest
    if distance < wanted / 10:
        log.warning("no run starts from noise: the wave grows too slowly as far out as it has no rival.")
        return None
    return distance


def _clear_distance(point: Bifurcation, distance: float) -> float:
    """Halve a distance from onset until the growth rate is about ε and no other degree grows."""
    slope = point.C11 or 1.0
    for _ in range(6):
        with suppress(ComputationError):  # The ground state may not reach so far.
            roots = point.linearisation(point.value + math.copysign(distance, slope)).leading_growth(
                point.l + 2
            )
            rival = max(root.real for l, root in enumerate(roots) if l != point.l)
            if abs(roots[point.l].real / abs(slope * distance) - 1) < 0.1 and (
                rival < 0 or _is_already_unstable(point)
            ):
                break
        distance /= 2
    return float(f"{distance:.1g}")


def _prediction(point: Bifurcation) -> str:
    if names := [branch.symmetry for branch in point.branches if branch.stable]:
        return f"a stable small {'oscillation' if point.frequency else 'pattern'}: {' or '.join(names)}"
    if point.normal_form:
        return (
            "no stable small pattern: no branch is known to be stable, so only the growth rates are compared"
        )
    return (
        f"no pattern: this {point.kind} point has no normal form here, so only the growth rates are compared"
    )


def _write(verification: Verification, output: OutputFolder) -> None:
    from bsfem.plots.theory import verification_figure

    columns = list(dict.fromkeys(key for run in verification.runs for key in run))
    write_text(
        output.claim("verify.csv"),
        csv_text([columns, *([run.get(key) for key in columns] for run in verification.runs)]),
    )
    write_text(output.claim("verify.json"), json_text(verification.to_dict()))
    with dispensable("draw the diagram"):
        verdict = verification.to_dict()["verdict"]
        verification_figure(verification.point, verification.runs, verdict, output.claim("verify.png"))
