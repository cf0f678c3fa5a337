"""The command line: it parses, calls and prints. Nothing heavy is imported before the arguments are known."""

import gc
import logging
import os
import sys
from collections.abc import Sequence
from typing import TextIO

from bsfem.cli.arguments import COLLECTIVE, parser
from bsfem.errors import BsfemError, InputError, log
from bsfem.launcher import launched
from bsfem.parallel import abort, everyone, shared_by_all


def main() -> int:
    """Run the `bsfem` program, and return its exit status."""
    # The matrices that reach BLAS are too small for threads to pay, and ranks would fight over the cores.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # Imports make many objects and little garbage.
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    output = sys.stdout
    if "--json" in sys.argv and not {"-h", "--help"} & set(sys.argv):
        # Whatever the C libraries print goes to standard error, to keep the JSON alone on standard output.
        output = os.fdopen(os.dup(1), "w")
        os.dup2(2, 1)
    status = execute(sys.argv[1:], output)
    gc.freeze()  # Spares the interpreter a last search for garbage on its way out.
    return status


def execute(argv: Sequence[str], output: TextIO) -> int:
    """Carry out one command line, and return its exit status. Collective for the COLLECTIVE commands."""
    arguments = parser().parse_args(argv)
    prints = launched()[0] == 0
    if not prints and arguments.command not in COLLECTIVE:
        return 0
    from bsfem.cli import commands
    from bsfem.files import json_text

    handler = _Messages(logging.INFO)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    is_collective = arguments.command in COLLECTIVE and arguments.command != "doctor"
    comm = None
    try:
        if is_collective:
            comm = everyone()
            prints = comm.rank == 0
        handler.setLevel(logging.INFO if prints else logging.CRITICAL)
        try:
            reply = getattr(commands, arguments.command)(arguments)
        finally:
            if comm:  # MPI may have found ranks that no launcher announced.
                comm = everyone()
                prints = comm.rank == 0
        text = json_text(reply.data) if arguments.json else reply.text
        status = reply.status
    except (BsfemError, KeyboardInterrupt, MemoryError) as error:
        message = _message(error)
        status = 2 if isinstance(error, InputError) else 1
        if comm and not shared_by_all(comm):
            _say(f"bsfem: error: on rank {comm.rank}: {message}", sys.stderr)
            abort(comm, status)
        text = json_text({"error": message}) if arguments.json else ""
        if prints:
            _say(f"bsfem: error: {message}", sys.stderr)
    finally:
        log.removeHandler(handler)
    if prints and text:
        _say(text, output)
    return status


def _message(error: BaseException) -> str:
    if isinstance(error, BsfemError):
        return str(error)
    return "out of memory." if isinstance(error, MemoryError) else "interrupted."


def _say(text: str, stream: TextIO) -> None:
    """Print a line. If the reader has gone, as in `bsfem run ... | head`, discard all further output."""
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class _Messages(logging.Handler):
    """Shows each warning once, however many runs or ranks raise it."""

    def __init__(self, level: int) -> None:
        super().__init__(level)
        self.seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self.seen:
            self.seen.add(message)
            kind = "warning: " if record.levelno >= logging.WARNING else ""
            _say(f"bsfem: {kind}{message}", sys.stderr)
