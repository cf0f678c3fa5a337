"""The time series of a run folder: frames, the collections that list them, and the tables. For rank 0."""

import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from bsfem.errors import log
from bsfem.files import append, flush_to_disk, write_text, writing
from bsfem.mesh.fields import Fields
from bsfem.mesh.locate import transferred
from bsfem.mesh.tagged_mesh import TaggedMesh
from bsfem.storage import vtk
from bsfem.storage.ownership import OutputFolder
from bsfem.storage.tables import Row, header_line, read_table, row_line

TABLES = ("series", "spectrum", "amplitudes", "mode")

type Rows = Mapping[str, Row]  # by table


def frame_file(region: str, index: int) -> str:
    """Return the path of a region's frame within a run folder."""
    return f"fields/{region}_{index:06d}.vtu"


def frames_of(folder: Path, region: str) -> Iterator[tuple[int, Path]]:
    """Yield a region's frames with their numbers, also those that a kill left half written."""
    for file in (folder / "fields").glob("*"):
        if found := re.fullmatch(rf"{re.escape(region)}_(\d{{6,}})\.vtu(?:\.partial)?", file.name):
            yield int(found[1]), file


class Series:
    """Goes on after the frames that a checkpoint counts. Later ones, which a kill left behind, go.

    A crash of the machine can tear what was written before the checkpoint too. Then `torn` lists the frames
    whose rows must be computed again and passed to `begin`. A frame that is itself damaged is left out.
    """

    def __init__(
        self, output: OutputFolder, regions: Sequence[str], times: Sequence[float], sample: Rows
    ) -> None:
        """`sample` gives the tables and their columns."""
        self.path = output.path
        self._output = output
        self._sample = sample
        self._count = len(times)
        # Readers take their times from the surface's list, so it shrinks first and grows last.
        self._regions = sorted(regions, key=lambda name: name == "surface")
        self._unflushed: set[Path] = set()
        self._kept = {
            index: t
            for index, t in enumerate(times)
            if all(vtk.is_whole(self.path / frame_file(region, index)) for region in regions)
        }
        self._rows = {name: self._stored(name) for name in sample}
        self.torn = [i for i, t in self._kept.items() if any(t not in rows for rows in self._rows.values())]

    def read(self, index: int, tagged_mesh: TaggedMesh) -> Fields | None:
        """Return a frame on the regions of a mesh, or None if it turns out to be damaged."""
        try:
            frames = {name: vtk.read_frame(self.path / frame_file(name, index)) for name in self._regions}
        except (OSError, ValueError, KeyError, zlib.error):
            del self._kept[index]
            return None
        return {
            region: {
                name: transferred(mesh, values, tagged_mesh.region(region).points)
                for name, values in fields.items()
            }
            for region, (mesh, fields) in frames.items()
        }

    def begin(self, mended: Mapping[float, Rows]) -> None:
        """Write the collections and the tables anew, and delete the frames that they do not list."""
        if mended:
            log.warning(
                f"the tables were damaged at {len(mended)} times, and were made again from the frames."
            )
        if lost := self._count - len(self._kept):
            log.warning(f"{lost} of the run's frames are missing or damaged, and are left out of its series.")
        for region in reversed(self._regions):
            entries = "".join(vtk.pvd_entry(t, frame_file(region, i)) for i, t in self._kept.items())
            write_text(self._output.claim(f"{region}.pvd"), vtk.PVD_HEAD + entries + vtk.PVD_TAIL)
        for name, stored in self._rows.items():
            rows = {t: list(tables[name].values()) for t, tables in mended.items()} | stored
            lines = "".join(row_line(t, rows[t]) for t in self._kept.values())
            write_text(self._output.claim(f"{name}.csv"), header_line(self._sample[name]) + lines)
        self._rows = {}
        with writing(self.path):
            for region in self._regions:
                for index, file in frames_of(self.path, region):
                    if index >= self._count:
                        file.unlink()

    def next_frame(self, region: str) -> Path:
        """Return the path at which a region's next frame may be written."""
        file = self._output.claim(frame_file(region, self._count))
        self._unflushed.add(file)
        return file

    def add(self, t: float, rows: Rows) -> None:
        """List the frames that have just been written, and add their rows to the tables."""
        for region in self._regions:
            entry = vtk.pvd_entry(t, frame_file(region, self._count))
            append(self.path / f"{region}.pvd", entry, vtk.PVD_TAIL)
        for name, row in rows.items():
            append(self.path / f"{name}.csv", row_line(t, row.values()))
        self._count += 1

    def flush(self) -> None:
        """Put the frames on the disk before a checkpoint counts them. All else can be made from them."""
        while self._unflushed:
            flush_to_disk(self._unflushed.pop())

    def _stored(self, table: str) -> dict[float, list[float]]:
        with writing(self.path):
            columns, rows, _ = read_table(self.path / f"{table}.csv")
        return rows if columns == list(self._sample[table]) else {}
