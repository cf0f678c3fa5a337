"""The tolerances of `verify`, and the lengths of the runs that it makes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class VerificationOptions:
    """A tolerance is relative. The *short runs* measure a wave's cubic coefficient at two amplitudes."""

    # Growth rates against the dispersion relation. That is exact, so the error is the discretisation's.
    growth_tolerance: float = 0.02
    # The normal form's predictions, once extrapolation to onset has removed the next order.
    amplitude_tolerance: float = 0.03
    # A transcritical pattern is finite at onset, so the error of the cubic truncation stays.
    transcritical_tolerance: float = 0.10
    # Of a field's mean: a smaller spread is put down to the mesh, and the field counts as uniform.
    uniform_within: float = 0.01
    # Time steps in each cycle of a short run, which must give a rate accurately.
    short_run_steps: int = 48
    # Cycles of a short run. The first two let the error of its initial state fade.
    short_run_cycles: int = 5
    # Of the predicted amplitude: that of the second short run, far enough from the first to give a slope.
    small_amplitude: float = 0.3
    # Time steps in each cycle of the run from noise, which is long and need only choose a wave.
    noise_run_steps: int = 20
    # The longest run from noise, in units of the growth time 1/ε.
    noise_run_length: int = 40
    # Cycles in which the wave from noise should grow by the factor e, so that the run ends.
    growth_cycles: int = 6
    # The misfit under which the run from noise has chosen its wave.
    settled_misfit: float = 0.1


OPTIONS = VerificationOptions()
