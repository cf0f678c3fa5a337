"""The thresholds of a run's first mesh, of its adaptive loop in space, and of its outcome."""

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
    # The ratio of the times of two milestones. Each costs a factorisation.
    milestone_ratio: float = 5
    # Values that may wait in memory for a milestone, at 16 bytes each; and the bounds on the states.
    waiting_values: int = 10**7
    waiting_states: tuple[int, int] = (25, 400)
    # Unknowns from which an estimate beside a multigrid would be the peak of a run's memory.
    huge: int = 800_000

    def most_waiting(self, unknowns: int) -> int:
        """Return how many states may wait for a milestone."""
        least, most = self.waiting_states
        return min(max(self.waiting_values // unknowns, least), most)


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


OUTCOME = OutcomeOptions()
FIRST_MESH = FirstMeshOptions()
ADAPTIVITY = AdaptivityOptions()
