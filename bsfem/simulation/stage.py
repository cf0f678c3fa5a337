"""A case on one mesh: all that has to be made again when the mesh changes. All calls are collective."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bsfem.analysis.dispersion import Linearisation
from bsfem.analysis.reduction import Eigenmode
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.errors import InputError, located, log
from bsfem.geometry.anatomy import Anatomy
from bsfem.geometry.locating import Interpolation, interpolation
from bsfem.geometry.refining import halved, refined
from bsfem.geometry.remeshing import can_coat, can_remesh, coated, remeshed
from bsfem.parallel import Comm, on_root
from bsfem.simulation.checking import Checker, Finding
from bsfem.simulation.ground import ball_and_ground
from bsfem.simulation.saving import on_homes, on_whole_mesh
from bsfem.stepping.control import adaptive_steps, exact_time, fixed_steps
from bsfem.stepping.forcing import Forcing
from bsfem.stepping.schemes import SCHEMES
from bsfem.stepping.state import State
from bsfem.stepping.stepper import Stepper

if TYPE_CHECKING:
    from bsfem.fem.probing import Probes
    from bsfem.fem.projection import HarmonicProjection, ModeProjection

type Faults = Sequence[tuple[Finding, Array]]  # each with the greatest sizes that follow it

WATCHED = 128  # places at which data that depend on position and time are watched
SHORTEST = 1e-5  # of the cell's width: the least size that refinement asks for


@dataclass(frozen=True)
class Origin:
    """How a mesh came from the last: by halvings; or afresh, with small cells at spots or a new layer."""

    steps: Sequence[Interpolation] = ()
    spots: Array = field(default_factory=lambda: np.empty((0, 4)))
    is_coated: bool = False


class Stage:
    def __init__(self, case: Case, anatomy: Anatomy | None, comm: Comm, origin: Origin | None = None) -> None:
        """Rank 0 passes the anatomy, and its origin."""
        from bsfem.fem.discretisation import discretise
        from bsfem.fem.measures import Measures

        self.case, self.anatomy, self.comm, self._origin = case, anatomy, comm, origin or Origin()
        self.nested: bool = comm.bcast(bool(self._origin.steps))
        self.solvers = discretise(case, anatomy, comm)
        self.system = self.solvers.system
        self.measures, self.check = Measures(self.system), Checker(case, self.solvers)
        places = anatomy and anatomy.mesh.points[:: 1 + len(anatomy.mesh.points) // WATCHED]
        self.forcing = Forcing(self.system.model, comm.bcast(places), case.time.end or 0)
        self.stepper = Stepper(self.solvers, SCHEMES[case.time.scheme], self.forcing, not case.time.step)

    def steps(self, state: State) -> Iterator[State]:
        time = self.case.time
        end, every = exact_time(time.end or 0), exact_time(self.case.output.every or 0)
        if time.step:
            return fixed_steps(self.stepper, state, end, every, exact_time(time.step))
        return adaptive_steps(self.stepper, state, end, every, time.tolerance, time.max_step)

    def finer(self, faults: Faults, target: float, afresh: bool, stalled: bool) -> "Stage | None":
        """One that should bring the faults to a target, as far as the budget allows. None if there is none.

        With `afresh`, it may be a new mesh, which is not `nested` and takes no state from this one.
        """
        afresh = afresh and not self.nested
        found = on_root(self.comm, lambda: self._finer(faults, target, afresh, stalled), share=False)
        if not self.comm.bcast(found is not None):
            return None
        self.stepper.close()
        self.solvers.release()
        stage = Stage(self.case, found and found[0], self.comm, found[1] if found else Origin())
        stage.solvers.take_over(self.solvers)
        return stage

    def _finer(
        self, faults: Faults, target: float, afresh: bool, stalled: bool
    ) -> tuple[Anatomy, Origin] | None:
        assert self.anatomy is not None
        measures = np.min([self.check.wishes(*fault, target, stalled) for fault in faults], axis=0)
        mesh, geometry = self.anatomy.mesh, self.case.geometry
        # Even with no species inside, the nodes there cost something.
        most = geometry.budget * min(len(mesh.points) / self.system.count, 3)
        dimensions = mesh.dimension - (np.arange(measures.shape[1]) > 0)
        measures = np.maximum(measures, (SHORTEST * np.ptp(mesh.points, axis=0).max()) ** dimensions)
        worst = max(faults, key=lambda fault: fault[0].errors(fault[1]).max())
        if not stalled and len(edges := self.check.layers(*worst, measures)):
            if (
                afresh
                and can_coat(geometry)
                and len(mesh.points) + mesh.degree * len(mesh.boundary[1]) <= most
            ):
                with suppress(InputError):
                    return coated(mesh, geometry), Origin(is_coated=True)
            anatomy, step, _ = halved(self.anatomy, edges)
            if len(anatomy.mesh.points) <= most:
                return anatomy, Origin(steps=[step])
        if afresh and can_remesh(geometry) and not self._origin.is_coated and len(mesh.points) < most / 8:
            with suppress(InputError):  # Gmsh's curved cells may fold.
                anatomy, spots = remeshed(mesh, measures, geometry, self._origin.spots)
                return anatomy, Origin(spots=spots)
        anatomy, steps = refined(self.anatomy, measures, geometry, most)
        return (anatomy, Origin(steps=steps)) if steps else None

    def prolonged(self, coarse: "Stage", y: Array) -> Array:
        """The same functions on this mesh as on the one that it was refined from."""
        model, gathered = self.system.model, coarse.system.gather(y)
        if not (self.anatomy and coarse.anatomy):
            return self.system.scatter(None)
        fields = np.transpose(on_whole_mesh(model, coarse.anatomy, gathered))
        for prolongation in self._origin.steps:
            fields = prolongation(fields)
        return self.system.scatter(on_homes(model, self.anatomy, list(fields.T)))

    def inherited(self, coarse: "Stage", state: State) -> State:
        """A state of the coarser mesh, with each amount kept although the walls have moved a little."""
        system, y = self.system, self.prolonged(coarse, state.y)
        room = np.abs(y) * system.free
        lacking = coarse.system.integrals(state.y) - system.integrals(y)
        y += system.uniform(lacking / np.maximum(system.integrals(room), 1e-300)) * room
        system.allow_negative(state.signed)
        return replace(
            state, y=system.constrained(y, state.t), rate=self.prolonged(coarse, state.rate), anchor=None
        )

    @cached_property
    def probes(self) -> "Probes":
        from bsfem.fem.probing import Probes

        points = np.array([point for _, point in self.case.output.probes])
        probes = Probes(self.system, lambda _, mesh: interpolation(mesh, points))
        mesh = self.anatomy and self.anatomy.mesh
        width, points = self.comm.bcast(mesh and (np.ptp(mesh.points, axis=0).max(), mesh.in_section(points)))
        gaps = np.linalg.norm(probes.places - points, axis=2).min(axis=0)
        for (name, _), gap in zip(self.case.output.probes, gaps, strict=True):
            if gap > width / 2:
                log.warning(f"output.probes.{name}: it is far outside the cell, and takes the nearest point.")
        return probes

    @cached_property
    def harmonics(self) -> "HarmonicProjection":
        from bsfem.fem.projection import HarmonicProjection

        return HarmonicProjection(self.system)

    @cached_property
    def mode(self) -> "ModeProjection":
        from bsfem.fem.projection import ModeProjection

        if (l := self.case.output.mode) is None:
            raise InputError("output.mode is missing: it names the degree to project on.")
        with located("output.mode"):
            linear = Linearisation(*ball_and_ground(self.case, self.comm))
        return ModeProjection(self.system, Eigenmode(linear, l, next(iter(linear.roots(l)), 0j)))
