"""Text to SymPy expressions, by a grammar that knows only arithmetic. No text is ever evaluated.

either  = both {"or" both}
both    = denial {"and" denial}
denial  = {"not"} sum {("<" | "<=" | ">" | ">=") sum}
sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = {"+" | "-"} atom [("^" | "**") signed]
atom    = number | name | "x[" digit "]" | function "(" either {"," either} ")" | "(" either ")"
"""

import math
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import sympy

from bsfem import limits
from bsfem.errors import InputError, excerpt, located, unknown
from bsfem.model.expressions.functions import FUNCTIONS, at_most, both, choice, denial, either, less, power
from bsfem.model.expressions.names import NAME, find, plain
from bsfem.model.expressions.symbols import (
    AREA,
    GROUND,
    POSITION,
    PREVIOUS,
    TIME,
    VOLUME,
    integral_of,
    mean_of,
)

_BUILT_IN = dict(zip("xyz", POSITION, strict=True)) | {"t": TIME, "ground": GROUND, "pi": sympy.pi}
_BUILT_IN |= {"volume": VOLUME, "area": AREA, "previous": PREVIOUS}
_AVERAGES = {"mean": mean_of, "integral": integral_of}
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|{NAME}|\*\*|[<>=!]=|&&|\|\||\S")
_MOST_BITS = 4000  # in the denominator of an exact constant


def exact(value: Any) -> sympy.Rational:
    """Return a finite number as the rational of its decimal form, so that 3*0.1 cancels 0.3."""
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise InputError(f"{excerpt(value)} is not a finite real number.")
    return sympy.Rational(repr(number))


class Scope:
    """The names of one model: its symbols, and named terms that are parsed on first use."""

    def __init__(
        self,
        symbols: Mapping[str, sympy.Symbol],
        terms: Mapping[str, tuple[str, object]],
        species: Sequence[str] = (),
    ) -> None:
        """Set up the names. `terms` maps each named term to its key path, for messages, and to its text."""
        self.symbols = symbols
        self.terms = terms
        self.species = species
        self.size = 0  # numbers and names read so far, counting a named term at each use
        self.depth = self.deepest = 0
        self._parsed: dict[str, tuple[sympy.Expr, int, int]] = {}
        self._open: list[str] = []

    def parse(self, source: object) -> sympy.Expr:
        """Parse a number, a text or a SymPy expression, and expand the named terms in it."""
        if isinstance(source, sympy.Expr):
            source = str(source)
        if isinstance(source, Real) and not isinstance(source, bool):
            return exact(source)
        if not isinstance(source, str):
            raise InputError(f"expected a number or an expression in quotes, but found {excerpt(source)}.")
        if len(source) > limits.EXPRESSION_LENGTH:
            raise InputError(
                f"the expression is longer than the limit of {limits.EXPRESSION_LENGTH} characters."
            )
        return _Parser(plain(source), self).whole()

    def declares(self, name: str) -> bool:
        """Tell whether the model declares a name."""
        return name in self.symbols or name in self.terms

    def lookup(self, typed: str) -> sympy.Expr:
        """Return the symbol, the expanded named term or the built-in that a name means."""
        known = [*self.symbols, *self.terms]
        name = typed if self.declares(typed) or typed in _BUILT_IN else find(typed, known)
        name = name or find(typed, _BUILT_IN)
        if name is None:
            if typed.lower() in ("nan", "inf", "infinity"):
                raise InputError(f"'{typed}' is not a finite real number.")
            if typed in FUNCTIONS or typed in _AVERAGES:
                raise InputError(f"'{typed}' is a function: write {typed}(...).")
            raise unknown("name", typed, [*known, *(n for n in _BUILT_IN if n not in known)])
        if name in self.terms:
            return self._term(name)
        return self.symbols[name] if name in self.symbols else _BUILT_IN[name]

    def grow(self, size: int, depth: int) -> None:
        """Account for input about to be read, and refuse it past the limits."""
        self.size += size
        self.deepest = max(self.deepest, self.depth + depth)
        if self.deepest > limits.NESTING:
            raise InputError(f"the expression is nested deeper than the limit of {limits.NESTING} levels.")
        if self.size > limits.EXPANDED_TERMS:
            raise InputError(f"written out, the equations pass the limit of {limits.EXPANDED_TERMS} terms.")

    def _term(self, name: str) -> sympy.Expr:
        if name in self._open:
            loop = " -> ".join([*self._open[self._open.index(name) :], name])
            raise InputError(f"circular definition: {loop}.")
        if name in self._parsed:
            self.grow(*self._parsed[name][1:])
        else:
            key, source = self.terms[name]
            size = self.size
            deepest = self.deepest
            self.deepest = self.depth
            self._open.append(name)
            with located(key):
                expression = self.parse(source)
            self._open.pop()
            self._parsed[name] = expression, self.size - size, self.deepest - self.depth
            self.deepest = max(deepest, self.deepest)
        return self._parsed[name][0]


