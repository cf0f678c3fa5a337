"""The steady equations as one parameter varies, and as the resolution grows. All calls are collective."""

from collections.abc import Sequence
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from bsfem.analysis.ranges import Range
from bsfem.arrays import Array
from bsfem.errors import InputError
from bsfem.simulation.finding import Finding
from bsfem.simulation.resting import ground_totals
from bsfem.steady.problem import Problem

# Of the tolerance, so that a finer resolution lasts a while. The first may ask for less than one halving.
AIMS = 0.5, 0.1


class Family:
    """A place from 0 to 1 stands for a value in the range. With no range, nothing varies."""

    def __init__(self, problem: Problem, y: Array, varied: Range | None = None) -> None:
        """The conserved totals are those of y, and change with the parameter as the ground state's do."""
        self.range, self._base = varied, problem
        self.at = lru_cache(maxsize=5)(self._built)
        self._steps: list[tuple[Problem, Problem]] = []  # each refinement, from and to
        self._totals: WeakKeyDictionary[Problem, Array] = WeakKeyDictionary()
        self._own = problem.laws @ problem.system.integrals(y)
        self._stated = _stated(problem) if varied else None
        self._is_ground = not problem.case.start

    @property
    def level(self) -> int:
        """How many times it has been refined."""
        return len(self._steps)

    def residual(self, problem: Problem, y: Array) -> Array:
        """F(y), and after it how much there is too much of each total."""
        excess = problem.laws @ problem.system.integrals(y) - self._wanted(problem)
        return np.append(problem.system.right_side(y, 0.0), excess)

    def refine(self, problem: Problem, findings: Sequence[Finding]) -> bool:
        """From one of its problems. Returns whether that was allowed, and possible."""
        geometry, faults = problem.case.geometry, [(finding, finding.scales) for finding in findings]
        faults = [fault for fault in faults if fault[0].errors(fault[1]).max() > geometry.tolerance]
        aims = AIMS if geometry.adapt else ()
        stage = next(
            filter(
                None, (problem.stage.finer(faults, aim * geometry.tolerance, False, False) for aim in aims)
            ),
            None,
        )
        if stage:
            problem.release()
            self._base = problem.on(stage)
            self._steps.append((problem, self._base))
            self.at.cache_clear()
        return bool(stage)

    def carried(self, x: Array, level: int) -> Array:
        """From an earlier level. Entries after the state stay as they are."""
        for coarse, fine in self._steps[level:]:
            size = coarse.system.size
            x = np.append(fine.stage.prolonged(coarse.stage, x[:size]), x[size:])
        return x

    def release(self) -> None:
        self._base.release()

    def _built(self, place: float) -> Problem:
        base = self._base
        if (
            not self.range
            or (value := self.range.value(place)) == base.case.model.parameters[self.range.name]
        ):
            return base
        return base.varied(base.case.set({self.range.name: value}))

    def _wanted(self, problem: Problem) -> Array:
        if self._stated is None or not len(problem.laws):
            return self._own
        if problem not in self._totals:
            stated = ground_totals(problem.stage, problem.laws)
            if not self._is_ground and len(stated) == len(self._own):
                is_zero = self._stated == 0
                stated = np.where(is_zero, self._own + stated, self._own * stated / (self._stated + is_zero))
            self._totals[problem] = stated
        return self._totals[problem]


def _stated(problem: Problem) -> Array | None:
    """A case that starts from a run need not say how much there is of its totals."""
    try:
        return ground_totals(problem.stage, problem.laws) if len(problem.laws) else None
    except InputError:
        return None
