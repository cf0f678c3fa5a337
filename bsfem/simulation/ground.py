"""The ground state without a mesh: by the ball's theory, or for a cell that is well mixed."""

from functools import lru_cache

import numpy as np
import sympy

from bsfem.analysis.ground import uniform
from bsfem.analysis.ground.amounts import Amounts
from bsfem.analysis.ground.ball import Ball
from bsfem.analysis.ground.problem import GroundProblem
from bsfem.analysis.linear.routes import ground_problem
from bsfem.analysis.scope import outside_theory
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.discretisation import Discretisation
from bsfem.errors import InputError
from bsfem.model.expressions.symbols import POSITION, mean_of
from bsfem.model.kinetics import Terms
from bsfem.model.model import Model
from bsfem.model.species import SURFACE
from bsfem.model.terms import Dirichlet, Flux, Reaction
from bsfem.parallel import Comm, on_root

SAMPLES = 24  # points over which a term that depends on the position is averaged


def ball_ground_states(case: Case) -> list[Array]:
    """Return the ground states of a case's model on a ball, the preferred one first."""
    return _ground_states(case.model, case.geometry.lengths["radius"])[1]


@lru_cache(maxsize=4)
def _ground_states(model: Model, radius: float) -> tuple[GroundProblem, list[Array]]:
    """Kept, because both the mesh and the initial state ask for them."""
    problem = ground_problem(Case(model, geometry={"radius": radius}))
    return problem, problem.states()


def ball_and_ground(case: Case, comm: Comm) -> tuple[Ball, Array]:
    """Return the ball's theory, and the ground state that the case picks. Collective."""
    if reason := outside_theory(case):
        raise InputError(reason)
    problem, states = _ground_states(case.model, case.geometry.lengths["radius"])
    return problem.ball, on_root(comm, lambda: problem.choose(states))


def well_mixed(discretisation: Discretisation, levels: Array) -> Array:
    """Return the steady values for infinitely fast diffusion; failing those, the stated means. For rank 0."""
    model = discretisation.model
    tagged_mesh = discretisation.tagged_mesh
    assert tagged_mesh is not None
    measures = discretisation.space.measures
    parameters = np.array(discretisation.parameters.values)
    diffusivities = discretisation.operator.diffusivities(discretisation.parameters)
    amounts = Amounts(model, discretisation.conserved.weights)
    area = tagged_mesh.measure(tagged_mesh.layout.of(SURFACE))
    length = tagged_mesh.measure(tagged_mesh.layout.cell) / area
    means = {mean_of(species.name): species.symbol for species in model.species}
    rates: dict[frozenset[int], list[sympy.Expr]] = {}
    for i, term, tags in tagged_mesh.layout.supported_terms(model, Reaction, Flux, Dirichlet):
        rate = term.expression.xreplace(means)
        if isinstance(term, Dirichlet):  # It acts as an exchange at the speed of diffusion.
            rate = (diffusivities[i] / length or 1.0) * (rate - model.species[i].symbol)
        rates.setdefault(tags, [sympy.S.Zero] * len(levels))[i] += rate
    samples = []
    for tags, expressions in rates.items():
        terms = Terms(expressions, list(means.values()), model.parameter_symbols)
        points = tagged_mesh.part(tags)[0].points
        count = SAMPLES if any(expression.has(*POSITION) for expression in expressions) else 1
        weight = tagged_mesh.measure(tags) / area / count
        samples += [
            (terms, x, weight) for x in points[np.random.default_rng(0).integers(len(points), size=count)]
        ]

    def equations(z: Array) -> tuple[Array, Array]:
        values = np.zeros(z.shape)
        slopes = np.zeros((*z.shape, z.shape[1]))
        for terms, x, weight in samples:
            value, slope = terms.at_rows(parameters, z, x)
            values = values + weight * value
            slopes = slopes + weight * slope
        return values, slopes

    totals, pinned = amounts.targets(parameters, levels, measures)
    conditions = np.vstack([amounts.weights * measures / area, amounts.pins])
    targets = np.append(totals / area, pinned)
    if states := uniform.roots(model, amounts.laws, equations, conditions, targets, levels):
        return uniform.choose(model, states)
    start = np.nan_to_num(levels, nan=1.0)
    return start + np.linalg.lstsq(conditions, targets - conditions @ start)[0]
