"""The bifurcation points of the ground state on any cell."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bsfem.analysis.ranges import Range
from bsfem.case.case import Case
from bsfem.case.loading import CaseLike
from bsfem.errors import ComputationError, log
from bsfem.parallel import Comm
from bsfem.simulation.setup import joined
from bsfem.steady import records
from bsfem.steady.following import Walk
from bsfem.steady.opening import steady_case
from bsfem.steady.points import Point, Track, warn_of_error
from bsfem.steady.starting import first_point
from bsfem.steady.switching import Fork

MOST_POINTS = 500


def bifurcations(
    case: CaseLike, vary: str, between: Sequence[float], *, comm: Comm | None = None
) -> list[dict[str, Any]]:
    """By rising value, each with its kind and C11. Collective.

    Off the ball, an unstable ground state is hard to tell from a pattern. So it is followed from the end of
    the range at which fewer of its modes grow.
    """
    case = Case.from_tables({**steady_case(case, None).tables, "start": None})
    varied, comm = Range.of(case.model, vary, between), joined(case, comm)
    track, start = _calmer_end(case, varied, comm)
    walk, found, worst = Walk(track, start, MOST_POINTS), [], start
    for point in walk:
        worst = max(worst, point, key=lambda one: one.error)
        found += [_described(track, point)] if point.event else []
    track.family.release()
    warn_of_error(worst.problem, worst.error)
    assert track.family.range
    if walk.last.place != 1:
        value = track.family.range.value(walk.last.place)
        log.warning(f"the ground state was followed only to {varied.name} = {value:.6g}: {walk.reason}.")
    return sorted(found, key=lambda point: point["value"])


def _calmer_end(case: Case, varied: Range, comm: Comm) -> tuple[Track, Point]:
    options, failure = [], None
    for ends in (varied.ends, varied.ends[::-1]):
        try:
            options.append(first_point(case, replace(varied, ends=ends), comm))
        except ComputationError as error:
            failure = error
        if options and not options[0][1].spectrum.unstable:
            break
    if failure and not options:
        raise failure
    return min(options, key=lambda option: option[1].spectrum.unstable)


def _described(track: Track, point: Point) -> dict[str, Any]:
    event, varied = point.event, track.family.range
    assert event and varied
    kind, others = event.kind, len(set(range(point.spectrum.unstable)) - set(event.modes.tolist()))
    if kind == "branch":
        kind = "pitchfork" if not len(event.modes) or Fork(track, point).is_pitchfork else "transcritical"
    state = records.statistics(point)
    return {
        "l": None,
        "parameter": varied.name,
        "value": varied.value(point.place),
        "kind": kind,
        "C11": None if kind == "fold" else event.slope / varied.slope(point.place),
        "frequency": event.frequency,
        "multiplicity": len(event.modes) // (1 + bool(event.frequency)),
        "ground": {name: row["mean"] for name, row in state.items()},
        "state": state,
        "normal_form": None,
        "branches": [],
        "failed_hypotheses": [],
        "warnings": [f"already unstable: {others} other modes grow"] if others else [],
    }
