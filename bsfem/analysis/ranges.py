"""The range of a parameter, as places from 0 to 1."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from bsfem.errors import InputError, unknown
from bsfem.model.model import Model
from bsfem.model.names import find

WIDE = 30  # a ratio of the ends past which equal steps are equal ratios
SHORT_OF = 1e-4  # of the range: how far from a singular end it stops


@dataclass(frozen=True)
class Range:
    """The ends and the `marks` come back from their places to the last digit."""

    name: str
    ends: tuple[float, float]
    marks: tuple[float, ...] = ()

    @classmethod
    def of(cls, model: Model, name: str, between: Sequence[float]) -> Self:
        if (found := find(name, model.parameters)) is None:
            raise unknown("parameter", name, model.parameters)
        if len(between) != 2 or not all(map(math.isfinite, between)) or between[0] == between[1]:
            raise InputError(
                f"the range of {found} must be two different finite numbers, but is {list(between)}."
            )
        return cls(found, (float(between[0]), float(between[1])))

    @property
    def is_logarithmic(self) -> bool:
        return 0 < WIDE * min(self.ends) < max(self.ends)

    def value(self, place: float) -> float:
        start, end = self.ends
        rounded = start * (end / start) ** place if self.is_logarithmic else start + place * (end - start)
        return next((mark for mark in (*self.ends, *self.marks) if self.place(mark) == place), float(rounded))

    def place(self, value: float) -> float:
        start, end = self.ends
        return (
            math.log(value / start) / math.log(end / start)
            if self.is_logarithmic
            else (value - start) / (end - start)
        )

    def slope(self, place: float) -> float:
        """Of the value by the place."""
        start, end = self.ends
        return self.value(place) * math.log(end / start) if self.is_logarithmic else end - start

    def short_of(self, singular: Sequence[bool]) -> Self:
        """Without those of the two ends at which there is no problem to solve, as when D = 0 or R = 0."""
        start, end = self.ends
        margin = SHORT_OF * (end - start)
        return replace(self, ends=(start + margin * singular[0], end - margin * singular[1]))
