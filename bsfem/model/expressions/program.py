"""Symbolic expressions as a list of NumPy operations, with shared parts computed once."""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import sympy


class Program:
    """Evaluates `expressions` for scalar or array values of `inputs`.

    Unlike `sympy.lambdify`, it generates no source code, so nothing from a case file can be executed.
    Overflow and invalid operations give inf and nan without a warning: callers check.
    """

    def __init__(self, expressions: Iterable[sympy.Expr], inputs: Sequence[sympy.Symbol]) -> None:
        self._slots: dict[sympy.Expr, int] = {symbol: i for i, symbol in enumerate(inputs)}
        self._memory: list[Any] = [None] * len(inputs)
        self._last_inputs = list(range(len(inputs)))  # the last input that each slot depends on
        self._steps: list[tuple[int, Callable[..., Any], tuple[int, ...]]] = []
        self._outputs = [self._slot(expression) for expression in expressions]

    def __call__(self, *values: Any) -> list[Any]:
        memory = self._memory.copy()
        memory[: len(values)] = [np.float64(v) if type(v) in (int, float) else v for v in values]
        with np.errstate(all="ignore"):
            for target, function, sources in self._steps:
                memory[target] = function(*[memory[i] for i in sources])
        return [memory[i] for i in self._outputs]

    def _slot(self, node: sympy.Expr) -> int:
        if node not in self._slots:
            self._slots[node] = self._translate(node)
        return self._slots[node]

    def _translate(self, node: sympy.Expr) -> int:
        if node.is_Atom:
            self._memory.append(np.float64(float(node) if node.is_finite else np.nan))
            self._last_inputs.append(-1)
            return len(self._memory) - 1
        if node.is_Pow and node.exp in (3, 4):  # products are many times faster than pow()
            return self._emit(operator.mul, self._slot(node.base ** (node.exp - 1)), self._slot(node.base))
        # Numbers and early inputs are usually scalars, so combine them first: it saves array operations.
        is_chain = node.is_Add or node.is_Mul
        first, *others = map(self._slot, sorted(node.args, key=self._last_input) if is_chain else node.args)
        if is_chain:
            for other in others:
                first = self._emit(operator.add if node.is_Add else operator.mul, first, other)
            return first
        return self._emit(operator.pow if node.is_Pow else node.numeric, first, *others)

    def _last_input(self, node: sympy.Expr) -> int:
        return self._last_inputs[self._slot(node)]

    def _emit(self, function: Callable[..., Any], *sources: int) -> int:
        self._memory.append(None)
        self._last_inputs.append(max(self._last_inputs[source] for source in sources))
        self._steps.append((len(self._memory) - 1, function, sources))
        return len(self._memory) - 1