class _Parser:
    """A recursive-descent parser, with a method for each rule of the module's grammar."""

    def __init__(self, text: str, scope: Scope) -> None:
        self.text = text
        self.scope = scope
        self.tokens = [*_TOKEN.findall(text), ""]
        self.at = 0

    def whole(self) -> sympy.Expr:
        """Parse the whole text."""
        expression = self.either()
        self.expect("")
        return expression

    def fail(self, cause: str) -> NoReturn:
        """Raise an InputError that quotes the text."""
        raise InputError(f"in {excerpt(self.text)}: {cause}.")

    def take(self, *choices: str) -> str:
        """Consume and return the next token if it is one of `choices`; else return ""."""
        token = self.tokens[self.at]
        if token in choices:
            self.at += 1
            return token
        return ""

    def expect(self, wanted: str) -> None:
        """Consume the token `wanted`, or fail with the likely cause."""
        before = self.tokens[self.at - 1]
        token = self.tokens[self.at]
        if token == wanted:
            self.at += 1
        elif token == "," and re.search(r"\d,\d", self.text):
            self.fail("a decimal comma is ambiguous; write a decimal point and no thousands separator")
        elif token in ("==", "!=", "=", "&", "&&", "|", "||"):
            self.fail(f"unexpected {token!r}; conditions are written with <, <=, >, >=, and, or, not")
        elif re.fullmatch(rf"{_NUMBER}|{NAME}|\(", token):
            self.fail(f"an operator is missing; for a product write {before}*{token}")
        else:
            self.fail(f"unexpected {token!r}" if token else f"{wanted!r} is missing at the end")

    def word(self, keyword: str) -> bool:
        """Take a keyword, unless the case has declared that name."""
        return not self.scope.declares(keyword) and bool(self.take(keyword))

    def either(self) -> sympy.Expr:
        """Parse a disjunction: a or b."""
        operands = [self.both()]
        while self.word("or"):
            operands.append(self.both())
        return self.joined(either, operands)

    def both(self) -> sympy.Expr:
        """Parse a conjunction: a and b."""
        operands = [self.denial()]
        while self.word("and"):
            operands.append(self.denial())
        return self.joined(both, operands)

    def denial(self) -> sympy.Expr:
        """Parse a comparison, with any negations before it."""
        count = 0
        while self.word("not"):
            count += 1
            self.scope.grow(1, count)
        value = self.sum()
        comparisons = []
        while sign := self.take("<", "<=", ">", ">="):  # A chain such as 0 < x < 1 means both.
            left = value
            value = self.sum()
            ordered = (left, value) if "<" in sign else (value, left)
            comparisons.append(self.applied(at_most if "=" in sign else less, *ordered))
        value = self.joined(both, comparisons or [value])
        for _ in range(count):
            value = self.applied(denial, value)
        return value

    def joined(self, function: Any, operands: list[sympy.Expr]) -> sympy.Expr:
        """Combine operands in a balanced binary tree, so that a long list does not nest deeply."""
        if (half := len(operands) // 2) == 0:
            return operands[0]
        return self.applied(
            function, self.joined(function, operands[:half]), self.joined(function, operands[half:])
        )

    def sum(self) -> sympy.Expr:
        """Parse a sum or a difference."""
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else -self.product())
        return self.bounded(sympy.Add(*terms))

    def product(self) -> sympy.Expr:
        """Parse a product or a quotient."""
        number = sympy.S.One
        factors = []
        operator = "*"
        while operator:
            factor = self.signed() if operator == "*" else self.raised(self.signed(), sympy.S.NegativeOne)
            coefficient, rest = factor.as_coeff_Mul()
            number = self.bounded(number * coefficient)
            factors.append(rest)
            operator = self.take("*", "/")
        return self.bounded(sympy.Mul(number, *factors))

    def signed(self) -> sympy.Expr:
        """Parse a power, with any signs before it."""
        self.scope.depth += 1
        self.scope.grow(1, 0)
        if sign := self.take("+", "-"):
            value = self.signed() if sign == "+" else -self.signed()
        else:
            value = self.atom()
            if self.take("^", "**"):
                value = self.raised(value, self.signed())
        self.scope.depth -= 1
        return value

    def atom(self) -> sympy.Expr:
        """Parse a number, a name, a call or an expression in brackets."""
        token = self.tokens[self.at]
        if not token:
            self.fail("it ends where a number or a name should follow")
        self.at += 1
        if token == "(":
            inner = self.either()
            self.expect(")")
            return inner
        if re.fullmatch(_NUMBER, token):
            return exact(token)
        if not re.fullmatch(NAME, token):
            self.fail(f"unexpected {token!r}")
        if token == "x" and self.take("["):
            axis = self.take("0", "1", "2") or self.fail("the coordinates are x[0], x[1] and x[2]")
            self.expect("]")
            return POSITION[int(axis)]
        if not self.scope.declares(token) and token not in _BUILT_IN and self.take("("):
            return self.call(token)
        return self.scope.lookup(token)

    def call(self, name: str) -> sympy.Expr:
        """Parse the arguments of a function, and apply it."""
        if name in _AVERAGES:
            return self.average(name)
        if name not in FUNCTIONS:
            raise unknown("function", name, [*(n for n in FUNCTIONS if n.islower()), *_AVERAGES])
        function = FUNCTIONS[name]
        arguments = [self.either()]
        while self.take(","):
            arguments.append(self.either())
        self.expect(")")
        if len(arguments) not in function.nargs:
            self.fail(f"{name} takes {min(function.nargs)} argument(s), not {len(arguments)}")
        if function is choice and arguments[0].is_Rational:
            return arguments[1] if arguments[0] != 0 else arguments[2]
        return self.raised(*arguments) if function is power else self.applied(function, *arguments)

    def average(self, name: str) -> sympy.Expr:
        """Parse the argument of mean() or integral(), and return the symbol that stands for the result."""
        argument = self.either()
        self.expect(")")
        if not (argument.is_Symbol and argument.name in self.scope.species and not argument.is_Dummy):
            self.fail(f"{name} takes the name of one species, as in {name}(u)")
        return _AVERAGES[name](argument.name)

    def applied(self, function: Any, *arguments: sympy.Expr) -> sympy.Expr:
        """Apply a function, and evaluate it at once if all its arguments are numbers."""
        if not all(argument.is_Rational for argument in arguments):
            return function(*arguments)
        with np.errstate(all="ignore"):
            value = function.numeric(*map(float, arguments))
        if not math.isfinite(value):
            self.fail("a constant in it is not a finite real number")
        return exact(value)

    def raised(self, base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
        """Return base^exponent, within the limit on exponents."""
        if not exponent.is_Rational:
            return power(base, exponent)
        if abs(exponent) > limits.EXPONENT:
            self.fail(f"the exponent {float(exponent):g} is past the limit of {limits.EXPONENT}")
        if base is sympy.S.Zero and exponent < 0:
            self.fail("it divides by zero")
        return self.bounded(base**exponent) if exponent.is_Integer else self.applied(power, base, exponent)

    def bounded(self, expression: sympy.Expr) -> sympy.Expr:
        """Refuse the numbers that SymPy's exact arithmetic would otherwise grow without end."""
        for term in sympy.Add.make_args(expression):
            for factor in sympy.Mul.make_args(term):
                if factor.is_Pow and abs(factor.exp) > limits.EXPONENT:
                    self.fail(f"the exponent {factor.exp} is past the limit of {limits.EXPONENT}")
                if factor.is_Rational:
                    above = factor.p.bit_length()
                    below = factor.q.bit_length()
                    if above - below > 1020 or below > _MOST_BITS:
                        self.fail("a constant in it is outside the range of finite floating-point numbers")
        return expression
