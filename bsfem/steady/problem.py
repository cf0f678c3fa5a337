"""What eigenvalues and continuation ask of a discretisation, beyond what a run does. All is collective."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from bsfem.analysis.sphere.symmetry import Symmetry
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.simulation.stage import Stage
from bsfem.stepping.eigenvalues import Answer, Request
from bsfem.stepping.protocol import Solver


class Problem(ABC):
    """The equations F(y) = 0 of a case at one resolution, with M y' = F(y) for their stability."""

    def __init__(self, stage: Stage, rotations: Array) -> None:
        """`rotations` are those of `geometry.rotations` that leave the cell and the model as they are."""
        self.stage, self.system, self.case, self.rotations = stage, stage.system, stage.case, rotations
        self.laws = np.reshape(list(self.system.totals.values()), (-1, len(self.system.names)))

    @classmethod
    @abstractmethod
    def on(cls, stage: Stage) -> Self: ...

    @abstractmethod
    def varied(self, case: Case) -> Self:
        """For other parameter values, with the same unknowns."""

    @abstractmethod
    def solver(self, shift: float, y: Array, sizes: Array) -> Solver:
        """For shift·M - ∂F/∂y, to about ten digits."""

    @abstractmethod
    def times_mass(self, y: Array) -> Array: ...

    @abstractmethod
    def turned(self, y: Array) -> Array:
        """How fast a state changes under each of the rotations."""

    @abstractmethod
    def random(self, seed: int) -> Array:
        """A state of noise, the same on any number of ranks."""

    @abstractmethod
    def leading(self, request: Request) -> Answer: ...

    def flow_rate(self, y: Array) -> float:
        """The highest frequency that a flow can give a mode."""
        return 0.0

    def symmetrised(self, y: Array, symmetry: Symmetry | None) -> Array:
        """Without the part that lacks a symmetry of the ball, if the discretisation has that exactly."""
        return y

    def aligned(self, y: Array) -> tuple[Array, Symmetry | None]:
        """A state turned so that `symmetrised` keeps it, and its symmetry; if it has such a one."""
        return y, None

    def stored(self, y: Array) -> dict[str, Array]:
        """Arrays for a checkpoint, on rank 0."""
        return self.system.stored(y, "y")

    def release(self) -> None:
        """Free the memory of solvers."""
        self.stage.solvers.release()

    def prepare(self, y: Array) -> None:
        """For states near y. A slight undershoot is kept from roots and poles, as in a run."""
        self.system.centre(y)
        lowest, highest = self.system.extremes(y)
        self.system.allow_negative(lowest < -self.case.geometry.tolerance * highest)
