"""A case on its mesh, as an iterator over states."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.case.loading import CaseLike
from bsfem.errors import ComputationError, log
from bsfem.geometry.anatomy import Anatomy
from bsfem.geometry.simplex import Mesh
from bsfem.parallel import Comm
from bsfem.simulation.course import Course
from bsfem.simulation.setup import Setup, joined, meshed, method_of, runnable
from bsfem.simulation.stage import Fields, Initial
from bsfem.stepping.protocol import Solvers
from bsfem.stepping.state import State


class Simulation:
    """Iterating yields the initial state and then the state after each step. All calls are collective.

    A state has the time `t`, the count of `steps`, and `is_output`. `initial` replaces the case's initial
    values by a function of a species' name and an array of points; the case's noise is still added.
    """

    def __init__(
        self, case: CaseLike | Setup, *, initial: Initial | None = None, comm: Comm | None = None
    ) -> None:
        case = case if isinstance(case, Setup) else runnable(case)
        self.comm = comm = joined(case.case if isinstance(case, Setup) else case, comm)
        setup = case if isinstance(case, Setup) else meshed(case, comm)
        stage = method_of(setup.case).opened(setup.case, comm, setup.anatomy, setup.checkpoint)
        self.case, self.course = setup.case, Course(stage, initial, setup.checkpoint)
        if self.case.geometry.axisymmetric:
            log.warning(
                "geometry.axisymmetric: this run cannot break the symmetry about z, so its pattern may be "
                "unstable in 3D. To test that, start a 3D run with noise --from it."
            )
        if self.case.output.mode is not None:
            self.mode()  # A mode that the theory cannot give is bad input, and should fail now.

    @property
    def state(self) -> State:
        return self.course.state

    @property
    def system(self) -> Fields:
        """This and the next three change when the mesh is refined."""
        return self.course.stage.system

    @property
    def solvers(self) -> Solvers:
        return self.course.stage.solvers

    @property
    def anatomy(self) -> Anatomy | None:
        """On rank 0."""
        return self.course.stage.anatomy

    @property
    def mesh(self) -> Mesh | None:
        return self.anatomy.mesh if self.anatomy else None

    def __iter__(self) -> Iterator[State]:
        """Goes on from `state`, which is always the last good one."""
        try:
            yield from self.course
        except ComputationError:
            self.course.stage.stepper.close()
            raise

    def accuracy(self) -> dict[str, Any]:
        """The estimated relative error that the mesh has caused so far: the largest, and each species'."""
        ledger = self.course.ledger
        errors = dict(zip(self.case.model.names, ledger.by_species().tolist(), strict=True))
        tolerance = self.case.geometry.tolerance
        return {
            "space": max(errors.values()),
            "species": errors,
            "tolerance": tolerance,
            "refinements": ledger.refinements,
        }

    def statistics(self) -> dict[str, dict[str, float]]:
        """By species: min and max (nodal, on a mesh); mean, std, integral; L2 norms of it and its rate."""
        return self.course.stage.measures.statistics(self.state.y, self.state.rate)

    def probes(self) -> dict[str, dict[str, float]]:
        """By probe and by species, the value there or at the nearest point of its regions."""
        names = [name for name, _ in self.case.output.probes]
        values = self.course.stage.probes(self.state.y).T.tolist() if names else []
        return {
            n: dict(zip(self.case.model.names, row, strict=True))
            for n, row in zip(names, values, strict=True)
        }

    def fields(self) -> dict[str, tuple[Array, Array]]:
        """On rank 0, the points and the values of each species; an empty dictionary on the other ranks."""
        gathered, fields = self.system.gather(self.state.y), {}
        for species, values in zip(self.case.model.species, gathered, strict=True):
            if self.anatomy:
                points = self.anatomy.part(self.anatomy.layout.home(species))[0].points
                fields[species.name] = points, np.resize(values, len(points))
        return fields

    def harmonics(self, state: State | None = None) -> dict[str, Array]:
        """On a ball, the real harmonic coefficients to degree 12 of each species on its surface."""
        if self.case.geometry.shape != "ball":
            return {}
        return self.course.stage.harmonics((state or self.state).y)

    def mode(self, state: State | None = None) -> Array:
        """The real coefficients of the leading eigenmode of the degree `output.mode`, by its adjoint."""
        return self.course.stage.mode((state or self.state).y)
