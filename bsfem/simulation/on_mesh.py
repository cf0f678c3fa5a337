"""A case on one mesh of finite elements. Importing this starts DOLFINx."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.errors import InputError, log
from bsfem.fem.discretisation import discretise
from bsfem.fem.domain import Domain
from bsfem.fem.linear import Solvers
from bsfem.fem.measures import Measures
from bsfem.fem.probing import Probes
from bsfem.fem.projection import HarmonicProjection
from bsfem.fem.system import System
from bsfem.geometry.anatomy import Anatomy
from bsfem.geometry.locating import Interpolation, interpolation
from bsfem.geometry.refining import halved, refined
from bsfem.geometry.remeshing import can_coat, can_remesh, coated, remeshed
from bsfem.parallel import Comm, on_root
from bsfem.simulation import nodal
from bsfem.simulation.checking import Checker
from bsfem.simulation.earlier import Earlier
from bsfem.simulation.finding import Faults, Finding
from bsfem.simulation.resolution import resolve
from bsfem.simulation.saving import on_homes, on_whole_mesh
from bsfem.simulation.stage import Initial, Stage, Start
from bsfem.stepping.state import State
from bsfem.storage.checkpoint import Checkpoint

NEAR_ONSET = 0.75  # of the usual cell size: there the mesh's error in a growth rate competes with a small ε
SHORTEST = 1e-5  # of the cell's width: the least size that refinement asks for


@dataclass(frozen=True)
class Origin:
    """How a mesh came from the last: by halvings; or afresh, with small cells at spots or a new layer."""

    steps: Sequence[Interpolation] = ()
    spots: Array = field(default_factory=lambda: np.empty((0, 4)))
    is_coated: bool = False


class MeshStage(Stage):
    system: System
    solvers: Solvers

    def __init__(self, case: Case, domain: Domain, origin: Origin | None = None) -> None:
        """Rank 0 passes the origin."""
        comm, anatomy = domain.comm, domain.serial
        self._origin, solvers = origin or Origin(), discretise(case, domain)
        self.system, self.nested = solvers.system, comm.bcast(bool(self._origin.steps))
        self.measures, self._checker = Measures(self.system), Checker(case, solvers)
        self._flows = {species.name for species in case.model.species if species.velocity}
        super().__init__(case, comm, solvers, anatomy.mesh.points if anatomy else None)

    @staticmethod
    def resolved(case: Case) -> tuple[dict[str, Any], Anatomy]:
        return resolve(case)

    @classmethod
    def pinned(cls, case: Case, l: int, is_steady: bool) -> dict[str, Any]:
        chosen, factor = resolve(case)[0], NEAR_ONSET if is_steady and not case.geometry.size else 1.0
        # Sizes go with the radius, so that the mesh keeps its shape if the radius is what varies.
        radius = case.tables.get("geometry", {}).get("radius", 1.0)
        for key in ("geometry.size", "geometry.interior_size"):
            chosen[key] = f"{factor * chosen[key] / case.geometry.lengths['radius']:.4g}*({radius})"
        return chosen | {"geometry.adapt": False}

    @classmethod
    def opened(cls, case: Case, comm: Comm, anatomy: Anatomy | None, checkpoint: Checkpoint | None) -> Self:
        return cls(case, Domain(comm, anatomy))

    @property
    def anatomy(self) -> Anatomy | None:
        return self.system.domain.serial

    def evaluated(self, expressions: Sequence[sympy.Expr], ground: Array, previous: Array) -> Start:
        return nodal.evaluated(self.system, expressions, ground, previous)

    def sampled(self, initial: Initial) -> Start:
        return nodal.sampled(self.system, initial)

    def previous(self, earlier: Earlier | None, known: Collection[str]) -> Array:
        def fields() -> list[Array]:
            assert earlier is not None
            return nodal.previous(self.system, earlier, known, self.case.geometry.tolerance)

        return self.system.scatter(on_root(self.comm, fields, share=False))

    def noise(self, quiet: Collection[str]) -> Array:
        return nodal.noise(self.system, self.case.time.seed, quiet)

    def check(self, state: State, peaks: Array, deep: bool, defect: Array | None) -> Finding:
        return self._checker(state, peaks, deep, defect)

    def check_mode(self, state: State, mode: Array, sizes: Array, level: float) -> Finding:
        return self._checker.of_mode(state, mode, sizes)

    def finer(self, faults: Faults, target: float, afresh: bool, stalled: bool) -> Self | None:
        afresh = afresh and not self.nested
        found = on_root(self.comm, lambda: self._finer(faults, target, afresh, stalled), share=False)
        if not self.comm.bcast(found is not None):
            return None
        self.stepper.close()
        self.solvers.release()
        return type(self)(self.case, Domain(self.comm, found and found[0]), found[1] if found else Origin())

    def _finer(
        self, faults: Faults, target: float, afresh: bool, stalled: bool
    ) -> tuple[Anatomy, Origin] | None:
        assert self.anatomy is not None
        measures = np.min([self._checker.wishes(*fault, target, stalled) for fault in faults], axis=0)
        mesh, geometry = self.anatomy.mesh, self.case.geometry
        # Even with no species inside, the nodes there cost something.
        most = geometry.budget * min(len(mesh.points) / self.system.count, 3)
        dimensions = mesh.dimension - (np.arange(measures.shape[1]) > 0)
        measures = np.maximum(measures, (SHORTEST * np.ptp(mesh.points, axis=0).max()) ** dimensions)
        worst = max(faults, key=lambda fault: fault[0].errors(fault[1]).max())
        if not stalled and len(edges := self._checker.layers(*worst, measures)):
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

    def prolonged(self, coarse: Self, y: Array) -> Array:
        model, gathered = self.system.model, coarse.system.gather(y)
        if not (self.anatomy and coarse.anatomy):
            return self.system.scatter(None)
        fields = np.transpose(on_whole_mesh(model, coarse.anatomy, gathered))
        for prolongation in self._origin.steps:
            fields = prolongation(fields)
        return self.system.scatter(on_homes(model, self.anatomy, list(fields.T)))

    def inherited(self, coarse: Self, state: State) -> State:
        """The walls may have moved a little."""
        system, y = self.system, self.prolonged(coarse, state.y)
        room = np.abs(y) * system.free
        lacking = coarse.system.integrals(state.y) - system.integrals(y)
        y += system.uniform(lacking / np.maximum(system.integrals(room), 1e-300)) * room
        system.allow_negative(state.signed)
        return replace(
            state, y=system.constrained(y, state.t), rate=self.prolonged(coarse, state.rate), anchor=None
        )

    def probes(self, y: Array) -> Array:
        return self._probes(y)

    def harmonics(self, y: Array) -> dict[str, Array]:
        return self._harmonics(y)

    def spectra(self, y: Array) -> dict[str, Array]:
        return self._harmonics.spectra(y) if self.case.geometry.shape == "ball" else {}

    def warn_of_flows(self, state: State) -> None:
        numbers = self.system.peclet(state.y, state.t) if self._flows else ()
        for species, number in zip(self.case.model.species, numbers, strict=False):
            if number > 1 and species.name in self._flows:
                self._flows.remove(species.name)
                remedy = f"Use cells {number:.2g} times smaller" if number < 1e3 else "Give it more diffusion"
                log.warning(
                    f"{species.key}.velocity: the flow is too fast for the mesh (its Péclet number "
                    f"between nodes is {number:.2g}), so {species.name} may show false wiggles. {remedy}."
                )

    @cached_property
    def _probes(self) -> Probes:
        points = np.array([point for _, point in self.case.output.probes])
        probes = Probes(self.system, lambda _, mesh: interpolation(mesh, points))
        mesh = self.anatomy and self.anatomy.mesh
        width, within = self.comm.bcast(mesh and (np.ptp(mesh.points, axis=0).max(), mesh.in_section(points)))
        self._warn_of_probes(np.linalg.norm(probes.places - within, axis=2).min(axis=0), width)
        return probes

    @cached_property
    def _harmonics(self) -> HarmonicProjection:
        return HarmonicProjection(self.system)
