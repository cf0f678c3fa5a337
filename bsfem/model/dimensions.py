"""Checking the dimensions of each term, and writing in the factors that convert its units.

Species and parameters keep their own units. A number or a parameter without one is *bare*. It is a pure
number where that makes its term right. Otherwise it has the dimension that is missing, in the case's length
and time and the unit of the term's species. If those species would give it different units, it is refused.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum

import sympy

from bsfem.errors import AmbiguousUnit, InputError, excerpt, located
from bsfem.model.expressions import symbols
from bsfem.model.expressions.formulas import formula
from bsfem.model.expressions.functions import (
    FUNCTIONS,
    at_most,
    both,
    choice,
    denial,
    either,
    less,
    power,
    sqrt,
)
from bsfem.model.expressions.program import Program
from bsfem.model.species import BULK, SURFACE
from bsfem.model.tables import Table, table
from bsfem.model.units import AMOUNT, LENGTH, TIME, Unit, read_unit

# Under [units] in a stored case: an ambiguous constant takes the unit of the first species that is declared.
GUESSING = "guess_ambiguous"
_OWN = symbols.GROUND, symbols.PREVIOUS  # these have the unit of the species whose key they are in
_KEEPING = [FUNCTIONS[name] for name in ("abs", "max", "min")]  # the unit of their arguments
_COMPARING = [less, at_most, *(FUNCTIONS[name] for name in ("heaviside", "sign", "atan2"))]


class Slack(IntEnum):
    """The kind of bare constant in a term, which could absorb a missing dimension."""

    NONE = 0
    NUMBER = 1  # other than ±1; it is a pure one beside a parameter that has a unit
    NAME = 2


@dataclass(frozen=True)
class Quantity:
    """An expression with its unit, and what is known about where that unit comes from."""

    value: sympy.Expr
    unit: Unit
    slack: Slack = Slack.NONE
    stated: bool = False  # one of its factors is a parameter with a unit
    carried: Unit = field(default_factory=Unit)  # the product of the units of its factors that are species
    mixed: bool = False  # it holds a sum of species in different units


class Units:
    """The units of one model. Without a [units] table, nothing is checked or converted."""

    def __init__(self, tables: Table, values: Mapping[str, float]) -> None:
        given = table(tables.get("units"), "units", ("length", "time", GUESSING))
        entries = {
            name: (f"{key_path}.{name}.unit", entry["unit"])
            for key_path in ("parameters", BULK, SURFACE)
            for name, entry in tables[key_path].items()
            if isinstance(entry, Mapping) and "unit" in entry
        }
        self.in_use = bool(given or entries)
        self._values = values
        self.may_guess = given.get(GUESSING) is True
        self.length, self.time = (
            _base(given, key, root) if self.in_use else Unit()
            for key, root in (("length", LENGTH), ("time", TIME))
        )
        self._base_names = {LENGTH: given.get("length"), TIME: given.get("time"), AMOUNT: "molecule"}
        self._of: dict[sympy.Expr, Unit] = {}
        for name, (key, text) in entries.items():
            with located(key):
                self._of[sympy.Symbol(name)] = read_unit(text)
        self._parameters = set(self._of) & set(map(sympy.Symbol, values))
        self._homes = {
            name: key_path for key_path in (BULK, SURFACE) for name in tables[key_path] if name in entries
        }
        self._species: str | None = None  # whose term is being converted
        self._add_built_ins()

    def of(self, species: str) -> Unit | None:
        """Return the unit of a species, or None if it has none."""
        return self._of.get(sympy.Symbol(species))

    def amount(self, species: str) -> Unit | None:
        """Return the unit of a species' integral."""
        return self._of.get(symbols.integral_of(species))

    def wanted(self, kind: str, species: str) -> Unit | None:
        """Return the unit of one of a species' keys, or None if the species has none."""
        if kind in ("diffusion", "velocity"):
            return self.length ** (2 if kind == "diffusion" else 1) / self.time
        per = {"reaction": self.time, "flux": self.time / self.length}.get(kind, Unit())
        return own / per if (own := self.of(species)) else None

    def converted(self, term: sympy.Expr, unit: Unit | None, species: str | None = None) -> sympy.Expr:
        """Convert a term of `species` to `unit`, or, if that is None, to the case's length and time."""
        if not self.in_use:
            return term
        self._species = species
        for symbol in _OWN:
            self._of.pop(symbol, None)
        if species and (own := self.of(species)):
            self._of |= dict.fromkeys(_OWN, own)
        return self._in(term, unit).replace(lambda node: node.is_Mul, _with_scales_combined)

    def ratio(self, kind: str, species: str, other_kind: str, other: str) -> sympy.Expr:
        """Return the factor that turns one species' rate of a reaction into another's."""
        given = self.wanted(kind, species)
        wanted = self.wanted(other_kind, other)
        if not (given and wanted):
            return sympy.S.One
        if self._has_dimension(given / wanted):
            raise InputError(
                f"its rate would have the dimension {self._text(given)} for {species}, but "
                f"{self._text(wanted)} for {other}. Check their units: a bulk species is per volume, and a "
                "surface species per area."
            )
        return (given / wanted).scale

    def _add_built_ins(self) -> None:
        lengths = {name: self._of[sympy.Symbol(name)].power(LENGTH) for name in self._homes}
        is_flat = any(lengths[name] == (-2 if home == BULK else -1) for name, home in self._homes.items())
        sizes = {BULK: self.length ** (3 - is_flat), SURFACE: self.length ** (2 - is_flat)}
        self._of |= dict.fromkeys(symbols.POSITION, self.length)
        self._of |= {symbols.TIME: self.time, symbols.VOLUME: sizes[BULK], symbols.AREA: sizes[SURFACE]}
        for name, home in self._homes.items():
            unit = self._of[sympy.Symbol(name)]
            if lengths[name] < 0 and unit.powers.keys() == {LENGTH}:  # 1/um^2 counts molecules
                unit *= Unit(sympy.S.One, {AMOUNT: sympy.S.One})
            self._of |= {sympy.Symbol(name): unit, symbols.mean_of(name): unit}
            self._of[symbols.integral_of(name)] = unit * sizes[home]

    def _in(self, node: sympy.Expr, unit: Unit | None) -> sympy.Expr:
        """Convert an expression to `unit`, and check its dimension."""
        if not node.has(*self._parameters, *self._carriers()):
            return node  # Position and time alone, as in 1 + z, are numbers in the case's units.
        if node.is_Add or node.func in _KEEPING:
            return node.func(*(self._in(part, unit) for part in node.args))
        if node.func is choice:
            return choice(
                self._measured(node.args[0]).value, *(self._in(part, unit) for part in node.args[1:])
            )
        found = self._measured(node)
        missing = unit / found.unit if unit else found.unit**-1
        if unit and not self._has_dimension(missing):
            return found.value / missing.scale
        if unit and not found.slack:
            raise InputError(
                f"the term {formula(node)} has the dimension {self._text(found.unit)}, but must have "
                f"{self._text(unit)}. "
                + (
                    "Check the units of its parameters."
                    if node.has(*self._parameters)
                    else "A factor of 1 takes no unit: make it a parameter."
                )
            )
        return found.value * self._natural(missing, node, unit).scale / missing.scale

    def _measured(self, node: sympy.Expr) -> Quantity:
        """Infer the unit of an expression from those of its parts."""
        if not node.has(*self._of):
            is_one = node in (1, -1)
            return Quantity(node, Unit(), Slack.NAME if node.free_symbols else Slack(not is_one))
        if node in self._of:
            unit = self._of[node]
            return Quantity(
                node, unit, Slack.NONE, node in self._parameters, unit if node in self._carriers() else Unit()
            )
        if node.is_Mul:
            return _product([self._measured(part) for part in node.args])
        if node.is_Pow or node.func in (power, sqrt):
            return self._power(node)
        if node.is_Add or node.func in _KEEPING:
            common, values = self._alike(node.args)
            return replace(common, value=node.func(*values))
        if node.func is choice:
            common, values = self._alike(node.args[1:])
            return replace(common, value=choice(self._measured(node.args[0]).value, *values))
        if node.func in _COMPARING:
            return Quantity(node.func(*self._alike(node.args)[1]), Unit())
        if node.func in (both, either, denial):
            return Quantity(node.func(*(self._measured(part).value for part in node.args)), Unit())
        return Quantity(node.func(*(self._in(part, Unit()) for part in node.args)), Unit())

    def _power(self, node: sympy.Expr) -> Quantity:
        base, *others = node.args
        exponent = self._in(others[0], Unit()) if others else sympy.S.Half
        if not exponent.free_symbols <= set(map(sympy.Symbol, self._values)):
            return Quantity(power(self._in(base, Unit()), exponent), Unit())
        found = self._measured(base)
        return replace(
            found,
            value=node.func(found.value, *[exponent] * len(others)),
            unit=found.unit**exponent,
            carried=found.carried**exponent,
        )

    def _alike(self, parts: Sequence[sympy.Expr]) -> tuple[Quantity, list[sympy.Expr]]:
        """Return the term whose unit is most certain, and the values of all terms converted to that unit."""
        found = [self._measured(part) for part in parts if part.has(*self._of)] or [self._measured(parts[0])]
        common = min(found, key=_uncertainty)
        stated = len(found) == len(parts) and all(part.stated for part in found)
        together = sympy.Tuple(*parts)
        has_bare = any(part != 0 and not part.has(*self._of) for part in parts)
        rivals = [part for part in found if _uncertainty(part) == _uncertainty(common)]
        scales = [self._scale_beside(part, together, has_bare) for part in rivals]
        mixed = len(set(scales)) > 1 or any(part.mixed for part in rivals)
        if mixed and has_bare and self._has_dimension(common.unit) and not self.may_guess:
            raise ambiguous(f"among {', '.join(map(formula, parts))}", self._species_in(together))
        unit = replace(common.unit, scale=scales[0])
        return replace(common, unit=unit, stated=stated, mixed=mixed), [
            self._in(part, unit) for part in parts
        ]

    def _scale_beside(self, part: Quantity, node: sympy.Basic, is_needed: bool) -> sympy.Expr:
        """Return the scale of a bare number added to `part`. Ambiguity is an error only if `is_needed`."""
        if not self._has_dimension(part.unit):
            return sympy.S.One
        rest = part.unit / part.carried
        natural = self._natural(rest, node, rest) if is_needed else self._readings(rest, node)[0]
        return part.carried.scale * natural.scale

    def _natural(self, missing: Unit, node: sympy.Basic, wanted: Unit | None) -> Unit:
        """Return the unit of a bare factor of the `missing` dimension, in a term that must be in `wanted`."""
        readings = self._readings(missing, node)
        if self.may_guess:
            return readings[0]
        # A constant that supplies an amount, as a maximal rate does, could also be in the unit of the result.
        if wanted and self._is_positive(self._exponent(wanted, missing)):
            readings.append(self._reading(wanted, missing))
        if len({reading.scale for reading in readings}) > 1:
            where = formula(node) if isinstance(node, sympy.Expr) else ", ".join(map(formula, node.args))
            names = dict.fromkeys([*self._species_in(node), *filter(None, [self._species])])
            raise ambiguous(f"in {where}", list(names))
        return readings[0]

    def _readings(self, missing: Unit, node: sympy.Basic) -> list[Unit]:
        """Return the candidate units of a bare factor of the `missing` dimension, from the term's species."""
        units = [self.of(name) or Unit() for name in self._species_in(node) or [self._species or ""]]
        if not self.may_guess:
            units = [unit for unit in units if self._exponent(unit, missing) != 0] or units
            # A constant that is per volume concentration belongs to a bulk species, not to a surface one.
            fitting = [
                unit
                for unit in units
                if sympy.expand(unit.power(LENGTH) * self._exponent(unit, missing) - missing.power(LENGTH))
                == 0
            ]
            units = fitting or units
        return [self._reading(unit, missing) for unit in units]

    def _reading(self, lender: Unit, missing: Unit) -> Unit:
        """Express the `missing` dimension in the case's length and time, and in the amount of `lender`."""
        amount = lender / self.length ** lender.power(LENGTH) / self.time ** lender.power(TIME)
        space_and_time = self.length ** missing.power(LENGTH) * self.time ** missing.power(TIME)
        return space_and_time * amount ** self._exponent(lender, missing)

    @staticmethod
    def _exponent(lender: Unit, missing: Unit) -> sympy.Expr:
        """Return the power of `lender` that gives the amount in the `missing` dimension."""
        shared = sorted((lender.powers.keys() & missing.powers.keys()) - {LENGTH, TIME})
        return missing.power(shared[0]) / lender.power(shared[0]) if shared else sympy.S.Zero

    def _species_in(self, node: sympy.Basic) -> list[str]:
        return [name for name in self._homes if node.has(*_symbols_of(name))]

    def _is_positive(self, exponent: sympy.Expr) -> bool:
        return self._evaluated([exponent])[0] > 1e-9

    def _evaluated(self, exponents: list[sympy.Expr]) -> list[float]:
        return Program(exponents, list(map(sympy.Symbol, self._values)))(*self._values.values())

    def _carriers(self) -> list[sympy.Symbol]:
        return [*_OWN, *(symbol for name in self._homes for symbol in _symbols_of(name))]

    def _has_dimension(self, unit: Unit) -> bool:
        powers = [n for root, n in unit.powers.items() if root != AMOUNT]
        return any(abs(value) > 1e-9 for value in self._evaluated(powers))

    def _text(self, unit: Unit) -> str:
        """Format a dimension, and the case's unit of it."""
        powers = sorted(unit.powers.items(), key=lambda pair: pair[0] != AMOUNT)
        kinds = {LENGTH: "length", TIME: "time", AMOUNT: "amount"}
        both_ways = (
            " ".join(str(names.get(root, root)) + f"^{formula(n)}" * (n != 1) for root, n in powers) or "1"
            for names in (kinds, self._base_names)
        )
        return "[{}] (as {})".format(*both_ways)


