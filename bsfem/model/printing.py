"""A model's equations as text, as bsfem understood them."""

import sympy
from sympy.printing.str import StrPrinter

from bsfem.model.conservation import conserved_totals, total_name
from bsfem.model.model import Model


class _Printer(StrPrinter):
    def _print_Dummy(self, symbol: sympy.Dummy) -> str:
        return str(symbol.name)

    def _print_Float(self, number: sympy.Float) -> str:
        return f"{float(number):.12g}"


def formula(expression: sympy.Expr) -> str:
    """An expression in the syntax of a case file."""
    decimals = {n: sympy.Float(n) for n in expression.atoms(sympy.Rational) if not n.is_Integer}
    return str(_Printer().doprint(expression.xreplace(decimals))).replace("**", "^")


def _times(factor: sympy.Expr, operator: str) -> str:
    """A coefficient in front of a derivative. SymPy would sort the two by name."""
    if factor in (0, 1):
        return operator if factor == 1 else "0"
    text = formula(factor)
    return f"({text})*{operator}" if factor.is_Add or "/" in text else f"{text}*{operator}"


def equations(model: Model) -> list[str]:
    lines = []
    for s in model.species:
        spread = _times(s.diffusion, f"{'Δ' if s.domain == 'bulk' else 'Δ_Γ'}({s.name})")
        parts = [part for part in (spread, formula(s.reaction)) if part != "0"] or ["0"]
        lines.append(f"{s.domain + ':':9}d{s.name}/dt = {' + '.join(parts).replace('+ -', '- ')}")
        if s.domain == "bulk":
            lines.append(f"{'flux:':9}{_times(s.diffusion, f'd{s.name}/dn')} = {formula(s.flux)}")
    return lines


def total_names(model: Model) -> list[str]:
    return [total_name(model, weights) for weights in conserved_totals(model)]
