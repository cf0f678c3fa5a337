"""The verdicts of `verify`, from its table of runs."""

import math
from typing import Any

import numpy as np

from bsfem.analysis.bifurcations import Bifurcation
from bsfem.compare.options import OPTIONS


def checks_of(point: Bifurcation, runs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Compare the runs with the theory, and return a row for each check, with `passed`."""

    def within(name: str, error: float, tolerance: float) -> dict[str, Any]:
        return {
            "check": name,
            "error": error,
            "tolerance": tolerance,
            "passed": bool(abs(error) <= tolerance),
        }

    def at_onset(errors: dict[float, float]) -> float:
        """Extrapolate errors linearly to onset, where higher orders vanish and a wrong coefficient stays."""
        near = sorted(errors)[:2]
        return float(np.polyfit(near, [errors[d] for d in near], len(near) - 1)[-1])

    worst = max((run["simulated_growth"] / run["growth"] - 1 for run in runs), key=abs)
    checks = [
        within("growth rate against the dispersion relation", worst, OPTIONS.growth_tolerance),
        within(
            "growth rate against C11, toward onset",
            at_onset({r["distance"]: r["simulated_growth"] / r["epsilon"] - 1 for r in runs}),
            OPTIONS.amplitude_tolerance,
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
        own = [r for r in patterns if (r["start"], r["symmetry"]) == ("prediction", branch.symmetry)]
        errors = {r["distance"]: r["difference"] for r in own}
        if own and point.frequency:
            turning = at_onset({r["distance"]: r["turning_error"] for r in own})
            checks.append(
                within(
                    f"frequency's change with the amplitude of {branch.symmetry}",
                    turning,
                    OPTIONS.amplitude_tolerance,
                )
            )
        tolerance = (
            OPTIONS.transcritical_tolerance if branch.quadratic and point.l else OPTIONS.amplitude_tolerance
        )
        checks.append(
            within(
                f"amplitude of {branch.symmetry}, toward onset",
                at_onset(errors) if errors else math.nan,
                tolerance,
            )
        )
    return checks
