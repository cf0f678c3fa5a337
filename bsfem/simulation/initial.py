"""The initial state of a simulation."""

from collections.abc import Callable
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np
import sympy

from bsfem.analysis.amounts import stated_totals, stated_value
from bsfem.analysis.reduction import ground_field
from bsfem.analysis.scope import outside_theory
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.errors import InputError, log
from bsfem.model.program import Program
from bsfem.model.symbols import GROUND, POSITION, TIME
from bsfem.simulation.ground import ball_and_ground, ground_on_mesh
from bsfem.stepping.control import error_floors
from bsfem.stepping.state import State

if TYPE_CHECKING:
    from bsfem.fem.linear import Solvers
    from bsfem.fem.system import System

type Initial = Callable[[str, Array], Array]  # from a species' name and points (rows) to its values


def initial_state(case: Case, solvers: "Solvers", initial: Initial | None) -> State:
    """Each species' `initial`, or the given function, plus its noise. Collective."""
    system, model = solvers.system, solvers.system.model
    if initial:
        y = system.interpolated(initial)
    else:
        needed = any(species.initial.has(GROUND) for species in model.species)
        ground = _ground_state(case, solvers) if needed else np.zeros(system.size)
        y = _evaluated(system, [species.initial for species in model.species], ground)
        _compare_totals(system, y)
    node_count = system.domain.space(system.domain.layout.cell).count
    for i, (species, space, values) in enumerate(
        zip(model.species, system.spaces, system.split(y), strict=True)
    ):
        if (noise := model.value(species.noise)) and not species.mixed:
            # One number for each node of the serial mesh, so that the partition plays no part.
            values += (
                noise * np.random.default_rng([case.time.seed, i]).standard_normal(node_count)[space.nodes]
            )
    for species, size in zip(model.species, system.sizes(y)[0], strict=True):
        if not np.isfinite(size):
            raise InputError(f"{species.key}.initial: it is not finite at some nodes of the mesh.")
    y = system.constrained(y, 0.0)
    if keys := system.not_finite(y, 0.0):
        raise InputError(
            f"{keys[0]}: at t = 0 it is not finite at some nodes. Check its divisions, roots and logarithms."
        )
    return State(Fraction(0), y, solvers.rate(y, 0.0), error_floors(system.sizes(y)[0]))


def _ground_state(case: Case, solvers: "Solvers") -> Array:
    system = solvers.system
    if outside_theory(case):
        stated = [stated_value(species) for species in system.model.species]
        values = _evaluated(system, [sympy.nan if s is None else s for s in stated], np.zeros(system.size))
        return ground_on_mesh(solvers, system.integrals(values) / system.measures)
    return system.interpolated(ground_field(*ball_and_ground(case, system.comm)))


def _evaluated(system: "System", expressions: list[sympy.Expr], ground: Array) -> Array:
    inputs = [*system.model.parameter_symbols, *POSITION, TIME, GROUND]
    levels = system.integrals(ground) / system.measures

    def field(name: str, points: Array) -> Array:
        i = system.names.index(name)
        own = levels[i] if system.model.species[i].mixed else ground[system.parts[i]]
        return Program([expressions[i]], inputs)(*system.pointwise.parameters, *points.T, 0.0, own)[0]

    return system.interpolated(field)


def _compare_totals(system: "System", y: Array) -> None:
    """[totals] fixes the ground state alone, so an `initial` of its own can contradict it."""
    model, integrals = system.model, system.integrals(y)
    rows = stated_totals(model, np.reshape(list(system.totals.values()), (-1, len(integrals))))
    own = np.array([not species.initial.has(GROUND) for species in model.species])
    for total, row in zip(model.totals, rows, strict=True):
        stated, found = model.value(total.amount), row @ integrals
        if (row * own).any() and abs(found - stated) > 1e-3 * (np.abs(row) @ np.abs(integrals) + abs(stated)):
            log.warning(
                f"{total.key} is {stated:.6g}, but the run starts with {found:.6g}, because not all of its "
                "species start from `ground`."
            )
