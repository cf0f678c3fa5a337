"""The initial state of a simulation. All calls are collective."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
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
from bsfem.geometry.curved import integral
from bsfem.geometry.sampling import Points
from bsfem.geometry.simplex import Mesh
from bsfem.model.data import shapes
from bsfem.model.program import Program
from bsfem.model.symbols import GROUND, POSITION, PREVIOUS, TIME
from bsfem.parallel import on_root
from bsfem.simulation.earlier import Earlier
from bsfem.simulation.ground import ball_and_ground, ground_on_mesh
from bsfem.stepping.control import short_step
from bsfem.stepping.floors import error_floors
from bsfem.stepping.forcing import Forcing
from bsfem.stepping.state import State

if TYPE_CHECKING:
    from bsfem.fem.linear import Solvers
    from bsfem.fem.system import System

_INPUTS = (*POSITION, GROUND, PREVIOUS)

type Initial = Callable[[str, Array], Array]  # from a species' name and points (rows) to its values


@dataclass(frozen=True)
class Start:
    """The initial values without their noise, and ∫ (data - values) φ for each node's basis function φ."""

    y: Array
    defect: Array
    untouched: Collection[str] = ()  # the species that go on from an earlier run as they were


def start_of(case: Case, solvers: "Solvers", initial: Initial | None, earlier: Earlier | None) -> Start:
    """From the given function; or from each species' `initial`, and the earlier run that rank 0 passes."""
    system, model = solvers.system, solvers.system.model
    if initial:
        start = Start(system.interpolated(initial), np.zeros(system.size))
        if system.domain.revolved:
            _refuse_azimuth(system, initial, start.y)
    else:
        expressions, previous = _with_previous(case, system, earlier)
        needed = any(expression.has(GROUND) for expression in expressions)
        ground = _ground_state(case, solvers) if needed else np.zeros(system.size)
        start = _evaluated(system, expressions, ground, previous)
        if not case.start:
            _compare_totals(system, start.y)
    for species, size in zip(model.species, system.sizes(start.y)[0], strict=True):
        if not np.isfinite(size):
            raise InputError(f"{species.key}.initial: it is not finite at some nodes of the mesh.")
    y = system.constrained(start.y, 0.0)
    return replace(start, y=y, defect=start.defect + system.weighted(start.y - y))


def noise_of(system: "System", seed: int, quiet: Collection[str] = ()) -> Array:
    """One number for each node of the serial mesh, so that the partition plays no part."""
    noise, count = np.zeros(system.size), system.domain.count
    for i, (species, space) in enumerate(zip(system.model.species, system.spaces, strict=True)):
        if (size := system.model.value(species.noise)) and not species.mixed and species.name not in quiet:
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
    if case.start:  # So can an earlier run.
        from_ground |= lowest > -case.geometry.tolerance * highest
    signed = np.where(from_ground, system.integrals(y) < 0, lowest < -1e-12 * highest)
    system.allow_negative(signed)
    if term := system.culprit(y, 0.0):
        raise InputError(f"at t = 0, {term}. Check its divisions, roots and logarithms.")
    step = short_step(system, y, 0.0, min(case.output.every or 0, case.time.end or 0))
    return State(Fraction(0), y, solvers.rate(y, 0.0), error_floors(system, forcing, y, step), signed)


def _refuse_azimuth(system: "System", initial: Initial, y: Array) -> None:
    for angle in range(1, 13):
        turn = np.array([[np.cos(angle), np.sin(angle), 0], [0, 0, 0], [0, 0, 1]])
        turned = system.interpolated(partial(lambda turn, name, points: initial(name, points @ turn), turn))
        for name, change, size in zip(system.names, *system.sizes(turned - y, y), strict=True):
            if change > 1e-9 * size:
                raise InputError(
                    f"the initial values of {name} depend on the azimuth, but geometry.axisymmetric is set."
                )


def _ground_state(case: Case, solvers: "Solvers") -> Array:
    system = solvers.system
    stated = [stated_value(species) for species in system.model.species]
    # Only the mesh's quadrature finds the amount of any initial data.
    if outside_theory(case) or (system.totals and any(s is not None and s.has(*POSITION) for s in stated)):
        known = [sympy.nan if s is None else s for s in stated]
        values = _evaluated(system, known, *np.zeros((2, system.size))).y
        return ground_on_mesh(solvers, system.integrals(values) / system.measures)
    return system.interpolated(ground_field(*ball_and_ground(case, system.comm)))


def _with_previous(case: Case, system: "System", earlier: Earlier | None) -> tuple[list[sympy.Expr], Array]:
    """Each species' initial expression, and its last values in the earlier run."""
    species, anatomy = system.model.species, system.domain.serial
    known = system.comm.bcast(earlier.case.model.names if earlier else [])
    for one in (one for one in species if one.initial.has(PREVIOUS) and one.name not in known):
        cause = (
            f"that run has no species {one.name}" if case.start else "the case starts from no run (--from)"
        )
        raise InputError(f"{one.key}.initial: it uses `previous`, but {cause}.")
    if case.start and not set(known) & set(system.names):
        raise InputError(f"start.run: that run has none of this case's species, but {', '.join(known)}.")

    def fields() -> list[Array]:
        assert anatomy is not None and earlier is not None
        result = []
        for one in species:
            mesh = anatomy.part(anatomy.layout.home(one))[0]
            is_known = one.name in known
            values = (
                earlier.values(one, mesh, case.geometry.tolerance) if is_known else np.zeros(len(mesh.points))
            )
            result.append(
                np.array([integral(mesh, values) / integral(mesh, values**0)]) if one.mixed else values
            )
        return result

    previous = system.scatter(on_root(system.comm, fields, share=False)) if known else np.zeros(system.size)
    return [
        PREVIOUS if s.name in known and not s.initial.has(PREVIOUS) else s.initial for s in species
    ], previous


def _evaluated(system: "System", expressions: list[sympy.Expr], ground: Array, previous: Array) -> Start:
    model, anatomy, (y, defect) = system.model, system.domain.serial, np.zeros((2, system.size))
    levels = np.array([system.integrals(ground), system.integrals(previous)]) / system.measures
    for i, (species, home, part) in enumerate(zip(model.species, system.homes, system.parts, strict=True)):
        data = expressions[i]
        data = data if data is sympy.nan else model.numeric(data).xreplace({TIME: sympy.S.Zero})
        own = np.outer(levels[:, i], np.ones(home.size)) if species.mixed else (ground[part], previous[part])
        values = np.array(np.broadcast_to(Program([data], _INPUTS)(*home.points.T, *own)[0], home.size))
        if shapes([data], POSITION) and np.isfinite(system.total([values.sum()])[0]):
            whole = [home.gather(field) for field in (values, *own)]
            fit = anatomy and _fitted(anatomy.part(anatomy.layout.home(species))[0], data, *whole)
            values, missed = (
                home.scatter(getattr(fit, key) if fit else None) for key in ("values", "defect")
            )
            defect[part] = 0.0 if species.mixed else missed
        y[part] = system.total(home.weights @ values) / home.measure if species.mixed else values
    pairs = zip(model.species, expressions, strict=True)
    return Start(y, defect, [s.name for s, data in pairs if data == PREVIOUS and not s.initial.has(PREVIOUS)])


def _fitted(mesh: Mesh, data: sympy.Expr, at_nodes: Array, *fields: Array) -> Fitted:
    program = Program([data], _INPUTS)

    def values(points: Points) -> Array:
        cells = mesh.cells[points.cells]
        return program(*points.positions.T, *(np.vecdot(points.basis, field[cells]) for field in fields))[0]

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
