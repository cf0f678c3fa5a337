"""The model: species, their equations and their parameters.

dU/dt = D ΔU + reaction(U, x, t)          in the bulk
D dU/dn = flux(U, u, x, t)                on the surface, positive into the bulk
du/dt = d Δ_Γ u + reaction(U, u, x, t)    on the surface
"""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType

import sympy

from bsfem import limits
from bsfem.errors import InputError, located
from bsfem.model.names import declared_name
from bsfem.model.parser import GROUND, POSITION, TIME, Scope
from bsfem.model.program import Program
from bsfem.model.tables import Table, frozen, table

MODEL_TABLES = ("parameters", "expressions", "bulk", "surface")
SPECIES_KEYS = {
    "bulk": ("diffusion", "reaction", "flux", "initial", "noise", "guess"),
    "surface": ("diffusion", "reaction", "initial", "noise", "guess"),
}


@dataclass(frozen=True)
class Species:
    """One chemical. Its terms are SymPy expressions with the named terms written out."""

    name: str
    domain: str
    diffusion: sympy.Expr
    reaction: sympy.Expr = sympy.S.Zero
    flux: sympy.Expr = sympy.S.Zero
    initial: sympy.Expr = GROUND
    noise: sympy.Expr = sympy.S.Zero
    guess: sympy.Expr | None = None

    @property
    def symbol(self) -> sympy.Symbol:
        return sympy.Symbol(self.name)

    @property
    def key(self) -> str:
        """Where the case file defines it."""
        return f"{self.domain}.{self.name}"


@dataclass(frozen=True, init=False)
class Model:
    """Immutable equations. The four arguments are the case file's tables of the same names."""

    parameters: Mapping[str, float] = field(hash=False)
    bulk: tuple[Species, ...]
    surface: tuple[Species, ...]
    tables: Table = field(compare=False, repr=False)

    def __init__(
        self,
        *,
        parameters: Table | None = None,
        expressions: Table | None = None,
        bulk: Table | None = None,
        surface: Table | None = None,
    ) -> None:
        tables = _declarations(parameters=parameters, expressions=expressions, bulk=bulk, surface=surface)
        values, names = {}, Scope({name: sympy.Symbol(name) for name in tables["parameters"]}, {})
        for name, source in tables["parameters"].items():
            with located(f"parameters.{name}"):
                expression = names.parse(source)
                if expression.free_symbols:
                    raise InputError(
                        "a parameter is a number. Put a term that uses names under [expressions]."
                    )
                values[name] = _finite(Program([expression], [])()[0])
        object.__setattr__(self, "parameters", MappingProxyType(values))

        scope = _scope(tables)
        for name in tables["expressions"]:
            scope.lookup(name)
        for domain in SPECIES_KEYS:
            species = tuple(self._species(domain, name, tables, scope) for name in tables[domain])
            object.__setattr__(self, domain, species)
        object.__setattr__(self, "tables", frozen(tables))

    @property
    def species(self) -> tuple[Species, ...]:
        """Bulk species, then surface species: the order of every vector of values."""
        return self.bulk + self.surface

    @property
    def names(self) -> list[str]:
        return [species.name for species in self.species]

    @property
    def parameter_symbols(self) -> list[sympy.Symbol]:
        return [sympy.Symbol(name) for name in self.parameters]

    def depends_on(self, *symbols: sympy.Symbol) -> bool:
        """Whether any reaction or flux uses one of the symbols."""
        return any(s.reaction.has(*symbols) or s.flux.has(*symbols) for s in self.species)

    def constant(self, source: object) -> sympy.Expr:
        """Parse a number or an expression in the parameters."""
        return _only(_scope(self.tables).parse(source), self.parameter_symbols, "parameters")

    def value(self, expression: sympy.Expr) -> float:
        """The value of an expression in the parameters."""
        return _finite(Program([expression], self.parameter_symbols)(*self.parameters.values())[0])

    def _species(self, domain: str, name: str, tables: Table, scope: Scope) -> Species:
        given = table(tables[domain][name], f"{domain}.{name}", SPECIES_KEYS[domain])
        if "diffusion" not in given:
            raise InputError(
                f"{domain}.{name}: 'diffusion' is missing. Write diffusion = 0 if it does not move."
            )
        constants = self.parameter_symbols
        in_bulk = [*constants, *POSITION, TIME, *map(sympy.Symbol, tables["bulk"])]
        anything = [*in_bulk, *map(sympy.Symbol, tables["surface"])], "species, parameters, position and time"
        allowed = {
            "flux": anything,
            "reaction": (in_bulk, f"bulk {anything[1]}") if domain == "bulk" else anything,
            "initial": ([*constants, *POSITION, TIME, GROUND], "parameters, position and 'ground'"),
        }
        terms = {}
        for key, source in given.items():
            with located(f"{domain}.{name}.{key}"):
                terms[key] = _only(scope.parse(source), *allowed.get(key, (constants, "parameters")))
                for part in _constant_parts(terms[key], set(constants)):
                    self.value(part)
                if key in ("diffusion", "noise") and self.value(terms[key]) < 0:
                    raise InputError(f"{key} cannot be negative, but is {self.value(terms[key]):g}.")
        species = Species(name, domain, **terms)
        if species.flux != 0 and self.value(species.diffusion) == 0:
            raise InputError(
                f"{species.key}.flux: a bulk species with zero diffusion cannot carry a flux. "
                "Give it some diffusion, or make it a surface species."
            )
        return species


def _declarations(**given: Table | None) -> dict[str, dict[str, object]]:
    """The four tables under plain names, each declared once."""
    tables: dict[str, dict[str, object]] = {place: {} for place in given}
    places: dict[str, str] = {}
    for place, content in given.items():
        for typed, value in table(content, place).items():
            with located(place):
                name = declared_name(typed)
                if name in places:
                    raise InputError(f"'{name}' is already declared under [{places[name]}].")
            places[name], tables[place][name] = place, value
    count = len(tables["bulk"]) + len(tables["surface"])
    if count == 0:
        raise InputError("the model has no species. Add a table such as [bulk.U] or [surface.u].")
    if count > limits.SPECIES or len(places) > limits.NAMES:
        raise InputError(f"the model passes the limit of {limits.SPECIES} species or {limits.NAMES} names.")
    return tables


def _scope(tables: Table) -> Scope:
    symbols = {
        name: sympy.Symbol(name) for place in ("parameters", "bulk", "surface") for name in tables[place]
    }
    return Scope(
        symbols, {name: (f"expressions.{name}", text) for name, text in tables["expressions"].items()}
    )


def _only(expression: sympy.Expr, symbols: Iterable[sympy.Symbol], description: str) -> sympy.Expr:
    if strays := expression.free_symbols - set(symbols):
        raise InputError(f"it uses '{min(s.name for s in strays)}', but may use only {description}.")
    return expression


def _constant_parts(expression: sympy.Expr, constants: Collection[sympy.Symbol]) -> set[sympy.Expr]:
    """The largest parts that hold only parameters, such as 1/delta: each must be finite."""
    if all(symbol in constants for symbol in expression.free_symbols):
        return set() if expression.is_Atom else {expression}
    return {part for argument in expression.args for part in _constant_parts(argument, constants)}


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise InputError("with these parameter values it is not a finite real number.")
    return float(value)
