"""The initial state of a simulation. All calls are collective."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np
import sympy

from bsfem.accuracy.data import Fitted, fitted
from bsfem.analysis.amounts import stated_totals, stated_value
from bsfem.analysis.reduction import ground_field
from bsfem.analysis.scope import outside_theory
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.errors import InputError, log
from bsfem.geometry.sampling import Points
from bsfem.geometry.simplex import Mesh
from bsfem.model.data import shapes
from bsfem.model.program import Program
from bsfem.model.symbols import GROUND, POSITION, TIME
from bsfem.simulation.ground import ball_and_ground, ground_on_mesh
from bsfem.stepping.control import short_step
from bsfem.stepping.floors import error_floors
from bsfem.stepping.forcing import Forcing
from bsfem.stepping.state import State

if TYPE_CHECKING:
    from bsfem.fem.linear import Solvers
    from bsfem.fem.system import System

type Initial = Callable[[str, Array], Array]  # from a species' name and points (rows) to its values


@dataclass(frozen=True)
class Start:
    """The initial values without their noise, and ∫ (data - values) φ for each node's basis function φ."""

    y: Array
    defect: Array


def start_of(case: Case, solvers: "Solvers", initial: Initial | None) -> Start:
    """From each species' `initial`, or from the given function."""
    system, model = solvers.system, solvers.system.model
    if initial:
        start = Start(system.interpolated(initial), np.zeros(system.size))
    else:
        needed = any(species.initial.has(GROUND) for species in model.species)
        ground = _ground_state(case, solvers) if needed else np.zeros(system.size)
        start = _evaluated(system, [species.initial for species in model.species], ground)
        _compare_totals(system, start.y)
    for species, size in zip(model.species, system.sizes(start.y)[0], strict=True):
        if not np.isfinite(size):
            raise InputError(f"{species.key}.initial: it is not finite at some nodes of the mesh.")
    y = system.constrained(start.y, 0.0)
    return Start(y, start.defect + system.weighted(start.y - y))


def noise_of(system: "System", seed: int) -> Array:
    """One number for each node of the serial mesh, so that the partition plays no part."""
    noise, count = np.zeros(system.size), system.domain.space(system.domain.layout.cell).count
    for i, (species, space) in enumerate(zip(system.model.species, system.spaces, strict=True)):
        if (size := system.model.value(species.noise)) and not species.mixed:
            noise[system.parts[i]] = (
                size * np.random.default_rng([seed, i]).standard_normal(count)[space.nodes]
            )
    return noise


def first_state(case: Case, solvers: "Solvers", forcing: Forcing, y: Array) -> State:
    system = solvers.system
    y = system.constrained(y, 0.0)
    lowest, highest = system.extremes(y)
    # A ground state on the mesh can undershoot too, and the first step tells whether that is all it is.
    from_ground = np.array([s.initial == GROUND and s.noise == 0 for s in system.model.species])
    signed = np.where(from_ground, system.integrals(y) < 0, lowest < -1e-12 * highest)
    system.allow_negative(signed)
    if term := system.culprit(y, 0.0):
        raise InputError(f"at t = 0, {term}. Check its divisions, roots and logarithms.")
    step = short_step(system, y, 0.0, min(case.output.every or 0, case.time.end or 0))
    return State(Fraction(0), y, solvers.rate(y, 0.0), error_floors(system, forcing, y, step), signed)


def _ground_state(case: Case, solvers: "Solvers") -> Array:
    system = solvers.system
    stated = [stated_value(species) for species in system.model.species]
    # Only the mesh's quadrature finds the amount of any initial data.
    if outside_theory(case) or (system.totals and any(s is not None and s.has(*POSITION) for s in stated)):
        values = _evaluated(system, [sympy.nan if s is None else s for s in stated], np.zeros(system.size)).y
        return ground_on_mesh(solvers, system.integrals(values) / system.measures)
    return system.interpolated(ground_field(*ball_and_ground(case, system.comm)))


def _evaluated(system: "System", expressions: list[sympy.Expr], ground: Array) -> Start:
    model, anatomy, (y, defect) = system.model, system.domain.serial, np.zeros((2, system.size))
    levels = system.integrals(ground) / system.measures
    for i, (species, home, part) in enumerate(zip(model.species, system.homes, system.parts, strict=True)):
        data = (
            expressions[i]
            if expressions[i] is sympy.nan
            else model.numeric(expressions[i]).xreplace({TIME: sympy.S.Zero})
        )
        own = np.full(home.size, levels[i]) if species.mixed else ground[part]
        values = np.array(
            np.broadcast_to(Program([data], [*POSITION, GROUND])(*home.points.T, own)[0], home.size)
        )
        if shapes([data], POSITION) and np.isfinite(system.total([values.sum()])[0]):
            whole = home.gather(values), home.gather(own)
            fit = anatomy and _fitted(anatomy.part(anatomy.layout.home(species))[0], data, *whole)
            values, missed = (
                home.scatter(getattr(fit, key) if fit else None) for key in ("values", "defect")
            )
            defect[part] = 0.0 if species.mixed else missed
        y[part] = system.total(home.weights @ values) / home.measure if species.mixed else values
    return Start(y, defect)


def _fitted(mesh: Mesh, data: sympy.Expr, at_nodes: Array, ground: Array) -> Fitted:
    program = Program([data], [*POSITION, GROUND])

    def values(points: Points) -> Array:
        return program(*points.positions.T, np.vecdot(points.basis, ground[mesh.cells[points.cells]]))[0]

    return fitted(mesh, at_nodes, values, shapes([data], POSITION))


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
