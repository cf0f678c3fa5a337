"""Units as text, such as "1/(uM*s)". Our own grammar reads them, and pint is asked only for rare names.

An amount of substance is a count of molecules. So a molar is a number in a volume, and "um^2/s" will do for
a rate on a membrane.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache
from typing import Any

import sympy

from bsfem import limits
from bsfem.errors import InputError, excerpt, required
from bsfem.model.expressions.functions import power
from bsfem.model.expressions.names import plain
from bsfem.model.expressions.parser import Scope

LENGTH = "meter"
TIME = "second"
AMOUNT = "mole"
ARBITRARY = "au"  # a dimension of its own, as of a fluorescence; to pint it is the astronomical unit
_TOKEN = re.compile(
    r"(?P<number>(?:\d+(?:\.\d+|\.(?![^\W\d]))?|\.\d+)(?:[eE][-+]?\d+)?)"
    r"|(?P<name>[^\W\d]+)(?P<power>-?\d+)?"
    r"|[.)]"
)


@dataclass(frozen=True)
class Unit:
    """A multiple of a product of powers of the metre, the second, the molecule and pint's other roots."""

    scale: sympy.Expr = sympy.S.One
    powers: Mapping[str, sympy.Expr] = field(default_factory=dict, hash=False)

    def __mul__(self, other: "Unit") -> "Unit":
        sums = {root: self.power(root) + other.power(root) for root in {**self.powers, **other.powers}}
        return Unit(self.scale * other.scale, {root: n for root, n in sums.items() if n != 0})

    def __truediv__(self, other: "Unit") -> "Unit":
        return self * other**-1

    def __pow__(self, exponent: Any) -> "Unit":
        """Raise to a power, which may be an expression in the parameters, as a Hill coefficient is."""
        exponent = sympy.Integer(exponent) if isinstance(exponent, int) else exponent
        powers = {root: n * exponent for root, n in self.powers.items() if n * exponent != 0}
        return Unit(_raised(self.scale, exponent), powers)

    def power(self, root: str) -> sympy.Expr:
        """Return the exponent of a base unit."""
        return self.powers.get(root, sympy.S.Zero)


def _raised(scale: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    """Return scale^exponent, as an exact fraction if possible, so that the root of a square cancels."""
    if exponent.is_Integer or scale == 1:
        return scale**exponent
    if scale.is_Rational and exponent.is_Rational and exponent.q <= limits.EXPONENT:
        (above, is_exact), (below, is_exact_too) = (
            sympy.integer_nthroot(n, exponent.q) for n in (scale.p, scale.q)
        )
        if is_exact and is_exact_too:
            return sympy.Rational(above, below) ** exponent.p
    return power(scale, exponent)


def _common() -> dict[str, Unit]:
    one = sympy.S.One
    mole = sympy.Integer(602_214_076 * 10**15)
    second = Unit(one, {TIME: one})
    molecule = Unit(one, {AMOUNT: one})
    prefixed = {"m": Unit(one, {LENGTH: one}), "s": second, "mol": Unit(mole) * molecule}
    prefixed["M"] = Unit(1000 * mole, {LENGTH: -3 * one}) * molecule
    table = {
        p + name: Unit(one / 1000**k) * unit
        for name, unit in prefixed.items()
        for k, p in enumerate(["", *"mun"])
    }
    return table | {"min": Unit(60 * one) * second, "molecule": molecule}


COMMON = _common()  # They spare most runs the half second that pint needs to start.


def read_unit(text: object) -> Unit:
    """Parse a unit, such as "1/(uM*s)"."""
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"expected a unit in quotes, such as 'uM', but found {excerpt(text)}.")
    if len(text) > limits.UNIT_LENGTH:
        raise InputError(f"the unit is longer than the limit of {limits.UNIT_LENGTH} characters.")
    number, factors = _Names({}, {}).parse(_with_operators(text)).as_coeff_mul()
    powers = [factor.as_base_exp() for factor in factors]
    if not (number > 0 and all(name.is_Symbol for name, _ in powers)):
        raise InputError(f"{excerpt(text)} is no unit: write a product of units with whole powers.")
    unit = Unit(number)
    for name, exponent in powers:
        if abs(exponent) > limits.UNIT_EXPONENT:
            raise InputError(f"in {excerpt(text)}: a power is past the limit of {limits.UNIT_EXPONENT}.")
        unit *= _named(name.name) ** exponent
    if not 1e-100 < unit.scale < 1e100:
        raise InputError(f"the unit {excerpt(text)} is too large or too small to compute with.")
    return unit


