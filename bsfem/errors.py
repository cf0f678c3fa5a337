"""The errors that bsfem raises on purpose, and its warnings."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

log = logging.getLogger("bsfem")


class BsfemError(Exception):
    """Base of every deliberate error. A collective call raises it on every rank."""


class InputError(BsfemError):
    """The case, a file or an argument is wrong. The command line exits with status 2."""


class AmbiguousUnit(InputError):
    """A constant without a unit could have either of two."""


class ComputationError(BsfemError):
    """A computation failed on valid input. The command line exits with status 1."""


class Diverged(ComputationError):
    """A linear solve failed."""


class OutOfMemory(ComputationError):
    """A solver needs more memory than there is, so a smaller step would not help."""


class Interrupted(BsfemError):
    """A signal stopped a run after it wrote a checkpoint. The command line exits with status 1."""


def excerpt(value: object, length: int = 70) -> str:
    """Quote and shorten a user's value for a message, with control characters escaped."""
    text = repr(value) if not isinstance(value, int) or abs(value) < 10**30 else "a huge integer"
    return text if len(text) <= length else text[: length - 3] + "..."


def percent(share: float) -> str:
    """Format a share as a percentage with two digits."""
    return f"{float(f'{100 * share:.2g}'):g}%"


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for a misspelt name, with the nearest valid one and the list of them."""
    import difflib

    names = list(known)
    folded = {n.lower(): n for n in names}
    near = difflib.get_close_matches(str(name)[:100].lower(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean '{folded[near[0]]}'?" if near else ""
    listing = ", ".join(names[:40]) or "none"
    return InputError(f"unknown {kind} {excerpt(name)}.{hint} Valid here: {listing}.")


def required(package: str) -> Any:
    """Import a package that some platforms lack, or raise an InputError."""
    try:
        return import_module(package)
    except ImportError as error:
        raise InputError(f"this needs the package {package}, which cannot be loaded: {error}.") from None


@contextmanager
def located(key_path: object) -> Iterator[None]:
    """Put the file or key `key_path` in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{key_path}: {error}") from None


@contextmanager
def dispensable(task: str) -> Iterator[None]:
    """Turn a fault in describing or drawing a finished result into a warning, so that the result is kept.

    A deliberate error, such as a full disk, still counts. There must be no collective call inside.
    """
    try:
        yield
    except BsfemError:
        raise
    except Exception as error:
        log.warning(f"bsfem failed to {task} ({error!r}). The numbers are not affected.")


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather the warnings logged inside; they are still shown."""
    messages: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            messages.append(record.getMessage())
        return True

    log.filters.insert(0, keep)  # ahead of the filter that silences all ranks but the first
    try:
        yield messages
    finally:
        log.removeFilter(keep)
