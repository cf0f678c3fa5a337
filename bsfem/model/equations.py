"""Chemical equations as text, such as "A + 2 B <-> C".

equation = side arrow side
side     = nothing | "0" | "∅" | term {"+" term}
term     = [number ["*"]] species
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import sympy

from bsfem import limits
from bsfem.errors import InputError, excerpt, unknown
from bsfem.model.expressions.names import NAME, find, plain
from bsfem.model.expressions.parser import exact

_ARROW = re.compile(r"(<--?>|<==?>|[⇌⇄⇋⇆↔⟷]|--?>|==?>|[→⟶])")
_TERM = re.compile(rf"(?:([0-9]+\.?[0-9]*|\.[0-9]+)\s*\*?\s*)?({NAME})")


@dataclass(frozen=True)
class Equation:
    """A chemical equation. Each side maps its species to their stoichiometric coefficients."""

    reactants: dict[str, sympy.Rational]
    products: dict[str, sympy.Rational]
    reversible: bool

    @property
    def changes(self) -> dict[str, sympy.Rational]:
        """The net stoichiometric coefficient of each species: products minus reactants."""
        zero = sympy.S.Zero
        names = {**self.reactants, **self.products}
        return {name: self.products.get(name, zero) - self.reactants.get(name, zero) for name in names}


def read_equation(text: object, species: Sequence[str]) -> Equation:
    """Parse a chemical equation among the given species."""
    if not isinstance(text, str):
        raise InputError(f"expected text such as 'A + B -> C', but found {excerpt(text)}.")
    if len(text) > limits.EQUATION_LENGTH:
        raise InputError(f"it is longer than the limit of {limits.EQUATION_LENGTH} characters.")
    parts = _ARROW.split(plain(text))
    if len(parts) != 3:
        raise InputError(f"{excerpt(text)} must have one arrow, -> or <->.")
    equation = Equation(_side(parts[0], species), _side(parts[2], species), parts[1][0] not in "-=→⟶")
    if not any(equation.changes.values()):
        raise InputError(f"{excerpt(text)} changes no species.")
    return equation


def _side(text: str, species: Sequence[str]) -> dict[str, sympy.Rational]:
    counts: dict[str, sympy.Rational] = {}
    if text.strip() in ("", "0", "∅", "Ø") and text.strip() not in species:
        return counts
    for term in map(str.strip, text.split("+")):
        if not (match := _TERM.fullmatch(term)):
            raise InputError(f"expected a species, with its count before it, but found {excerpt(term)}.")
        if (name := find(match[2], species)) is None:
            raise unknown("species", match[2], species)
        counts[name] = counts.get(name, sympy.S.Zero) + exact(match[1] or 1)
        if not 0 < counts[name] <= limits.EXPONENT:
            raise InputError(
                f"the count of {name} must be above 0, and within the limit of {limits.EXPONENT}."
            )
    return counts
