"""The functions that an expression may call.

They are our own SymPy classes, which know a derivative and nothing else. SymPy's own would try to
simplify and compare their arguments, and that takes unbounded time on nested input.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

FUNCTIONS: dict[str, Any] = {}


def _define(name: str, numeric: Callable[..., Any], *partials: Callable[..., Any]) -> Any:
    def fdiff(self: sympy.Function, argindex: int = 1) -> sympy.Expr:
        return partials[argindex - 1](*self.args)

    members = {"nargs": len(partials), "numeric": staticmethod(numeric), "fdiff": fdiff}
    FUNCTIONS[name] = type(sympy.Function)(name, (sympy.Function,), members)
    return FUNCTIONS[name]


def _truth(name: str, test: Any) -> Any:
    """Define a logical operator, whose value is 1 or 0."""

    def numeric(*operands: Any) -> Any:
        return 1.0 * test(*operands)

    _define(name, numeric, *[_zero_derivative] * test.nin)
    return FUNCTIONS.pop(name)


def _choose(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return np.where(condition, chosen, otherwise)[()]


def _zero_derivative(*_: sympy.Expr) -> sympy.Expr:
    return sympy.S.Zero


def _power_by_base(x: sympy.Expr, n: sympy.Expr) -> sympy.Expr:
    """Return ∂(x^n)/∂x = n x^(n-1). For n = 0 it is 0 at x = 0 too, as for a polynomial."""
    return n * power(x if n.is_Rational else choice(either(n, x), x, 1), n - 1)


def _power_by_exponent(x: sympy.Expr, n: sympy.Expr) -> sympy.Expr:
    """Return ∂(x^n)/∂n = log(x) x^n, with its limit 0 at x = 0."""
    return log(choice(x, x, 1)) * power(x, n)


def _erf(x: Any) -> Any:
    from scipy.special import erf

    return erf(x)


exp: Any = _define("exp", np.exp, lambda x: exp(x))
log: Any = _define("log", np.log, lambda x: 1 / x)
sqrt: Any = _define("sqrt", np.sqrt, lambda x: 1 / (2 * sqrt(x)))
sin: Any = _define("sin", np.sin, lambda x: cos(x))
cos: Any = _define("cos", np.cos, lambda x: -sin(x))
tan: Any = _define("tan", np.tan, lambda x: 1 + tan(x) ** 2)
sinh: Any = _define("sinh", np.sinh, lambda x: cosh(x))
cosh: Any = _define("cosh", np.cosh, lambda x: sinh(x))
tanh: Any = _define("tanh", np.tanh, lambda x: 1 - tanh(x) ** 2)
sign: Any = _define("sign", np.sign, _zero_derivative)
step: Any = _define("heaviside", lambda x: np.heaviside(x, 0.5), _zero_derivative)
power: Any = _define("pow", np.power, _power_by_base, _power_by_exponent)
_define("log10", np.log10, lambda x: 1 / (x * log(10)))
_define("asin", np.arcsin, lambda x: 1 / sqrt(1 - x**2))
_define("acos", np.arccos, lambda x: -1 / sqrt(1 - x**2))
_define("atan", np.arctan, lambda x: 1 / (1 + x**2))
_define("atan2", np.arctan2, lambda y, x: x / (x**2 + y**2), lambda y, x: -y / (x**2 + y**2))
_define("erf", _erf, lambda x: 2 * exp(-(x**2)) / sqrt(sympy.pi))
_define("abs", np.abs, sign)
_define("max", np.maximum, lambda a, b: step(a - b), lambda a, b: step(b - a))
_define("min", np.minimum, lambda a, b: step(b - a), lambda a, b: step(a - b))
less = _truth("<", np.less)
at_most = _truth("<=", np.less_equal)
both = _truth("and", np.logical_and)
either = _truth("or", np.logical_or)
denial = _truth("not", np.logical_not)
TRUTHS = (less, at_most, both, either, denial)
SWITCHES = (*TRUTHS, step, sign)  # constant but for jumps
choice: Any = _define(
    "if", _choose, _zero_derivative, lambda c, *_: choice(c, 1, 0), lambda c, *_: choice(c, 0, 1)
)

# Other common spellings, among them those that SymPy prints.
FUNCTIONS |= {"ln": log, "Heaviside": step} | {n.title(): FUNCTIONS[n] for n in ("abs", "max", "min")}
