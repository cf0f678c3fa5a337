"""A model's equations in LaTeX, for notebooks."""

from collections.abc import Sequence

import sympy
from sympy.printing.latex import LatexPrinter

from bsfem.model.expressions.functions import TRUTHS, power
from bsfem.model.expressions.symbols import POSITION
from bsfem.model.species import BULK, Species
from bsfem.model.terms import Diffusion, Dirichlet, Flux, Reaction, Term


class _Printer(LatexPrinter):
    def _print_Symbol(self, symbol: sympy.Symbol, style: str = "plain") -> str:
        if symbol in POSITION:
            return "xyz"[POSITION.index(symbol)]
        return _text(symbol.name) if "(" in symbol.name else str(super()._print_Symbol(symbol, style))

    _print_Dummy = _print_Symbol

    def _print_Function(self, call: sympy.Function, exp: str | None = None) -> str:
        parts = list(map(self._print, call.args))
        name = call.func.__name__
        if call.func is power:
            text = rf"\left({parts[0]}\right)^{{{parts[1]}}}"
        elif call.func in TRUTHS:
            sign = {"<": "<", "<=": r"\le"}.get(name, _text(f" {name} "))
            text = rf"\left[{' '.join([*parts[:-1], sign, parts[-1]])}\right]"
        else:
            text = rf"\operatorname{{{name}}}\left({', '.join(parts)}\right)"
        return text if exp is None else f"{{{text}}}^{{{exp}}}"


def typeset(species: Sequence[Species]) -> str:
    """Return the species' equations as a LaTeX display in Markdown."""
    rows = " \\\\\n".join(row for one in species for row in _rows(one))
    return f"$$\n\\begin{{aligned}}\n{rows}\n\\end{{aligned}}\n$$"


def _rows(species: Species) -> list[str]:
    name = _latex(species.symbol)
    word = "in" if species.domain == BULK else "on"
    regions = dict.fromkeys([None, *(term.region for term in species.of_kind(Diffusion, Reaction))])
    rows = []
    for region in regions:
        parts = [_part(species, t) for t in species.of_kind(Diffusion, Reaction) if t.region == region]
        if species.velocity and region is None:
            parts.append(
                rf"- \nabla \cdot \left({name} \, ({', '.join(map(_latex, species.velocity))})\right)"
            )
        left = r"&\quad +" if region else rf"\partial_t {name} &="
        where = region or ", ".join(species.regions) + ", well mixed" * species.mixed
        rows.append(f"{left} {' + '.join(parts) or 0} && {_text(f'{word} {where}')}".replace("+ -", "-"))
    for term in species.of_kind(Flux, Dirichlet):
        left = name if isinstance(term, Dirichlet) else _text("inflow of ") + name
        rows.append(f"{left} &= {_latex(term.expression)} && {_text(f'on {term.region}')}")
    return rows


def _part(species: Species, term: Term) -> str:
    name = _latex(species.symbol)
    factor = _latex(term.expression)
    if isinstance(term, Reaction):
        return factor
    factor = rf"\left({factor}\right)" if term.expression.is_Add else "" if term.expression == 1 else factor
    mark = "" if species.domain == BULK else r"_\Gamma"
    if term.expression.has(*POSITION):
        return rf"\nabla{mark} \cdot \left({factor} \nabla{mark} {name}\right)"
    return rf"{factor} \, \Delta{mark} {name}"


def _latex(expression: sympy.Expr) -> str:
    decimals = {n: sympy.Float(n, 6) for n in expression.atoms(sympy.Rational) if not n.is_Integer}
    return str(_Printer({"mul_symbol": r"\,"}).doprint(expression.xreplace(decimals)))


def _text(words: str) -> str:
    return rf"\text{{{words.replace('_', ' ').replace('&', 'and')}}}"
