"""The thresholds of a run's first mesh, of its control of errors, and of its outcome."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FirstMeshOptions:
    """Sizes are in units of the shape's least half-width. They affect a run's cost, not its tolerance."""

    # A pattern that grows from noise on a ball should meet an even mesh, which favours no direction. So it
    # gets the cells of a ball whose radius is this many times the pattern's length.
    per_pattern: float = 6.0
    # On that length, if a boundary layer is thinner still: their errors add. It is one step of the sizes.
    layer_margin: float = 0.9
    # Of the rate of activation: the shift of a growth rate by interior cells twice the size of the wall's. It
    # was 2e-4 to 9e-4 in three models, with layers of 0.06 to 0.14 of the radius, against the exact rates.
    layer_shift: float = 9e-4
    # Where that matters, all cells are one size smaller than the wall's would be, and are graded to this
    # many layers' thickness. Thinner ones are so bent that they lose accuracy again.
    layers_per_cell: float = 3
    # Of the size that the wall's curvature asks for. Anything finer is left to refinement.
    finest: float = 0.2
    # Of the size in 3D. Cells are cheap in 2D.
    flat_share: float = 0.4
    # With larger cells Gmsh joins the whole wall to one point inside, which refines badly.
    filled_size: float = 0.45
    # The most by which a long or flat shape's cells are larger. The first leaves nine cubic cells round a
    # rod, and its volume right to 0.1%. Flat faces have no such error.
    round_coarsening: float = 1.35
    box_coarsening: float = 6.0
    # Eleven quadratic cells round a rod get its volume right to 0.2%, which is under half of this tolerance.
    quadratic_size: float = 0.8
    quadratic_tolerance: float = 5e-3
    # Species times balls' worth of wall. Of ten runs of four models on rods and spheroids, quadratic cells
    # were 2 to 8 times as fast in all eight above this, and cubic ones 1.5 times as fast in the two below.
    costly_surplus: float = 3
    # Of the usual size, for `verify`: near an onset the error in a growth rate competes with a small ε.
    near_onset: float = 0.75


@dataclass(frozen=True)
class AdaptivityOptions:
    """A *milestone* is an estimate that also propagates the errors. A run never goes back behind one."""

    # Of the tolerance: the error that refinement aims for, so that the new mesh lasts a while.
    aim: float = 0.5
    # Refinements at one time. Each gains a factor of up to 5, so more would mean no convergence.
    most_refinements: int = 15
    # A run with fewer frames is checked as if it had this many.
    least_estimates: int = 40
    # Steps between two estimates, unless the time has doubled. An estimate costs about one step.
    least_steps: int = 12
    # Of a species' peak: a change at any point, since the last estimate, for which a frame gets its own.
    frame_change: float = 0.1
    # The ratio of the times of two milestones. Each costs a factorisation.
    milestone_ratio: float = 5
    # Once the mesh follows a moving feature: the least number of milestones, at which it may coarsen; and the
    # change at any point, relative to the peak, that calls for an estimate. Its whole path is then seen.
    following_stretches: int = 8
    following_change: float = 0.5
    # Values that may wait in memory for a milestone, at 20 bytes each; and the bounds on the states.
    waiting_values: int = 10**7
    waiting_states: tuple[int, int] = (25, 400)
    # Unknowns from which an estimate beside a multigrid would be the peak of a run's memory.
    huge: int = 800_000

    def most_waiting(self, unknowns: int) -> int:
        """Return how many states may wait for a milestone."""
        least, most = self.waiting_states
        return min(max(self.waiting_values // unknowns, least), most)


@dataclass(frozen=True)
class GlobalControlOptions:
    """Beginning a run again to lessen an error that builds up. A *tightening* is a factor on a tolerance."""

    # Of the target: the estimate that a state may have, since the true error can be somewhat larger.
    margin: float = 0.5
    # The same for the drift that the mesh causes, whose estimate is on the safe side.
    drift_margin: float = 1.0
    # Of those: what a new attempt aims for.
    aim: float = 0.5
    # The least factor on the work of a new attempt, since steps and cells are halved. A step is kept over a
    # range of nearly three in the size that it could have, so after one attempt that has failed, the factor
    # is that.
    sure_gain: float = 3
    least_gain: float = 2
    # Times the time of the first miss: how far a run looks on. That at most triples what is thrown away.
    foresight: float = 4
    # Of the run: a time from which the error at the end can be foreseen.
    far: float = 0.25
    # A relative error from which its linearised growth says little.
    nonlinear: float = 0.3
    # A species is rising if it grows by the second factor while the time grows by the first.
    glance: float = 1.2
    rising: float = 1.1
    # Of the run: from when the error in its motion counts. That of a transient does no harm.
    late: float = 0.9
    # Of the species' sizes: motion in a tenth of the run that is too slight to be judged by itself.
    least_motion: float = 1e-3
    # Of the motion: an error with which an oscillation may be growing or decaying.
    false_motion: float = 0.5
    # Tighter tolerances may always make a run this many times as long. A hundredfold is the most.
    slowdowns: tuple[float, float] = (8, 100)
    # Steps times unknowns that any run may take, which is some minutes; and a step's overhead in unknowns.
    cheap_work: float = 1e8
    step_overhead: int = 1000
    # Of those allowances, for a run from noise that loses its timing at once. That is the timing of one
    # sample, which another mesh would change as well, so it is not worth much.
    sample_share: float = 0.25
    # Of the least tightening that can be afforded: a need for less than that is not even tried.
    hopeless: float = 0.1
    # Of a species' size: a drift from one stretch between estimates that is not worth carrying along.
    least_drift: float = 1e-6
    # The steps that damp what is stiff in a defect.
    drift_steps: int = 8
    # Times that size: a drift that has lost its meaning. And the share of one by which extremes are tried.
    lost_drift: float = 1e3
    probing: float = 0.1
    # The time at which an error is reached is noted each time that it grows by this factor, above this size.
    noted_rise: float = 1.2
    least_noted: float = 1e-10

    def slowdown(self, work: float, is_sample: bool) -> float:
        """Return how many times as long a run may become, from its steps times its unknowns."""
        least, most = self.slowdowns
        return min(max(self.cheap_work / work, least) * (self.sample_share if is_sample else 1), most)


@dataclass(frozen=True)
class OutcomeOptions:
    """Naming a run's dynamics and its pattern."""

    # Of the pattern's rms: a change over the last tenth of the run that is within the steps' error.
    settled: float = 2e-3
    # Of a signal's spread: a stretch that varies less shows only the solver's noise.
    plateau: float = 1e-6
    # Steps that are remembered. Either history takes about 2 MB a species.
    harmonic_samples: int = 1500
    point_samples: int = 5000
    # Points at which each species is watched, where harmonics would not show it all. Checkpoints hold them.
    watched_points: int = 40
    # Of the mean: the mesh's own pattern can reach this, whatever its estimated error.
    mesh_imprint: float = 2e-3


GLOBAL_CONTROL = GlobalControlOptions()
OUTCOME = OutcomeOptions()
FIRST_MESH = FirstMeshOptions()
ADAPTIVITY = AdaptivityOptions()
