"""How a cell's regions overlap and touch, without their shapes; and so where each term acts.

Regions are cut into subdomains that no region's border crosses. A subdomain's index is its tag, and every
region, or support of a term, is a set of tags.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import sympy

from bsfem.errors import InputError
from bsfem.model.expressions.parser import exact
from bsfem.model.model import Model
from bsfem.model.species import BULK, SURFACE, Species
from bsfem.model.terms import Term

type Tags = frozenset[int]  # the indices of some subdomains, all of compartments or all of membranes


@dataclass(frozen=True)
class Subdomain:
    """A compartment, which is its own one side; or a part of `membranes`, with one or two `sides`."""

    sides: tuple[str, ...]
    membranes: tuple[str, ...] = ()

    @property
    def regions(self) -> tuple[str, ...]:
        """The regions that contain this subdomain."""
        return self.membranes or self.sides


@dataclass(frozen=True)
class Layout:
    """The subdomains of a cell, indexed by their tags."""

    subdomains: tuple[Subdomain, ...]

    @property
    def regions(self) -> list[str]:
        """The names of the compartments, and then of the membranes."""
        return list(dict.fromkeys(name for subdomain in self.subdomains for name in subdomain.regions))

    @property
    def cell(self) -> Tags:
        """The tags of all compartments."""
        return frozenset(i for i, subdomain in enumerate(self.subdomains) if not subdomain.membranes)

    def of(self, *regions: str) -> Tags:
        """Return the tags of the union of some regions."""
        return frozenset(
            i for i, subdomain in enumerate(self.subdomains) if set(regions) & set(subdomain.regions)
        )

    def is_membrane(self, tags: Tags) -> bool:
        """Tell whether the tags are those of membranes."""
        return not tags <= self.cell

    def home(self, species: Species) -> Tags:
        """Return the tags of the regions that a species lives on."""
        return self.of(*species.regions)

    def reach(self, species: Species) -> Tags:
        """Return the tags where a species has values: its own regions, and membranes where it has a trace."""
        beside = (
            i for i, subdomain in enumerate(self.subdomains) if set(species.regions) & set(subdomain.sides)
        )
        return self.home(species).union(beside)

    def support(self, species: Species, term: Term) -> Tags:
        """Return the tags that a term is integrated over: where its region meets its species."""
        if site := term.site:
            return self.reach(species).intersection(
                i
                for i, subdomain in enumerate(self.subdomains)
                if bool(subdomain.membranes) == site.is_membrane
                and all({*subdomain.sides, *subdomain.membranes} & set(group) for group in site.groups)
            )
        return self.home(species) if term.region is None else self.of(term.region) & self.reach(species)

    def residents(self, model: Model, region: str) -> list[Species]:
        """Return the species that live on the whole of a region."""
        return [species for species in model.species if self.of(region) <= self.home(species)]

    def supported_terms(self, model: Model, *kinds: type[Term]) -> Iterator[tuple[int, Term, Tags]]:
        """Yield the terms of some types, or all, each with its species' index and its support."""
        for i, species in enumerate(model.species):
            for term in species.of_kind(*kinds) if kinds else species.equation:
                yield i, term, self.support(species, term)

    def sized(self, model: Model, measure: Callable[[Tags], float]) -> Model:
        """Check the model against these regions, and return it with their measures substituted."""
        self.check(model)
        homes = {species.name: exact(measure(self.home(species))) for species in model.species}
        return model.sized(exact(measure(self.cell)), exact(measure(self.of(SURFACE))), homes)

    def check(self, model: Model) -> None:
        """Refuse a term that has nowhere to act, or that uses a species where that does not live."""
        for species in model.species:
            if empty := [name for name in species.regions if not self.of(name)]:
                raise InputError(
                    f"{species.key}: its region '{empty[0]}' is empty, because the other compartments claim "
                    "the whole cell. Say where it lives with `in`."
                )
            for term in species.equation:
                if not (tags := self.support(species, term)) and term.site and len(term.site.groups) > 1:
                    raise InputError(
                        f"{term.key}: its species have no membrane in common ({term.site}). To join two "
                        "compartments, declare the membrane `between` them."
                    )
                if not tags:
                    raise InputError(
                        f"{term.key}: '{term.region}' does not touch {_listed(species.regions)}, "
                        f"where {species.name} lives."
                    )
                self._check_uses(model, term.key, term.expression, tags)

    def _check_uses(self, model: Model, key: str, expression: sympy.Expr, tags: Tags) -> None:
        for other in (s for s in model.species if s.symbol in expression.free_symbols):
            if absent := tags - self.reach(other):
                subdomain = self.subdomains[min(absent)]
                if not subdomain.membranes:
                    where = f"in '{subdomain.sides[0]}'"
                else:
                    share = "on" if absent == tags else "on a part of"
                    where = f"{share} '{subdomain.membranes[0]}', beside {_listed(subdomain.sides)}"
                raise InputError(
                    f"{key}: it uses {other.name}, which lives only {'in' if other.domain == BULK else 'on'} "
                    f"{_listed(other.regions)}, but the term acts {where}. Give the term by region, as in "
                    "{ REGION = ... }, on a region where both are present."
                )


def _listed(names: tuple[str, ...]) -> str:
    return " and ".join(f"'{name}'" for name in names)


PLAIN = Layout((Subdomain((BULK,)), Subdomain((BULK,), (SURFACE,))))  # a cell that names no region
