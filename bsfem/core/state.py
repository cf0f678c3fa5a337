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
    tightening: float = 1.0  # the factor on the tolerance, where a run has begun again to meet its target


@dataclass(frozen=True)
class TimeError:
    """The estimated error that the time steps have built up. Sizes are absolute, and by species."""

    vector: Array | None = None  # y less the exact solution; None while it is 0, and once it is lost
    errors: Array | float = 0.0  # its size; in a frame, scaled up by the ratio of the next two
    peaks: Array | float = 0.0  # the greatest sizes of y so far
    frame_peaks: Array | float = 0.0  # and those in frames
    path: float = 0.0  # how far y has moved of late, relative to its peaks
    path_error: float = 0.0  # and how far the error has
    is_lost: bool = False  # It has outgrown the solution by so much that it means nothing.


@dataclass(frozen=True)
class Drift:
    """The estimated error that the mesh's defects have built up."""

    vector: Array | None = None  # None while it is negligible
    errors: Array | float = 0.0  # by species, its absolute size at the time t
    t: float = 0.0  # up to which the defects have been added
    steps: int = 0  # of the run by then
    span: float = 0.0  # the time that the last defect stood for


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
    error: TimeError = field(default_factory=TimeError)
    drift: Drift = field(default_factory=Drift)
    invaders: Array | bool = False  # the species that are kept from undershooting, since that would grow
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
