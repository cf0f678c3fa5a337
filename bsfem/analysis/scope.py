"""What the theory on the ball covers."""

import sympy

from bsfem.case.case import Case
from bsfem.model.expressions.formulas import formula
from bsfem.model.expressions.functions import SWITCHES
from bsfem.model.expressions.symbols import POSITION, TIME, mean_of
from bsfem.model.kinetics import bulk_terms
from bsfem.model.model import Model
from bsfem.model.species import BULK, SURFACE, Species
from bsfem.model.terms import Dirichlet, Reaction


def radius_of(case: Case) -> sympy.Expr:
    """Return the ball's radius as an expression, since it may be the parameter that varies."""
    return case.model.constant(case.tables.get("geometry", {}).get("radius", 1.0), case.model.units.length)


def model_on_ball(case: Case) -> Model:
    """Return the case's model with the ball's exact volume and area substituted."""
    area = 4 * sympy.pi * radius_of(case) ** 2
    volume = area * radius_of(case) / 3
    return case.model.sized(
        volume, area, {s.name: volume if s.domain == BULK else area for s in case.model.species}
    )


def outside_theory(case: Case) -> str | None:
    """Say why the ball's theory does not apply to a case, or return None if it does."""
    if case.geometry.shape != "ball":
        shape = f"the shape '{case.geometry.shape}'" if case.geometry.shape else "a mesh file"
        return f"the theory by degrees is ball-only, and this case has {shape}."
    if case.geometry.compartments:
        return (
            f"compartments.{case.geometry.compartments[0].name}: a second compartment is outside the theory."
        )
    model = model_on_ball(case)
    for species in model.species:
        if reason := _feature(model, species):
            return f"{reason}, which is outside the theory."
    for species in model.bulk:
        if not species.mixed and model.value(species.diffusion) == 0:
            return f"{species.key}.diffusion: it is zero, and the theory needs every bulk species to diffuse."
    return None


def has_linear_bulk(case: Case) -> bool:
    """Tell whether the theory applies and the bulk is linear, so that Bessel functions solve it exactly."""
    return not (outside_theory(case) or bulk_terms(model_on_ball(case)).nonlinear())


def _feature(model: Model, species: Species) -> str | None:
    """Describe the first thing about a species that breaks the ball's symmetry or is not local, if any."""
    if patches := set(species.regions) - {BULK, SURFACE}:
        return f"{species.key}.on: it lives on the patch '{min(patches)}'"
    if species.velocity:
        return f"{species.key}.velocity: it is carried by a flow"
    for term in species.terms:
        if isinstance(term, Dirichlet):
            return f"{term.key}: it is a fixed value"
        if term.region not in (None, BULK, SURFACE):
            return f"{term.key}: it acts on the patch '{term.region}'"
        for part in sympy.Add.make_args(term.expression):
            if part.has(*POSITION, TIME):
                return f"{term.key}: the term {formula(part)} depends on position or time"
            if isinstance(term, Reaction) and species.domain == BULK and _is_switched(part, model):
                return f"{term.key}: the term {formula(part)} jumps inside the cell"
            if part.has(*map(mean_of, model.names)):
                return f"{term.key}: the term {formula(part)} uses a mean or an integral"
    return None


def _is_switched(term: sympy.Expr, model: Model) -> bool:
    """Tell whether a term jumps with a bulk species, which polynomials in the radius cannot resolve."""
    calls = (call for call in term.atoms(sympy.Function) if call.func in SWITCHES)
    return any(call.has(*(species.symbol for species in model.bulk)) for call in calls)
