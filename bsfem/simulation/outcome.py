"""Watching the steps of a run, to name its outcome: the dynamics on any shape, and on a ball the pattern."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bsfem.arrays import Array
from bsfem.errors import dispensable
from bsfem.mesh.locate import Interpolation, nearest_corners
from bsfem.mesh.simplex import Mesh
from bsfem.parallel import on_root
from bsfem.simulation.dynamics import History
from bsfem.simulation.options import OUTCOME
from bsfem.simulation.simulation import Simulation
from bsfem.sphere.harmonics import TOP_DEGREE, rms_by_degree
from bsfem.sphere.naming import UNIFORM, UNLISTED, Pattern, name_pattern
from bsfem.sphere.waves import name_wave

if TYPE_CHECKING:
    from bsfem.fem.probing import Probes


class Outcome:
    """The samples from which the dynamics and the pattern are named. All calls are collective."""

    def __init__(self, simulation: Simulation, kept: Mapping[str, Array]) -> None:
        """`kept` is what `arrays` gave when a checkpoint was written."""
        self.simulation = simulation
        case = simulation.case
        self.harmonics = History(OUTCOME.harmonic_samples, kept.get("history_times"), kept.get("history"))
        self.points = History(OUTCOME.point_samples, kept.get("watched_times"), kept.get("watched"))
        self._is_plain_ball = case.geometry.shape == "ball" and len(case.geometry.regions) == 2
        self._watched_at = kept.get("places", np.empty(0))
        self._probes: Probes | None = None
        # Adaptive steps follow the motion; fixed ones may be far finer than it.
        end = case.time.end or 0
        every = case.output.every or 0
        self._spacing = min(every / 8, end / OUTCOME.harmonic_samples) if case.time.step else 0.0

    def wants(self, t: float) -> bool:
        """Tell whether a sample is due at a time."""
        times = self.harmonics.times or self.points.times
        return not times or t > times[-1] + self._spacing

    def add(self, statistics: Mapping[str, Mapping[str, float]], harmonics: Mapping[str, Array]) -> None:
        """Sample the present state, whose statistics and harmonics are given."""
        state = self.simulation.state
        if harmonics:
            self.harmonics.add(state.t, np.array(list(harmonics.values())))
        moments = np.array([[row["mean"], row["std"]] for row in statistics.values()])
        if not self._is_plain_ball:
            moments = np.hstack(
                [moments, (self._watched()(state.y) - moments[:, :1]) / OUTCOME.watched_points**0.5]
            )
        self.points.add(state.t, moments)

    def arrays(self) -> dict[str, Array]:
        """Return the samples, as a checkpoint holds them."""
        histories = {"history": self.harmonics, "watched": self.points}
        samples = {key: np.array(history.samples) for key, history in histories.items()}
        times = {f"{key}_times": np.array(history.times) for key, history in histories.items()}
        return samples | times | {"places": self._watched_at}

    def to_dict(self, errors: Mapping[str, float]) -> dict[str, Any]:
        """Name the outcome. `errors` gives the absolute error in space of each species that has harmonics."""
        space = self.simulation.discretisation.space
        diffusivities = self.simulation.discretisation.operator.diffusivities(self.simulation.state.p)
        seen = diffusivities[
            -len(self.simulation.case.model.surface) :
        ]  # all, if there is no surface species
        fastest = seen[seen < np.inf].max(initial=0)
        geometry = self.simulation.case.geometry
        dimension = self.simulation.discretisation.dimension
        radius = (dimension + geometry.axisymmetric) * space.volume / space.area
        spectra = self.simulation.discretisation.spectra(self.simulation.state.y)
        natural_time = radius**2 / fastest if fastest else 1.0

        def named() -> dict[str, Any]:
            with dispensable("name the dynamics and the pattern"):
                return self._named(errors, spectra, natural_time)
            return {"dynamics": None, "period": None}

        return on_root(space.comm, named)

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
            whole = np.linalg.norm(spectra[name][1:])
            seen = np.linalg.norm(x[1:])
            if whole > max(2**0.5 * seen, errors[name], OUTCOME.mesh_imprint * abs(x[0])):
                found[name] = Pattern(
                    1 + int(spectra[name][1:].argmax()),
                    UNLISTED,
                    f"finer than degree {TOP_DEGREE}",
                    spots=None,
                )
        return found

    def _watched(self) -> "Probes":
        from bsfem.fem.probing import Probes

        space: Any = self.simulation.discretisation.space  # Only a mesh has other shapes and regions.
        if self._probes is None or self._probes.space is not space:
            self._probes = Probes(space, self._locate)
            self._watched_at = self._probes.points
        return self._probes

    def _locate(self, species: int, mesh: Mesh) -> Interpolation:
        if len(self._watched_at):
            return nearest_corners(mesh, self._watched_at[species])
        corners = np.unique(mesh.corners)
        return nearest_corners(
            mesh,
            mesh.points[np.resize(np.random.default_rng(0).permutation(corners), OUTCOME.watched_points)],
        )


def _pattern(error: float, now: Array, before: Array) -> Pattern:
    """One that is within the mesh's error counts only if it has a symmetry and is not fading."""
    pattern = name_pattern(now, 1e-7)
    amplitude = np.linalg.norm(now[1:])
    is_doubtful = pattern.symmetry == UNLISTED or amplitude < 0.99 * np.linalg.norm(before[1:])
    is_faint = amplitude < max(OUTCOME.mesh_imprint * abs(now[0]), error)
    return name_pattern(now[:1]) if is_faint and is_doubtful else pattern
