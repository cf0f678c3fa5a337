"""How a cell's regions overlap and touch, without their shapes; and so where each term acts.

Regions are cut into subdomains that no region's border crosses. A subdomain's index is its tag, and every
region, or support of a term, is a set of tags. Where the mesh follows a jump in the data, the regions are cut
there too. A species is continuous on each of its *pieces*, and may jump from one piece to the next.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import sympy

from bsfem.errors import InputError
from bsfem.model.expressions.parser import exact
from bsfem.model.model import Model
from bsfem.model.species import BULK, SURFACE, Species
from bsfem.model.switches import decided
from bsfem.model.terms import Diffusion, Term

type Tags = frozenset[int]  # the indices of some subdomains, all of compartments or all of membranes


@dataclass(frozen=True)
class Subdomain:
    """A compartment, which is its own one side; or a part of `membranes`, with one or two `sides`."""

    sides: tuple[str, ...]
    membranes: tuple[str, ...] = ()
    switches: tuple[
        tuple[str, float], ...
    ] = ()  # those of `model.switches` that are constant here, with values

    @property
    def regions(self) -> tuple[str, ...]:
        """The regions that contain this subdomain."""
        return self.membranes or self.sides


@dataclass(frozen=True)
class Layout:
    """The subdomains of a cell, indexed by their tags."""

    subdomains: tuple[Subdomain, ...]
    broken: tuple[tuple[str, tuple[Tags, ...]], ...] = ()  # the species with several pieces, and those

    @property
    def has_zones(self) -> bool:
        """Whether it is more than the regions alone would make it."""
        return bool(self.broken) or any(subdomain.switches for subdomain in self.subdomains)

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

    def pieces(self, species: Species) -> tuple[Tags, ...]:
        """Return the parts of its home on which a species is continuous."""
        return dict(self.broken).get(species.name, (self.home(species),))

    def natural_pieces(self, model: Model, species: Species) -> tuple[Tags, ...]:
        """Return the subdomains in which a species moves, as one piece, and then each of the others."""
        home = self.home(species)
        if species.mixed or species.velocity or len(home) == 1:
            return (home,)
        mobile = frozenset(
            tag
            for term in species.of_kind(Diffusion)
            for tag in self.support(species, term)
            if model.numeric(self.within(frozenset([tag]), model, term.expression)) != 0
        )
        return tuple(filter(None, [mobile, *(frozenset([tag]) for tag in sorted(home - mobile))]))

    def sheets(self, region: str) -> tuple[Tags, ...]:
        """Return the parts of a region that have their own nodes in a frame, since a species may jump."""
        tags = self.of(region)
        for _, pieces in self.broken:
            if tags <= frozenset().union(*pieces) and not any(tags <= piece for piece in pieces):
                return tuple(frozenset([tag]) for tag in sorted(tags))
        return (tags,)

    def smooth_parts(self, model: Model, tags: Tags, *expressions: sympy.Expr) -> list[Tags]:
        """Divide some tags into parts on which the expressions, and the species in them, do not jump."""
        names = {symbol.name for expression in expressions for symbol in expression.free_symbols}
        parts = [frozenset([tag]) for tag in sorted(tags)]
        is_smooth = not (names & dict(self.broken).keys()) and all(
            self.within(part, model, expression) == expression for part in parts for expression in expressions
        )
        return [tags] if is_smooth else parts

    def within(self, tags: Tags, model: Model, expression: sympy.Expr) -> sympy.Expr:
        """Return an expression with the switches put in that are known to be constant on some subdomains."""
        shared = set.intersection(*(set(self.subdomains[tag].switches) for tag in tags))
        return decided(model, expression, dict(shared))

    def term_within(self, tags: Tags, model: Model, term: Term) -> Term:
        """Return a term with its expression as `within` gives it."""
        return replace(term, expression=self.within(tags, model, term.expression))

    def nearness(self, tag: int, other: int) -> tuple[bool, bool, bool]:
        """Rank a subdomain by whether it is another, is one of that one's sides, and has its switches."""
        own, there = self.subdomains[tag], self.subdomains[other]
        return tag == other, own.sides[0] in there.sides, set(own.switches) <= set(there.switches)

    def without_switches(self) -> "Layout":
        """Return the layout for a mesh that has moved off the jumps."""
        return replace(self, subdomains=tuple(replace(part, switches=()) for part in self.subdomains))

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
            if species.name in dict(self.broken):
                self._check_pieces(model, species)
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

    def _check_pieces(self, model: Model, species: Species) -> None:
        pieces = self.pieces(species)
        if not all(any(part <= piece for piece in pieces) for part in self.natural_pieces(model, species)):
            raise InputError(
                f"{species.key}.diffusion: it was 0 when the mesh was made, so {species.name} may jump "
                "between regions, and cannot begin to diffuse. Begin with a small positive value instead."
            )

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
