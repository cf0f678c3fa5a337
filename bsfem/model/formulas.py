"""An expression as text."""

import sympy
from sympy.printing.str import StrPrinter

from bsfem.model.functions import TRUTHS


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


def formula(expression: sympy.Expr) -> str:
    """An expression in the syntax of a case file."""
    decimals = {n: sympy.Float(n) for n in expression.atoms(sympy.Rational) if not n.is_Integer}
    return str(_Printer().doprint(expression.xreplace(decimals))).replace("**", "^")
