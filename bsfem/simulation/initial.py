"""The initial state of a simulation. All calls are collective."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from bsfem.analysis.ground.amounts import stated_totals
from bsfem.arrays import Array
from bsfem.errors import InputError, log
from bsfem.model.symbols import GROUND, PREVIOUS
from bsfem.simulation.earlier import Earlier
from bsfem.simulation.resting import at_start, ground_state
from bsfem.simulation.stage import Fields, Initial, Stage, Start
from bsfem.stepping.control import short_step
from bsfem.stepping.floors import error_floors
from bsfem.stepping.state import State


def start_of(stage: Stage, initial: Initial | None, earlier: Earlier | None) -> Start:
    """From the given function; or from each species' `initial`, and the earlier run that rank 0 passes."""
    system, model = stage.system, stage.system.model
    if initial:
        start = stage.sampled(initial)
    else:
        known, absent = _known_to(stage, earlier), np.zeros(system.size)
        untouched = [s.name for s in model.species if s.name in known and not s.initial.has(PREVIOUS)]
        expressions = [PREVIOUS if s.name in untouched else at_start(model, s.initial) for s in model.species]
        previous = stage.previous(earlier, known) if known else absent
        ground = ground_state(stage) if any(data.has(GROUND) for data in expressions) else absent
        start = replace(stage.evaluated(expressions, ground, previous), untouched=untouched)
        if not stage.case.start:
            _compare_totals(system, start.y)
            _mention_missing_initial(system, start.y)
    for species, size in zip(model.species, system.sizes(start.y)[0], strict=True):
        if not np.isfinite(size):
            raise InputError(f"{species.key}.initial: it is not finite at some nodes of the mesh.")
    return replace(start, y=system.constrained(start.y, 0.0))


def first_state(stage: Stage, y: Array) -> State:
    case, system = stage.case, stage.system
    y = system.constrained(y, 0.0)
    lowest, highest = system.extremes(y)
    # A ground state on the mesh can undershoot too, and the first step tells whether that is all it is.
    from_ground = np.array([s.initial == GROUND and s.noise == 0 for s in system.model.species])
    if case.start:  # So can an earlier run.
        from_ground |= lowest > -case.geometry.tolerance * highest
    signed = np.where(from_ground, system.integrals(y) < 0, lowest < -1e-12 * highest)
    system.allow_negative(signed)
    if term := system.culprit(y, 0.0):
        raise InputError(f"at t = 0, {term}. Check its divisions, roots and logarithms.")
    step = short_step(system, y, 0.0, min(case.output.every or 0, case.time.end or 0))
    return State(
        Fraction(0), y, stage.solvers.rate(y, 0.0), error_floors(system, stage.forcing, y, step), signed
    )


def _known_to(stage: Stage, earlier: Earlier | None) -> list[str]:
    """The species of the earlier run."""
    case, system, species = stage.case, stage.system, stage.system.model.species
    if earlier:
        earlier.compare(case)
    known: list[str] = system.comm.bcast(earlier.case.model.names if earlier else [])
    for one in (one for one in species if one.initial.has(PREVIOUS) and one.name not in known):
        cause = (
            f"that run has no species {one.name}" if case.start else "the case starts from no run (--from)"
        )
        raise InputError(f"{one.key}.initial: it uses `previous`, but {cause}.")
    if case.start and not set(known) & set(system.names):
        raise InputError(f"start.run: that run has none of this case's species, but {', '.join(known)}.")
    return known


def _compare_totals(system: Fields, y: Array) -> None:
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


def _mention_missing_initial(system: Fields, y: Array) -> None:
    """A species without `initial` starts from the ground state and not from 0, which adds to a total."""
    model = system.model
    integrals = system.integrals(y)
    is_given = np.array([not species.initial.has(GROUND) for species in model.species])
    is_left_out = np.array(
        [
            not {"initial", "guess"} & model.tables[species.domain][species.name].keys()
            and not any(total.weights[i] != 0 for total in model.totals)
            for i, species in enumerate(model.species)
        ]
    )
    for name, law in system.totals.items():
        amounts = law * integrals
        stated = amounts[is_given].sum()
        added = amounts[is_left_out].sum()
        if (law * is_given).any() and abs(added) > 1e-3 * np.abs(amounts).sum():
            names = ", ".join(np.array(model.names)[is_left_out & (law != 0)])
            log.warning(
                f"{names} has no `initial`, so it starts from the ground state. That makes the total of "
                f"{name} {amounts.sum():.6g}, where the initial values that are given make {stated:.6g}. "
                'Write initial = 0, or initial = "ground" if that is meant.'
            )
