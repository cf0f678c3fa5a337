"""The command line: it parses, calls and prints. Nothing heavy is imported before the arguments are known."""

import gc
import logging
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import TextIO

from bsfem.cli.arguments import COLLECTIVE, parser
from bsfem.errors import BsfemError, InputError, log
from bsfem.parallel import launched, world


def main() -> int:
    """The `bsfem` program."""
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
    """Carry out one command line, and return its exit status."""
    arguments = parser().parse_args(argv)
    speaks = launched()[0] == 0
    if not speaks and arguments.command not in COLLECTIVE:
        return 0
    from bsfem.cli import commands
    from bsfem.files import json_text

    handler = _Messages(logging.INFO if speaks else logging.CRITICAL)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        if arguments.command in COLLECTIVE and arguments.command != "doctor":
            speaks = world().rank == 0
        reply = getattr(commands, arguments.command)(arguments)
        text, status = json_text(reply.data) if arguments.json else reply.text, reply.status
    except (BsfemError, KeyboardInterrupt, MemoryError) as error:
        if not isinstance(error, BsfemError) and launched()[1] > 1:
            raise  # It may be this rank's alone; the hook that `world` set ends them all.
        message = (
            str(error)
            if isinstance(error, BsfemError)
            else "out of memory."
            if isinstance(error, MemoryError)
            else "interrupted."
        )
        text, status = (
            json_text({"error": message}) if arguments.json else "",
            2 if isinstance(error, InputError) else 1,
        )
        if speaks:
            print(f"bsfem: error: {message}", file=sys.stderr, flush=True)
    finally:
        log.removeHandler(handler)
    if speaks and text:
        with suppress(BrokenPipeError):
            print(text, file=output, flush=True)
    return status


class _Messages(logging.Handler):
    """Shows each warning once, however many runs or ranks raise it."""

    def __init__(self, level: int) -> None:
        super().__init__(level)
        self.seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self.seen:
            self.seen.add(message)
            print(
                f"bsfem: {'warning: ' if record.levelno >= logging.WARNING else ''}{message}",
                file=sys.stderr,
                flush=True,
            )
