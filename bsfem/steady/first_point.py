"""The first point of a branch. All calls are collective."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bsfem.case.case import Case
from bsfem.continuation.corrector import Corrector, Point
from bsfem.continuation.ranges import Range
from bsfem.core.inner_product import REMEMBERED, InnerProduct
from bsfem.errors import InputError, log
from bsfem.steady.steady_case import SteadyCase

SWELLING = 30  # times its size: a species that would grow by more over the range starts from next to nothing


def first_point(steady: SteadyCase, varied: Range) -> tuple[Corrector, Point]:
    """Return the ground state at the range's start; or the state nearest a run's, at that run's value."""
    varied = varied.short_of([not _is_valid(steady.case, varied.name, end) for end in varied.ends])
    while True:
        value = varied.ends[0] if steady.is_ground else steady.starting_value(varied.name)
        varied = replace(_widened(varied, value), marks=(*varied.marks, value))
        problem, y = steady.with_value(varied.name, value).discretised(varied)
        # Where a rate constant is zero, one more total may be conserved. Those steady states are another set.
        usual, *counts = (len(problem.at(fraction).conserved) for fraction in (0.618, 0.0, 1.0))
        if not steady.is_ground or counts == [usual, usual]:
            break
        varied = varied.short_of([count != usual for count in counts])
    corrector = Corrector(problem, steady.is_ground)
    point = corrector.first_point(np.append(y, varied.fraction(value)))
    y, symmetry = (y, None) if steady.is_ground else point.discretisation.aligned(point.x[:-1])
    if symmetry:  # Its Jacobian then falls into blocks.
        corrector = replace(corrector, symmetry=symmetry)
        point = corrector.first_point(np.append(y, point.fraction))
    inner = point.inner
    changes = inner.shares(point.tangent) / abs(point.tangent[-1])
    peaks = inner.peaks * np.where(changes > SWELLING, changes * REMEMBERED, 1)
    inner = InnerProduct(inner.space, point.x[:-1], peaks)
    return corrector, replace(point, inner=inner, tangent=inner.unit(point.tangent))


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
