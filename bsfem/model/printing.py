"""A model's equations as text, as bsfem understood them."""

import sympy

from bsfem.model.expressions.formulas import formula
from bsfem.model.expressions.symbols import POSITION
from bsfem.model.model import Model
from bsfem.model.species import BULK, SURFACE, Species
from bsfem.model.terms import Diffusion, Dirichlet, Flux, Reaction


def _times(factor: sympy.Expr, operator: str) -> str:
    """Format a coefficient in front of a derivative. SymPy would sort the two by name."""
    if factor in (0, 1):
        return operator if factor == 1 else "0"
    text = formula(factor)
    return f"({text})*{operator}" if factor.is_Add or "/" in text else f"{text}*{operator}"


def equations(model: Model) -> list[str]:
    """Return a line for each species on its own regions, and one for each term on another region."""
    lines = []
    for species in model.species:
        name = species.name
        is_bulk = species.domain == BULK
        lines.append(f"{' + '.join(species.regions) + ':':8} d{name}/dt = {_rate(species, None)}")
        parts = dict.fromkeys(t.region for t in species.of_kind(Diffusion, Reaction) if t.region)
        lines += [
            f"{'plus:':9}{_rate(species, region)}  {'in' if is_bulk else 'on'} {region}" for region in parts
        ]
        fluxes = [(t.region, t.expression) for t in species.of_kind(Flux)] or [("", sympy.S.Zero)] * is_bulk
        for region, flux in fluxes:
            where = "" if region in ("", SURFACE) else f"  on {region}"
            lines.append(f"{'flux:':9}{_inflow(species)} = {formula(flux)}{where}")
        lines += [
            f"{'fixed:':9}{name} = {formula(t.expression)}  on {t.region}" for t in species.of_kind(Dirichlet)
        ]
        if species.velocity:
            lines.append(f"{'flow:':9}v_{name} = [{', '.join(map(formula, species.velocity))}]")
    return lines


def _rate(species: Species, region: str | None) -> str:
    """Format the right-hand side's terms for one region, or, with None, those for all of the species' own."""
    name = species.name
    mark = "" if species.domain == BULK else "_Γ"
    parts = []
    for term in (term for term in species.of_kind(Diffusion, Reaction) if term.region == region):
        if isinstance(term, Reaction):
            parts.append(formula(term.expression))
        elif term.expression.has(*POSITION):
            parts.append(f"∇{mark}·({_times(term.expression, f'∇{mark}({name})')})")
        else:
            parts.append(_times(term.expression, f"Δ{mark}({name})"))
    if species.velocity and region is None:
        parts.append(f"-∇{mark}·(v_{name}*{name})")
    text = " + ".join(part for part in parts if part != "0").replace("+ -", "- ") or "0"
    if species.mixed and region is None:
        return f"(∫ {text} + ∮ inflow)/volume  (well mixed)"
    return text


def _inflow(species: Species) -> str:
    """Format the left-hand side of the Neumann or Robin condition: D du/dn - (v·n) u."""
    if species.mixed:
        return f"inflow of {species.name}"
    by_region = any(term.region for term in species.of_kind(Diffusion))
    text = _times(sympy.Symbol("diffusion") if by_region else species.diffusion, f"d{species.name}/dn")
    return f"{text} - (v_{species.name}·n)*{species.name}" if species.velocity else text