def ambiguous(where: str, species: Sequence[str]) -> AmbiguousUnit:
    """Return the error for a bare constant that could be read in two ways."""
    lenders = f" ({', '.join(species)})" if len(species) > 1 else ""
    return AmbiguousUnit(
        f"the constant without a unit {where} is ambiguous, because the quantities that it stands "
        f"with{lenders} have different units. Make it a parameter with a unit, as in "
        'k = { value = 0.01, unit = "1/(uM*s)" }.'
    )


def _with_scales_combined(product: sympy.Expr) -> sympy.Expr:
    """Write a^n / b^n as (a/b)^n. The scales of molar units are so large that each power would overflow."""
    bases: dict[sympy.Expr, sympy.Expr] = {}
    others = []
    for factor in product.args:
        call, count = factor.as_base_exp()
        if (
            call.func is power
            and call.args[0].is_Rational
            and call.args[0] > 0
            and not call.args[1].is_number
        ):
            for symbol, weight in sympy.expand(count * call.args[1]).as_coefficients_dict().items():
                if weight.is_Integer:
                    bases[symbol] = bases.get(symbol, sympy.S.One) * call.args[0] ** weight
                else:
                    others.append(power(call.args[0], weight * symbol))
        else:
            others.append(factor)
    powers = [base if symbol == 1 else power(base, symbol) for symbol, base in bases.items() if base != 1]
    return sympy.Mul(*others, *powers) if bases else product


