"""The argument p of F(y, t, p)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.model.expressions.symbols import least_of
from bsfem.model.model import Model


@dataclass(frozen=True, eq=False)
class Parameters:
    """The values of a model's parameters, and for each species whether it may be negative.

    A species that may not is clipped at 0 inside roots and denominators, as `model.clipping` describes.
    """

    names: tuple[str, ...]
    values: tuple[np.float64, ...]
    may_be_negative: Array

    @classmethod
    def of(cls, model: Model) -> Self:
        """Take a model's own values, with no species clipped."""
        values = tuple(map(np.float64, model.parameters.values()))
        return cls(tuple(model.parameters), values, np.ones(len(model.species), dtype=bool))

    def __getitem__(self, name: str) -> float:
        return float(self.values[self.names.index(name)])

    def with_value(self, name: str, value: float) -> Self:
        """Return these parameters with one changed."""
        values = list(self.values)
        values[self.names.index(name)] = np.float64(value)
        return replace(self, values=tuple(values))

    def with_signs(self, may_be_negative: Array) -> Self:
        """Return these parameters with other species clipped."""
        return replace(self, may_be_negative=may_be_negative)

    @cached_property
    def lower_bounds(self) -> Array:
        """For each species, 0 if it is clipped, and otherwise -inf."""
        return np.where(self.may_be_negative, -np.inf, 0.0)

    @cached_property
    def inputs(self) -> list[np.float64]:
        """The values of the symbols that `parameter_inputs` lists."""
        return [*self.values, *self.lower_bounds]


def parameter_inputs(model: Model) -> list[sympy.Symbol]:
    """Return the symbols that stand for `Parameters.inputs` in a model's expressions."""
    return [*model.parameter_symbols, *map(least_of, model.names)]
