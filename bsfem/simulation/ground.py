"""The ground state of a simulation: from the ball's theory, or else the steady state on the mesh."""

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
from bsfem.errors import ComputationError, InputError, log
from bsfem.geometry.anatomy import Anatomy
from bsfem.model.kinetics import Terms
from bsfem.model.model import Model
from bsfem.model.species import SURFACE
from bsfem.model.symbols import POSITION, mean_of
from bsfem.parallel import Comm, on_root
from bsfem.stepping.protocol import Solvers, System
from bsfem.stepping.steady import steady_states

SAMPLES = 24  # points over which a term that depends on the position is averaged


def ball_ground_states(case: Case) -> list[Array]:
    return _ground_states(case.model, case.geometry.lengths["radius"])[1]


@lru_cache(maxsize=4)
def _ground_states(model: Model, radius: float) -> tuple[GroundProblem, list[Array]]:
    """Kept, because both the mesh and the initial state ask for them."""
    problem = ground_problem(Case(model, geometry={"radius": radius}))
    return problem, problem.states()


def ball_and_ground(case: Case, comm: Comm) -> tuple[Ball, Array]:
    """The ball's theory, and the ground state that the case picks. Collective."""
    if reason := outside_theory(case):
        raise InputError(reason)
    problem, states = _ground_states(case.model, case.geometry.lengths["radius"])
    return problem.ball, on_root(comm, lambda: problem.choose(states))


def ground_on_mesh(solvers: Solvers, model: Model, mixed: Array) -> Array:
    """The steady state that is found from the well-mixed one. Collective."""
    system = solvers.system
    negative = []
    for y in steady_states(solvers, system.uniform(mixed)):
        means = system.integrals(y) / system.measures
        if (mixed < 0).any() or (means >= -1e-9 * np.abs(means).max()).all():
            return y
        negative.append((y, means))
    if not negative:
        raise ComputationError(
            "no steady state was found for `ground`. Give the species a `guess` near one, or an "
            "`initial` that does not use `ground`."
        )
    log.warning(f"the ground state has negative means: {uniform.describe(model, negative[0][1])}.")
    return negative[0][0]


def well_mixed(model: Model, anatomy: Anatomy | None, system: System, levels: Array) -> Array:
    """The steady values if diffusion were infinitely fast; failing those, the stated means, `levels`."""
    parameters = np.array(list(model.parameters.values()), dtype=float)
    amounts = Amounts(model, np.reshape(list(system.totals.values()), (-1, len(levels))))
    assert anatomy is not None
    area = anatomy.measure(anatomy.layout.of(SURFACE))
    length = anatomy.measure(anatomy.layout.cell) / area
    means = {mean_of(species.name): species.symbol for species in model.species}
    rates: dict[frozenset[int], list[sympy.Expr]] = {}
    for i, term, place in anatomy.layout.placed(model, "reaction", "flux", "fixed"):
        rate = term.expression.xreplace(means)
        if term.kind == "fixed":  # It acts as an exchange at the speed of diffusion.
            rate = (system.diffusivities[i] / length or 1.0) * (rate - model.species[i].symbol)
        rates.setdefault(place, [sympy.S.Zero] * len(levels))[i] += rate
    samples = []
    for place, expressions in rates.items():
        terms, points = (
            Terms(expressions, list(means.values()), model.parameter_symbols),
            anatomy.part(place)[0].points,
        )
        count = SAMPLES if any(expression.has(*POSITION) for expression in expressions) else 1
        weight = anatomy.measure(place) / area / count
        samples += [
            (terms, x, weight) for x in points[np.random.default_rng(0).integers(len(points), size=count)]
        ]

    def equations(z: Array) -> tuple[Array, Array]:
        values, slopes = np.zeros(z.shape), np.zeros((*z.shape, z.shape[1]))
        for terms, x, weight in samples:
            value, slope = terms.at_rows(parameters, z, x)
            values, slopes = values + weight * value, slopes + weight * slope
        return values, slopes

    totals, pinned = amounts.targets(parameters, levels, system.measures)
    conditions = np.vstack([amounts.weights * system.measures / area, amounts.pins])
    targets = np.append(totals / area, pinned)
    if states := uniform.roots(model, amounts.laws, equations, conditions, targets, levels):
        return uniform.choose(model, states)
    start = np.nan_to_num(levels, nan=1.0)
    return start + np.linalg.lstsq(conditions, targets - conditions @ start)[0]
