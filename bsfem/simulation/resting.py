"""The ground state on a stage, and the amounts of its conserved totals. All calls are collective."""

import numpy as np
import sympy

from bsfem.analysis.ground.amounts import Amounts, stated_value
from bsfem.analysis.ground.fields import ground_field
from bsfem.analysis.scope import has_linear_bulk
from bsfem.arrays import Array
from bsfem.model.model import Model
from bsfem.model.symbols import POSITION, TIME
from bsfem.parallel import on_root
from bsfem.simulation.ground import ball_and_ground, ground_on_mesh, well_mixed
from bsfem.simulation.stage import Stage


def at_start(model: Model, data: sympy.Expr) -> sympy.Expr:
    return model.numeric(data).xreplace({TIME: sympy.S.Zero})


def ground_state(stage: Stage) -> Array:
    if _has_theory(stage):
        return stage.system.interpolated(ground_field(*ball_and_ground(stage.case, stage.comm)))
    return ground_on_mesh(stage.solvers, stage.system.model, _well_mixed(stage))


def ground_totals(stage: Stage, laws: Array) -> Array:
    """Unless a species' stated value is what fixes them, they need no ground state."""
    system, amounts = stage.system, Amounts(stage.system.model, laws)
    if len(amounts.pins):
        y = ground_state(stage) if _has_theory(stage) else system.uniform(_well_mixed(stage))
        return laws @ system.integrals(y)
    parameters = np.array(list(system.model.parameters.values()), dtype=float)
    totals = amounts.targets(parameters, _levels(stage), system.measures)[0]
    return totals @ np.linalg.lstsq(amounts.weights.T, laws.T)[0]


def _has_theory(stage: Stage) -> bool:
    """Only the discretisation's quadrature finds the amount of any initial data."""
    stated = map(stated_value, stage.system.model.species)
    has_data = any(value is not None and value.has(*POSITION) for value in stated)
    return has_linear_bulk(stage.case) and not (stage.system.totals and has_data)


def _levels(stage: Stage) -> Array:
    """The mean of each species' stated value, or nan."""
    system, stated = stage.system, map(stated_value, stage.system.model.species)
    known = [sympy.nan if value is None else at_start(system.model, value) for value in stated]
    return system.integrals(stage.evaluated(known, *np.zeros((2, system.size))).y) / system.measures


def _well_mixed(stage: Stage) -> Array:
    system, levels = stage.system, _levels(stage)
    return on_root(stage.comm, lambda: well_mixed(system.model, stage.anatomy, system, levels))
