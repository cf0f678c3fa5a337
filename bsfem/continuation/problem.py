"""The steady equations as one parameter varies, and as the resolution grows. All calls are collective."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from bsfem.arrays import Array
from bsfem.continuation.ranges import Range
from bsfem.core.estimates import ErrorEstimate
from bsfem.discretisation import Discretisation
from bsfem.errors import InputError

# Of the tolerance, so that a finer resolution lasts a while. The first may ask for less than one bisection.
AIMS = 0.5, 0.1


class ContinuationProblem:
    """F(y, p) = 0 with given conserved totals. A *fraction* from 0 to 1 stands for a value in the range.

    With no range, nothing varies. The totals are those of y, and change with the parameter as the case's
    `stated_totals` do. If y `is_ground`, they are those.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        y: Array,
        stated_totals: Callable[[Discretisation], Array],
        is_ground: bool,
        varied: Range | None = None,
    ) -> None:
        self.range = varied
        self.at = lru_cache(maxsize=5)(self._discretisation_at)
        self._base = discretisation
        self._is_ground = is_ground
        self._stated_totals = stated_totals
        self._refinements: list[tuple[Discretisation, Discretisation]] = []  # from and to
        self._known_totals: WeakKeyDictionary[Discretisation, Array] = WeakKeyDictionary()
        self._first_totals = discretisation.conserved.totals(y)
        self._first_stated = None
        if varied and len(discretisation.conserved):
            with suppress(InputError):  # A case that starts from a run need not state its totals.
                self._first_stated = stated_totals(discretisation)

    @property
    def level(self) -> int:
        """How many times it has been refined."""
        return len(self._refinements)

    def excess_totals(self, discretisation: Discretisation, y: Array) -> Array:
        """Return by how much a state's conserved totals exceed those that are wanted."""
        return discretisation.conserved.totals(y) - self._wanted_totals(discretisation)

    def refine(self, coarse: Discretisation, estimates: Sequence[ErrorEstimate]) -> bool:
        """Refine one of its discretisations, for all fractions. Tell whether that was possible."""
        geometry = coarse.case.geometry
        violations = [(one, one.scales) for one in estimates if one.errors().max() > geometry.tolerance]
        for aim in AIMS if geometry.adapt else ():
            if fine := coarse.refine(violations, aim * geometry.tolerance, False, False):
                self._base = fine
                self._refinements.append((coarse, fine))
                self.at.cache_clear()
                return True
        return False

    def prolong(self, x: Array, level: int) -> Array:
        """Take a state from an earlier level to the present one. Entries after it stay as they are."""
        for coarse, fine in self._refinements[level:]:
            size = coarse.space.size
            x = np.append(fine.prolong(coarse, x[:size]), x[size:])
        return x

    def release(self) -> None:
        """Free the memory of solvers."""
        self._base.release()

    def _discretisation_at(self, fraction: float) -> Discretisation:
        base = self._base
        if self.range is None or self.range.value(fraction) == base.parameters[self.range.name]:
            return base
        return base.for_case(base.case.set({self.range.name: self.range.value(fraction)}))

    def _wanted_totals(self, discretisation: Discretisation) -> Array:
        first = self._first_totals
        if self._first_stated is None or not len(discretisation.conserved):
            return first
        if discretisation not in self._known_totals:
            stated = self._stated_totals(discretisation)
            if not self._is_ground and len(stated) == len(first):
                is_zero = self._first_stated == 0
                stated = np.where(is_zero, first + stated, first * stated / (self._first_stated + is_zero))
            self._known_totals[discretisation] = stated
        return self._known_totals[discretisation]
