"""Noting the signals that ask a run to stop, so that it can do so where nothing is lost."""

import os
import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

_caught: list[int] = []


def _named(*names: str) -> list[signal.Signals]:
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


# Launchers pass SIGUSR1 on and wait. Open MPI's follows SIGTERM with SIGKILL a second later.
STOPPING = _named("SIGTERM", "SIGINT", "SIGUSR1")


def stop_requested() -> bool:
    """Tell whether this process has had a signal inside `deferred`. Not collective: ranks may differ."""
    return bool(_caught)


@contextmanager
def deferred() -> Iterator[None]:
    """Note the stopping signals instead of dying. The third ends the process at once. Blocks may nest."""
    outermost = signal.getsignal(signal.SIGTERM) is not _note
    with _restored(STOPPING) as numbers:
        for number in numbers:
            signal.signal(number, _note)
        try:
            yield
        finally:
            if outermost and numbers:
                _caught.clear()


@contextmanager
def handlers_kept() -> Iterator[None]:
    """Restore, on exit, the signal handlers that a C library replaces. Those of crashes are left to it."""
    with _restored([*STOPPING, *_named("SIGPIPE", "SIGHUP", "SIGQUIT", "SIGURG", "SIGUSR2")]):
        yield


@contextmanager
def held_back(numbers: Iterable[int] = (signal.SIGTERM,)) -> Iterator[None]:
    """Block signals in this thread, and in the programs that it starts. They take effect afterwards."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _note(number: int, _: Any) -> None:
    _caught.append(number)
    if len(_caught) >= 3:
        os._exit(1)


@contextmanager
def _restored(numbers: Iterable[int]) -> Iterator[list[int]]:
    """Yield the signals that this thread may handle, and restore Python's handlers on exit."""
    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.getsignal(number) for number in numbers if is_main}
    try:
        yield list(before)
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
