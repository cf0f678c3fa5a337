"""The model: species on regions, their parameters, and the stated totals. It knows no geometry."""

import math
from collections.abc import Collection, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import lru_cache
from types import MappingProxyType
from typing import Any, Self

import sympy

from bsfem import limits
from bsfem.errors import InputError, excerpt, located, unknown
from bsfem.model.dimensions import Units
from bsfem.model.expressions.parser import Scope, exact
from bsfem.model.expressions.program import Program
from bsfem.model.expressions.symbols import AREA, POSITION, VOLUME, integral_of, mean_of
from bsfem.model.reactions import with_reactions
from bsfem.model.reading import Reader, declarations, only, scope_of
from bsfem.model.species import BULK, SURFACE, Species, Total
from bsfem.model.tables import Table, frozen, preceded_by, table, thawed
from bsfem.model.units import Unit

MODEL_TABLES = ("parameters", "expressions", BULK, SURFACE, "reactions", "totals", "units")
CASE_TABLES = ("title", "geometry", "compartments", "membranes", "time", "output", "solver", "start")

type _Sizes = tuple[sympy.Expr, sympy.Expr, dict[str, sympy.Expr]]  # the arguments of `Model.sized`


def _check_arguments(*positional: object, **keywords: object) -> None:
    """Refuse the arguments that `Model` does not take, and say where they belong."""
    if positional:
        raise InputError(
            "bsfem.Model takes its tables as keywords, as in Model(bulk={...}) or Model(**tables). "
            "For all the tables of a case, use bsfem.Case.from_tables(tables)."
        )
    for key in keywords:
        if key in CASE_TABLES:
            raise InputError(
                f"{key}: it belongs to the case, not the model. Write bsfem.Case(model, {key}=...)."
            )
        if key not in MODEL_TABLES:
            raise unknown("argument of bsfem.Model", key, MODEL_TABLES)


@dataclass(frozen=True, init=False)
class Model:
    """Immutable equations. The arguments are the case file's tables of the same names."""

    parameters: Mapping[str, float] = field(hash=False)
    species: tuple[Species, ...]  # those in compartments first: the order of every vector of values
    totals: tuple[Total, ...]
    units: Units = field(compare=False, repr=False)
    tables: Table = field(compare=False, repr=False)
    _sizes: _Sizes | None = field(default=None, compare=False, repr=False)

    @preceded_by(_check_arguments)
    def __init__(
        self,
        *,
        parameters: Table | None = None,
        expressions: Table | None = None,
        bulk: Table | None = None,
        surface: Table | None = None,
        reactions: Table | None = None,
        totals: Table | None = None,
        units: Table | None = None,
    ) -> None:
        tables = declarations(parameters=parameters, expressions=expressions, bulk=bulk, surface=surface)
        tables["totals"] = table(totals, "totals")
        tables["reactions"] = _labelled(reactions)
        tables["units"] = table(units, "units")
        values = _parameter_values(tables["parameters"])
        reader = Reader(tables, Units(tables, values))
        species = [reader.species(domain, name) for domain in (BULK, SURFACE) for name in tables[domain]]
        self._assign(
            parameters=MappingProxyType(values),
            species=with_reactions(species, reader),
            units=reader.units,
            totals=tuple(reader.total(*entry) for entry in tables["totals"].items()),
            tables=frozen(tables),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the tables, since the parsed expressions hold classes and symbols of this process alone."""
        return _rebuilt, (type(self), thawed(self.tables), self._sizes)

    def __copy__(self) -> Self:
        """Return a shallow copy, without parsing the tables again as `__reduce__` would."""
        model = object.__new__(type(self))
        vars(model).update(vars(self))
        return model

    @property
    def bulk(self) -> tuple[Species, ...]:
        """The species that live in compartments."""
        return tuple(species for species in self.species if species.domain == BULK)

    @property
    def surface(self) -> tuple[Species, ...]:
        """The species that live on membranes."""
        return tuple(species for species in self.species if species.domain == SURFACE)

    @property
    def names(self) -> list[str]:
        """The names of the species, in their order."""
        return [species.name for species in self.species]

    @property
    def parameter_symbols(self) -> list[sympy.Symbol]:
        """The symbols of the parameters, in their order."""
        return list(_symbols(tuple(self.parameters)))

    @property
    def has_noise(self) -> bool:
        """Whether any species starts with noise."""
        return any(self.value(species.noise) for species in self.species)

    def depends_on(self, *symbols: sympy.Symbol) -> bool:
        """Tell whether any equation uses one of the symbols."""
        return any(species.uses(*symbols) for species in self.species)

    def constant(self, source: object, unit: Unit | None = None) -> sympy.Expr:
        """Parse a number or an expression in the parameters, and give it in a unit."""
        expression = only(scope_of(self.tables).parse(source), self.parameter_symbols, "parameters")
        return self.units.converted(expression, unit)

    def in_space(self, source: object) -> sympy.Expr:
        """Parse an expression in the position, and put the parameters' values in."""
        allowed = [*self.parameter_symbols, *POSITION]
        expression = only(scope_of(self.tables).parse(source), allowed, "parameters and position")
        return self.numeric(self.units.converted(expression, None))

    def _repr_markdown_(self) -> str:
        """Typeset the equations for a notebook."""
        from bsfem.model.typesetting import typeset

        return typeset(self.species)

    def numeric(self, expression: sympy.Expr) -> sympy.Expr:
        """Replace each part of an expression that holds only parameters by its value."""
        parts = _constant_parts(expression, set(self.parameter_symbols))
        return expression.xreplace({part: exact(self.value(part)) for part in parts})

    def value(self, expression: sympy.Expr) -> float:
        """Return the value of an expression in the parameters."""
        return _finite(_program(expression, tuple(self.parameters))(*self.parameters.values())[0])

    def sized(self, volume: sympy.Expr, area: sympy.Expr, measures: Mapping[str, sympy.Expr]) -> Self:
        """Return the model with the cell's measures substituted for `volume`, `area` and `integral`.

        `measures` are those of each species' own regions. Everything that computes takes a sized model.
        """
        values = {integral_of(name): measure * mean_of(name) for name, measure in measures.items()}
        values |= {VOLUME: volume, AREA: area}
        totals = (
            replace(t, weights=tuple(w.xreplace(values) for w in t.weights), amount=t.amount.xreplace(values))
            for t in self.totals
        )
        model = copy(self)
        model._assign(
            species=tuple(s.substituted(values) for s in self.species),
            totals=tuple(totals),
            _sizes=self._sizes or (volume, area, dict(measures)),
        )
        return model

    def _assign(self, **values: object) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)
        for species in self.species:
            self._check(species)
        for total in self.totals:
            with located(total.key):
                self.numeric(total.amount)

    def _check(self, species: Species) -> None:
        """Check that a species' constants are finite, and that its diffusion and noise are not negative."""
        entries = [(term.key, term.case_key, term.expression) for term in species.equation]
        entries += [
            (f"{species.key}.{key}", key, getattr(species, key)) for key in ("initial", "noise", "guess")
        ]
        constants = set(self.parameter_symbols)
        for key, kind, expression in (entry for entry in entries if entry[2] is not None):
            with located(key):
                parts = {part: self.value(part) for part in _constant_parts(expression, constants)}
                if kind in ("diffusion", "noise") and parts.get(expression, 0) < 0:
                    raise InputError(f"{kind} cannot be negative, but is {parts[expression]:g}.")
        if species.flux != 0 and not species.mixed and self.numeric(species.diffusion) == 0:
            raise InputError(
                f"{species.key}.flux: a bulk species with zero diffusion cannot carry a flux. "
                "Give it some diffusion, or make it a surface species."
            )


