"""A species, the regions that it lives on, and the terms of its equation.

    ∂u/∂t + ∇·(velocity u) = ∇·(diffusion ∇u) + reaction      on its own regions
    (diffusion ∇u - velocity u)·n = flux                      on a membrane beside a bulk species
    u = fixed                                                 where that is given

n points out of the compartment, so a flux is positive into it. On a membrane, ∇ is tangential.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import sympy

from bsfem.model.expressions.symbols import GROUND
from bsfem.model.terms import Advection, Diffusion, Flux, Reaction, Term

# the two kinds of species, and the two regions that every cell has
BULK = "bulk"
SURFACE = "surface"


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
        """The symbol that stands for the species in expressions."""
        return sympy.Symbol(self.name)

    @property
    def key(self) -> str:
        """The key path at which the case file defines the species."""
        return f"{self.domain}.{self.name}"

    @property
    def diffusion(self) -> sympy.Expr:
        """The sum of the diffusion coefficients of all regions, for a cell that names no region."""
        return self._sum(Diffusion)

    @property
    def reaction(self) -> sympy.Expr:
        """The sum of the reaction terms of all regions, for a cell that names no region."""
        return self._sum(Reaction)

    @property
    def flux(self) -> sympy.Expr:
        """The sum of the fluxes on all membranes, for a cell that names no region."""
        return self._sum(Flux)

    @property
    def equation(self) -> list[Term]:
        """All its terms: the `terms`, and the advection by each component of its velocity."""
        key = f"{self.key}.velocity"
        flows = [
            Advection(None, part, key, axis=axis) for axis, part in enumerate(self.velocity) if part != 0
        ]
        return [*self.terms, *flows]

    def of_kind(self, *kinds: type[Term]) -> list[Term]:
        """Return its terms of some types."""
        return [term for term in self.equation if isinstance(term, kinds)]

    def uses(self, *symbols: sympy.Expr) -> bool:
        """Tell whether its equation holds any of the symbols."""
        return any(term.expression.has(*symbols) for term in self.equation)

    def substituted(self, values: Mapping[sympy.Expr, sympy.Expr]) -> "Species":
        """Return a copy with `values` substituted in all its expressions."""
        return replace(
            self,
            terms=tuple(replace(term, expression=term.expression.xreplace(values)) for term in self.terms),
            velocity=tuple(part.xreplace(values) for part in self.velocity),
            initial=self.initial.xreplace(values),
            noise=self.noise.xreplace(values),
            guess=None if self.guess is None else self.guess.xreplace(values),
        )

    def _sum(self, kind: type[Term]) -> sympy.Expr:
        return sympy.Add(*(term.expression for term in self.of_kind(kind)))


@dataclass(frozen=True)
class Total:
    """The stated `amount` of Σ weight × ∫ species, with a weight for each species of the model."""

    weights: tuple[sympy.Expr, ...]
    amount: sympy.Expr
    key: str = field(compare=False)
