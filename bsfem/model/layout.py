"""How a cell's regions overlap and touch, without their shapes; and so where each term acts.

Regions are cut into pieces that no region's border crosses. Every place is then a set of pieces.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import sympy

from bsfem.errors import InputError
from bsfem.model.model import Model
from bsfem.model.parser import exact
from bsfem.model.species import BULK, SURFACE, Species, Term

type Place = frozenset[int]  # the numbers of some pieces, all of compartments or all of membranes


@dataclass(frozen=True)
class Piece:
    """A compartment, which is its one side; or a stretch of `membranes`, with one or two beside it."""

    sides: tuple[str, ...]
    membranes: tuple[str, ...] = ()

    @property
    def regions(self) -> tuple[str, ...]:
        return self.membranes or self.sides


@dataclass(frozen=True)
class Layout:
    pieces: tuple[Piece, ...]

    @property
    def regions(self) -> list[str]:
        """Compartments, then membranes."""
        return list(dict.fromkeys(name for piece in self.pieces for name in piece.regions))

    @property
    def cell(self) -> Place:
        """All compartments."""
        return frozenset(i for i, piece in enumerate(self.pieces) if not piece.membranes)

    def of(self, *regions: str) -> Place:
        return frozenset(i for i, piece in enumerate(self.pieces) if set(regions) & set(piece.regions))

    def is_membrane(self, place: Place) -> bool:
        return not place <= self.cell

    def home(self, species: Species) -> Place:
        return self.of(*species.regions)

    def reach(self, species: Species) -> Place:
        """Where a species has values: its own regions, and the membranes beside its compartments."""
        beside = (i for i, piece in enumerate(self.pieces) if set(species.regions) & set(piece.sides))
        return self.home(species).union(beside)

    def place(self, species: Species, term: Term) -> Place:
        """A term acts where its region meets its species."""
        if site := term.site:
            return self.reach(species).intersection(
                i
                for i, piece in enumerate(self.pieces)
                if bool(piece.membranes) == site.is_membrane
                and all({*piece.sides, *piece.membranes} & set(group) for group in site.groups)
            )
        return self.home(species) if term.region is None else self.of(term.region) & self.reach(species)

    def residents(self, model: Model, region: str) -> list[Species]:
        """The species that live on the whole of a region."""
        return [species for species in model.species if self.of(region) <= self.home(species)]

    def placed(self, model: Model, *kinds: str) -> Iterator[tuple[int, Term, Place]]:
        """The terms of some kinds, each with its species' number and its place."""
        for i, species in enumerate(model.species):
            for term in species.of_kind(*kinds):
                yield i, term, self.place(species, term)

    def sized(self, model: Model, measure: Callable[[Place], float]) -> Model:
        """The model, checked against these regions, with their sizes put in."""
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
            for term in species.terms:
                if not (place := self.place(species, term)) and term.site and len(term.site.groups) > 1:
                    raise InputError(
                        f"{term.key}: its species have no membrane in common ({term.site}). To join two "
                        "compartments, declare the membrane `between` them."
                    )
                if not place:
                    raise InputError(
                        f"{term.key}: '{term.region}' does not touch {_listed(species.regions)}, "
                        f"where {species.name} lives."
                    )
                self._check_uses(model, term.key, term.expression, place)
            for part in species.velocity:
                self._check_uses(model, f"{species.key}.velocity", part, self.home(species))

    def _check_uses(self, model: Model, key: str, expression: sympy.Expr, place: Place) -> None:
        for other in (s for s in model.species if s.symbol in expression.free_symbols):
            if absent := place - self.reach(other):
                piece = self.pieces[min(absent)]
                if not piece.membranes:
                    where = f"in '{piece.sides[0]}'"
                else:
                    share = "on" if absent == place else "on a part of"
                    where = f"{share} '{piece.membranes[0]}', beside {_listed(piece.sides)}"
                raise InputError(
                    f"{key}: it uses {other.name}, which lives only {'in' if other.domain == BULK else 'on'} "
                    f"{_listed(other.regions)}, but the term acts {where}. Give the term by region, as in "
                    "{ REGION = ... }, on a region where both are present."
                )


def _listed(names: tuple[str, ...]) -> str:
    return " and ".join(f"'{name}'" for name in names)


PLAIN = Layout((Piece((BULK,)), Piece((BULK,), (SURFACE,))))  # a cell that names no region