def _rebuilt(cls: type[Model], tables: Table, sizes: _Sizes | None) -> Model:
    model = cls(**tables)
    return model.sized(*sizes) if sizes else model


@lru_cache(maxsize=32)
def _symbols(names: tuple[str, ...]) -> tuple[sympy.Symbol, ...]:
    return tuple(map(sympy.Symbol, names))


def _labelled(reactions: Table | None) -> dict[str, object]:
    given = table(reactions, "reactions")
    with located("reactions"):
        if len(given) > limits.REACTIONS:
            raise InputError(f"there are more than the limit of {limits.REACTIONS}.")
        for label in given:
            if not (isinstance(label, str) and label.isprintable() and len(label) <= limits.NAME_LENGTH):
                raise InputError(f"{excerpt(label)} cannot be a reaction's name.")
    return given


@lru_cache(maxsize=1024)
def _program(expression: sympy.Expr, names: tuple[str, ...]) -> Program:
    """Compile an expression. It is cached: continuation evaluates it at hundreds of parameter values."""
    return Program([expression], _symbols(names))


def _parameter_values(sources: Table) -> dict[str, float]:
    values = {}
    names = Scope({name: sympy.Symbol(name) for name in sources}, {})
    for name, source in sources.items():
        with located(f"parameters.{name}"):
            if isinstance(source, Mapping):
                if source.keys() - {"unit"} != {"value"}:
                    raise InputError('expected a number, or a table such as { value = 1, unit = "uM" }.')
                source = source["value"]
            expression = names.parse(source)
            if expression.free_symbols:
                raise InputError("a parameter is a number. Put a term that uses names under [expressions].")
            values[name] = _finite(Program([expression], [])()[0])
    return values


def _constant_parts(expression: sympy.Expr, constants: Collection[sympy.Symbol]) -> set[sympy.Expr]:
    """Return the largest parts that hold only parameters and numbers."""
    if all(symbol in constants for symbol in expression.free_symbols):
        return {expression}
    parts = (argument for argument in expression.args if not argument.is_Rational)
    return {part for argument in parts for part in _constant_parts(argument, constants)}


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise InputError("with these parameter values it is not a finite real number.")
    return float(value)
