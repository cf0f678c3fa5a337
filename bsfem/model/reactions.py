"""From the tables of reactions to terms of the species' equations.

A reaction has one rate, in each unit of volume or of area. A species that lives where it runs gets that as a
reaction, and a bulk species beside a membrane gets it as a flux, each times its stoichiometric change.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import sympy

from bsfem.errors import InputError, located
from bsfem.model.dimensions import ambiguous
from bsfem.model.equations import Equation, read_equation
from bsfem.model.expressions.functions import power
from bsfem.model.reading import Reader, region_names
from bsfem.model.species import BULK, SURFACE, Species
from bsfem.model.tables import Table, table
from bsfem.model.terms import TERM_TYPES, Site, Term

KEYS = ("equation", "forward", "backward", "rate", "in", "on")


def with_reactions(species: Sequence[Species], reader: Reader) -> tuple[Species, ...]:
    """Return the species with the reactions' terms added to their own."""
    by_name = {one.name: one for one in species}
    terms = {one.name: list(one.terms) for one in species}
    for label, given in reader.tables["reactions"].items():
        key = f"reactions.{label}"
        for name, term in _Reaction(key, table(given, key, KEYS), by_name, reader).terms():
            terms[name].append(term)
    return tuple(replace(one, terms=_merged(terms[one.name])) for one in species)


class _Reaction:
    """One entry of [reactions], checked and parsed."""

    def __init__(self, key: str, given: Table, species: dict[str, Species], reader: Reader) -> None:
        self.key = key
        self.given = given
        self.species = species
        self.reader = reader
        if "equation" not in given:
            raise InputError(f"{key}: 'equation' is missing. Write it as in \"A + B -> C\".")
        with located(f"{key}.equation"):
            self.equation = read_equation(given["equation"], list(species))
        with located(key):
            _check_keys(self.equation, given)
        self.rates = {
            name: reader.expression("flux", f"{key}.{name}", given[name])
            for name in ("rate", "forward", "backward")
            if name in given
        }
        used = set().union(*(rate.free_symbols for rate in self.rates.values()))
        self.members = [s for s in species.values() if s.name in self.equation.changes or s.symbol in used]

    def terms(self) -> Iterator[tuple[str, Term]]:
        """Yield the name of each species that the reaction changes, with its term."""
        site = self._site()
        units = self.reader.units
        changed = [self.species[name] for name, change in self.equation.changes.items() if change]
        kinds = {s.name: "flux" if site.is_membrane and s.domain == BULK else "reaction" for s in changed}
        wanted = {name: units.wanted(kind, name) for name, kind in kinds.items()}
        if any(wanted.values()) and not all(wanted.values()):
            lacking = next(name for name, unit in wanted.items() if not unit)
            raise InputError(f"{self.key}: {lacking} has no `unit`, but others in this reaction have.")
        # The rate is found for one species and converted for the others, so that exchanges cancel exactly.
        lead = min(changed, key=lambda s: kinds[s.name] == "flux").name
        rate = self._rate(kinds[lead], lead)
        for one in changed:
            with located(self.key):
                factor = units.ratio(kinds[lead], lead, kinds[one.name], one.name)
            if factor != 1 and not units.may_guess and self._rate(kinds[one.name], one.name) != factor * rate:
                with located(self.key):
                    raise ambiguous("in its rate", [lead, one.name])
            change = self.equation.changes[one.name] * factor
            yield one.name, _term(one, kinds[one.name], site, change * rate, self.key)

    def _rate(self, kind: str, lead: str) -> sympy.Expr:
        units = self.reader.units
        rate = sympy.S.Zero
        sides = {"rate": {}, "forward": self.equation.reactants, "backward": self.equation.products}
        for name, constant in self.rates.items():
            factors = (
                sympy.Symbol(s) ** n if n.is_Integer else power(sympy.Symbol(s), n)
                for s, n in sides[name].items()
            )
            # A bare rate constant takes whatever dimension it needs, even if it is 1.
            stand_in = sympy.Dummy(name) if constant.is_number else constant
            with located(f"{self.key}.{name}"):
                term = units.converted(stand_in * sympy.Mul(*factors), units.wanted(kind, lead), lead)
            rate += (-1 if name == "backward" else 1) * term.xreplace({stand_in: constant})
        return rate

    def _site(self) -> Site:
        on_membrane = [s for s in self.members if s.domain == SURFACE]
        for key in (key for key in ("in", "on") if key in self.given):
            with located(f"{self.key}.{key}"):
                if key == "in" and on_membrane:
                    raise InputError(
                        f"{on_membrane[0].name} lives on a membrane, so the reaction is `on` one."
                    )
                return Site(key == "on", (region_names(self.given[key]),))
        homes = tuple(dict.fromkeys(s.regions for s in self.members))
        shared = tuple(region for region in homes[0] if all(region in home for home in homes))
        if not on_membrane and shared:
            return Site(False, (shared,))
        return Site(True, tuple(dict.fromkeys(s.regions for s in on_membrane)) or homes)


def _check_keys(equation: Equation, given: Table) -> None:
    if given.keys() >= {"in", "on"}:
        raise InputError("it runs either `in` compartments or `on` membranes.")
    found = {key for key in ("rate", "forward", "backward") if key in given}
    if found not in ({"rate"}, {"forward", "backward"} if equation.reversible else {"forward"}):
        constants = (
            "`forward` and `backward`" if equation.reversible else "`forward` alone, as its arrow is ->,"
        )
        raise InputError(f"give {constants} for mass action; or else `rate`, which is the whole net rate.")


def _term(species: Species, kind: str, site: Site, expression: sympy.Expr, key: str) -> Term:
    """Build a species' term, on a named region if the site is one, so that it merges with the case's own."""
    if kind == "reaction" and [set(group) for group in site.groups] == [set(species.regions)]:
        return TERM_TYPES[kind](None, expression, key)
    if len(site.groups) == len(site.groups[0]) == 1:
        return TERM_TYPES[kind](site.groups[0][0], expression, key)
    return TERM_TYPES[kind](str(site), expression, key, site)


def _merged(terms: list[Term]) -> tuple[Term, ...]:
    """Sum the terms of the same type and region."""
    merged: dict[tuple[str, str | None], Term] = {}
    for term in sorted(terms, key=lambda term: list(TERM_TYPES).index(term.case_key)):
        if before := merged.get((term.case_key, term.region)):
            term = replace(
                term, expression=before.expression + term.expression, key=f"{before.key} + {term.key}"
            )
        merged[term.case_key, term.region] = term
    return tuple(merged.values())
