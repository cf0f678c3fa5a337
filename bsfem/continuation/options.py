"""The thresholds of continuation.

Lengths are in the branch's inner product. There a parameter's range has the length 1, and so has a change of
a species by its own size. Angles are in radians.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class ContinuationOptions:
    """Step size control along a curve. The defaults are for steady states, whose points are costly."""

    max_points: int = 200
    # A third of the longest, since nothing is known yet of the curvature.
    first_step: float = 0.04
    # Eight points across the range, between which the eigenvalues are interpolated.
    longest_step: float = 0.125
    # Below this, a failure of Newton's method is not the step's fault.
    shortest_step: float = 1e-6
    # The turn of the tangent in one step that the next step aims for: 25 points round a circle.
    target_turn: float = 0.25
    # Twice that. With a wider turn, or a wider angle between predictor and chord, it may have changed branch.
    widest_turn: float = 0.5
    widest_deviation: float = 0.5
    # A target within this angle of the tangent is taken to lie on the curve: its chord turns half as much.
    widest_arrival: float = 0.25


# Points of a small system are cheap, and are joined by straight lines. Any turn is allowed after a step that
# stays near its predictor, so that a curve gets round the corner that `max` or `abs` gives it.
DENSE = ContinuationOptions(shortest_step=3e-8, target_turn=0.12, widest_turn=math.inf, widest_deviation=0.1)


@dataclass(frozen=True)
class CorrectorOptions:
    """Newton's method on the bordered system, and the phase conditions that a point gets."""

    # A step that counts as converged; and one that will do if it no longer halves, since rounding then rules.
    tolerance: float = 1e-10
    stalled: float = 1e-7
    # Chord iterations on one factorisation, and the earlier ones that Anderson's method combines.
    most_iterations: int = 25
    memory: int = 8
    # For central differences, whose truncation and rounding errors are then both about 1e-10.
    increment: float = 1e-5
    # Of the slower of kinetics and transport: a shift that keeps the matrix regular at a singular point.
    regularisation: float = 1e-6
    # A longer Newton step is cut to this length, and gets a new Jacobian.
    trust_radius: float = 0.3
    # Times the error of a field: that of its derivative under a rotation, which is one order less accurate.
    gradient_error: float = 10
    # Of the usual rate: a mode so slow that it magnifies tenfold what the mesh forces.
    slow_rate: float = 0.1
    # The cosine with the branch's direction below which a mode takes no part in the branch.
    passive_cosine: float = 0.3
    # Times the multiplier that the mesh explains: one along a rotation that keeps a pattern turning.
    drift_multiplier: float = 30
    # Eigenvalues beyond those that grow. The next to cross are among them.
    spare_eigenvalues: int = 3
    # Refinements for a branch's first point. Each gains a factor of up to 5 in the error.
    most_refinements: int = 8


@dataclass(frozen=True)
class BranchOptions:
    """Finding the special points of a branch of steady states, and leaving a branch point."""

    # Down to this length, a step is halved if it is not plain what happens in it.
    careful_step: float = 4e-3
    # Times geometry.tolerance: the error at which a branch ends, once it cannot be refined.
    unresolved: float = 5
    # Of an eigenvalue's error, or of its change over the step: how near zero it is brought.
    precision: float = 1e-3
    # Brent's method needs about five evaluations for that. With twice as many, the function is not smooth.
    most_evaluations: int = 10
    # The amplitudes at which a new branch may start: the first try, and the bounds. Below the least, rounding
    # hides its direction; above the most, the predictor along the kernel is no longer near it.
    first_amplitude: float = 0.01
    least_amplitude: float = 1e-4
    most_amplitude: float = 0.2
    # Times an eigenvalue's error: how far from onset a branch must start for the mesh not to bend it.
    clearance: float = 3
    # Directions that are tried for each dimension of a kernel whose symmetry is not known.
    directions: int = 4
    # Of the amplitude: peaks that differ by less are the same, since a mesh's nodes may miss one by that.
    same_peaks: float = 0.1


CORRECTOR = CorrectorOptions()
BRANCH = BranchOptions()
