"""A case on its mesh, as an iterator over states."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bsfem.analysis.dispersion import Linearisation
from bsfem.analysis.reduction import Eigenmode
from bsfem.arrays import Array
from bsfem.case.loading import CaseLike
from bsfem.errors import ComputationError, InputError, located
from bsfem.geometry.simplex import Mesh
from bsfem.parallel import Comm, joined
from bsfem.simulation import saving
from bsfem.simulation.ground import ball_and_ground
from bsfem.simulation.initial import Initial, initial_state
from bsfem.simulation.setup import Setup, meshed, runnable
from bsfem.stepping.control import adaptive_steps, exact_time, fixed_steps
from bsfem.stepping.schemes import SCHEMES
from bsfem.stepping.state import State
from bsfem.stepping.stepper import Stepper

if TYPE_CHECKING:
    from bsfem.fem.projection import HarmonicProjection, ModeProjection


class Simulation:
    """Iterating yields the initial state and then the state after each step. All calls are collective.

    A state has the time `t`, the count of `steps`, and `is_output`. `initial` replaces the case's initial
    values by a function of a species' name and an array of points; the case's noise is still added.
    """

    def __init__(
        self, case: CaseLike | Setup, *, initial: Initial | None = None, comm: Comm | None = None
    ) -> None:
        self.comm = comm = joined(comm)
        from bsfem.fem.discretisation import discretise
        from bsfem.fem.measures import Measures

        setup = case if isinstance(case, Setup) else meshed(runnable(case), comm)
        self.case, self.anatomy = setup.case, setup.anatomy
        self.solvers = discretise(self.case, self.anatomy, comm)
        self.system, self.measures = self.solvers.system, Measures(self.solvers.system)
        if comm.bcast(setup.checkpoint is not None):
            self.state = saving.restored(self.system, setup.checkpoint)
        else:
            self.state = initial_state(self.case, self.solvers, initial)
        if self.case.output.mode is not None:
            self.mode()  # A mode that the theory cannot give is bad input, and should fail now.

    @property
    def mesh(self) -> Mesh | None:
        """On rank 0."""
        return self.anatomy.mesh if self.anatomy else None

    def __iter__(self) -> Iterator[State]:
        """Goes on from `state`, which is always the last good one."""
        time = self.case.time
        end, every = exact_time(time.end or 0), exact_time(self.case.output.every or 0)
        stepper = Stepper(self.solvers, SCHEMES[time.scheme])
        if time.step:
            states = fixed_steps(stepper, self.state, end, every, exact_time(time.step))
        else:
            states = adaptive_steps(stepper, self.state, end, every, time.tolerance, time.max_step)
        yield self.state
        try:
            for self.state in states:
                yield self.state
        except ComputationError:
            stepper.close()
            raise
        stepper.close()  # Not in a `finally`: ranks may drop an unfinished iterator at different moments.

    def statistics(self) -> dict[str, dict[str, float]]:
        """By species: nodal min and max; mean, std, integral; L2 norms of it and of its rate."""
        return self.measures.statistics(self.state.y, self.state.rate)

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
        return self._harmonics((state or self.state).y)

    def mode(self, state: State | None = None) -> Array:
        """The real coefficients of the leading eigenmode of the degree `output.mode`, by its adjoint."""
        return self._mode((state or self.state).y)

    @cached_property
    def _harmonics(self) -> "HarmonicProjection":
        from bsfem.fem.projection import HarmonicProjection

        return HarmonicProjection(self.system)

    @cached_property
    def _mode(self) -> "ModeProjection":
        from bsfem.fem.projection import ModeProjection

        if (l := self.case.output.mode) is None:
            raise InputError("output.mode is missing: it names the degree to project on.")
        with located("output.mode"):
            linear = Linearisation(*ball_and_ground(self.case, self.comm))
        mode = Eigenmode(linear, l, next(iter(linear.roots(l)), 0j))
        return ModeProjection(self.system, mode)
