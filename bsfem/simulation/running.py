"""Running a case into a folder, and going on from a checkpoint."""

import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from bsfem.case.case import Case
from bsfem.case.loading import CaseLike, from_stored
from bsfem.core.protocols import Field
from bsfem.errors import BsfemError, InputError, Interrupted, collected_warnings, located, log
from bsfem.files import as_path
from bsfem.parallel import Alone, Comm, OnRoot
from bsfem.simulation.job import Job, Observer
from bsfem.simulation.methods import communicator, method_of
from bsfem.simulation.recorder import Recorder
from bsfem.simulation.result import RunResult
from bsfem.simulation.saving import with_pieces_joined
from bsfem.simulation.setup import Setup, resolved, runnable
from bsfem.simulation.simulation import Simulation
from bsfem.simulation.solution import Solution, Start, with_start
from bsfem.storage.checkpoint import Checkpoint
from bsfem.storage.folder import RunFolder, save_checkpoint, stored_case


def run(
    case: CaseLike,
    out: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    initial: Field | None = None,
    start: Start = None,
    observers: Sequence[Observer] = (),
    progress: bool = True,
    comm: Comm | None = None,
) -> RunResult:
    """Simulate a case to its end time, and return its summary on every rank. Collective.

    With `out`, the run is written to that folder. `overwrite` replaces an earlier run there, once the
    new one has been set up. `initial` and `start` are as for `Simulation`.
    """
    with collected_warnings() as early_warnings:
        asked, stored = with_start(runnable(case), start)
    comm = communicator(asked, comm)
    with Job(comm, observers, progress) as job:
        job.warnings += early_warnings
        folder = job.hold(
            lambda: None if out is None else RunFolder.create(as_path(out, "out"), overwrite, asked)
        )
        # An empty folder is made resumable at once; an earlier run is kept until this one is sound.
        replacing = folder.do(lambda held: held.held_a_run, share=True)
        early = not replacing and initial is None and not isinstance(start, Solution)
        try:
            if early:
                folder.do(lambda held: held.begin(asked.to_toml()))
            with job.setting_up(folder, asked.to_toml()) if early else nullcontext():
                setup = resolved(asked, comm, stored)
                if early:
                    _save_mesh(folder, setup)
                simulation = Simulation(setup, initial=initial, comm=comm)
                del setup  # Rank 0 need not hold the whole mesh during the run.
        except BsfemError as error:
            if not (early and isinstance(error, Interrupted)):
                folder.do(RunFolder.abandon)
            raise
        if replacing:
            folder.do(RunFolder.clear)
        return job.carry_out(Recorder(simulation, folder, None))


def resume(
    folder: str | os.PathLike[str],
    changes: Mapping[str, Any] | None = None,
    *,
    observers: Sequence[Observer] = (),
    progress: bool = True,
    comm: Comm | None = None,
) -> RunResult:
    """Go on with a run from its last checkpoint, on any number of ranks. Collective.

    `changes` are those of `Case.set`, such as {"time.end": 400}. They cannot alter the mesh or the species.
    """
    comm = communicator(_first_look(as_path(folder, "folder")), comm)
    with Job(comm, observers, progress) as job:
        held = job.hold(lambda: RunFolder.reopen(Path(folder)))
        checkpoint = held.do(RunFolder.latest)
        text = (
            comm.bcast(checkpoint and checkpoint.case) or held.do(RunFolder.starting_case, share=True) or ""
        )
        with located(folder):
            case = runnable(_changed(from_stored(text), changes or {}))
        held.do(lambda root: root.reserve(case))
        # A run that was killed in its set-up has no state yet, and may have no mesh.
        saved = checkpoint if checkpoint and checkpoint.progress else None
        if saved and "ledger" in saved.progress and any(key.startswith("geometry.") for key in changes or {}):
            saved.progress["ledger"]["exhausted"] = False  # The budget may be larger now.
        if saved and changes and case.model != from_stored(text).model:
            saved.progress["origin"] = None  # Its past cannot be computed again with the new values.
        if saved and changes:
            checkpoint = saved = with_pieces_joined(saved, case.model)
        if comm.bcast(checkpoint is not None):
            setup = Setup(case, checkpoint.tagged_mesh if checkpoint else None, saved)
        else:
            with job.setting_up(held, case.to_toml()):
                setup = resolved(case, comm)
        simulation = Simulation(setup, comm=comm)
        if (case.time.end or 0) < (t := simulation.state.t) * (1 - 1e-12):
            raise InputError(f"time.end = {case.time.end:g} lies before the checkpoint, at t = {t:g}.")
        recorder = Recorder(simulation, held, saved)
        del setup, checkpoint, saved  # Rank 0 need not hold the whole mesh during the run.
        return job.carry_out(recorder)


def _save_mesh(folder: OnRoot[RunFolder], setup: Setup) -> None:
    """Save the new mesh in a checkpoint without a state, so that a kill does not cost the meshing."""
    if folder and folder.comm.bcast(setup.tagged_mesh is not None):
        segments = folder.do(lambda _: Checkpoint(setup.case.to_toml(), setup.tagged_mesh).segments(Alone()))
        save_checkpoint(folder, [b"".join(segments or ())])


def _first_look(folder: Path) -> Case | None:
    """The case tells what must be started. Whatever is wrong with the folder is found later, on all ranks."""
    with suppress(BsfemError):
        return stored_case(folder)
    return None


def _changed(before: Case, changes: Mapping[str, Any]) -> Case:
    case = before.set(changes)
    fixed = [
        key
        for key in changes
        if key.endswith((".initial", ".noise", ".guess", ".unit"))
        or key.startswith(("time.seed", "totals.", "start.", "units."))
    ]
    homes = [[(s.name, s.regions, s.mixed) for s in each.model.species] for each in (case, before)]
    if (
        case.geometry != before.geometry
        or homes[0] != homes[1]
        or type(method_of(case)) is not type(method_of(before))
    ):
        raise InputError("a resumed run keeps its mesh and its species. Start a new run to change them.")
    if case.output.mode != before.output.mode or fixed:
        raise InputError(
            f"{(fixed or ['output.mode'])[0]} is settled when a run starts. Start a new run to change it."
        )
    earlier = dict(before.output.probes)
    for name, point in case.output.probes:
        if earlier.get(name, point) != point:
            log.warning(
                f"the probe {name} has moved, so its earlier rows in probes.csv are of another point."
            )
    return case
