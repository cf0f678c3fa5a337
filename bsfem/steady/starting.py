"""The first point of a branch. All calls are collective."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bsfem.analysis.ranges import Range
from bsfem.case.case import Case
from bsfem.errors import InputError, log
from bsfem.parallel import Comm
from bsfem.steady.family import Family
from bsfem.steady.metric import REMEMBERED, Metric
from bsfem.steady.opening import earlier_value, opened
from bsfem.steady.points import Point, Track

SWELLING = 30  # times its size: a species that would grow by more over the range starts from next to nothing


def first_point(case: Case, varied: Range, comm: Comm) -> tuple[Track, Point]:
    """The ground state at the range's start; or the state nearest a run's, at that run's value."""
    varied = varied.short_of([not _is_valid(case, varied.name, end) for end in varied.ends])
    while True:
        value = earlier_value(case, comm, varied.name) if case.start else varied.ends[0]
        varied = replace(_widened(varied, value), marks=(*varied.marks, value))
        problem, y = opened(case.set({varied.name: value}), comm)
        family = Family(problem, y, varied)
        # Where a rate constant is zero, one more total may be conserved, and the steady states are another
        # set.
        usual, *counts = (len(family.at(place).laws) for place in (0.618, 0.0, 1.0))
        if case.start or counts == [usual, usual]:
            break
        varied = varied.short_of([count != usual for count in counts])
    track = Track(family, not case.start)
    point = track.settled(np.append(y, varied.place(value)))
    y, symmetry = point.problem.aligned(point.x[:-1]) if case.start else (y, None)
    if symmetry:  # Its Jacobian then falls into blocks.
        track = replace(track, symmetry=symmetry)
        point = track.settled(np.append(y, point.place))
    metric = point.metric
    changes = metric.shares(point.tangent) / abs(point.tangent[-1])
    peaks = metric.peaks * np.where(changes > SWELLING, changes * REMEMBERED, 1)
    metric = Metric(metric.system, point.x[:-1], peaks)
    return track, replace(point, metric=metric, tangent=metric.unit(point.tangent))


def _is_valid(case: Case, name: str, value: float) -> bool:
    try:
        case.set({name: value})
    except InputError:
        return False
    return True


def _widened(varied: Range, value: float) -> Range:
    ends: Sequence[float] = varied.ends
    if min(ends) <= value <= max(ends):
        return varied
    log.info(f"the run had {varied.name} = {value:g}, so the range is widened to hold that")
    is_before = abs(value - ends[0]) < abs(value - ends[1])
    return replace(varied, ends=(value, ends[1]) if is_before else (ends[0], value))