def pretty(text: str) -> str:
    """Format a unit for a label, as in µm²."""
    text = re.sub(r"\b[uμ](?=(?:m|M|s|mol|L|g)\b)", "µ", text.strip())
    raised = str.maketrans("0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻")
    return re.sub(r"(?:\^|\*\*)(-?\d+)", lambda match: match[1].translate(raised), text).replace("*", "·")


class _Names(Scope):
    """A scope in which every name is a symbol."""

    def declares(self, name: str) -> bool:
        return True

    def lookup(self, typed: str) -> sympy.Expr:
        return sympy.Symbol(typed)


def _with_operators(text: str) -> str:
    """Rewrite the notations of papers, such as "M-1s-1", "mol.um-2" or "/s", as arithmetic."""
    text = re.sub(r"(?i)\ba\.u\b\.?", ARBITRARY, plain(text).replace("#", "molecule "))
    text = _TOKEN.sub(_spaced, text).strip()
    spaces = r"(?<=[\w)])\s+(?=[^\W\d]|\()"
    if re.search(rf"/\s*[^(\s][^/*]*?{spaces}", text):
        raise InputError(f"the unit {excerpt(text)} is ambiguous: put brackets round what it divides by.")
    return re.sub(spaces, "*", "1" * text.startswith("/") + text)


def _spaced(token: re.Match[str]) -> str:
    """Return a number, a name with its power, or a bracket, followed by a space. A dot becomes a space."""
    if token["power"]:
        return f"{token['name']}^({token['power']}) "
    return " " if token[0] == "." else f"{token[0]} "


@cache
def _registry() -> Any:
    """Return pint's registry. It uses fractions, so that the two sides of an exchange cancel exactly."""
    return required("pint").UnitRegistry(non_int_type=Fraction)


def _named(name: str) -> Unit:
    if name.lower() == ARBITRARY:
        return Unit(sympy.S.One, {ARBITRARY: sympy.S.One})
    if name not in COMMON and re.fullmatch(".?Ms|.ms", name):  # pint would take these for plurals
        raise InputError(f"the unit {excerpt(name)} is ambiguous. For a product, write {name[:-1]}*s.")
    return COMMON.get(name) or _from_pint(name)


def _from_pint(name: str) -> Unit:
    registry = _registry()
    try:
        unit = registry.Unit(registry.UnitsContainer({full: 1} if (full := registry.get_name(name)) else {}))
        scale, roots = registry.get_root_units(unit)
        is_multiple = registry.Quantity(0, unit).to_root_units().magnitude == 0
    except Exception:  # pint fails in several ways on a name that it does not know
        raise InputError(
            f"unknown unit {excerpt(name)}. Some are um, nm, s, ms, min, uM, nM, mol and molecule."
        ) from None
    if not is_multiple:
        raise InputError(f"the unit {excerpt(name)} has an offset or is logarithmic, so it cannot be used.")
    items = registry.Quantity(1, roots).unit_items()
    powers = {root: sympy.Rational(n) for root, n in items if root not in ("count", "radian")}
    molecule = sympy.Rational(registry.get_root_units("molecule")[0])
    return Unit(sympy.Rational(scale) / molecule ** powers.get(AMOUNT, 0), powers)
