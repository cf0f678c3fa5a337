"""The bifurcation points of the ground state on any cell."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bsfem.case.case import Case
from bsfem.case.loading import CaseLike, load
from bsfem.continuation.branch_switching import BranchPoint
from bsfem.continuation.corrector import Corrector, Point, warn_of_error
from bsfem.continuation.options import ContinuationOptions
from bsfem.continuation.pseudo_arclength import Continuation
from bsfem.continuation.ranges import Range
from bsfem.continuation.steady_curve import SteadyCurve
from bsfem.errors import ComputationError, log
from bsfem.parallel import Comm
from bsfem.steady import records
from bsfem.steady.first_point import first_point
from bsfem.steady.steady_case import SteadyCase

MOST_POINTS = 500


def bifurcations(
    case: CaseLike, vary: str, between: Sequence[float], *, comm: Comm | None = None
) -> list[dict[str, Any]]:
    """Find the ground state's bifurcation points, by rising value, each with its kind and C11. Collective.

    Off the ball, an unstable ground state is hard to tell from a pattern. So it is followed from the end of
    the range at which fewer of its modes grow.
    """
    case = Case.from_tables({**load(case).tables, "start": None})
    varied = Range.of(case.model, vary, between)
    steady = SteadyCase.of(case, None, comm)
    corrector, start = _calmer_end(steady, varied)
    continuation = Continuation(
        SteadyCurve(corrector, start), start, ContinuationOptions(max_points=MOST_POINTS)
    )
    found = []
    worst = start
    for point in continuation:
        worst = max(worst, point, key=lambda one: one.error)
        found += [_described(corrector, point)] if point.special else []
    corrector.problem.release()
    warn_of_error(worst.discretisation, worst.error)
    assert corrector.problem.range
    if continuation.last.fraction != 1:
        value = corrector.problem.range.value(continuation.last.fraction)
        log.warning(
            f"the ground state was followed only to {varied.name} = {value:.6g}: {continuation.reason}."
        )
    return sorted(found, key=lambda point: point["value"])


def _calmer_end(steady: SteadyCase, varied: Range) -> tuple[Corrector, Point]:
    options = []
    failure = None
    for ends in (varied.ends, varied.ends[::-1]):
        try:
            options.append(first_point(steady, replace(varied, ends=ends)))
        except ComputationError as error:
            failure = error
        if options and not options[0][1].spectrum.unstable:
            break
    if failure and not options:
        raise failure
    return min(options, key=lambda option: option[1].spectrum.unstable)


def _described(corrector: Corrector, point: Point) -> dict[str, Any]:
    special = point.special
    varied = corrector.problem.range
    assert special and varied
    kind = special.kind
    others = len(set(range(point.spectrum.unstable)) - set(special.modes.tolist()))
    if kind == "branch":
        kind = (
            "pitchfork"
            if not len(special.modes) or BranchPoint(corrector, point).is_pitchfork
            else "transcritical"
        )
    state = records.statistics(point)
    return {
        "l": None,
        "parameter": varied.name,
        "value": varied.value(point.fraction),
        "kind": kind,
        "C11": None if kind == "fold" else special.slope / varied.slope(point.fraction),
        "frequency": special.frequency,
        "multiplicity": len(special.modes) // (1 + bool(special.frequency)),
        "ground": {name: row["mean"] for name, row in state.items()},
        "state": state,
        "normal_form": None,
        "branches": [],
        "failed_hypotheses": [],
        "warnings": [f"already unstable: {others} other modes grow"] if others else [],
    }