def _uncertainty(part: Quantity) -> tuple[Slack, bool, bool]:
    """Return a sort key that puts the term with the most certain unit first."""
    return part.slack, not part.carried.powers, part.stated


def _base(given: Table, key: str, root: str) -> Unit:
    with located(f"units.{key}"):
        if key not in given:
            raise InputError(
                'it is missing. A case with units needs both, as in length = "um" and time = "s".'
            )
        if (unit := read_unit(given[key])).powers != {root: 1}:
            raise InputError(f"{excerpt(given[key])} is no unit of {key}.")
        return unit


def _product(factors: list[Quantity]) -> Quantity:
    stated = any(factor.stated for factor in factors)
    slack = max(factor.slack for factor in factors)
    return Quantity(
        value=sympy.Mul(*(factor.value for factor in factors)),
        unit=math.prod((factor.unit for factor in factors), start=Unit()),
        slack=Slack.NONE if stated and slack == Slack.NUMBER else slack,
        stated=stated,
        carried=math.prod((factor.carried for factor in factors), start=Unit()),
        mixed=any(factor.mixed for factor in factors),
    )


def _symbols_of(species: str) -> tuple[sympy.Symbol, ...]:
    return sympy.Symbol(species), symbols.mean_of(species), symbols.integral_of(species)
