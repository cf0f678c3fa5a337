"""The thresholds of the spectral method."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SeriesOptions:
    """The lengths of a series, and the estimate of its truncation error."""

    # The default for steady states. A series gives many digits cheaply, and its estimate is of the worst
    # point.
    steady_tolerance: float = 1e-4
    # The least degree and radial size for the fields of a run by finite elements, which hold no more.
    lengths_from_mesh: tuple[int, int] = 24, 8
    # Radial modes that get noise. Rougher noise would be gone at once.
    noisy_modes: int = 2
    # Of a species: a degree that holds less of a run's last state is no more than its error.
    run_error: float = 1e-3
    # Of a species: what a steady state may lack of a symmetry that it has. It is a tenth of its tolerance.
    symmetry_error: float = 1e-5
    # A polynomial up to this power has no aliasing at all.
    highest_power: int = 7
    # Any other function gets the grid of a cubic, and the error estimate measures the rest.
    other_power: int = 3
    # The least lengths to which data that are no polynomials are expanded, to see what a series misses.
    rough_degree: int = 48
    rough_radial_size: int = 16
    # Of a function's integral: a miss that is no mere error of the mesh on which it is sought.
    gross_miss: float = 0.1
    # The degree of the grid on which coefficients that are no polynomials are looked at.
    rough_band: int = 400
    # The factor on the next terms, for those after them and for what the kinetics make of the error.
    margin: int = 2
    # The highest degree whose growth is looked for beyond the series.
    highest_watched: int = 1000
    # The factor by which such a degree must outgrow the lower ones to matter.
    lead: float = 1.05
    # Of a species' peak: more of an undershoot than a series that has passed its checks can cause.
    deep_undershoot: float = 0.1


@dataclass(frozen=True)
class SpectralSolverOptions:
    """The solves with the membrane's system."""

    # Of a solution: what an inexact solve may miss, as for the sweeps of the finite elements.
    inexact_error: float = 0.02
    # Fixed-point corrections that may reach that. If they do not, GMRES is used.
    most_corrections: int = 3
    # Of GMRES, which keeps all its vectors.
    most_iterations: int = 400
    # Unknowns of a block that is factorised. With more, a few hundred runs of GMRES take less time.
    largest_block: int = 3500
    # Unknowns up to which small blocks are put together, to spare calls.
    packed_block: int = 120
    # Of a Jacobian's entry: a coupling of two orders that is only the rounding of a symmetric state.
    negligible_coupling: float = 1e-11


SERIES = SeriesOptions()
SOLVERS = SpectralSolverOptions()
