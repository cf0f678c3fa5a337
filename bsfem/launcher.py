"""What mpirun or a scheduler has told this process, read without starting MPI."""

import os
import sysconfig

_ANNOUNCEMENTS = (
    ("PMI_RANK", "PMI_SIZE"),
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("PMI_ID", "MPI_LOCALNRANKS"),  # Hydra with -pmi-port counts only this node's ranks
)
_PREFIXES = ("PMI", "OMPI_", "MV2_", "HYDRA_", "SLURM_")
_SPECIAL_STEPS = 0xFFFFFFF0  # Slurm numbers its batch and interactive steps from here


def launched() -> tuple[int, int]:
    """Return this process's rank and the number of ranks, as the launcher announced them."""
    for names in _ANNOUNCEMENTS:
        rank, size = map(_number, names)
        if rank is not None and size:
            return rank, size
    return _slurm_task() or (0, 1)


def mismatch() -> str:
    """Return the error message for processes that the launcher started but MPI did not connect."""
    count = launched()[1]
    if launched() == _slurm_task() and not any(_number(rank) is not None for rank, _ in _ANNOUNCEMENTS):
        return (
            f"srun started {count} separate serial runs, because it gave MPI no way to join them. Use "
            "srun --mpi=pmi2 (or pmix), or the mpirun that lies beside bsfem. For tasks that are meant to be "
            "separate, each with its own folder, set SLURM_STEP_NUM_TASKS=1 in each."
        )
    return (
        f"this mpirun belongs to another MPI: it started {count} separate serial runs. "
        "Use the mpirun that lies beside bsfem; `bsfem doctor` names it."
    )


def search_path() -> str:
    """Return pATH, with this Python's own programs at its end if they are not on it."""
    folders = os.environ.get("PATH", os.defpath).split(os.pathsep)
    return os.pathsep.join(dict.fromkeys([*folders, sysconfig.get_path("scripts")]))


def child_environment() -> dict[str, str]:
    """Return the environment without the launcher's variables, so that a child is not taken for a rank."""
    return {name: value for name, value in os.environ.items() if not name.startswith(_PREFIXES)}


def _slurm_task() -> tuple[int, int] | None:
    """Return (rank, size) under srun. A batch script or an `srun --pty` shell runs alone, and gives None."""
    rank, step, size = map(_number, ("SLURM_PROCID", "SLURM_STEP_ID", "SLURM_STEP_NUM_TASKS"))
    if not size and (rank or (step is not None and step < _SPECIAL_STEPS)):
        size = _number("SLURM_NTASKS")
    if rank is None or not size or "SLURM_PTY_PORT" in os.environ:
        return None
    return (rank, size) if rank < size else None


def _number(name: str) -> int | None:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else None
