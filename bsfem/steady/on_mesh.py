"""The steady equations by finite elements. Importing this starts DOLFINx."""

from typing import Any, Self

import numpy as np

from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.fem import eigen, rates
from bsfem.fem.system import System
from bsfem.geometry.morphing import Morph
from bsfem.geometry.rotations import velocities, wall_rotations
from bsfem.model.invariance import kept_rotations
from bsfem.parallel import on_root
from bsfem.simulation.on_mesh import MeshStage
from bsfem.simulation.stage import Stage
from bsfem.steady.problem import Problem
from bsfem.stepping.eigenvalues import Answer, Request
from bsfem.stepping.protocol import Solver

SAMPLES = 2000  # points at which a model's symmetry is tried


class MeshProblem(Problem):
    stage: MeshStage
    system: System

    def __init__(self, stage: MeshStage, walls: Array, morph: Morph | None, spares: list[Any]) -> None:
        """`walls` are the rotations of the cell alone. Rank 0 passes the morph."""
        points = stage.anatomy.mesh.points if stage.anatomy else None
        sample = None if points is None else points[:: 1 + len(points) // SAMPLES]
        kept = None if sample is None else kept_rotations(stage.system.model, walls, sample)
        super().__init__(stage, stage.comm.bcast(kept))
        self._walls, self._morph, self._spares = walls, morph, spares
        self._solvers = stage.solvers.for_many_solves(stage.case.solver, spares)

    @classmethod
    def on(cls, stage: Stage) -> Self:
        assert isinstance(stage, MeshStage)
        anatomy = stage.anatomy
        walls = stage.comm.bcast(anatomy and wall_rotations(anatomy))
        return cls(stage, walls, Morph(anatomy, stage.case.geometry) if anatomy else None, [])

    def varied(self, case: Case) -> Self:
        domain, walls, morph = self.system.domain, self._walls, self._morph
        if case.geometry != self.case.geometry:
            anatomy = on_root(domain.comm, lambda: morph(case.geometry) if morph else None, share=False)
            domain, walls = domain.moved(anatomy), domain.comm.bcast(anatomy and wall_rotations(anatomy))
        return type(self)(MeshStage(case, domain), walls, morph, self._spares)

    def solver(self, shift: float, y: Array, sizes: Array) -> Solver:
        return self._solvers.implicit(shift, y, 0.0, sizes=sizes)

    def times_mass(self, y: Array) -> Array:
        return self.system.as_right_side(self.system.weighted(y))

    def turned(self, y: Array) -> Array:
        system, changes = self.system, np.zeros((len(self.rotations), len(y)))
        deviations = system.split(y - system.uniform(system.integrals(y) / system.measures))
        for rotation, change in zip(self.rotations, changes, strict=True):
            for i in (i for i, species in enumerate(system.model.species) if not species.mixed):
                carried = velocities(rotation, system.homes[i].points).T * deviations[i]
                change[system.parts[i]] = system.homes[i].divergence(carried)
            change[:] = self._solvers.over_mass(system.as_right_side(change), 1e-6)
        return changes

    def random(self, seed: int) -> Array:
        count = self.system.domain.count
        return np.concatenate(
            [
                np.random.default_rng([seed, i]).standard_normal(count)[space.nodes]
                for i, space in enumerate(self.system.spaces)
            ]
        )

    def leading(self, request: Request) -> Answer:
        return eigen.leading(self.stage.comm, request)

    def flow_rate(self, y: Array) -> float:
        system = self.system
        flows = [slope for slope in system.pointwise.slopes(y, 0.0) if slope.load.kind == "flow"]
        return float(system.largest([rates.transport_rate(system, flows, system.diffusivities)])[0])

    def release(self) -> None:
        self._solvers.release()
        super().release()
