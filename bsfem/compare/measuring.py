"""Simulations near a bifurcation point that measure one thing each. All calls are collective."""

import cmath
from dataclasses import dataclass, field

import numpy as np

from bsfem.analysis.bifurcations import Bifurcation
from bsfem.analysis.forms.branches import Branch
from bsfem.analysis.ground.fields import ground_field
from bsfem.analysis.linear.eigenmode import Eigenmode
from bsfem.analysis.linear.linearisation import Linearisation
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.compare.options import OPTIONS
from bsfem.core.protocols import Field
from bsfem.errors import InputError
from bsfem.model.species import Species
from bsfem.parallel import Comm, on_root
from bsfem.simulation.methods import method_of
from bsfem.simulation.modes import mode_projection
from bsfem.simulation.simulation import Simulation
from bsfem.sphere.harmonics import rows_of
from bsfem.sphere.naming import name_pattern


@dataclass(frozen=True)
class Outcome:
    """The rms of the critical degree, and the degree and the symmetry that the run shows."""

    rms: float
    l: int
    symmetry: str
    misfit: float
    duration: float
    facts: dict[str, float] = field(default_factory=dict)  # more columns for the table


class OnsetRuns:
    """Runs of one case on one mesh, at values of the bifurcation's parameter."""

    def __init__(self, case: Case, point: Bifurcation, comm: Comm) -> None:
        if point.l > 12:
            raise InputError(
                "runs are projected on harmonics up to degree 12, so a higher degree cannot be verified."
            )
        self.point = point
        self.comm = comm
        # The runs choose their own times; only the seed is the case's. They must be free to break symmetry.
        tables = {**case.tables, "time": {"seed": case.time.seed}, "output": {}}
        case = Case.from_tables(tables, {point.parameter: point.value, "geometry.axisymmetric": False})
        method = method_of(case)
        quiet = {f"{species.key}.noise": 0 for species in case.model.species}
        self.case = case.set(
            on_root(comm, lambda: method.resolve_near_onset(case, point.l, not point.frequency)) | quiet
        )

    def exact_root(self, value: float) -> tuple[Linearisation, complex]:
        """Return the critical root of the true dispersion relation at a value of the parameter."""
        point = self.point
        linear = self.point.linearisation(value)
        expected = complex(point.epsilon(value), point.frequency)
        return linear, min(linear.roots(point.l, 6), key=lambda root: abs(root - expected))

    def growth(self, value: float, x: Array, duration: float) -> complex:
        """Measure the complex growth rate of the critical mode with harmonic coefficients x.

        The difference of two runs with opposite signs cancels the quadratic terms and the mesh's forcing.
        """
        linear, root = self.exact_root(value)
        mode = Eigenmode(linear, self.point.l, root)
        ground = ground_field(linear.ball, linear.z)
        rival = max(root.real for root in linear.leading_growth(self.point.l + 2))
        duration = min(duration, 2 / max(rival, 1e-300), 4 / max(abs(root.imag), 1e-300))
        size = 1e-5 * (abs(linear.z[mode.species]) or 1.0)
        signal = np.zeros(9)
        for sign in (1, -1):
            changes = {"time.end": duration, "time.step": duration / 64, "output.every": duration / 8}
            simulation = self._simulation(value, changes, ground + mode.field(sign * size * x))
            project = mode_projection(simulation.discretisation, mode)
            signal += sign * np.array([x @ project(state.y) for state in simulation if state.is_output])
        # Prony's method: fit a linear recurrence to the samples. The first two are left out as transient.
        order = 2 if root.imag else 1
        rows = np.lib.stride_tricks.sliding_window_view(signal[2:], order + 1)
        recurrence = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
        factor = max(np.roots([1, *-recurrence[::-1]]).astype(complex), key=lambda z: z.imag)
        return cmath.log(factor) / (duration / 8)

    def from_prediction(self, value: float, branch: Branch, amplitude: float, root: complex) -> Outcome:
        """Start on a branch, and let the amplitude relax, in steps that resolve nothing faster than ε.

        `root` is the growth rate that was simulated at that value.
        """
        epsilon = abs(self.point.epsilon(value))
        start = self.point.fields(branch, value, amplitude)
        simulation = self._simulation(value, {"time.end": 6 / epsilon, "time.step": 0.25 / epsilon}, start)
        for _ in simulation:
            pass
        return self._outcome(simulation)

    def from_noise(self, value: float, size: float) -> Outcome:
        """Run until the pattern stops changing. Choosing a symmetry takes far longer than growing does."""
        epsilon = abs(self.point.epsilon(value))
        linear = self.point.linearisation(value)
        changes = {"time.end": 800 / epsilon, "output.every": 4 / epsilon, f"{self._species.key}.noise": size}
        simulation = self._simulation(value, changes, ground_field(linear.ball, linear.z))
        outcome = self._outcome(simulation)
        for _ in (state for state in simulation if state.is_output and state.steps):
            before = outcome
            outcome = self._outcome(simulation)
            changes_seen = (
                outcome.rms / before.rms - 1,
                outcome.misfit - before.misfit,
            )
            if self.comm.bcast(max(map(abs, changes_seen)) < 1e-4):
                break
        return outcome

    @property
    def _species(self) -> Species:
        return self.case.model.species[self.case.model.names.index(self.point.species)]

    def _simulation(self, value: float, changes: dict[str, float], initial: Field) -> Simulation:
        """Only where it ends up matters, and not when."""
        case = self.case.set({self.point.parameter: value, **changes})
        loose = {"time.target": 1} | ({} if case.time.step else {"time.tolerance": case.time.tolerance})
        return Simulation(case.set(loose), initial=initial, comm=self.comm)

    def _outcome(self, simulation: Simulation) -> Outcome:
        if (x := simulation.harmonics().get(self.point.species)) is None:
            raise InputError(
                "the critical mode leaves the surface species uniform, so its amplitude cannot be measured."
            )
        l = self.point.l
        pattern = name_pattern(x, 1e-9 if self.point.l else OPTIONS.uniform_within)
        if l == 0:
            linear = self.point.linearisation(simulation.case.model.parameters[self.point.parameter])
            x = x - linear.z[linear.ball.model.names.index(self.point.species)]
        rms = float(np.linalg.norm(x[rows_of(l)]))
        return Outcome(rms, pattern.l, pattern.symmetry, pattern.misfit or 0.0, simulation.state.t)
