"""What the theory on the ball covers."""

import sympy

from bsfem.case.case import Case
from bsfem.model.formulas import formula
from bsfem.model.kinetics import bulk_terms
from bsfem.model.model import Model
from bsfem.model.species import BULK, SURFACE, Species
from bsfem.model.symbols import POSITION, TIME, mean_of


def radius_of(case: Case) -> sympy.Expr:
    """As an expression, since it may be the parameter that varies."""
    return case.model.constant(case.tables.get("geometry", {}).get("radius", 1.0), case.model.units.length)


def model_on_ball(case: Case) -> Model:
    """With the ball's exact volume and area."""
    area = 4 * sympy.pi * radius_of(case) ** 2
    volume = area * radius_of(case) / 3
    return case.model.sized(
        volume, area, {s.name: volume if s.domain == BULK else area for s in case.model.species}
    )


def outside_theory(case: Case) -> str | None:
    """Why the ball theory does not apply to a case, or None if it does."""
    if case.geometry.shape != "ball":
        shape = f"the shape '{case.geometry.shape}'" if case.geometry.shape else "a mesh file"
        return f"the theory is ball-only, and this case has {shape}."
    if case.geometry.compartments:
        return (
            f"compartments.{case.geometry.compartments[0].name}: a second compartment is outside the theory."
        )
    model = model_on_ball(case)
    for species in model.species:
        if reason := _feature(model, species):
            return f"{reason}, which is outside the theory."
    symbols = [species.symbol for species in model.bulk]
    for i in bulk_terms(model).nonlinear():
        parts = sympy.Add.make_args(model.bulk[i].reaction)
        part = next((p for p in parts if any(p.diff(s).has(*symbols) for s in symbols)), parts[0])
        cause = "is nonlinear, and the theory needs linear bulk reactions"
        return f"{model.bulk[i].key}.reaction: the term {formula(part)} {cause}."
    for species in model.bulk:
        if not species.mixed and model.value(species.diffusion) == 0:
            return f"{species.key}.diffusion: it is zero, and the theory needs every bulk species to diffuse."
    return None


def _feature(model: Model, species: Species) -> str | None:
    """The first thing about a species that breaks the ball's symmetry, or is not local."""
    if patches := set(species.regions) - {BULK, SURFACE}:
        return f"{species.key}.on: it lives on the patch '{min(patches)}'"
    if species.velocity:
        return f"{species.key}.velocity: it is carried by a flow"
    for term in species.terms:
        if term.kind == "fixed":
            return f"{term.key}: it is a fixed value"
        if term.region not in (None, BULK, SURFACE):
            return f"{term.key}: it acts on the patch '{term.region}'"
        for part in sympy.Add.make_args(term.expression):
            if part.has(*POSITION, TIME):
                return f"{term.key}: the term {formula(part)} depends on position or time"
            if part.has(*map(mean_of, model.names)):
                return f"{term.key}: the term {formula(part)} uses a mean or an integral"
    return None
