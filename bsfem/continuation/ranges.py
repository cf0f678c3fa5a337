"""The range of a parameter, as fractions from 0 to 1."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from bsfem.errors import InputError, unknown
from bsfem.model.expressions.names import find
from bsfem.model.model import Model

WIDE = 30  # a ratio of the ends past which equal steps are equal ratios
SHORT_OF = 1e-4  # of the range: how far from a singular end it stops


@dataclass(frozen=True)
class Range:
    """The ends and the `marks` come back from their fractions to the last digit."""

    name: str
    ends: tuple[float, float]
    marks: tuple[float, ...] = ()

    @classmethod
    def of(cls, model: Model, name: str, between: Sequence[float]) -> Self:
        """Check a user's name and range."""
        if (found := find(name, model.parameters)) is None:
            raise unknown("parameter", name, model.parameters)
        if len(between) != 2 or not all(map(math.isfinite, between)) or between[0] == between[1]:
            raise InputError(
                f"the range of {found} must be two different finite numbers, but is {list(between)}."
            )
        return cls(found, (float(between[0]), float(between[1])))

    @property
    def is_logarithmic(self) -> bool:
        """Whether equal steps of the fraction are equal ratios of the value."""
        return 0 < WIDE * min(self.ends) < max(self.ends)

    def value(self, fraction: float) -> float:
        """Return the parameter at a fraction of the range."""
        start, end = self.ends
        rounded = (
            start * (end / start) ** fraction if self.is_logarithmic else start + fraction * (end - start)
        )
        return next(
            (mark for mark in (*self.ends, *self.marks) if self.fraction(mark) == fraction), float(rounded)
        )

    def fraction(self, value: float) -> float:
        """Invert `value`."""
        start, end = self.ends
        return (
            math.log(value / start) / math.log(end / start)
            if self.is_logarithmic
            else (value - start) / (end - start)
        )

    def slope(self, fraction: float) -> float:
        """Return the derivative of `value`."""
        start, end = self.ends
        return self.value(fraction) * math.log(end / start) if self.is_logarithmic else end - start

    def short_of(self, singular: Sequence[bool]) -> Self:
        """Return the range without its singular ends, where there is no problem to solve, as at D = 0."""
        start, end = self.ends
        margin = SHORT_OF * (end - start)
        return replace(self, ends=(start + margin * singular[0], end - margin * singular[1]))
