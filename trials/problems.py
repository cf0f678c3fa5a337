"""What a trial is made of: a case, the numbers that its frames should have, and random scales."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from bsfem.arrays import Array

type Answers = dict[str, dict[str, Array]]  # by species, and by "mean", "std", "min", "max" or a probe's name

X, Y, Z, T = sympy.symbols("x y z t", real=True)
step: Any = sympy.Function("heaviside")


@dataclass(frozen=True)
class Problem:
    """The tables of a case, and a function that gives the right answers at some times."""

    kind: str
    tables: dict[str, Any]
    solve: Callable[[Array], Answers]


class Draw:
    """Seeded random numbers, rounded so that a case is short to read."""

    def __init__(self, seed: int) -> None:
        self.generator = np.random.default_rng(seed)

    def between(self, low: float, high: float) -> float:
        """Draw uniformly."""
        return float(f"{self.generator.uniform(low, high):.4g}")

    def decades(self, low: float, high: float) -> float:
        """Draw so that the logarithm is uniform."""
        return float(f"{np.exp(self.generator.uniform(np.log(low), np.log(high))):.3g}")

    def one_of[T](self, *choices: T) -> T:
        """Draw one of some choices."""
        return choices[self.generator.integers(len(choices))]

    def scale(self) -> float:
        """Draw the size of a unit. Half of all are 1."""
        return self.one_of(1.0, self.decades(1e-5, 1e4))


class Scales:
    """Random units of length, time and each species, in which to write a problem that has none."""

    def __init__(self, draw: Draw, species: Sequence[sympy.Symbol]) -> None:
        self.length = draw.scale()
        self.time = draw.scale()
        self.sizes = {symbol: draw.scale() for symbol in species}

    def text(self, expression: Any, factor: float = 1.0) -> str:
        """Write a factor times an expression, in the scaled variables."""
        scaled = {axis: axis / self.length for axis in (X, Y, Z)} | {T: T / self.time}
        scaled |= {symbol: symbol / size for symbol, size in self.sizes.items()}
        return str(factor * sympy.sympify(expression).xreplace(scaled))

    def answers(self, solve: Callable[[Array], Answers]) -> Callable[[Array], Answers]:
        """Return a solver for the scaled problem."""
        sizes = {symbol.name: size for symbol, size in self.sizes.items()}

        def scaled(times: Array) -> Answers:
            found = solve(times / self.time)
            return {name: {key: sizes[name] * own for key, own in found[name].items()} for name in found}

        return scaled

    def timing(self, draw: Draw, end: float) -> dict[str, Any]:
        """Return the tables of time and output, with few frames, many, or the default."""
        frames = draw.one_of(None, 5, 20, 50)
        output = {"every": end * self.time / frames} if frames else {}
        return {"time": {"end": end * self.time}, "output": output}


def numeric(arguments: Sequence[sympy.Symbol], expression: Any) -> Callable[..., Any]:
    """Compile one of our own expressions, with SymPy and not with bsfem's parser."""
    return sympy.lambdify(arguments, expression, [{"heaviside": lambda value: 1.0 * (value > 0)}, "numpy"])


def window(value: sympy.Expr, low: float, high: float) -> sympy.Expr:
    """Return 1 between two bounds, and 0 elsewhere."""
    return step(value - low) * step(high - value)
