"""The thresholds of the search for the rightmost eigenvalues."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EigenOptions:
    """S and the shift σ are those of `eigen.shift_invert`."""

    # Of the residuals of S: ten times the error of the linear solves that apply it.
    tolerance: float = 1e-9
    # Of σ: a growth rate that cannot be told from none at that tolerance.
    zero: float = 1e-8
    # Times σ: a frequency whose pair S resolves so poorly that it becomes the next shift.
    far_frequency: float = 4
    # A decay rate over its frequency, from which a pair is seen apart from any that could matter.
    damping: float = 0.3
    # Times σ: a rate that keeps too few digits in S.
    lost_rate: float = 1e3
    # Eigenvalues that are sought at least, so that they show how far apart the rates are.
    least_count: int = 6
    # Times √(bound/σ): Krylov vectors, in which the farthest pair gains a factor of a million on the rest.
    krylov_length: float = 10
    # The least relative error that a discretisation is credited with, since Newton's method may stall there.
    least_error: float = 1e-7
    # The cosine between a rotation of the state and the leading modes, from which it is one of them.
    rotation_cosine: float = 0.9
    # A lesser one, near 45°, will do for a mode whose rate is under a small share of the usual one.
    slow_rotation_cosine: float = 0.7
    slow_rate: float = 0.05
    # How far the species' shares may differ between two modes of one multiple eigenvalue.
    same_shares: float = 0.1


EIGEN = EigenOptions()
