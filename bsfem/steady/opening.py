"""From a case to its steady equations, and to a first state. All calls are collective."""

import os

from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.case.loading import CaseLike, load
from bsfem.errors import InputError, log
from bsfem.model.symbols import TIME
from bsfem.parallel import Comm, on_root
from bsfem.simulation.earlier import Earlier
from bsfem.simulation.resting import ground_state
from bsfem.simulation.setup import meshed, method_of
from bsfem.spectral.scope import outside_series
from bsfem.steady.problem import Problem

SERIES_TOLERANCE = 1e-4  # A series gives many digits cheaply, and its estimate is of the worst point.


def steady_case(case: CaseLike, start: str | os.PathLike[str] | None) -> Case:
    """Without what only a run needs. A ball gets the spectral solver, unless the case names another."""
    case = load(case)
    for species in case.model.species:
        if timed := [term.key for term in species.terms if term.expression.has(TIME)]:
            raise InputError(f"{timed[0]}: it depends on the time, so the model has no steady state.")
        if species.uses(TIME):
            raise InputError(f"{species.key}.velocity: it depends on the time, so there is no steady state.")
    case = Case.from_tables({**case.tables, "time": {}, "output": {}}, {"start.run": start} if start else {})
    if case.solver == "auto" and not outside_series(case):
        case = case.set({"solver.method": "spectral"})
    if case.series and "tolerance" not in case.tables.get("geometry", {}):
        case = case.set({"geometry.tolerance": SERIES_TOLERANCE})
    if case.geometry.axisymmetric:
        log.warning(
            "geometry.axisymmetric: only the modes that are symmetric about z are seen, so a state that is "
            "called stable may be unstable in 3D."
        )
    return case


def earlier_value(case: Case, comm: Comm, name: str) -> float:
    """A parameter as it was in the run that a case starts from; or the case's own, if that had none."""
    folder = case.start
    before = on_root(comm, lambda: dict(Earlier(folder).case.model.parameters)) if folder else {}
    return before.get(name, case.model.parameters[name])


def opened(case: Case, comm: Comm) -> tuple[Problem, Array]:
    """With the ground state, or with the last state of the run that the case starts from."""
    setup = meshed(case, comm)
    stage = method_of(case).opened(setup.case, comm, setup.anatomy, None)
    if folder := case.start:
        earlier = on_root(comm, lambda: Earlier(folder), share=False)
        if lacking := set(case.model.names) - set(comm.bcast(earlier and earlier.case.model.names)):
            raise InputError(f"start.run: that run has no species {', '.join(sorted(lacking))}.")
        if earlier:
            earlier.compare(case)
        y = stage.previous(earlier, case.model.names)
    else:
        y = ground_state(stage)
    stage.solvers.release()
    if case.series:
        from bsfem.steady.on_series import SeriesProblem, trimmed

        stage, y = trimmed(stage, y) if case.start and case.geometry.adapt else (stage, y)
        return SeriesProblem.on(stage), y
    from bsfem.steady.on_mesh import MeshProblem

    return MeshProblem.on(stage), y
