"""Writing a run folder, so that it opens and resumes after a kill at any moment. For rank 0 alone."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from bsfem.case.case import Case
from bsfem.case.loading import from_stored
from bsfem.errors import InputError, log
from bsfem.files import check_version, json_text, write_text
from bsfem.model.expressions.names import NAME
from bsfem.model.species import BULK, SURFACE
from bsfem.parallel import OnRoot
from bsfem.storage.checkpoint import Checkpoint, Damaged, read_case, read_checkpoint
from bsfem.storage.ownership import OutputFolder, Product
from bsfem.storage.products import PLOT
from bsfem.storage.series import Rows, Series, frame_file, frames_of
from bsfem.storage.shared_file import write_segments

VERSION = 2
SUMMARY = "summary.json"
CASE = "resolved.toml"
CHECKPOINTS = ("checkpoint.npz", "checkpoint-previous.npz")
PLOTS = "plots"


def read_summary(path: Path) -> dict[str, Any] | None:
    """Return the folder's summary, or None if bsfem did not write one."""
    try:
        summary = json.loads((path / SUMMARY).read_bytes())
        version = summary["bsfem_format"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    check_version(version, VERSION, path)
    return dict(summary)


def regions_of(summary: Mapping[str, Any]) -> list[str]:
    """Return a run's regions. Only plain names count, since they go into the names of files.

    Format 1 does not list its two.
    """
    return [name for name in summary.get("regions", (BULK, SURFACE)) if re.fullmatch(NAME, str(name))]


def latest_checkpoint(folder: Path) -> tuple[Checkpoint | None, list[str]]:
    """Return the newest checkpoint that can be read, or None; and the faults of any newer one."""
    faults: list[str] = []
    for path in (folder / name for name in CHECKPOINTS if (folder / name).exists()):
        try:
            return read_checkpoint(path), faults
        except Damaged as fault:
            faults.append(str(fault))
    if faults:
        raise InputError(f"{'; '.join(faults)}. Restore one from a backup, or run the case in {CASE} again.")
    return None, faults


def stored_case(folder: Path) -> Case | None:
    """Return the case of the run in a folder, from the first of its files that can still tell; else None."""
    summary = read_summary(folder)
    with suppress(InputError):
        if summary and "case" in summary:
            return from_stored(str(summary["case"]))
    for name in CHECKPOINTS:
        with suppress(InputError):
            return from_stored(read_case(folder / name))
    with suppress(InputError, OSError):
        if summary:  # The user may have edited this one.
            return from_stored((folder / CASE).read_bytes())
    return None


class RunFolder:
    """A locked run folder."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.output = OutputFolder(path, Product("run", _recognised_files))
        self.held_a_run = bool(self.output.files)
        self._series: Series | None = None
        self._keep_previous = False

    @classmethod
    def create(cls, path: Path, overwrite: bool, case: Case) -> Self:
        """Lock a folder for a new run of a case. Nothing in it is touched yet."""
        folder = cls(path)
        try:
            if folder.held_a_run and not overwrite:
                raise InputError(
                    f"{path} already holds a run. Go on with `bsfem resume {path}`, "
                    "replace it with --overwrite, or choose another --out."
                )
            folder.reserve(case)
        except InputError:
            folder.release()
            raise
        return folder

    @classmethod
    def reopen(cls, path: Path) -> Self:
        """Lock a folder that holds a run."""
        if read_summary(path) is None and stored_case(path) is None:
            raise InputError(f"{path} holds no run to resume. Start one with `bsfem run`.")
        return cls(path)

    def reserve(self, case: Case) -> None:
        """Refuse the folder if a run of this case would replace a file that no run wrote."""
        names = [*_files_of(case), *_frames_in(self.path, case.geometry.regions)]
        if self.held_a_run:
            self.output.reclaim(names)
            self.output.keep_copies(name for name in self.output.files if _is_foreign_table(self.path / name))
        self.output.reserve(names)

    def release(self) -> None:
        """Lift the lock."""
        self.output.close()

    def begin(self, case: str, status: str = "starting") -> None:
        """Keep the case of a run that has no mesh yet."""
        self.write_summary({"status": status, "case": case})

    def abandon(self) -> None:
        """Undo a run that failed in its set-up, but leave an earlier one alone."""
        if not self.held_a_run:
            self.output.clear()

    def clear(self) -> None:
        """Delete the run and its pictures. What lets it be resumed or replaced goes last."""
        if (self.path / PLOTS).is_dir():
            with OutputFolder(self.path / PLOTS, PLOT) as plots:
                plots.clear()
            with suppress(OSError):
                (self.path / PLOTS).rmdir()
        self.output.clear(last=[*CHECKPOINTS[::-1], CASE, SUMMARY])
        self._keep_previous = False

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        """Write summary.json, with the folder's version."""
        write_text(self.output.claim(SUMMARY), json_text({"bsfem_format": VERSION, **summary}) + "\n")

    def prepare_checkpoint(self) -> Path:
        """Put the frames on the disk, and return the path for a checkpoint that counts them."""
        if self._series:
            self._series.flush()
        self.output.claim(CHECKPOINTS[1])
        return self.output.claim(CHECKPOINTS[0])

    def retire_checkpoint(self) -> None:
        """Make the last checkpoint the spare, if it was sound."""
        if self._keep_previous:
            (self.path / CHECKPOINTS[0]).replace(self.path / CHECKPOINTS[1])
        self._keep_previous = True

    def latest(self) -> Checkpoint | None:
        """Return the newest checkpoint that can be read, or None if the run never wrote one."""
        checkpoint, faults = latest_checkpoint(self.path)
        if faults:
            log.warning(f"{faults[0]}; using the previous one, {CHECKPOINTS[1]}.")
        self._keep_previous = not faults and (self.path / CHECKPOINTS[0]).exists()
        return checkpoint

    def starting_case(self) -> str:
        """Return the case of a run that was killed before it had a mesh."""
        summary = read_summary(self.path) or {}
        if "case" not in summary:
            raise InputError(f"{self.path} holds no checkpoint. Run the case in its {CASE} again.")
        return str(summary["case"])

    def open_series(self, case: str, regions: Sequence[str], times: Sequence[float], sample: Rows) -> Series:
        """Mark the run as running, and take up its series after the frames at `times`."""
        self.write_summary({"status": "running", "regions": {name: {} for name in regions}})
        write_text(self.output.claim(CASE), case)
        self.output.remove_partial_files()
        self._series = Series(self.output, regions, times, sample)
        return self._series


def save_checkpoint(folder: OnRoot[RunFolder], segments: Sequence[bytes]) -> None:
    """Write a checkpoint. The one before becomes the spare once this is whole on the disk. Collective."""
    path = folder.do(RunFolder.prepare_checkpoint)
    retire = folder.value.retire_checkpoint if folder.value else None
    write_segments(folder.comm, path, segments, to_disk=True, before_replacing=retire)


def _files_of(case: Case) -> list[str]:
    """What a run of a case writes, but for its frames."""
    is_ball = case.geometry.shape == "ball"
    tables = {
        "series": True,
        "steps": True,
        "spectrum": is_ball,
        "amplitudes": is_ball,
        "mode": case.output.mode is not None,
        "probes": bool(case.output.probes),
        "units": case.model.units.in_use,
    }
    return [
        SUMMARY,
        CASE,
        *CHECKPOINTS,
        *(f"{region}.pvd" for region in case.geometry.regions),
        *(f"{table}.csv" for table, is_written in tables.items() if is_written),
    ]


def _is_foreign_table(file: Path) -> bool:
    """Without a manifest, only its first column tells that a table has been replaced."""
    with suppress(OSError), file.open("rb") as stream:
        return file.suffix == ".csv" and stream.read(2) not in (b"t,", b"ta")  # `t`, or `table` in units.csv
    return False


def _frames_in(folder: Path, regions: Sequence[str]) -> list[str]:
    """The files that are named as these regions' frames."""
    return [frame_file(region, index) for region in regions for index, _ in frames_of(folder, region)]


def _recognised_files(folder: Path) -> Iterator[str]:
    """The files of the run in a folder, as its own case and its lists of frames imply them."""
    summary = read_summary(folder)
    case = stored_case(folder)
    if case:
        unwritten = {"steps.csv"} if summary and summary["bsfem_format"] == 1 else set()
        yield from set(_files_of(case)) - unwritten
    elif summary:  # Its case is damaged, or is one that this release refuses.
        yield from (
            SUMMARY,
            CASE,
            *CHECKPOINTS,
            "series.csv",
            *(f"{name}.pvd" for name in regions_of(summary)),
        )
        yield from (f"{table}.csv" for table in _tables_in(summary))
    else:
        return
    for region in case.geometry.regions if case else regions_of(summary or {}):
        yield from _recognised_frames(folder, region)


def _tables_in(summary: Mapping[str, Any]) -> list[str]:
    """The further tables that a run's summary shows it to have written."""
    evidence = {
        "steps": summary["bsfem_format"] > 1,
        "spectrum": "pattern" in summary,
        "amplitudes": "pattern" in summary,
        "probes": summary.get("probes"),
        "units": "units" in summary,
    }
    return [table for table, is_written in evidence.items() if is_written]


def _recognised_frames(folder: Path, region: str) -> Iterator[str]:
    """Those up to the last that the collection lists, and any that follow without a gap, as a kill leaves."""
    listed = ""
    with suppress(OSError):
        listed = (folder / f"{region}.pvd").read_text(errors="replace")
    count = 1 + max(map(int, re.findall(r'_(\d+)\.vtu"', listed)), default=-1)
    for index in sorted({index for index, _ in frames_of(folder, region)}):
        if index <= count:
            count = max(count, index + 1)
            yield frame_file(region, index)
