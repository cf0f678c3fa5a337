"""Reading a run folder, finished or not, as arrays and as pyvista meshes. Needs neither DOLFINx nor MPI."""

import os
import re
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bsfem.arrays import Array
from bsfem.case.case import Case
from bsfem.case.loading import from_stored, read_bytes
from bsfem.errors import InputError, located, log, required, unknown
from bsfem.files import as_path
from bsfem.mesh.locate import transferred
from bsfem.mesh.simplex import Mesh, unique_rows
from bsfem.model.species import BULK, SURFACE
from bsfem.storage.display import Summary
from bsfem.storage.folder import CASE, read_summary, regions_of
from bsfem.storage.journal import JOURNALS
from bsfem.storage.series import TABLES, frame_file
from bsfem.storage.tables import read_table
from bsfem.storage.vtk import cell_kind


class Run:
    """A run folder. A `frame` is an index into `times`; the default is the last."""

    def __init__(self, path: Path, summary: dict[str, Any]) -> None:
        self.path = path
        self.summary = summary

    def _repr_html_(self) -> str:
        """For notebooks."""
        return Summary(self.summary)._repr_html_()

    @cached_property
    def case(self) -> Case:
        """The case, with its defaults written in."""
        with located(self.path / CASE):
            return from_stored(read_bytes(self.path / CASE))

    @cached_property
    def times(self) -> Array:
        """The time of each frame."""
        return np.array(list(self._frames.values()))

    @cached_property
    def _frames(self) -> dict[int, float]:
        """The time of each frame, by its number."""
        collection = self.path / "surface.pvd"
        text = collection.read_text(errors="replace") if collection.exists() else ""
        return {
            int(number): float(t) for t, number in re.findall(r'timestep="([^"]+)".*_(\d+)\.vtu"/>', text)
        }

    def table(self, name: str = "series") -> dict[str, Array]:
        """Read "series", "steps" or "probes" by column; or on a ball "spectrum", "amplitudes" or "mode"."""
        present = [table for table in (*TABLES, *JOURNALS) if (self.path / f"{table}.csv").exists()]
        if name not in present:
            raise unknown("table", name, present)
        columns, rows, damaged = read_table(path := self.path / f"{name}.csv")
        advice = f"`bsfem resume {self.path}` {'makes it again' if name in TABLES else 'mends what it can'}."
        if not columns:
            raise InputError(f"{path} is damaged. {advice}")
        is_short = name in TABLES and len(rows) < len(self.times) and self.summary.get("status") != "running"
        if damaged or is_short:
            log.warning(f"{path} is damaged, and lacks some of its rows. {advice}")
        values = np.array([[t, *row] for t, row in rows.items()]).reshape(-1, 1 + len(columns))
        return dict(zip(["t", *columns], values.T, strict=True))

    def amplitudes(self, species: str, l: int) -> Array:
        """Return the paper's A_-l, ..., A_l (columns) at each time; "mode" gives the adjoint projection."""
        table = self.table("amplitudes" if species in self.case.model.names else "mode")
        if f"{species}.A{l}_0.re" not in table:
            raise InputError(f"{self.path} holds no amplitudes of degree {l} for '{species}'.")
        upper = np.transpose(
            [table[f"{species}.A{l}_{m}.re"] + 1j * table[f"{species}.A{l}_{m}.im"] for m in range(l + 1)]
        )
        return np.hstack([((-1) ** np.arange(l + 1) * upper.conj())[:, :0:-1], upper])

    @property
    def regions(self) -> list[str]:
        """The names of the regions that have frames."""
        return regions_of(self.summary)

    def bulk(self, frame: int = -1) -> Any:
        """Return a frame of the region `bulk`, as `region` does."""
        return self.region(BULK, frame)

    def surface(self, frame: int = -1) -> Any:
        """Return a frame of the region `surface`, as `region` does."""
        return self.region(SURFACE, frame)

    def values(self, species: str, frame: int = -1) -> Array:
        """Return a species at its `points`. A frame from before the mesh was refined is interpolated."""
        return transferred(*self.field(species, frame), self.points(species))

    def points(self, species: str) -> Array:
        """Return the nodes of the last frame."""
        return self.field(species, -1)[0].points

    def field(self, species: str, frame: int) -> tuple[Mesh, Array]:
        """Return the mesh of all the regions of a species, and its values there."""
        homes = {s.name: s.regions for s in self.case.model.species}
        if species not in homes:
            raise unknown("species", species, homes)
        grids = [self.region(name, frame) for name in homes[species]]
        meshes = [as_mesh(grid, self.case) for grid in grids]
        values = np.concatenate([grid.point_data[species] for grid in grids])
        if len(meshes) == 1:
            return meshes[0], values
        points = np.vstack([mesh.points for mesh in meshes])
        starts = np.cumsum([0] + [len(mesh.points) for mesh in meshes])
        cells = np.vstack([mesh.cells + start for mesh, start in zip(meshes, starts, strict=False)])
        # Regions share the nodes where they meet, unless the species jumps there.
        first, inverse, _ = unique_rows(np.column_stack([points, values]))
        mesh, kept = replace(meshes[0], points=points, cells=first[inverse][cells]).compact()
        return mesh, values[kept]

    def region(self, name: str, frame: int = -1) -> Any:
        """Return a pyvista mesh, with the species that live on all of it as point data."""
        if name not in self.regions:
            raise unknown("region", name, self.regions)
        if not -len(self.times) <= frame < len(self.times):
            raise InputError(f"{self.path} has {len(self.times)} frames, so there is no frame {frame}.")
        path = self.path / frame_file(name, list(self._frames)[frame])
        grid = required("pyvista").read(path) if path.exists() else None
        if grid is None or not grid.n_cells:
            raise InputError(f"the frame {path} is missing or damaged.")
        return grid


def as_mesh(grid: Any, case: Case) -> Mesh:
    """Return the mesh of a frame."""
    cells = np.array(grid.cell_connectivity).reshape(grid.n_cells, -1)
    return Mesh(np.array(grid.points), cells, *cell_kind(int(grid.celltypes[0])), case.geometry.axisymmetric)


def open_run(folder: str | os.PathLike[str]) -> Run:
    """Open a run folder for reading."""
    if (summary := read_summary(as_path(folder, "folder"))) is None:
        raise InputError(f"{folder} holds no run: it has no summary.json written by bsfem.")
    return Run(Path(folder), summary)
