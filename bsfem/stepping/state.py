"""Everything that a run needs in order to go on."""

from dataclasses import dataclass
from fractions import Fraction

from bsfem.arrays import Array


@dataclass(frozen=True)
class State:
    """The solution at one time. The arrays hold this rank's nodes of each species in turn."""

    clock: Fraction  # exact, so that steps land on output times with no sliver left over
    y: Array
    rate: Array
    floors: Array  # for each species, the size below which its error counts as absolute
    signed: Array  # for each species, whether it may truly be negative
    steps: int = 0
    rejected: int = 0
    step: Fraction | None = None  # the size that the next step will try
    anchor: tuple[Array, float] | None = None  # where fixed steps took their Jacobian
    is_output: bool = True
    removed: Array | float = 0.0  # the amount of each species taken out so far to keep the totals

    @property
    def t(self) -> float:
        return float(self.clock)
