"""Everything that a run needs in order to go on."""

from dataclasses import dataclass, field
from fractions import Fraction

from bsfem.arrays import Array
from bsfem.core.parameters import Parameters
from bsfem.core.protocols import LinearisationPoint


@dataclass(frozen=True)
class ControllerState:
    """What the choice of the next time step depends on, beyond the solution."""

    next_step: Fraction | None = None  # the size to try
    last_step: Fraction | None = None  # the size last taken
    short_step: Fraction | None = None  # one that was short beside the kinetics at the start
    pace: float = 0.0  # the greatest relative change of a species in the last step, over its size
    steps_since_setup: int = 0  # since a linear solver was last set up
    linearised_at: LinearisationPoint | None = None  # where fixed steps took their Jacobian


@dataclass(frozen=True)
class State:
    """The solution at one time. The arrays hold this rank's unknowns."""

    clock: Fraction  # exact, so that steps land on output times with no sliver left over
    y: Array
    dydt: Array
    p: Parameters
    floors: Array  # for each species, the size below which its error counts as absolute
    steps: int = 0
    rejected: int = 0
    controller: ControllerState = field(default_factory=ControllerState)
    is_output: bool = True
    removed: Array | float = 0.0  # the amount of each species taken out so far to keep the totals

    @property
    def t(self) -> float:
        """The time."""
        return float(self.clock)

    @property
    def point(self) -> LinearisationPoint:
        """The arguments of F at this state."""
        return LinearisationPoint(self.y, self.t, self.p)
