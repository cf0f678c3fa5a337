"""Running Gmsh, MMG or one of VTK's readers in a process of its own.

Gmsh has one global state, which the calling program may be using; it resets the signal handlers; and it
can crash on a bad surface. In a child, none of that reaches the caller.
"""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from bsfem import signals
from bsfem.errors import BsfemError, ComputationError, Interrupted, log
from bsfem.files import writing
from bsfem.launcher import child_environment

FIRST_REPORT = 3.0  # seconds before the first line of progress
_START = (
    "import sys; sys.path[:] = sys.argv[2:]; from bsfem.mesh.child_process import serve; serve(sys.argv[1])"
)


def in_child[T](function: Callable[..., T], *arguments: Any, doing: str = "meshing") -> T:
    """Call a module-level function in a child process, and return its result or raise its BsfemError.

    A request to stop ends it at once. If it takes long, the log says now and then what it is `doing`.
    """
    with writing(Path(tempfile.gettempdir())), tempfile.TemporaryDirectory(prefix="bsfem-") as name:
        request, reply, output = (Path(name, part) for part in ("request", "reply", "output"))
        request.write_bytes(pickle.dumps((function, arguments)))
        with output.open("wb") as stream:
            status = _wait([sys.executable, "-c", _START, name, *map(str, sys.path)], stream, doing)
        if status != 0:
            last = output.read_text(errors="replace").strip().rpartition("\n")[2][-300:]
            ending = f"was ended by {signal.strsignal(-status)!r}" if status < 0 else "failed"
            raise ComputationError(
                f"the mesher {ending}{f' ({last})' if last else ''}. It may have run out of memory: try a "
                "larger geometry.size."
            )
        result, failure = pickle.loads(reply.read_bytes())
    if failure is not None:
        raise failure
    return result


def _wait(command: list[str], output: Any, doing: str) -> int:
    began = time.monotonic()
    due = FIRST_REPORT
    options = {"stdin": subprocess.PIPE, "stdout": output, "stderr": output, "env": child_environment()}
    with subprocess.Popen(command, **options) as process:
        try:
            while process.returncode is None and not signals.stop_requested():
                with suppress(subprocess.TimeoutExpired):
                    process.wait(0.02)
                if (spent := time.monotonic() - began) > due:
                    log.info(f"{doing}: {spent:.0f} s so far")
                    due += min(2 * due, 60)
        finally:
            process.kill()
    if process.returncode and signals.stop_requested():
        raise Interrupted("stopped by a signal while the mesh was being made.")
    return process.returncode


def serve(folder: str) -> None:
    """Carry out the request in a folder, as the child. It ignores signals, and ends with its parent."""
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK, signals.STOPPING)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    function, arguments = pickle.loads(Path(folder, "request").read_bytes())
    try:
        reply: tuple[Any, BsfemError | None] = function(*arguments), None
    except BsfemError as error:
        reply = None, error
    Path(folder, "reply").write_bytes(pickle.dumps(reply))
    os._exit(0)


def _end_with_parent() -> None:
    """Exit when standard input closes. It is polled: on Windows, a blocking read hangs NumPy's import."""
    os.set_blocking(0, False)
    while True:
        try:
            os.read(0, 1)
        except BlockingIOError:
            time.sleep(0.05)
        else:
            os._exit(1)
