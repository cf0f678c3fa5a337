"""The ground state on a discretisation: from the ball's theory, or else by Newton's method. Collective."""

import numpy as np
import sympy

from bsfem.analysis.ground import uniform
from bsfem.analysis.ground.amounts import Amounts, stated_value
from bsfem.analysis.ground.fields import ground_field
from bsfem.analysis.scope import has_linear_bulk
from bsfem.arrays import Array
from bsfem.discretisation import Discretisation
from bsfem.errors import ComputationError, log
from bsfem.model.expressions.symbols import POSITION, TIME
from bsfem.model.model import Model
from bsfem.nonlinear.pseudo_transient import steady_states
from bsfem.parallel import on_root
from bsfem.simulation.ground import ball_and_ground, well_mixed


def at_start(model: Model, data: sympy.Expr) -> sympy.Expr:
    """Put the parameters' values and t = 0 into an expression."""
    return model.numeric(data).xreplace({TIME: sympy.S.Zero})


def ground_state(discretisation: Discretisation) -> Array:
    """Return the steady state that `ground` stands for."""
    space = discretisation.space
    if _has_theory(discretisation):
        return space.interpolate(ground_field(*ball_and_ground(discretisation.case, discretisation.comm)))
    mixed = _well_mixed(discretisation)
    solvers = discretisation.solvers
    negative = []
    for y in steady_states(
        solvers, discretisation.conserved, discretisation.parameters, space.uniform(mixed)
    ):
        means = space.means(y)
        if (mixed < 0).any() or (means >= -1e-9 * np.abs(means).max()).all():
            return y
        negative.append(y)
    if not negative:
        raise ComputationError(
            "no steady state was found for `ground`. Give the species a `guess` near one, or an "
            "`initial` that does not use `ground`."
        )
    means = space.means(negative[0])
    log.warning(f"the ground state has negative means: {uniform.describe(discretisation.model, means)}.")
    return negative[0]


def ground_totals(discretisation: Discretisation) -> Array:
    """Return the ground state's conserved totals. Unless a stated value fixes them, they need no solve."""
    space = discretisation.space
    laws = discretisation.conserved
    amounts = Amounts(discretisation.model, laws.weights)
    if len(amounts.pins):
        has_theory = _has_theory(discretisation)
        return laws.totals(
            ground_state(discretisation) if has_theory else space.uniform(_well_mixed(discretisation))
        )
    values = np.array(discretisation.parameters.values)
    totals = amounts.targets(values, _stated_means(discretisation), space.measures)[0]
    return totals @ np.linalg.lstsq(amounts.weights.T, laws.weights.T)[0]


def _has_theory(discretisation: Discretisation) -> bool:
    """Only the discretisation's quadrature finds the amount of any initial data."""
    stated = map(stated_value, discretisation.model.species)
    has_data = any(value is not None and value.has(*POSITION) for value in stated)
    return has_linear_bulk(discretisation.case) and not (len(discretisation.conserved) and has_data)


def _stated_means(discretisation: Discretisation) -> Array:
    """The mean of each species' stated value, or nan."""
    model = discretisation.model
    known = [
        sympy.nan if value is None else at_start(model, value) for value in map(stated_value, model.species)
    ]
    absent = np.zeros(discretisation.space.size)
    return discretisation.space.means(discretisation.project_expressions(known, absent, absent).y)


def _well_mixed(discretisation: Discretisation) -> Array:
    means = _stated_means(discretisation)
    return on_root(discretisation.comm, lambda: well_mixed(discretisation, means))
