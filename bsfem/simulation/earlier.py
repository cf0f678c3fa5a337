"""The last state of an earlier run, or a stored steady state, as the start of a run. For rank 0."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from bsfem.analysis.scope import model_on_ball
from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.case.loading import from_stored
from bsfem.errors import InputError, located, log
from bsfem.geometry import curved
from bsfem.geometry.anatomy import Anatomy
from bsfem.geometry.description import Geometry
from bsfem.geometry.locating import interpolation
from bsfem.geometry.simplex import Mesh
from bsfem.model.species import Species
from bsfem.model.units import AMOUNT, read_unit
from bsfem.parallel import Alone
from bsfem.simulation.ledger import percent
from bsfem.storage.checkpoint import read_checkpoint
from bsfem.storage.folder import CHECKPOINTS, latest_checkpoint

SAME_SHAPE = 0.05  # of the width: how far a node may be from the earlier mesh


class Earlier:
    def __init__(self, folder: Path) -> None:
        with located("start.run"):
            checkpoint, faults = (
                (read_checkpoint(folder), []) if folder.is_file() else latest_checkpoint(folder)
            )
            if faults:
                log.warning(f"{faults[0]}; using the previous one, {CHECKPOINTS[1]}.")
            if not (checkpoint and checkpoint.progress):
                raise InputError(f"{folder} holds no state of a run.")
            self.case = from_stored(checkpoint.case)
        self._checkpoint, self._arrays = checkpoint, checkpoint.arrays

    @cached_property
    def anatomy(self) -> Anatomy:
        """A steady series is stored with no mesh, and gets its values on one here."""
        if self._checkpoint.anatomy:
            return self._checkpoint.anatomy
        from bsfem.spectral.display import Display
        from bsfem.spectral.series import Series

        count, radial = self._arrays["series_y_0"].shape
        radius, degree = self.case.geometry.lengths["radius"], math.isqrt(count) - 1
        series = Series(model_on_ball(self.case), radius, degree, radial, Alone())
        display = Display(series)
        fields = display.values(series.restored(self._arrays, "y"))
        self._arrays = self._arrays | {f"y_{i}": field for i, field in enumerate(fields)}
        return display.anatomy

    def compare(self, case: Case) -> None:
        """Warn if it is a point of a branch, and the case has another value of the branch's parameter."""
        for name in self._checkpoint.progress.get("steady", ()):
            then, now = self.case.model.parameters[name], case.model.parameters.get(name)
            if now is not None and not math.isclose(then, now, rel_tol=1e-6):
                log.warning(
                    f"start.run: that state is steady at {name} = {then:.8g}, but this case has {now:.8g}. "
                    f"To start on the branch, add --set {name}={then:.8g}."
                )

    def has_cell(self, geometry: Geometry) -> bool:
        """Whether it ran on the same built-in shapes and regions, with no other degree asked for."""
        before, sizes = (
            self.case.geometry,
            {"size": None, "interior_size": None, "grading": None, "degree": None},
        )
        is_same = replace(before, **sizes) == replace(geometry, **sizes)  # type: ignore[arg-type]
        return (
            is_same
            and not self.case.series
            and not geometry.files
            and geometry.degree in (None, before.degree)
        )

    def series(self, species: Species) -> Array | None:
        """Its coefficients by harmonic and radial polynomial, if that run was a spectral one."""
        index, before = self._namesake(species)
        field = self._arrays.get(f"series_y_{index}")
        return None if field is None else field * _factor(before, species)

    def function(self, species: Species) -> tuple[Callable[[Array], Array], float]:
        """A species as a function of points, and its amount."""
        mesh, values = self._field(species)

        def at(points: Array) -> Array:
            there = interpolation(mesh, points)
            self._is_elsewhere(species, mesh, there(mesh.points) - mesh.in_section(points))
            return there(values)

        return at, curved.integral(mesh, values)

    def values(self, species: Species, mesh: Mesh, tolerance: float) -> Array:
        """A species at the nodes of its mesh. On another mesh of the same shape, it keeps its amount."""
        old, values = self._field(species)
        if np.array_equal(old.points, mesh.points):
            return values
        there, back = interpolation(old, mesh.points), interpolation(mesh, old.points)
        gaps = np.vstack(
            [there(old.points) - old.in_section(mesh.points), back(mesh.points) - mesh.in_section(old.points)]
        )
        moved = np.maximum(there(values), 0 if values.min() >= 0 else -np.inf)
        if self._is_elsewhere(species, old, gaps):
            return moved
        lost = np.abs(back(moved) - values).max() / (np.abs(values).max() or 1)
        if lost > 3 * tolerance:  # The worst point is about three times as far off as the field at large.
            log.warning(f"start.run: this mesh loses details of {species.name}, of up to {percent(lost)}.")
        lacking = curved.integral(old, values) - curved.integral(mesh, moved)
        return moved + np.abs(moved) * lacking / (curved.integral(mesh, np.abs(moved)) or 1)

    def _namesake(self, species: Species) -> tuple[int, Species]:
        index = self.case.model.names.index(species.name)
        if (before := self.case.model.species[index]).domain != species.domain:
            raise InputError(f"start.run: {species.name} was a {before.domain} species in that run.")
        return index, before

    def _field(self, species: Species) -> tuple[Mesh, Array]:
        index, before = self._namesake(species)
        mesh = self.anatomy.part(self.anatomy.layout.home(before))[0]
        return mesh, np.resize(self._arrays[f"y_{index}"], len(mesh.points)) * _factor(before, species)

    def _is_elsewhere(self, species: Species, old: Mesh, gaps: Array) -> bool:
        if is_far := np.linalg.norm(gaps, axis=1).max() > SAME_SHAPE * np.ptp(old.points, axis=0).max():
            log.warning(f"start.run: {species.name} had another region, and takes the nearest of its values.")
        return bool(is_far)


def _factor(before: Species, now: Species) -> float:
    if not (before.unit and now.unit):
        return 1.0
    ratio = read_unit(before.unit) / read_unit(now.unit)
    if ratio.powers.keys() - {AMOUNT}:
        raise InputError(
            f"start.run: {now.name} was in {before.unit}, which cannot be turned into {now.unit}."
        )
    return float(ratio.scale)
