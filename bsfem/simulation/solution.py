"""A solution that a result holds in memory, to look at or to start the next computation from."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.discretisation import Discretisation
from bsfem.errors import InputError, excerpt, log, unknown
from bsfem.files import atomic, make_folder
from bsfem.mesh.locate import interpolation
from bsfem.simulation.restart import SAME_SHAPE, Restart
from bsfem.storage.checkpoint import Checkpoint

type Start = Solution | str | os.PathLike[str] | None


@dataclass(frozen=True, eq=False)
class Solution:
    """The species' fields at one time. It holds plain arrays, on rank 0, and can be pickled.

    Pass it as `start` to `run`, `Simulation`, `rates` or `branches`.
    """

    checkpoint: Checkpoint | None
    t: float = 0.0

    @classmethod
    def of(
        cls, discretisation: Discretisation, y: Array, varied: Sequence[str] = (), t: float = 0.0
    ) -> "Solution":
        """Gather a state. `varied` names the parameter of the branch that it is a point of. Collective."""
        tagged_mesh, arrays = discretisation.steady_record(y)
        if discretisation.comm.rank:
            return cls(None, t)
        case = discretisation.case
        if case.start:
            case = Case.from_tables({**case.tables, "start": None})
        return cls(Checkpoint(case.to_toml(), tagged_mesh, {"steady": list(varied)}, dict(arrays)), t)

    @property
    def case(self) -> Case:
        """The case that it belongs to. For rank 0, as are all the calls below."""
        return self._restart.case

    def fields(self) -> dict[str, tuple[Array, Array]]:
        """Return the points and the values of each species."""
        pairs = {species.name: self._restart.field(species) for species in self.case.model.species}
        return {name: (mesh.points, values) for name, (mesh, values) in pairs.items()}

    def __call__(self, name: str, points: Array) -> Array:
        """Return a species' values at some points (rows), or at the nearest points of its regions."""
        model = self.case.model
        if name not in model.names:
            raise unknown("species", name, model.names)
        mesh, values = self._restart.field(model.species[model.names.index(name)])
        is_flat = self._restart.tagged_mesh.mesh.dimension == 2 and not mesh.revolved
        points = _checked_points(points, is_flat)
        there = interpolation(mesh, points)
        gaps = np.linalg.norm(there(mesh.points) - mesh.in_section(points), axis=1)
        if far := np.count_nonzero(gaps > SAME_SHAPE * np.ptp(mesh.points, axis=0).max()):
            log.warning(f"{far} of the points are far from where {name} lives, and take its nearest values.")
        return there(values)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a state file, which `--from` reads. An existing file is not replaced."""
        path = Path(path)
        if path.exists():
            raise InputError(f"{path} exists already. Choose another name.")
        if self.checkpoint:
            with atomic(make_folder(path.parent) / path.name) as stream:
                self.checkpoint.write(stream)

    @cached_property
    def _restart(self) -> Restart:
        if self.checkpoint is None:
            raise InputError("only rank 0 holds a solution's fields.")
        return Restart(self.checkpoint)


def _checked_points(given: Any, is_flat: bool) -> Array:
    try:
        points = np.atleast_2d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        points = np.empty(0)
    widths = (2, 3) if is_flat else (3,)
    if points.ndim != 2 or points.shape[1] not in widths or not (points.size and np.isfinite(points).all()):
        coordinates = "x and y" if is_flat else "x, y and z"
        raise InputError(
            f"points: expected a row of finite {coordinates} for each, but found {excerpt(given)}."
        )
    if is_flat and points[:, 2:].any():
        raise InputError("points: z must be 0 in a flat cell. Give a row for each point.")
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def with_start(case: Case, start: Start) -> tuple[Case, Checkpoint | None]:
    """Write a path into the case as its `start.run`; or drop that key, and return the solution in memory."""
    if start is None:
        return case, None
    if isinstance(start, Solution):
        return Case.from_tables({**case.tables, "start": None}), start.checkpoint
    if not isinstance(start, str | os.PathLike):
        raise InputError(f"start: expected a result's `state`, or a path, but found {excerpt(start)}.")
    return case.set({"start.run": start}), None
