"""A case at one resolution: all that has to be made again when that changes. All calls are collective.

This is all that a run asks of a discretisation. `on_mesh` and `on_series` are the two that there are.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
import sympy

from bsfem.analysis.ground.fields import ground_field
from bsfem.analysis.linear.eigenmode import Eigenmode
from bsfem.analysis.linear.routes import linearised
from bsfem.analysis.sphere.harmonics import possible
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.errors import InputError, located, log
from bsfem.geometry.anatomy import Anatomy
from bsfem.model.model import Model
from bsfem.parallel import Comm
from bsfem.simulation.earlier import Earlier
from bsfem.simulation.finding import Faults, Finding
from bsfem.simulation.ground import ball_and_ground
from bsfem.stepping.control import adaptive_steps, exact_time, fixed_steps
from bsfem.stepping.forcing import Forcing
from bsfem.stepping.protocol import Solvers, System
from bsfem.stepping.schemes import SCHEMES
from bsfem.stepping.state import State
from bsfem.stepping.stepper import Stepper
from bsfem.storage.checkpoint import Checkpoint

type Initial = Callable[[str, Array], Array]  # from a species' name and points (rows) to its values
type Table = dict[str, dict[str, float]]

WATCHED = 128  # places at which data that depend on position and time are watched


@dataclass(frozen=True)
class Start:
    """The initial values without their noise, and what they miss of the data, for the first check."""

    y: Array
    defect: Any
    untouched: Collection[str] = ()  # the species that go on from an earlier run as they were


class Fields(System, Protocol):
    """A system as a run sees it. `fem.unknowns` describes each call."""

    model: Model
    comm: Comm
    count: int  # of the unknowns on all ranks
    volume: float
    area: float

    def total(self, local: Any) -> Array: ...
    def largest(self, local: Any) -> Array: ...
    def extremes(self, y: Array) -> tuple[Array, Array]: ...
    def spread(self, factors: Array) -> Array: ...
    def weighted(self, y: Array) -> Array: ...
    def interpolated(self, field: Initial) -> Array: ...
    def gather(self, y: Array) -> list[Array]: ...
    def scatter(self, fields: Sequence[Array] | None) -> Array: ...
    def stored(self, y: Array, name: str) -> dict[str, Array]: ...
    def restored(self, arrays: Mapping[str, Array] | None, name: str) -> Array: ...


class Measures(Protocol):
    """`fem.measures` describes each call. The `moments` may leave out the extremes."""

    def statistics(self, y: Array, rate: Array) -> Table: ...
    def moments(self, y: Array, rate: Array) -> Table: ...
    def by_region(self, y: Array) -> dict[str, Table]: ...
    def regions(self) -> Table: ...


class Stage(ABC):
    system: Fields
    measures: Measures
    nested = False  # whether the noise of the stage before can be carried over

    def __init__(self, case: Case, comm: Comm, solvers: Solvers, points: Array | None) -> None:
        """Rank 0 passes some points all over the cell."""
        self.case, self.comm, self.solvers = case, comm, solvers
        places = comm.bcast(None if points is None else points[:: 1 + len(points) // WATCHED])
        self.forcing = Forcing(self.system.model, places, case.time.end or 0)
        self.stepper = Stepper(solvers, SCHEMES[case.time.scheme], self.forcing, not case.time.step)

    @staticmethod
    @abstractmethod
    def resolved(case: Case) -> tuple[dict[str, Any], Anatomy | None]:
        """The first resolution, as changes to the case; and the mesh, if it needs one. Not collective."""

    @classmethod
    @abstractmethod
    def pinned(cls, case: Case, l: int, is_steady: bool) -> dict[str, Any]:
        """Changes that fix a resolution for a pattern or a wave of degree l near onset. Not collective."""

    @classmethod
    @abstractmethod
    def opened(cls, case: Case, comm: Comm, anatomy: Anatomy | None, checkpoint: Checkpoint | None) -> Self:
        """For a resolved case. Rank 0 passes what there is of the rest."""

    @property
    @abstractmethod
    def anatomy(self) -> Anatomy | None:
        """On rank 0, the mesh of the frames."""

    @abstractmethod
    def evaluated(self, expressions: Sequence[sympy.Expr], ground: Array, previous: Array) -> Start:
        """From each species' expression in the position and in its own part of two states."""

    @abstractmethod
    def sampled(self, initial: Initial) -> Start: ...

    @abstractmethod
    def previous(self, earlier: Earlier | None, known: Collection[str]) -> Array:
        """The last state of the run that rank 0 passes, for the species that are known to it."""

    @abstractmethod
    def noise(self, quiet: Collection[str]) -> Array:
        """It does not depend on the number of ranks."""

    @abstractmethod
    def check(self, state: State, peaks: Array, deep: bool, defect: Any) -> Finding:
        """`peaks` are the species' greatest so far, and `defect` is that of the start, or None."""

    @abstractmethod
    def check_mode(self, state: State, mode: Array, sizes: Array, level: float) -> Finding:
        """The error of a small change to a steady state, whose species have the given typical sizes.

        It is large, too, if modes that this resolution cannot hold may grow faster than `level`.
        """

    @abstractmethod
    def finer(self, faults: Faults, target: float, afresh: bool, stalled: bool) -> Self | None:
        """One that should bring the faults to a target, as far as the budget allows. None if there is none.

        With `afresh`, it need not be able to take a state from this one.
        """

    @abstractmethod
    def prolonged(self, coarse: Self, y: Array) -> Array:
        """The same functions here as on the stage that this one was refined from."""

    @abstractmethod
    def inherited(self, coarse: Self, state: State) -> State:
        """A state of that stage, with its amounts kept."""

    @abstractmethod
    def probes(self, y: Array) -> Array:
        """By species and probe."""

    @abstractmethod
    def harmonics(self, y: Array) -> dict[str, Array]: ...

    @abstractmethod
    def spectra(self, y: Array) -> dict[str, Array]:
        """On a ball, the rms by degree of the species that have `harmonics`. The last holds all the rest."""

    def described(self) -> dict[str, Any]:
        """What the summary says of the solver, beyond its counts."""
        return {}

    def warn_of_flows(self, state: State) -> None:
        """If they are too fast for the resolution."""
        return None

    def steps(self, state: State) -> Iterator[State]:
        time = self.case.time
        end, every = exact_time(time.end or 0), exact_time(self.case.output.every or 0)
        if time.step:
            return fixed_steps(self.stepper, state, end, every, exact_time(time.step))
        return adaptive_steps(self.stepper, state, end, every, time.tolerance, time.max_step)

    def projection(self, mode: Eigenmode, phase: complex = 1) -> Callable[[Array], Array]:
        """From a state to the real parts of an eigenmode's coefficients in y - ground, times a phase."""
        system, units = self.system, np.diag(possible(mode.l, self.case.geometry.axisymmetric))
        ground = system.interpolated(ground_field(mode.ball, mode.linear.z))
        adjoints = (system.interpolated(mode.field(phase * unit, adjoint=True)) for unit in units)
        rows = np.array([system.weighted(adjoint) for adjoint in adjoints]) / system.area
        return lambda y: system.total(rows @ (y - ground))

    @cached_property
    def mode(self) -> Callable[[Array], Array]:
        if (l := self.case.output.mode) is None:
            raise InputError("output.mode is missing: it names the degree to project on.")
        with located("output.mode"):
            linear = linearised(*ball_and_ground(self.case, self.comm))
        return self.projection(Eigenmode(linear, l, next(iter(linear.roots(l)), 0j)))

    def _warn_of_probes(self, gaps: Array, width: float) -> None:
        for (name, _), gap in zip(self.case.output.probes, gaps, strict=True):
            if gap > width / 2:
                log.warning(f"output.probes.{name}: it is far outside the cell, and takes the nearest point.")
