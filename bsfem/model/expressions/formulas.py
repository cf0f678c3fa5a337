"""An expression as text."""

import sympy
from sympy.printing.str import StrPrinter

from bsfem.model.expressions.functions import TRUTHS, power
from bsfem.model.expressions.program import Program


class _Printer(StrPrinter):
    def _print_Dummy(self, symbol: sympy.Dummy) -> str:
        return str(symbol.name)

    def _print_Function(self, call: sympy.Function) -> str:
        if call.func not in TRUTHS:
            return str(super()._print_Function(call))
        *left, right = map(self._print, call.args)
        return f"({' '.join([*left, call.func.__name__, right])})"

    def _print_Float(self, number: sympy.Float) -> str:
        return f"{float(number):.12g}"


def _with_numbers_merged(node: sympy.Expr) -> sympy.Expr:
    """Multiply out the powers of numbers that the conversion of units leaves in a product."""
    if not node.has(power):
        return node
    parts = [_with_numbers_merged(part) for part in node.args]
    numbers = [part for part in parts if not part.free_symbols]
    if node.is_Mul and len(numbers) > 1 and any(part.has(power) for part in numbers):
        value = float(Program([sympy.Mul(*numbers)], [])()[0])
        parts = [sympy.Float(value), *(part for part in parts if part.free_symbols)]
    return node.func(*parts)


def formula(expression: sympy.Expr) -> str:
    """Format an expression in the syntax of a case file."""
    expression = _with_numbers_merged(expression)
    decimals = {n: sympy.Float(n) for n in expression.atoms(sympy.Rational) if not n.is_Integer}
    return str(_Printer().doprint(expression.xreplace(decimals))).replace("**", "^")
