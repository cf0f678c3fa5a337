"""The terms of a species' equation. Each type gives its part of the weak form, for a test function v:

    ∫ ∂u/∂t v = Σ ∫ source v + drift·∇v - diffusion ∇u·∇v.

Each integral is over the term's own region. On a membrane, ∇ is tangential. The finite elements and their
error estimate both take the equations from here.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import sympy


@dataclass(frozen=True)
class Site:
    """The compartments, or the membranes, that are in or beside some region of every one of the groups."""

    is_membrane: bool
    groups: tuple[tuple[str, ...], ...]

    def __str__(self) -> str:
        return " & ".join(" or ".join(group) for group in self.groups)


@dataclass(frozen=True)
class WeakForm:
    """The coefficients of the module's formula. A `constraint` c replaces that equation by c = 0."""

    source: sympy.Expr = sympy.S.Zero
    drift: Mapping[int, sympy.Expr] = field(default_factory=dict)  # by axis
    diffusion: sympy.Expr = sympy.S.Zero
    constraint: sympy.Expr | None = None


@dataclass(frozen=True)
class Term(ABC):
    """A term on one region. A region of None is all the species' own."""

    case_key: ClassVar[str]  # the key of a species' table that gives such a term
    region: str | None
    expression: sympy.Expr
    key: str = field(compare=False)  # where the case file gives it
    site: Site | None = None  # for a reaction that is on no single region; `region` then describes it

    @abstractmethod
    def weak_form(self, u: sympy.Symbol) -> WeakForm:
        """Return what the term adds to the equation of the species u."""


class Diffusion(Term):
    """∇·(D ∇u), where the expression is D."""

    case_key = "diffusion"

    def weak_form(self, u: sympy.Symbol) -> WeakForm:
        return WeakForm(diffusion=self.expression)


class Reaction(Term):
    """A rate of production for each unit of the region's volume or area."""

    case_key = "reaction"

    def weak_form(self, u: sympy.Symbol) -> WeakForm:
        return WeakForm(source=self.expression)


class Flux(Term):
    """A Neumann or Robin condition of a bulk species on a membrane. It is positive into the compartment."""

    case_key = "flux"

    def weak_form(self, u: sympy.Symbol) -> WeakForm:
        return WeakForm(source=self.expression)


class Dirichlet(Term):
    """The value of the species on a region."""

    case_key = "fixed"

    def weak_form(self, u: sympy.Symbol) -> WeakForm:
        return WeakForm(constraint=self.expression - u)


@dataclass(frozen=True)
class Advection(Term):
    """-∂(w u)/∂x along one axis, where the expression is the velocity's component w."""

    case_key = "velocity"
    axis: int = 0

    def weak_form(self, u: sympy.Symbol) -> WeakForm:
        return WeakForm(drift={self.axis: self.expression * u})


# The types of term that a case may give region by region, under their keys.
TERM_TYPES: dict[str, type[Term]] = {kind.case_key: kind for kind in (Diffusion, Reaction, Flux, Dirichlet)}
