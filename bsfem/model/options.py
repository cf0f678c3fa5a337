"""The thresholds of the symbolic analysis of a model."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SymbolicOptions:
    """Bounds on the work of exact arithmetic, and the tolerance of the test for rotational symmetry."""

    # Terms in a separation Σ g(x) h. Expanding a product multiplies their number, so it needs a bound.
    most_separated_terms: int = 32
    # Bits of an exact power in the search for conserved totals. A larger one counts as an unknown.
    most_power_bits: int = 20_000
    # The change under a rotation, relative to a term's variation in space, that breaks the symmetry.
    # It is more than the error of an axis that was fitted to a mesh explains.
    symmetry_tolerance: float = 0.02
    # A Hill function of this exponent takes a threefold change to switch, which no step passes over unseen.
    gentle_power: float = 4
    # How far the argument of exp or tanh, or the logarithm of a power, may move in a step that resolves it.
    resolved_change: float = 2


OPTIONS = SymbolicOptions()
