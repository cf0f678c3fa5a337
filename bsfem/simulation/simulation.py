"""A case on its mesh, as an iterator over states."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.case.loading import CaseLike
from bsfem.core.protocols import Field, Table
from bsfem.core.state import State
from bsfem.core.statistics import statistics
from bsfem.discretisation import Discretisation, InitialData
from bsfem.errors import ComputationError, InputError, log
from bsfem.mesh.simplex import Mesh
from bsfem.parallel import Comm
from bsfem.simulation.adaptivity import AdaptiveLoop
from bsfem.simulation.first_frame import correct_regions, correct_statistics
from bsfem.simulation.global_control import MESH, STEPS, GlobalControl
from bsfem.simulation.methods import communicator
from bsfem.simulation.modes import Projection, output_mode_projection
from bsfem.simulation.setup import Setup, resolved, runnable
from bsfem.simulation.solution import Solution, Start, with_start


class Simulation:
    """Iterating yields the initial state and then the state after each step. All calls are collective.

    A state has the time `t`, the count of `steps`, and `is_output`. `initial` replaces the case's initial
    values by a function of a species' name and an array of points; the case's noise is still added. `start`
    is a result's `state`, or the path of a run or a state file, as in `start.run`.
    """

    def __init__(
        self,
        case: CaseLike | Setup,
        *,
        initial: Field | None = None,
        start: Start = None,
        comm: Comm | None = None,
    ) -> None:
        if initial is not None and not callable(initial):
            raise InputError(
                "initial: expected a function of a species' name and points. Or set the case's own."
            )
        if isinstance(case, Setup):
            self.comm = communicator(case.case, comm)
            setup = case
        else:
            case, stored = with_start(runnable(case), start)
            self.comm = communicator(case, comm)
            setup = resolved(case, self.comm, stored)
        self.case = setup.case
        self.loop = AdaptiveLoop(setup.discretise(self.comm), setup, initial)
        stored = self.comm.bcast(setup.checkpoint and setup.checkpoint.progress.get("global_errors"))
        self.control = GlobalControl(self.loop, stored)
        self._projection: tuple[Discretisation, Projection] | None = None
        if self.case.geometry.axisymmetric:
            log.warning(
                "geometry.axisymmetric: this run cannot break the symmetry about z, so its pattern may be "
                "unstable in 3D. To test that, start a 3D run with noise --from it."
            )
        if self.case.output.mode is not None:
            self.mode()  # A mode that the theory cannot give is bad input, and should fail now.

    @property
    def state(self) -> State:
        """The last state that was accepted."""
        return self.control.now.state

    @property
    def discretisation(self) -> Discretisation:
        """The space and the operator that `state` belongs to. They change when the mesh is refined."""
        return self.control.now.discretisation

    @property
    def mesh(self) -> Mesh | None:
        """On rank 0, the whole mesh."""
        tagged_mesh = self.discretisation.tagged_mesh
        return tagged_mesh.mesh if tagged_mesh else None

    def __iter__(self) -> Iterator[State]:
        """Go on from `state`, which is always the last good one."""
        try:
            yield from self.control
        except ComputationError:
            self.loop.stepper.close()
            raise

    def accuracy(self) -> dict[str, Any]:
        """Return the estimated relative errors in space and in time so far: the largest, and by species."""
        names = self.case.model.names
        history = self.control.now.history
        in_time = self.control.errors[STEPS]
        drift = self.control.errors[MESH]
        errors = dict(zip(names, np.maximum(history.by_species(), drift.by_species()).tolist(), strict=True))
        limits = (
            in_time.trusted_until(self.case.time.target),
            drift.trusted_until(self.case.geometry.tolerance),
        )
        return {
            "space": max(errors.values()),
            "species": errors,
            "tolerance": self.case.geometry.tolerance,
            "refinements": history.refinements,
            "time": float(in_time.by_species().max()),
            "time_species": dict(zip(names, in_time.by_species().tolist(), strict=True)),
            "target": self.case.time.target,
            "drift": float(drift.by_species().max()),
            "restarts": in_time.rewinds,
            "trusted_until": min((t for t in limits if t is not None), default=None),
        }

    def statistics(self) -> dict[str, dict[str, Any]]:
        """Return by species: min, max, mean, std, integral, the L2 norms of it and its rate, and `regions`.

        On a mesh, the extremes are those at the nodes.
        """
        regions = self.region_moments(self.state)
        return {name: {**row, "regions": regions[name]} for name, row in self.moments(self.state).items()}

    def moments(self, state: State, with_extremes: bool = True) -> Table:
        """Return a state's `statistics` without the regions."""
        table = statistics(self.discretisation.space, state.y, state.dydt, with_extremes)
        if data := self._data_of(state):
            correct_statistics(self.discretisation, table, data)
        return table

    def region_moments(self, state: State) -> dict[str, Table]:
        """Return a state's mean and integral, by species and region."""
        tables = self.discretisation.space.region_statistics(state.y)
        if data := self._data_of(state):
            correct_regions(self.discretisation, tables, data)
        return tables

    def _data_of(self, state: State) -> InitialData | None:
        return None if state.steps else self.loop.first_data

    def probes(self) -> dict[str, dict[str, float]]:
        """Return by probe and species the value there, or at the nearest point of the species' regions."""
        names = [name for name, _ in self.case.output.probes]
        missed = data.missed_probes if (data := self._data_of(self.state)) else 0.0
        rows = (self.discretisation.probes(self.state.y) + missed).T.tolist() if names else []
        species = self.case.model.names
        return {name: dict(zip(species, row, strict=True)) for name, row in zip(names, rows, strict=True)}

    def fields(self) -> dict[str, tuple[Array, Array]]:
        """Return on rank 0 the points and the values of each species; on the other ranks, nothing."""
        gathered = self.discretisation.space.gather(self.state.y)
        if (tagged_mesh := self.discretisation.tagged_mesh) is None:
            return {}
        fields = {}
        for species, values in zip(self.case.model.species, gathered, strict=True):
            points = tagged_mesh.of_species(species)[0].points
            fields[species.name] = points, np.resize(values, len(points))
        return fields

    def solution(self) -> Solution:
        """Return the present fields, for another computation to start from."""
        return Solution.of(self.discretisation, self.state.y, t=self.state.t)

    def harmonics(self, state: State | None = None) -> dict[str, Array]:
        """Return, on a ball, the real harmonic coefficients to degree 12 of each species on its surface."""
        if self.case.geometry.shape != "ball":
            return {}
        return self.discretisation.harmonics((state or self.state).y)

    def mode(self, state: State | None = None) -> Array:
        """Return the real coefficients of the leading eigenmode of the degree `output.mode`."""
        if self._projection is None or self._projection[0] is not self.discretisation:
            self._projection = self.discretisation, output_mode_projection(self.discretisation)
        return self._projection[1]((state or self.state).y)

    def function(self, name: str) -> Any:
        """Return a copy of a species as a `dolfinx.fem.Function` on its submesh. For finite elements."""
        return self.discretisation.dolfinx_function(self.state.y, name)

    def mass_matrix(self) -> Any:
        """Return M of  M y' = F(y, t)  as a new PETSc matrix, where y is `state.y`. For finite elements."""
        return self.discretisation.petsc_matrix(self.state.point, jacobian=False)

    def jacobian(self) -> Any:
        """Return ∂F/∂y as a new PETSc matrix. For finite elements."""
        return self.discretisation.petsc_matrix(self.state.point, jacobian=True)

    def residual(self) -> Array:
        """Return this rank's entries of F at the present state."""
        return np.array(self.discretisation.operator.rhs(self.state.y, self.state.t, self.state.p))
