"""Simulations near a Hopf point. All calls are collective.

An amplitude would take thousands of cycles to settle there. So a few cycles measure a wave's complex growth
rate at two amplitudes. Their difference gives the cubic coefficient, and so the periodic orbit's amplitude.
"""

import math
from collections.abc import Iterator

import numpy as np

from bsfem.analysis.forms.branches import Branch
from bsfem.analysis.forms.oscillations import Oscillation
from bsfem.analysis.linear.eigenmode import Eigenmode
from bsfem.arrays import Array
from bsfem.compare.measuring import OnsetRuns, Outcome
from bsfem.compare.options import OPTIONS
from bsfem.simulation.modes import mode_projection
from bsfem.sphere.options import NAMING
from bsfem.sphere.waves import OTHER, nearest_wave


class WaveRuns(OnsetRuns):
    """Runs near a Hopf point, which measure the amplitude and the frequency of waves."""

    def from_prediction(self, value: float, branch: Branch, amplitude: float, root: complex) -> Outcome:
        """Measure a wave's cubic coefficient in two short runs, and infer its amplitude and frequency."""
        assert isinstance(branch, Oscillation)
        (small, slow, _), (square, fast, x) = (
            self._measured_growth(value, branch.coefficients(share * amplitude))
            for share in (OPTIONS.small_amplitude, 1)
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
        return self._named(x, max(settled, 0.0) ** 0.5, OPTIONS.short_run_cycles * self._period, facts)

    def from_noise(self, value: float, size: float) -> Outcome:
        """Run from random amplitudes of the critical mode, until a wave is chosen and its size is steady."""
        count = 2 * self.point.l + 1
        epsilon = abs(self.point.epsilon(value))
        x = np.random.default_rng(self.case.time.seed).standard_normal(2 * count).view(complex)
        lag = math.ceil(1 / (epsilon * self._period))
        sizes = []
        for cycle, found in enumerate(
            self._waves(
                value,
                2 * size * x / np.linalg.norm(x),
                OPTIONS.noise_run_length * lag,
                OPTIONS.noise_run_steps,
            ),
            2,
        ):
            sizes.append(2**0.5 * float(np.linalg.norm(found)))
            outcome = self._named(found, sizes[-1], cycle * self._period, {})
            if (
                len(sizes) > lag
                and abs(sizes[-1] / sizes[-1 - lag] - 1) < 0.01
                and outcome.misfit < OPTIONS.settled_misfit
            ):
                break
        return outcome

    @property
    def _period(self) -> float:
        return 2 * math.pi / self.point.frequency

    def _named(self, x: Array, rms: float, duration: float, facts: dict[str, float]) -> Outcome:
        wave, misfit = nearest_wave(x)
        return Outcome(
            rms, self.point.l, wave.name if misfit < NAMING.wave_misfit else OTHER, misfit, duration, facts
        )

    def _measured_growth(self, value: float, x: Array) -> tuple[float, complex, Array]:
        """Return a wave's mean square, its complex growth rate less iω, and its last coefficients."""
        waves = np.array(list(self._waves(value, x, OPTIONS.short_run_cycles, OPTIONS.short_run_steps))[2:])
        rate = (
            np.log(np.vecdot(waves[:-1], waves[1:]) / np.vecdot(waves[:-1], waves[:-1])).mean() / self._period
        )
        return 2 * float(np.vecdot(waves, waves).real.mean()), complex(rate), waves[-1]

    def _waves(self, value: float, x: Array, cycles: int, steps: int) -> Iterator[Array]:
        """Yield the critical mode's complex amplitudes over each two cycles, advancing one at a time."""
        linear, root = self.exact_root(value)
        step = float(f"{self._period / steps:.6g}")
        changes = {
            "time.end": cycles * steps * step,
            "time.step": step,
            "output.every": cycles * steps * step,
        }
        simulation = self._simulation(value, changes, self.point.near_ground(value, x))
        mode = Eigenmode(linear, self.point.l, root)
        real, imaginary = (mode_projection(simulation.discretisation, mode, phase) for phase in (1, -1j))
        # Hann's window over two cycles takes out the mean and all other harmonics.
        phases = 2 * np.pi * np.arange(2 * steps + 1) / steps
        window = np.sin(phases / 4) ** 2 * np.exp(-1j * phases) / steps
        samples = []
        for state in simulation:
            samples.append(real(state.y) + 1j * imaginary(state.y))
            if len(samples) == len(window):
                yield window @ samples
                del samples[:steps]
