"""What the spectral solver covers."""

from collections.abc import Iterator

import sympy

from bsfem.analysis.scope import model_on_ball
from bsfem.case.case import Case
from bsfem.model.expressions.formulas import formula
from bsfem.model.expressions.symbols import POSITION, TIME, mean_of
from bsfem.model.kinetics import derivative
from bsfem.model.model import Model
from bsfem.model.terms import Dirichlet


def outside_series(case: Case) -> str | None:
    """Return the first thing in a case that the spectral solver cannot do, or None."""
    return next(_obstacles(case), None)


def bulk_reactions(model: Model) -> list[sympy.Expr]:
    """Return the bulk reactions, with each well-mixed species written as its mean.

    A reaction need not be linear in such a mean.
    """
    means = {species.symbol: mean_of(species.name) for species in model.bulk if species.mixed}
    return [species.reaction.xreplace(means) for species in model.bulk]


def _obstacles(case: Case) -> Iterator[str]:
    geometry = case.geometry
    if geometry.shape != "ball":
        yield (
            f"geometry.shape: the shape '{geometry.shape}'"
            if geometry.shape
            else "geometry.file: a mesh file"
        )
    if geometry.axisymmetric:
        yield "geometry.axisymmetric: a half-section"
    yield from (f"compartments.{part.name}: a second compartment" for part in geometry.compartments)
    yield from (f"membranes.{part.name}: a patch" for part in geometry.membranes)
    model = model_on_ball(case)
    for species in model.species:
        if species.velocity:
            yield f"{species.key}.velocity: a flow"
        yield from (f"{term.key}: a fixed value" for term in species.of_kind(Dirichlet))
        if species.diffusion.has(*POSITION):
            yield f"{species.key}.diffusion: one that depends on the position"
    symbols = [species.symbol for species in model.bulk]
    for species, reaction in zip(model.bulk, bulk_reactions(model), strict=True):
        if not species.mixed and species.flux != 0 and model.value(species.diffusion) == 0:
            yield f"{species.key}.diffusion: a flux into a species that does not diffuse"
        for part in sympy.Add.make_args(reaction):
            if part.has(*POSITION):
                yield f"{species.key}.reaction: the bulk term {formula(part)}, which depends on the position,"
            slopes = set().union(*(derivative(part, symbol).free_symbols for symbol in symbols))
            is_switched = any(call.has(*symbols) for call in part.atoms(sympy.Function))
            if is_switched or slopes - {TIME, *model.parameter_symbols}:
                yield f"{species.key}.reaction: the nonlinear bulk term {formula(part)}"
