"""The last state of an earlier run, or a stored steady state, as the start of a run. For rank 0."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.case.loading import from_stored
from bsfem.errors import InputError, located, log, percent
from bsfem.mesh import curved
from bsfem.mesh.locate import interpolation
from bsfem.mesh.simplex import Mesh
from bsfem.mesh.tagged_mesh import TaggedMesh
from bsfem.model.species import Species
from bsfem.model.units import AMOUNT, read_unit
from bsfem.simulation.methods import method_of
from bsfem.storage.checkpoint import Checkpoint, read_checkpoint
from bsfem.storage.folder import CHECKPOINTS, latest_checkpoint

SAME_SHAPE = 0.05  # of the width: how far a node may be from the earlier mesh


class Restart:
    """The `StoredSolution` of `discretisation`, from a checkpoint or a steady state."""

    def __init__(self, checkpoint: Checkpoint, into: Case | None = None) -> None:
        """`into` is the case that starts from it, in whose unit of length the fields are then given."""
        self._checkpoint = checkpoint
        self.case = from_stored(checkpoint.case)
        self._length_factor = _length_factor(self.case, into) if into else 1.0

    @classmethod
    def of(cls, case: Case) -> Self | None:
        """Read the run folder or the state file that a case's `start.run` names, if it has one."""
        if not (path := case.start):
            return None
        with located("start.run"):
            checkpoint, faults = (read_checkpoint(path), []) if path.is_file() else latest_checkpoint(path)
            if faults:
                log.warning(f"{faults[0]}; using the previous one, {CHECKPOINTS[1]}.")
            if not (checkpoint and checkpoint.progress):
                raise InputError(f"{path} holds no state of a run.")
            return cls(checkpoint, case)

    @property
    def arrays(self) -> Mapping[str, Array]:
        return self._checkpoint.arrays

    @property
    def tagged_mesh(self) -> TaggedMesh:
        return self._nodal[0]

    @cached_property
    def _nodal(self) -> tuple[TaggedMesh, list[Array]]:
        if tagged_mesh := self._checkpoint.tagged_mesh:
            return tagged_mesh, [self.arrays[f"y_{i}"] for i in range(len(self.case.model.species))]
        return method_of(self.case).nodal_values(self.case, self.arrays)

    def compare(self, case: Case) -> None:
        """Warn if it is a point of a branch, and the case has another value of the branch's parameter."""
        for name in self._checkpoint.progress.get("steady", ()):
            then = self.case.model.parameters[name]
            now = case.model.parameters.get(name)
            if now is not None and not math.isclose(then, now, rel_tol=1e-6):
                log.warning(
                    f"start.run: that state is steady at {name} = {then:.8g}, but this case has {now:.8g}. "
                    f"To start on the branch, add --set {name}={then:.8g}."
                )

    def array(self, species: Species, name: str) -> Array | None:
        index, before = self._namesake(species)
        array = self.arrays.get(f"{name}_{index}")
        return None if array is None else array * _factor(before, species)

    def function(self, species: Species) -> tuple[Callable[[Array], Array], float]:
        """Return a species as a function of points, and its amount."""
        mesh, values = self.field(species)

        def at(points: Array) -> Array:
            there = interpolation(mesh, points)
            self._is_elsewhere(species, mesh, there(mesh.points) - mesh.in_section(points))
            return there(values)

        return at, curved.integral(mesh, values)

    def values(self, species: Species, mesh: Mesh, tolerance: float) -> Array:
        """Return a species at the nodes of a mesh. On another mesh of the same shape, it keeps its amount."""
        old, values = self.field(species)
        if np.array_equal(old.points, mesh.points):
            return values
        # Where two nodes coincide a field may jump, and each takes the value of its own side.
        there = interpolation(old, curved.parted_points(mesh))
        back = interpolation(mesh, curved.parted_points(old))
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

    def field(self, species: Species) -> tuple[Mesh, Array]:
        """Return a species' part of the mesh, and its values there."""
        index, before = self._namesake(species)
        mesh = self.tagged_mesh.of_species(before)[0]
        if self._length_factor != 1:
            mesh = replace(mesh, points=mesh.points * self._length_factor)
        return mesh, np.resize(self._nodal[1][index], len(mesh.points)) * _factor(before, species)

    def _is_elsewhere(self, species: Species, old: Mesh, gaps: Array) -> bool:
        if is_far := np.linalg.norm(gaps, axis=1).max() > SAME_SHAPE * np.ptp(old.points, axis=0).max():
            log.warning(
                f"start.run: {species.name} had another region or shape. It takes the nearest of its values, "
                "and does not keep its amount."
            )
        return bool(is_far)


def _length_factor(before: Case, now: Case) -> float:
    if not (before.model.units.in_use and now.model.units.in_use):
        return 1.0
    old, new = (read_unit(case.model.tables["units"]["length"]) for case in (before, now))
    return float((old / new).scale)


def _factor(before: Species, now: Species) -> float:
    if not (before.unit and now.unit):
        return 1.0
    ratio = read_unit(before.unit) / read_unit(now.unit)
    if ratio.powers.keys() - {AMOUNT}:
        raise InputError(
            f"start.run: {now.name} was in {before.unit}, which cannot be turned into {now.unit}."
        )
    return float(ratio.scale)
