"""The thresholds of time stepping."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ControllerOptions:
    """A *stiffness* is the step times a rate. A *growth* is the factor by which the step could grow."""

    # The stiffness at which an explicit term nears the edge of the method's region of stability.
    stiff: float = 2.0
    # The stiffness of the Jacobian's change since its factorisation, from which that costs accuracy.
    stale: float = 0.1
    # The relative change in one step under which a Jacobian stays good for many steps.
    slow_change: float = 0.005
    # With explicit kinetics, the embedded estimate is at least three times the error.
    explicit_error_factor: float = 1 / 3
    # The usual margin on the optimal step (Hairer and Wanner, Solving ODEs II, section IV.8).
    safety: float = 0.8
    # Steps are halved and doubled, so they shrink once the optimal one is nearer the half: under 1/√2.
    shrinking_growth: float = 0.7
    # The error's asymptotic law is not trusted beyond these factors.
    most_growth: float = 16.0
    most_reduction: float = 64.0
    # Of √tolerance: the error beside a step's own change, within which a small growing mode keeps its rate.
    change_error: float = 0.1
    # A relative error that no step is asked to beat, since the linear solves round about that much.
    rounding: float = 1e-11
    # Of the time: a step so short that the solution must be singular.
    collapsed: float = 1e-11
    # Linear solves that may fail in a row. By then the step has been cut by a factor of over 1e8.
    most_failures: int = 6
    # With room for fewer solvers than this, a second one for each step size would crowd out the others.
    least_capacity: int = 4
    # A fixed step with a larger relative error has no digit right.
    rough_error: float = 0.1


@dataclass(frozen=True)
class StepperOptions:
    """Absolute tolerances, the solvers that are kept, and discontinuities in time."""

    # Of a species' initial size: the floor below which its error is absolute, so that decay to zero ends.
    faded: float = 1e-6
    # The floor of a species that starts from nothing, as a share of what it gains in a short step.
    young: float = 0.03
    # An rms beyond which squares would soon overflow.
    blown_up: float = 1e100
    # Times the step: a solver for a size beyond that is unlikely to be wanted again.
    solver_reach: int = 64
    # The factor by which a species may grow or fade before an iterative solver, which weighs the residuals by
    # size, is made anew.
    reweighing: int = 100
    # Of the time: how well a switch is placed, and how far from it each side is sampled. It is far above the
    # rounding of a time that is printed to 13 digits.
    switch_precision: float = 1e-11
    # The search for a switch cuts an interval into this many at once, and gives up after so many cuts.
    subintervals: int = 64
    most_searches: int = 3000
    # How far a factor in time may leave the parabola through its ends and middle, over its change in the
    # step.
    curvature: float = 0.2
    # Of such a factor's range: a change that a step may pass over.
    faint_change: float = 1e-3
    # The e-foldings in a run from which an undershoot must not be left to grow; and the steps between
    # searches for such species. A step is short beside the growth, so an undershoot gains little in between.
    invasion_growth: float = 3
    invasion_interval: int = 8
    # Of the step times a jump that it crosses: the mean error, over the places where the jump may be.
    unresolved_share: float = 0.25


@dataclass(frozen=True)
class TransportOptions:
    """The estimate of the global error in time."""

    # Of a species' size: the greatest change for a difference of F, which is then still linear.
    nudge: float = 5e-3
    # The factor on the error is a power of this, so that it seldom changes while a switch is being crossed.
    nudge_ratio: float = 20.0
    # A pair of steps times the fastest explicit rate, up to which one step over the pair is stable.
    mild: float = 1.5
    # An error's growth in a pair of steps is doubted from this factor, if the steps' own error in it is this
    # share of it, and if it is this share of the species.
    unstable: float = 1.1
    unresolved: float = 0.25
    least_unstable: float = 1e-4
    # An error as large as its species has lost its meaning; or this many times that, if it rises from
    # nothing.
    lost: float = 1e3
    # The weight of earlier motion is its time over the present one, to this power: the last tenth counts.
    fading_power: int = 10


STEPPER = StepperOptions()
TRANSPORT = TransportOptions()
