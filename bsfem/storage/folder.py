"""Writing a run folder, so that it opens and resumes after a kill at any moment. For rank 0 alone."""

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, Self

from bsfem.errors import InputError, log
from bsfem.files import PARTIAL, atomic, json_text, lock, make_folder, write_text, writing
from bsfem.geometry.simplex import Mesh
from bsfem.model.names import NAME
from bsfem.model.species import BULK, SURFACE
from bsfem.storage.checkpoint import Checkpoint, Damaged, check_version, read_checkpoint
from bsfem.storage.journal import JOURNALS
from bsfem.storage.series import TABLES, Rows, Series, frames_of

VERSION = 2
SUMMARY, CASE, LOCK = "summary.json", "resolved.toml", ".lock"
CHECKPOINTS = ("checkpoint.npz", "checkpoint-previous.npz")
PICTURES = ("surface.png", "bulk.png", "map.png", "history.png", "kymograph.png", "animation.gif")


def read_summary(path: Path) -> dict[str, Any] | None:
    """The folder's summary, or None if bsfem did not write one."""
    try:
        summary = json.loads((path / SUMMARY).read_bytes())
        version = summary["bsfem_format"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    check_version(version, VERSION, path)
    return dict(summary)


def regions_of(summary: Mapping[str, Any]) -> list[str]:
    """Format 1 does not list its two. Only plain names count, since they go into the names of files."""
    return [name for name in summary.get("regions", (BULK, SURFACE)) if re.fullmatch(NAME, str(name))]


def membrane_picture(region: str) -> str:
    return "surface.png" if region == SURFACE else f"membrane-{region}.png"


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path, self.held_a_run = path, False
        self._regions = [BULK, SURFACE]  # of the run that the folder holds
        self._lock: BinaryIO | None = None
        self._series: Series | None = None
        self._keep_previous = False

    @classmethod
    def create(cls, path: Path, overwrite: bool, regions: Sequence[str]) -> Self:
        """Lock a folder for a new run. Nothing in it is touched yet."""
        folder = cls(make_folder(path))._locked()
        try:
            folder.held_a_run = folder._is_ours()
            if folder.held_a_run and not overwrite:
                raise InputError(
                    f"{path} already holds a run. Go on with `bsfem resume {path}`, "
                    "replace it with --overwrite, or choose another --out."
                )
            ours = set(folder._files(folder._regions) if folder.held_a_run else ())
            if clashes := [
                file for file in folder._files(regions) if file.suffix != PARTIAL and file not in ours
            ]:
                raise InputError(
                    f"{clashes[0]} was not written by bsfem, and would be lost. Choose another --out."
                )
        except InputError:
            folder.release()
            raise
        return folder

    @classmethod
    def reopen(cls, path: Path) -> Self:
        if not (folder := cls(path))._is_ours():
            raise InputError(f"{path} holds no run to resume. Start one with `bsfem run`.")
        make_folder(path)
        return folder._locked()

    def release(self) -> None:
        if self._lock:
            self._lock.close()

    def begin(self, case: str, status: str = "starting") -> None:
        """Keep the case of a run that has no mesh yet."""
        self.write_summary({"status": status, "case": case})

    def abandon(self) -> None:
        """Undo a run that failed in its set-up, but leave an earlier one alone."""
        if not self.held_a_run:
            self.clear()
            with suppress(OSError):
                (self.path / LOCK).unlink()
                self.path.rmdir()

    def clear(self) -> None:
        """Delete what bsfem wrote, and nothing else. The summary, our mark on the folder, goes last."""
        with writing(self.path):
            for file in self._files(self._regions):
                file.unlink()
        for name in ("fields", "plots"):
            with suppress(OSError):
                (self.path / name).rmdir()
        self._keep_previous = False

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        write_text(self.path / SUMMARY, json_text({"bsfem_format": VERSION, **summary}) + "\n")

    def save(self, checkpoint: Checkpoint) -> None:
        """The checkpoint before stays as a spare. It is moved only when the new one is whole on the disk."""
        latest, previous = (self.path / name for name in CHECKPOINTS)
        if self._series:
            self._series.flush()
        with atomic(latest) as stream:
            checkpoint.write(stream)
            stream.flush()
            os.fsync(stream.fileno())
            if self._keep_previous:
                latest.replace(previous)
        self._keep_previous = True

    def latest(self) -> Checkpoint | None:
        """The newest checkpoint that can be read, or None if the run never wrote one."""
        faults = []
        for path in (self.path / name for name in CHECKPOINTS if (self.path / name).exists()):
            try:
                checkpoint = read_checkpoint(path)
            except Damaged as fault:
                faults.append(str(fault))
                continue
            if faults:
                log.warning(f"{faults[0]}; using the previous one, {path.name}.")
            self._keep_previous = path.name == CHECKPOINTS[0]
            return checkpoint
        if faults:
            raise InputError(
                f"{'; '.join(faults)}. Restore one from a backup, or run the case in {CASE} again."
            )
        return None

    def starting_case(self) -> str:
        """The case of a run that was killed before it had a mesh."""
        summary = read_summary(self.path) or {}
        if "case" not in summary:
            raise InputError(f"{self.path} holds no checkpoint. Run the case in its {CASE} again.")
        return str(summary["case"])

    def open_series(
        self, case: str, regions: Mapping[str, Mesh], times: Sequence[float], sample: Rows
    ) -> Series:
        """Mark the run as running, and take up its series after the frames at `times`."""
        self._regions = list(regions)
        self.write_summary({"status": "running", "regions": {name: {} for name in regions}})
        write_text(self.path / CASE, case)
        with writing(self.path):
            for file in self._files(self._regions):
                if file.suffix == PARTIAL:
                    file.unlink()
        self._series = Series(self.path, regions, times, sample)
        return self._series

    def _locked(self) -> Self:
        with writing(self.path):
            self._lock = lock(self.path / LOCK)
        if self._lock is None:
            raise InputError(f"another run is writing to {self.path}. Wait for it, or choose another --out.")
        return self

    def _is_ours(self) -> bool:
        """It also learns the run's regions."""
        if (summary := read_summary(self.path)) is not None:
            self._regions = list(dict.fromkeys([BULK, SURFACE, *regions_of(summary)]))
            return True
        with suppress(InputError):
            if (checkpoint := RunFolder(self.path).latest()) and checkpoint.anatomy:
                self._regions = checkpoint.anatomy.layout.regions
                return True
        return False

    def _files(self, regions: Sequence[str]) -> Iterator[Path]:
        """Those that a run with these regions would write, and that exist."""
        pictures = [*PICTURES, *(membrane_picture(region) for region in regions if region != SURFACE)]
        names = [f"plots/{name}" for name in pictures] + [f"{region}.pvd" for region in regions]
        names += [
            *(f"{name}.csv" for name in (*TABLES, *JOURNALS, "units")),
            *CHECKPOINTS[::-1],
            CASE,
            SUMMARY,
        ]
        frames = (file for region in regions for _, file in frames_of(self.path, region))
        named = (self.path / (name + ending) for name in names for ending in (PARTIAL, ""))
        return (file for file in [*frames, *named] if file.is_file())
