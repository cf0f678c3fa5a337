"""The initial state of a simulation. All calls are collective."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from bsfem.analysis.ground.amounts import stated_totals
from bsfem.arrays import Array
from bsfem.core.protocols import Field, LinearisationPoint
from bsfem.core.state import State, TimeError
from bsfem.discretisation import Discretisation, InitialData
from bsfem.errors import InputError, log
from bsfem.model.expressions.symbols import GROUND, PREVIOUS
from bsfem.simulation.restart import Restart
from bsfem.simulation.steady_initial_state import at_start, ground_state
from bsfem.timestepping.discontinuities import TimeDependence
from bsfem.timestepping.tolerances import error_floors, short_step

SAME_TOTAL = 1e-3  # relative; a difference that is more than a mesh's error in the cell's size


def initial_data(discretisation: Discretisation, field: Field | None, restart: Restart | None) -> InitialData:
    """Project a user's function; or else each species' `initial`, and the state that rank 0 passes."""
    space = discretisation.space
    model = discretisation.model
    if field:
        data = discretisation.project_function(field)
    else:
        known = _restarted_species(discretisation, restart)
        absent = np.zeros(space.size)
        untouched = [s.name for s in model.species if s.name in known and not s.initial.has(PREVIOUS)]
        expressions = [PREVIOUS if s.name in untouched else at_start(model, s.initial) for s in model.species]
        previous = discretisation.project_stored(restart, known) if known else absent
        ground = ground_state(discretisation) if any(own.has(GROUND) for own in expressions) else absent
        data = replace(discretisation.project_expressions(expressions, ground, previous), untouched=untouched)
        if not known:
            _compare_totals(discretisation, data.y)
            _mention_missing_initial(discretisation, data.y)
    for species, size in zip(model.species, space.rms(data.y)[0], strict=True):
        if not np.isfinite(size):
            raise InputError(f"{species.key}.initial: it is not finite at some nodes of the mesh.")
    return replace(data, y=discretisation.operator.constrain(data.y, 0.0, discretisation.parameters))


def first_state(
    discretisation: Discretisation, time_dependence: TimeDependence, y: Array, is_restart: bool
) -> State:
    """Return the state at t = 0 with these values."""
    case = discretisation.case
    operator = discretisation.operator
    y = operator.constrain(y, 0.0, discretisation.parameters)
    lowest, highest = discretisation.space.extremes(y)
    # A ground state on the mesh can undershoot too, and the first step tells whether that is all it is.
    may_undershoot = np.array([s.initial == GROUND and s.noise == 0 for s in case.model.species])
    if is_restart:  # So can an earlier run.
        may_undershoot |= lowest > -case.geometry.tolerance * highest
    is_negative = np.where(may_undershoot, discretisation.space.integrals(y) < 0, lowest < -1e-12 * highest)
    p = discretisation.parameters.with_signs(is_negative)
    if term := operator.describe_fault(y, 0.0, p):
        raise InputError(f"at t = 0, {term}. Check its divisions, roots and logarithms.")
    step = short_step(
        operator, LinearisationPoint(y, 0.0, p), min(case.output.every or 0, case.time.end or 0)
    )
    floors = error_floors(operator, time_dependence, y, p, step)
    sizes = np.maximum(highest, -lowest)
    dydt = discretisation.solvers.time_derivative(y, 0.0, p)
    return State(Fraction(0), y, dydt, p, floors, error=TimeError(peaks=sizes, frame_peaks=sizes))


def _restarted_species(discretisation: Discretisation, restart: Restart | None) -> list[str]:
    """The species of the earlier run."""
    model = discretisation.model
    if restart:
        restart.compare(discretisation.case)
    known: list[str] = discretisation.comm.bcast(restart.case.model.names if restart else [])
    for one in (one for one in model.species if one.initial.has(PREVIOUS) and one.name not in known):
        cause = f"that run has no species {one.name}" if known else "the case starts from no run (--from)"
        raise InputError(f"{one.key}.initial: it uses `previous`, but {cause}.")
    if known and not set(known) & set(model.names):
        raise InputError(f"start.run: that run has none of this case's species, but {', '.join(known)}.")
    return known


def _compare_totals(discretisation: Discretisation, y: Array) -> None:
    """[totals] fixes the ground state alone, so an `initial` of its own can contradict it."""
    model = discretisation.model
    integrals = discretisation.space.integrals(y)
    is_given = np.array([not species.initial.has(GROUND) for species in model.species])
    for total, row in zip(model.totals, stated_totals(model, discretisation.conserved.weights), strict=True):
        stated = model.value(total.amount)
        found = row @ integrals
        scale = np.abs(row) @ np.abs(integrals) + abs(stated)
        if (row * is_given).any() and abs(found - stated) > SAME_TOTAL * scale:
            log.warning(
                f"{total.key} is {stated:.6g}, but the run starts with {found:.6g}, because not all of its "
                "species start from `ground`."
            )


def _mention_missing_initial(discretisation: Discretisation, y: Array) -> None:
    """A species without `initial` starts from the ground state and not from 0, which adds to a total."""
    model = discretisation.model
    integrals = discretisation.space.integrals(y)
    is_given = np.array([not species.initial.has(GROUND) for species in model.species])
    is_left_out = np.array(
        [
            not {"initial", "guess"} & model.tables[species.domain][species.name].keys()
            and not any(total.weights[i] != 0 for total in model.totals)
            for i, species in enumerate(model.species)
        ]
    )
    for name, law in zip(discretisation.conserved.names, discretisation.conserved.weights, strict=True):
        amounts = law * integrals
        stated = amounts[is_given].sum()
        added = amounts[is_left_out].sum()
        if (law * is_given).any() and abs(added) > SAME_TOTAL * np.abs(amounts).sum():
            names = ", ".join(np.array(model.names)[is_left_out & (law != 0)])
            log.warning(
                f"{names} has no `initial`, so it starts from the ground state. That makes the total of "
                f"{name} {amounts.sum():.6g}, where the initial values that are given make {stated:.6g}. "
                'Write initial = 0, or initial = "ground" if that is meant.'
            )
