"""A species, the regions that it lives on, and the terms of its equation.

    ∂u/∂t + ∇·(velocity u) = ∇·(diffusion ∇u) + reaction      on its own regions
    (diffusion ∇u - velocity u)·n = flux                      on a membrane beside a bulk species
    u = fixed                                                 where that is given

n points out of the compartment, so a flux is positive into it. On a membrane, ∇ is tangential.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import sympy

from bsfem.model.symbols import GROUND

BULK, SURFACE = "bulk", "surface"  # the two kinds of species, and the two regions that every cell has


@dataclass(frozen=True)
class Site:
    """The compartments, or the membranes, that are in or beside some region of every one of the groups."""

    is_membrane: bool
    groups: tuple[tuple[str, ...], ...]

    def __str__(self) -> str:
        return " & ".join(" or ".join(group) for group in self.groups)


@dataclass(frozen=True)
class Term:
    """A `kind` of term (diffusion, reaction, flux or fixed) on a region. None is all the species' own."""

    kind: str
    region: str | None
    expression: sympy.Expr
    key: str = field(compare=False)  # where the case file gives it
    site: Site | None = None  # for a reaction whose place is no single region; `region` then describes it


@dataclass(frozen=True)
class Species:
    """One chemical. Its expressions are SymPy's, with the named terms written out."""

    name: str
    domain: str  # BULK if it lives in compartments, SURFACE if on membranes
    regions: tuple[str, ...]
    terms: tuple[Term, ...]
    velocity: tuple[sympy.Expr, ...] = ()
    mixed: bool = False  # it diffuses so fast that it has one value
    initial: sympy.Expr = GROUND
    noise: sympy.Expr = sympy.S.Zero
    guess: sympy.Expr | None = None
    unit: str | None = field(default=None, compare=False)

    @property
    def symbol(self) -> sympy.Symbol:
        return sympy.Symbol(self.name)

    @property
    def key(self) -> str:
        """Where the case file defines it."""
        return f"{self.domain}.{self.name}"

    @property
    def diffusion(self) -> sympy.Expr:
        """This and the next two add the terms of all regions, which suits a cell that has only two."""
        return self._sum("diffusion")

    @property
    def reaction(self) -> sympy.Expr:
        return self._sum("reaction")

    @property
    def flux(self) -> sympy.Expr:
        return self._sum("flux")

    def of_kind(self, *kinds: str) -> list[Term]:
        return [term for term in self.terms if term.kind in kinds]

    def uses(self, *symbols: sympy.Expr) -> bool:
        """Whether its equation holds any of the symbols."""
        return any(part.has(*symbols) for part in (*(term.expression for term in self.terms), *self.velocity))

    def substituted(self, values: Mapping[sympy.Expr, sympy.Expr]) -> "Species":
        return replace(
            self,
            terms=tuple(replace(term, expression=term.expression.xreplace(values)) for term in self.terms),
            velocity=tuple(part.xreplace(values) for part in self.velocity),
            initial=self.initial.xreplace(values),
            noise=self.noise.xreplace(values),
            guess=None if self.guess is None else self.guess.xreplace(values),
        )

    def _sum(self, kind: str) -> sympy.Expr:
        return sympy.Add(*(term.expression for term in self.of_kind(kind)))


@dataclass(frozen=True)
class Total:
    """The stated `amount` of Σ weight × ∫ species, with a weight for each species of the model."""

    weights: tuple[sympy.Expr, ...]
    amount: sympy.Expr
    key: str = field(compare=False)
