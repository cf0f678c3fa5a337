"""Simulations near a Hopf point. All calls are collective.

An amplitude would take thousands of cycles to settle there. So a few cycles measure how fast a wave grows and
turns at two amplitudes, which gives the one at which it does neither more nor less than repeat itself.
"""

import math
from collections.abc import Iterator

import numpy as np

from bsfem.analysis.forms.branches import Branch
from bsfem.analysis.forms.oscillations import Oscillation
from bsfem.analysis.linear.eigenmode import Eigenmode
from bsfem.analysis.sphere.waves import LARGEST_MISFIT, OTHER, nearest_wave
from bsfem.arrays import Array
from bsfem.compare.measuring import Bench, Outcome

FINE, COARSE = 48, 20  # steps in a cycle, for the short runs and for the long one
CYCLES = 5  # of a short run; the first two let the start's own error fade
SMALL = 0.3  # of the predicted amplitude, for the second short run
LONGEST = 40  # over ε: the run from noise
SETTLED = 0.1  # the misfit at which that run has chosen its wave


class WaveBench(Bench):
    def from_prediction(self, value: float, branch: Branch, amplitude: float, root: complex) -> Outcome:
        assert isinstance(branch, Oscillation)
        (small, slow, _), (square, fast, x) = (
            self._pace(value, branch.coefficients(share * amplitude)) for share in (SMALL, 1)
        )
        cubic = (fast - slow) / (square - small)
        settled = -root.real / cubic.real
        epsilon = self.point.epsilon(self.point.value + root.real / branch.form.slope.real)
        facts = {
            "wave_frequency": self.point.frequency
            + branch.frequency_slope * epsilon / branch.form.slope.real,
            "simulated_wave_frequency": abs(root.imag) + cubic.imag * settled,
            "turning_error": (cubic.imag - branch.turning) / math.hypot(branch.cubic, branch.turning),
        }
        return self._named(x, max(settled, 0.0) ** 0.5, CYCLES * self._period, facts)

    def from_noise(self, value: float, size: float) -> Outcome:
        """From random amplitudes of the critical mode, until the run has chosen a wave and keeps its size."""
        count, epsilon = 2 * self.point.l + 1, abs(self.point.epsilon(value))
        x = np.random.default_rng(self.case.time.seed).standard_normal(2 * count).view(complex)
        lag, sizes = math.ceil(1 / (epsilon * self._period)), []
        for cycle, found in enumerate(
            self._waves(value, 2 * size * x / np.linalg.norm(x), LONGEST * lag, COARSE), 2
        ):
            sizes.append(2**0.5 * float(np.linalg.norm(found)))
            outcome = self._named(found, sizes[-1], cycle * self._period, {})
            if len(sizes) > lag and abs(sizes[-1] / sizes[-1 - lag] - 1) < 0.01 and outcome.misfit < SETTLED:
                break
        return outcome

    @property
    def _period(self) -> float:
        return 2 * math.pi / self.point.frequency

    def _named(self, x: Array, rms: float, duration: float, facts: dict[str, float]) -> Outcome:
        wave, misfit = nearest_wave(x)
        return Outcome(
            rms, self.point.l, wave.name if misfit < LARGEST_MISFIT else OTHER, misfit, duration, facts
        )

    def _pace(self, value: float, x: Array) -> tuple[float, complex, Array]:
        """A wave's mean square, its complex rate of growth beyond iω, and its last coefficients."""
        waves = np.array(list(self._waves(value, x, CYCLES, FINE))[2:])
        rate = (
            np.log(np.vecdot(waves[:-1], waves[1:]) / np.vecdot(waves[:-1], waves[:-1])).mean() / self._period
        )
        return 2 * float(np.vecdot(waves, waves).real.mean()), complex(rate), waves[-1]

    def _waves(self, value: float, x: Array, cycles: int, steps: int) -> Iterator[Array]:
        """After each cycle from the second, the critical mode's coefficients over the last two."""
        linear, root = self.exact_root(value)
        step = float(f"{self._period / steps:.6g}")
        changes = {
            "time.end": cycles * steps * step,
            "time.step": step,
            "output.every": cycles * steps * step,
        }
        simulation = self._simulation(value, changes, self.point.near_ground(value, x))
        mode = Eigenmode(linear, self.point.l, root)
        real, imaginary = (simulation.course.stage.projection(mode, phase) for phase in (1, -1j))
        # Hann's window over two cycles takes out the mean and all other harmonics.
        phases = 2 * np.pi * np.arange(2 * steps + 1) / steps
        window, samples = np.sin(phases / 4) ** 2 * np.exp(-1j * phases) / steps, []
        for state in simulation:
            samples.append(real(state.y) + 1j * imaginary(state.y))
            if len(samples) == len(window):
                yield window @ samples
                del samples[:steps]
