"""From the tables of a case to species and totals, with what each key may use."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import sympy

from bsfem import limits
from bsfem.errors import InputError, excerpt, located
from bsfem.model.dimensions import Units
from bsfem.model.expressions.names import NAME, declared_name, find, plain
from bsfem.model.expressions.parser import Scope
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
from bsfem.model.species import BULK, SURFACE, Species, Total
from bsfem.model.tables import Table, table
from bsfem.model.terms import TERM_TYPES, Diffusion, Term

_SHARED = ("diffusion", "reaction", "fixed", "velocity", "initial", "noise", "guess", "unit")
SPECIES_KEYS = {BULK: ("in", "flux", *_SHARED), SURFACE: ("on", *_SHARED)}


def declarations(**given: Table | None) -> dict[str, dict[str, Any]]:
    """Return the tables that declare names, under plain names, each declared once."""
    tables: dict[str, dict[str, Any]] = {key_path: {} for key_path in given}
    declared_in: dict[str, str] = {}
    for key_path, content in given.items():
        for typed, value in table(content, key_path).items():
            with located(key_path):
                name = declared_name(typed)
                if name in declared_in:
                    raise InputError(f"'{name}' is already declared under [{declared_in[name]}].")
            declared_in[name] = key_path
            tables[key_path][name] = value
    count = len(tables[BULK]) + len(tables[SURFACE])
    if count == 0:
        raise InputError("the model has no species. Add a table such as [bulk.U] or [surface.u].")
    if count > limits.SPECIES or len(declared_in) > limits.NAMES:
        raise InputError(f"the model passes the limit of {limits.SPECIES} species or {limits.NAMES} names.")
    return tables


def scope_of(tables: Table) -> Scope:
    """Return the scope of the names that a model's tables declare."""
    species = [*tables[BULK], *tables[SURFACE]]
    symbols = {name: sympy.Symbol(name) for name in (*tables["parameters"], *species)}
    terms = {name: (f"expressions.{name}", text) for name, text in tables["expressions"].items()}
    return Scope(symbols, terms, species)


def only(expression: sympy.Expr, symbols: Iterable[sympy.Symbol], description: str) -> sympy.Expr:
    """Return the expression after checking that it uses no other symbols than these."""
    if strays := expression.free_symbols - set(symbols):
        raise InputError(f"it uses '{min(s.name for s in strays)}', but may use only {description}.")
    return expression


def region_names(source: object) -> tuple[str, ...]:
    """Read a region's name or a list of names, without repeats."""
    names = source if isinstance(source, list | tuple) else [source]
    if not names:
        raise InputError("the list names no region.")
    return tuple(dict.fromkeys(map(declared_name, names)))


class Reader:
    """Reads the species and the totals of one model."""

    def __init__(self, tables: Table, units: Units) -> None:
        self.tables = tables
        self.scope = scope_of(tables)
        self.units = units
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
        """Read the table of one species."""
        key_path = f"{domain}.{name}"
        given = table(self.tables[domain][name], key_path, SPECIES_KEYS[domain])
        if "diffusion" not in given:
            raise InputError(f"{key_path}: 'diffusion' is missing. Write diffusion = 0 if it does not move.")
        home = SPECIES_KEYS[domain][0]
        with located(f"{key_path}.{home}"):
            regions = region_names(given.get(home, domain))
        if mixed := self._is_infinite(given["diffusion"]):
            del given["diffusion"]
            _check_mixed(domain, key_path, given)
        terms = [
            term for kind in TERM_TYPES if kind in given for term in self._terms(domain, name, kind, given)
        ]
        if isinstance(given.get("diffusion"), Mapping) and (
            lacking := set(regions) - {term.region for term in terms if isinstance(term, Diffusion)}
        ):
            raise InputError(f"{key_path}.diffusion: the table gives no value for '{min(lacking)}'.")
        values = {
            key: self._converted(domain, name, key, f"{key_path}.{key}", given[key])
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
        """Read one entry of [totals]: a linear combination of species, and its amount."""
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
        """Yield the species in an expression in their written order, with named terms expanded."""
        for typed in re.findall(NAME, plain(str(text))):
            name = find(typed, [*self.scope.species, *self.tables["expressions"]])
            if name in self.tables["expressions"]:
                yield from self._names_in(self.tables["expressions"][name])
            elif name:
                yield name

    def _terms(self, domain: str, name: str, kind: str, given: Table) -> list[Term]:
        key = f"{domain}.{name}.{kind}"
        source = given[kind]
        if isinstance(source, Mapping):
            with located(key):
                entries = [(declared_name(region), value) for region, value in source.items()]
            return [
                TERM_TYPES[kind](
                    region,
                    self._converted(domain, name, kind, f"{key}.{region}", value),
                    f"{key}.{region}",
                )
                for region, value in entries
            ]
        expression = self._converted(domain, name, kind, key, source)
        if expression == 0 and kind != "fixed":
            return []
        return [TERM_TYPES[kind](SURFACE if kind in ("flux", "fixed") else None, expression, key)]

    def _velocity(self, domain: str, name: str, source: object) -> tuple[sympy.Expr, ...]:
        key = f"{domain}.{name}.velocity"
        if not isinstance(source, list | tuple) or len(source) not in (2, 3):
            raise InputError(f"{key}: expected a list [vx, vy, vz], but found {excerpt(source)}.")
        parts = tuple(self._converted(domain, name, "velocity", key, part) for part in (*source, 0)[:3])
        return parts if any(part != 0 for part in parts) else ()

    def expression(self, kind: str, key: str, source: object, domain: str = SURFACE) -> sympy.Expr:
        """Parse an expression, which may use only the names that a species' key of this kind allows."""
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


def _check_mixed(domain: str, key_path: str, given: Table) -> None:
    if domain == SURFACE:
        raise InputError(
            f"{key_path}.diffusion: only a bulk species can be well mixed. Use mean() of this one."
        )
    if "fixed" in given:
        raise InputError(
            f"{key_path}.fixed: a well-mixed species that is fixed is a constant. Make it a parameter."
        )
