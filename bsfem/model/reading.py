"""From the tables of a case to species and totals, with what each key may use."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import sympy

from bsfem import limits
from bsfem.errors import InputError, excerpt, located
from bsfem.model.dimensions import Units
from bsfem.model.names import NAME, declared_name, find, plain
from bsfem.model.parser import Scope
from bsfem.model.species import BULK, SURFACE, Species, Term, Total
from bsfem.model.symbols import AREA, GROUND, POSITION, PREVIOUS, TIME, VOLUME, integral_of, mean_of
from bsfem.model.tables import Table, table

_SHARED = ("diffusion", "reaction", "fixed", "velocity", "initial", "noise", "guess", "unit")
SPECIES_KEYS = {BULK: ("in", "flux", *_SHARED), SURFACE: ("on", *_SHARED)}
KINDS = ("diffusion", "reaction", "flux", "fixed")


def declarations(**given: Table | None) -> dict[str, dict[str, Any]]:
    """The tables that declare names, under plain names, each declared once."""
    tables: dict[str, dict[str, Any]] = {place: {} for place in given}
    places: dict[str, str] = {}
    for place, content in given.items():
        for typed, value in table(content, place).items():
            with located(place):
                name = declared_name(typed)
                if name in places:
                    raise InputError(f"'{name}' is already declared under [{places[name]}].")
            places[name], tables[place][name] = place, value
    count = len(tables[BULK]) + len(tables[SURFACE])
    if count == 0:
        raise InputError("the model has no species. Add a table such as [bulk.U] or [surface.u].")
    if count > limits.SPECIES or len(places) > limits.NAMES:
        raise InputError(f"the model passes the limit of {limits.SPECIES} species or {limits.NAMES} names.")
    return tables


def scope_of(tables: Table) -> Scope:
    species = [*tables[BULK], *tables[SURFACE]]
    symbols = {name: sympy.Symbol(name) for name in (*tables["parameters"], *species)}
    terms = {name: (f"expressions.{name}", text) for name, text in tables["expressions"].items()}
    return Scope(symbols, terms, species)


def only(expression: sympy.Expr, symbols: Iterable[sympy.Symbol], description: str) -> sympy.Expr:
    if strays := expression.free_symbols - set(symbols):
        raise InputError(f"it uses '{min(s.name for s in strays)}', but may use only {description}.")
    return expression


def region_names(source: object) -> tuple[str, ...]:
    """From a name or a list of names."""
    names = source if isinstance(source, list | tuple) else [source]
    if not names:
        raise InputError("the list names no region.")
    return tuple(dict.fromkeys(map(declared_name, names)))


class Reader:
    """Reads the species and the totals of one model."""

    def __init__(self, tables: Table, units: Units) -> None:
        self.tables, self.scope, self.units = tables, scope_of(tables), units
        for name in tables["expressions"]:
            self.scope.lookup(name)
        self.symbols = [sympy.Symbol(name) for name in self.scope.species]
        constants = [*map(sympy.Symbol, tables["parameters"]), VOLUME, AREA]
        averages = [of(name) for name in self.scope.species for of in (mean_of, integral_of)]
        data = [*constants, *POSITION, TIME]
        anything = [*data, *averages, *self.symbols], "species, parameters, position and time"
        in_bulk = [*data, *averages, *map(sympy.Symbol, tables[BULK])], f"bulk {anything[1]}"
        self._constant = constants, "parameters"
        common = {
            "diffusion": ([*constants, *POSITION], "parameters and position"),
            "flux": anything,
            "fixed": (data, "parameters, position and time"),
            "initial": ([*data, GROUND, PREVIOUS], "parameters, position, 'ground' and 'previous'"),
        }
        self._allowed = {
            BULK: common | {"reaction": in_bulk, "velocity": in_bulk},
            SURFACE: common | {"reaction": anything, "velocity": anything},
        }

    def species(self, domain: str, name: str) -> Species:
        place = f"{domain}.{name}"
        given = table(self.tables[domain][name], place, SPECIES_KEYS[domain])
        if "diffusion" not in given:
            raise InputError(f"{place}: 'diffusion' is missing. Write diffusion = 0 if it does not move.")
        home = SPECIES_KEYS[domain][0]
        with located(f"{place}.{home}"):
            regions = region_names(given.get(home, domain))
        if mixed := self._is_infinite(given["diffusion"]):
            del given["diffusion"]
            _check_mixed(domain, place, given)
        terms = [term for kind in KINDS if kind in given for term in self._terms(domain, name, kind, given)]
        if isinstance(given.get("diffusion"), Mapping) and (
            lacking := set(regions) - {term.region for term in terms if term.kind == "diffusion"}
        ):
            raise InputError(f"{place}.diffusion: the table gives no value for '{min(lacking)}'.")
        values = {
            key: self._converted(domain, name, key, f"{place}.{key}", given[key])
            for key in ("initial", "noise", "guess")
            if key in given
        }
        velocity = self._velocity(domain, name, given.get("velocity", (0, 0)))
        return Species(
            name,
            domain,
            regions,
            tuple(terms),
            () if mixed else velocity,
            mixed,
            **values,
            unit=given.get("unit"),
        )

    def total(self, text: object, amount: object) -> Total:
        key = f"totals.{excerpt(text)}"
        with located(key):
            combination = only(self.scope.parse(text), [*self._constant[0], *self.symbols], "species")
            weights = tuple(combination.diff(symbol) for symbol in self.symbols)
            offset = combination.xreplace(dict.fromkeys(self.symbols, sympy.S.Zero))
            if offset != 0 or combination == 0 or any(weight.has(*self.symbols) for weight in weights):
                raise InputError("a total is a sum of species, each times a number, as in 'A + 2*B'.")
            # The amount is in the unit of the integral of the species that is written first.
            units = [self.units.amount(name) for name in self.scope.species]
            members = [name for name, weight in zip(self.scope.species, weights, strict=True) if weight != 0]
            lead = (
                members[0] if self.units.may_guess else next(n for n in self._names_in(text) if n in members)
            )
            first = self.units.amount(lead)
            scales = (unit.scale / first.scale if unit and first else 1 for unit in units)
            weights = tuple(weight * scale for weight, scale in zip(weights, scales, strict=True))
            return Total(
                weights,
                self.units.converted(only(self.scope.parse(amount), *self._constant), first, lead),
                key,
            )

    def _names_in(self, text: object) -> Iterator[str]:
        """The declared names in an expression as it is written, with those of named terms in their place."""
        for typed in re.findall(NAME, plain(str(text))):
            name = find(typed, [*self.scope.species, *self.tables["expressions"]])
            if name in self.tables["expressions"]:
                yield from self._names_in(self.tables["expressions"][name])
            elif name:
                yield name

    def _terms(self, domain: str, name: str, kind: str, given: Table) -> list[Term]:
        key, source = f"{domain}.{name}.{kind}", given[kind]
        if isinstance(source, Mapping):
            with located(key):
                entries = [(declared_name(region), value) for region, value in source.items()]
            return [
                Term(
                    kind,
                    region,
                    self._converted(domain, name, kind, f"{key}.{region}", value),
                    f"{key}.{region}",
                )
                for region, value in entries
            ]
        expression = self._converted(domain, name, kind, key, source)
        if expression == 0 and kind != "fixed":
            return []
        return [Term(kind, SURFACE if kind in ("flux", "fixed") else None, expression, key)]

    def _velocity(self, domain: str, name: str, source: object) -> tuple[sympy.Expr, ...]:
        key = f"{domain}.{name}.velocity"
        if not isinstance(source, list | tuple) or len(source) not in (2, 3):
            raise InputError(f"{key}: expected a list [vx, vy, vz], but found {excerpt(source)}.")
        parts = tuple(self._converted(domain, name, "velocity", key, part) for part in (*source, 0)[:3])
        return parts if any(part != 0 for part in parts) else ()

    def expression(self, kind: str, key: str, source: object, domain: str = SURFACE) -> sympy.Expr:
        """With only the names that a species' key of this kind may use."""
        with located(key):
            return only(self.scope.parse(source), *self._allowed[domain].get(kind, self._constant))

    def _converted(self, domain: str, name: str, kind: str, key: str, source: object) -> sympy.Expr:
        expression = self.expression(kind, key, source, domain)
        with located(key):
            return self.units.converted(expression, self.units.wanted(kind, name), name)

    def _is_infinite(self, source: object) -> bool:
        if isinstance(source, str):
            return source.strip().lower() in ("inf", "infinity", "∞") and not self.scope.declares(
                source.strip()
            )
        return (isinstance(source, float) and source == math.inf) or source is sympy.oo


def _check_mixed(domain: str, place: str, given: Table) -> None:
    if domain == SURFACE:
        raise InputError(f"{place}.diffusion: only a bulk species can be well mixed. Use mean() of this one.")
    if "fixed" in given:
        raise InputError(
            f"{place}.fixed: a well-mixed species that is fixed is a constant. Make it a parameter."
        )
