"""A case on its mesh, as an iterator over states."""

from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bsfem.analysis.dispersion import Linearisation
from bsfem.analysis.reduction import Eigenmode
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.case.loading import CaseLike, load
from bsfem.errors import ComputationError, InputError, located
from bsfem.geometry.simplex import Mesh
from bsfem.parallel import Comm, joined, on_root
from bsfem.simulation.initial import Initial, ball_and_ground, initial_values
from bsfem.simulation.resolution import resolve
from bsfem.stepping.control import adaptive_steps, error_floors, exact_time, fixed_steps
from bsfem.stepping.schemes import SCHEMES
from bsfem.stepping.state import State
from bsfem.stepping.stepper import Stepper

if TYPE_CHECKING:
    from bsfem.fem.projection import HarmonicProjection, ModeProjection


def runnable(case: CaseLike) -> Case:
    """The case with its time settings' defaults written in."""
    case = load(case)
    if case.time.end is None:
        raise InputError("time.end is missing: a simulation needs an end time.")
    changes: dict[str, Any] = {
        "time.scheme": case.time.scheme,
        "time.seed": case.time.seed,
        "output.every": case.output.every,
    }
    return case.set(changes if case.time.step else changes | {"time.tolerance": case.time.tolerance})


def meshed(case: Case, comm: Comm) -> tuple[Case, Mesh | None]:
    """The case with its mesh settings written in, and on rank 0 the mesh. Collective."""
    choices, mesh = on_root(comm, lambda: resolve(case), share=False) or (None, None)
    return case.set(comm.bcast(choices)), mesh


class Simulation:
    """Iterating yields the initial state and then the state after each step. All calls are collective.

    A state has the time `t`, the count of `steps`, and `is_output`. `initial` replaces the case's initial
    values by a function of a species' name and an array of points; the case's noise is still added.
    """

    def __init__(self, case: CaseLike, *, initial: Initial | None = None, comm: Comm | None = None) -> None:
        comm = joined(comm)
        self._set_up(*meshed(runnable(case), comm), comm)
        self._start(initial)

    @classmethod
    def _on_mesh(cls, case: Case, mesh: Mesh | None, comm: Comm) -> "Simulation":
        """One that has no state yet."""
        simulation = cls.__new__(cls)
        simulation._set_up(case, mesh, comm)
        return simulation

    def _set_up(self, case: Case, mesh: Mesh | None, comm: Comm) -> None:
        from bsfem.fem.linear import Solvers
        from bsfem.fem.spaces import Domain
        from bsfem.fem.system import System

        self.case, self.comm, self.mesh = case, comm, mesh
        self.system = System(case.model, Domain(comm, mesh))
        # A solve gives a step's change, not the state, so its error only has to stay below the step's own.
        self.solvers = Solvers(
            self.system, case.solver, 1e-8 if case.time.step else min(case.time.tolerance, 1e-4)
        )

    def _start(self, initial: Initial | None) -> None:
        y = initial_values(self.case, self.solvers, initial)
        rate = self.solvers.mass_solve(self.system.right_side(y, 0.0))
        self.state = State(Fraction(0), y, rate, error_floors(self.system.sizes(y)[0]))
        if self.case.output.mode is not None:
            self.mode()  # A mode that the theory cannot give is bad input, and should fail now.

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
        system, state = self.system, self.state
        measures = np.array([space.measure for space in system.spaces])
        extremes = [
            [np.max(sign * part, initial=-np.inf) for part in system.split(state.y)] for sign in (-1, 1)
        ]
        lowest, highest = system.largest(np.array(extremes))
        integrals = system.integrals(state.y)
        means = integrals / measures
        variances = system.squares(state.y - np.repeat(means, np.diff(system.starts))) / measures
        columns = {
            "min": -lowest,
            "max": highest,
            "mean": means,
            "std": np.sqrt(variances),
            "integral": integrals,
            "l2": np.sqrt(measures * (variances + means**2)),
            "rate_l2": np.sqrt(system.squares(state.rate)),
        }
        return {
            name: {key: float(column[i]) for key, column in columns.items()}
            for i, name in enumerate(self.case.model.names)
        }

    def fields(self) -> dict[str, tuple[Array, Array]]:
        """On rank 0, the points and the values of each species; an empty dictionary on the other ranks."""
        bulk, surface = self.system.gather(self.state.y)
        if self.mesh is None:
            return {}
        points = [self.mesh.points] * len(bulk) + [self.mesh.boundary[0].points] * len(surface)
        return dict(zip(self.case.model.names, zip(points, [*bulk, *surface], strict=True), strict=True))

    def harmonics(self) -> dict[str, Array]:
        """On a ball, each surface species' real harmonic coefficients to degree 12; elsewhere, nothing."""
        if self.case.geometry.shape != "ball":
            return {}
        return dict(zip(self._harmonics.names, self._harmonics(self.state.y), strict=True))

    def mode(self) -> Array:
        """The real coefficients of the leading eigenmode of the degree `output.mode`, by its adjoint."""
        return self._mode(self.state.y)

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
            linear = Linearisation(*ball_and_ground(self.case, self.system))
        return ModeProjection(self.system, Eigenmode(linear, l, next(iter(linear.roots(l)), 0j)))
