"""The thresholds for naming patterns and waves on the sphere."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NamingOptions:
    """A *misfit* is the relative distance of a field from the nearest isotropy type, over all rotations."""

    # A steady pattern with a larger misfit is named "other".
    pattern_misfit: float = 0.05
    # The same for a wave, whose misfit is only estimated, from invariants under rotation.
    wave_misfit: float = 0.15
    # Of the dominant degree's rms: a lower degree that is weaker cannot give a pattern its orientation.
    faintest_pattern_degree: float = 0.1
    # Of the uniform oscillation's rms: a higher degree that is weaker does not name the wave.
    faintest_wave_degree: float = 0.1


NAMING = NamingOptions()
