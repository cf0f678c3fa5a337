"""Watching the steps of a run, to name its outcome: the dynamics on any shape, and on a ball the pattern."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bsfem.analysis.sphere.harmonics import TOP_DEGREE, rms_by_degree
from bsfem.analysis.sphere.naming import UNIFORM, UNLISTED, Pattern, name_pattern
from bsfem.analysis.sphere.waves import name_wave
from bsfem.arrays import Array
from bsfem.errors import dispensable
from bsfem.geometry.locating import Interpolation, nearest_corners
from bsfem.geometry.simplex import Mesh
from bsfem.parallel import on_root
from bsfem.simulation.dynamics import History
from bsfem.simulation.simulation import Simulation

if TYPE_CHECKING:
    from bsfem.fem.probing import Probes

HARMONIC_SAMPLES, POINT_SAMPLES = 1500, 5000  # steps that are remembered; each is about 2 MB a species
PLACES = 40  # at which each species is watched, where harmonics would not show it all
IMPRINT = 2e-3  # of the mean: the mesh's own pattern can reach this, whatever its estimated error


class Outcome:
    """All calls are collective."""

    def __init__(self, simulation: Simulation, kept: Mapping[str, Array]) -> None:
        """`kept` is what `arrays` gave when a checkpoint was written."""
        self.simulation, case = simulation, simulation.case
        self.harmonics = History(HARMONIC_SAMPLES, kept.get("history_times"), kept.get("history"))
        self.points = History(POINT_SAMPLES, kept.get("watched_times"), kept.get("watched"))
        self._is_plain_ball = case.geometry.shape == "ball" and len(case.geometry.regions) == 2
        self._places = kept.get("places", np.empty(0))
        self._probes: Probes | None = None
        # Adaptive steps follow the motion; fixed ones may be far finer than it.
        end, every = case.time.end or 0, case.output.every or 0
        self._spacing = min(every / 8, end / HARMONIC_SAMPLES) if case.time.step else 0.0

    def wants(self, t: float) -> bool:
        times = self.harmonics.times or self.points.times
        return not times or t > times[-1] + self._spacing

    def add(self, statistics: Mapping[str, Mapping[str, float]], harmonics: Mapping[str, Array]) -> None:
        """The present state, with its statistics and harmonics."""
        state = self.simulation.state
        if harmonics:
            self.harmonics.add(state.t, np.array(list(harmonics.values())))
        moments = np.array([[row["mean"], row["std"]] for row in statistics.values()])
        if not self._is_plain_ball:
            moments = np.hstack([moments, (self._watched()(state.y) - moments[:, :1]) / PLACES**0.5])
        self.points.add(state.t, moments)

    def arrays(self) -> dict[str, Array]:
        histories = {"history": self.harmonics, "watched": self.points}
        samples = {key: np.array(history.samples) for key, history in histories.items()}
        times = {f"{key}_times": np.array(history.times) for key, history in histories.items()}
        return samples | times | {"places": self._places}

    def to_dict(self, errors: Mapping[str, float]) -> dict[str, Any]:
        """`errors` gives each species that has harmonics, with the absolute error that the mesh causes."""
        system = self.simulation.system
        seen = system.diffusivities[-len(system.model.surface) :]  # all, if there is no surface species
        fastest, geometry = seen[seen < np.inf].max(initial=0), self.simulation.case.geometry
        dimension = self.simulation.comm.bcast((mesh := self.simulation.mesh) and mesh.dimension)
        radius = (dimension + geometry.axisymmetric) * system.volume / system.area
        spectra = self.simulation.course.stage.spectra(self.simulation.state.y)
        natural_time = radius**2 / fastest if fastest else 1.0

        def named() -> dict[str, Any]:
            with dispensable("name the dynamics and the pattern"):
                return self._named(errors, spectra, natural_time)
            return {"dynamics": None, "period": None}

        return on_root(system.comm, named)

    def _named(
        self, errors: Mapping[str, float], spectra: Mapping[str, Array], natural_time: float
    ) -> dict[str, Any]:
        dynamics, period = self.points.dynamics(natural_time, lambda samples: samples[..., :2])
        fine = self._fine_patterns(errors, spectra)
        if self._is_plain_ball and not (fine and dynamics != "steady"):
            dynamics, period = self.harmonics.dynamics(natural_time, rms_by_degree)
        result = {"dynamics": dynamics, "period": period}
        if not errors:
            return result
        rows = zip(errors.values(), self.harmonics.samples[-1], self.harmonics.a_tenth_ago(), strict=True)
        patterns = ((name, fine.get(name) or _pattern(*row)) for name, row in zip(errors, rows, strict=True))
        name, pattern = first = next(patterns)
        if pattern.symmetry == UNIFORM:  # The first species that has a pattern counts.
            name, pattern = next((pair for pair in patterns if pair[1].symmetry != UNIFORM), first)
        wave = self._wave(period) if period and not fine else {"wave": None}
        return result | {"pattern": {"species": name, **pattern.to_dict(), **result, **wave}}

    def _wave(self, period: float) -> Mapping[str, Any]:
        """By the first species that takes a real part in the oscillation."""
        fields = self.harmonics.first_harmonic(period)
        shares = np.linalg.norm(fields, axis=1) / (
            np.linalg.norm(self.harmonics.samples[-1], axis=1) + 1e-300
        )
        return (
            name_wave(fields[np.argmax(shares > 0.1 * shares.max())])
            if shares.max() > 1e-6
            else {"wave": None}
        )

    def _fine_patterns(self, errors: Mapping[str, float], spectra: Mapping[str, Array]) -> dict[str, Pattern]:
        """Those that lie mostly beyond the recorded degrees, and so cannot be named from them."""
        found = {}
        for name, x in zip(errors, self.harmonics.samples[-1] if errors else (), strict=True):
            whole, seen = np.linalg.norm(spectra[name][1:]), np.linalg.norm(x[1:])
            if whole > max(2**0.5 * seen, errors[name], IMPRINT * abs(x[0])):
                found[name] = Pattern(
                    1 + int(spectra[name][1:].argmax()),
                    UNLISTED,
                    f"finer than degree {TOP_DEGREE}",
                    spots=None,
                )
        return found

    def _watched(self) -> "Probes":
        from bsfem.fem.probing import Probes

        system: Any = self.simulation.system  # Only a mesh has other shapes and regions.
        if self._probes is None or self._probes.unknowns is not system:
            self._probes = Probes(system, self._locate)
            self._places = self._probes.places
        return self._probes

    def _locate(self, species: int, mesh: Mesh) -> Interpolation:
        if len(self._places):
            return nearest_corners(mesh, self._places[species])
        corners = np.unique(mesh.corners)
        return nearest_corners(
            mesh, mesh.points[np.resize(np.random.default_rng(0).permutation(corners), PLACES)]
        )


def _pattern(error: float, now: Array, before: Array) -> Pattern:
    """One that is within the mesh's error counts only if it has a symmetry and is not fading."""
    pattern, amplitude = name_pattern(now, 1e-7), np.linalg.norm(now[1:])
    is_doubtful = pattern.symmetry == UNLISTED or amplitude < 0.99 * np.linalg.norm(before[1:])
    is_faint = amplitude < max(IMPRINT * abs(now[0]), error)
    return name_pattern(now[:1]) if is_faint and is_doubtful else pattern
