"""Conserved totals, found from the equations.

The total sum_i c_i ∫ y_i is conserved when, on every subdomain, the weights c cancel the reactions and
fluxes that act there, and no species in it has a Dirichlet condition. These are linear conditions on c,
which we impose in exact arithmetic at random rational points. Every function call counts as an independent
unknown. So a leak is never overlooked for being small or local, but a total that rests on an identity such
as sin² + cos² = 1 is missed.
"""

import math
import random
from fractions import Fraction
from functools import lru_cache

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.model.expressions.functions import TRUTHS, both, choice
from bsfem.model.expressions.symbols import POSITION, TIME
from bsfem.model.layout import PLAIN, Layout
from bsfem.model.model import Model
from bsfem.model.options import OPTIONS
from bsfem.model.terms import Dirichlet, Flux, Reaction


@lru_cache(maxsize=32)
def conserved_totals(model: Model, layout: Layout = PLAIN, fed: bool = False) -> Array:
    """Return a basis of the conserved totals: one row of weights c, over the species, for each.

    With `fed`, a total may have sources too, if they do not depend on the species.
    """
    count = len(model.species)
    generator = random.Random(0)
    free = [i for i, species in enumerate(model.species) if not species.of_kind(Dirichlet)]
    laws = [[Fraction(i == j) for j in range(count)] for i in free]
    terms = list(layout.supported_terms(model, Reaction, Flux))
    unchanged_points = 0
    while laws and unchanged_points < 2:
        point = _Point(model, generator)
        before = len(laws)
        for tag in range(len(layout.subdomains)):
            rates = [Fraction(0)] * count
            for i, term, tags in terms:
                if tag in tags:
                    rates[i] += point.change(term.expression) if fed else point.value(term.expression)
            laws = _cancelling(laws, rates)
        unchanged_points = unchanged_points + 1 if len(laws) == before else 0
    rows = [[float(weight / next(filter(None, law))) for weight in law] for law in laws]
    totals = np.array(rows).reshape(-1, count)
    totals.flags.writeable = False
    return totals


def named_totals(model: Model, layout: Layout = PLAIN) -> dict[str, Array]:
    """Return the weights of each conserved total, by its name."""
    return {total_name(model, weights): weights for weights in conserved_totals(model, layout)}


def total_name(model: Model, weights: Array) -> str:
    """Format a total as text, such as 'U + 2*B'."""
    terms = [
        ("- " if weight < 0 else "+ ") + (name if abs(weight) == 1 else f"{abs(weight):.6g}*{name}")
        for name, weight in zip(model.names, weights, strict=True)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")


def _cancelling(laws: list[list[Fraction]], rates: list[Fraction]) -> list[list[Fraction]]:
    """Return a basis of the combinations c of `laws` with c·rates = 0, by one Gaussian elimination step."""
    leaks = [sum((w * r for w, r in zip(law, rates, strict=True) if w), Fraction(0)) for law in laws]
    pivot = max((i for i, leak in enumerate(leaks) if leak), default=None)
    if pivot is None:
        return laws
    return [
        [w - leaks[i] / leaks[pivot] * p for w, p in zip(law, laws[pivot], strict=True)] if leaks[i] else law
        for i, law in enumerate(laws)
        if i != pivot
    ]


class _Point:
    """Exact values of expressions at one random state, position and time."""

    def __init__(self, model: Model, generator: random.Random) -> None:
        self.model = model
        self.generator = generator
        self.known = {sympy.Symbol(name): Fraction(repr(value)) for name, value in model.parameters.items()}

    def value(self, node: sympy.Expr) -> Fraction:
        """Return the value of an expression at this point."""
        if node not in self.known:
            self.known[node] = self._compute(node)
        return self.known[node]

    def change(self, node: sympy.Expr) -> Fraction:
        """Return f(y) - f(y'), for a second random state y' at the same position and time."""
        data = {*self.model.parameter_symbols, *POSITION, TIME}
        others = {symbol: sympy.Symbol(f"other {symbol}") for symbol in node.free_symbols - data}
        return self.value(node) - self.value(node.xreplace(others))

    def _compute(self, node: sympy.Expr) -> Fraction:
        if node.is_Rational:
            return Fraction(node.p, node.q)
        if node.is_Add:
            return sum(map(self.value, node.args), Fraction(0))
        if node.is_Mul:
            return math.prod(map(self.value, node.args), start=Fraction(1))
        if node.func is choice and node.args[0].free_symbols - set(self.model.parameter_symbols):
            condition, chosen, otherwise = map(self.value, node.args)
            share = condition if node.args[0].func in TRUTHS else self.value(both(node.args[0], 1))
            return share * chosen + (1 - share) * otherwise
        if node.func is choice:
            return self.value(node.args[1 if self.model.value(node.args[0]) else 2])
        if node.is_Pow:
            base = self.value(node.base)
            exponent = int(node.exp)
            bits = abs(exponent) * (base.numerator.bit_length() + base.denominator.bit_length())
            if bits < OPTIONS.most_power_bits and (base or exponent > 0):
                return base**exponent
        elif node.free_symbols <= set(self.model.parameter_symbols):
            return Fraction(repr(self.model.value(node)))
        return Fraction(self.generator.randrange(1, 2**30))
