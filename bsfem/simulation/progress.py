"""Showing how far a run has got."""

import math
import os
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from bsfem.core.state import State

# seconds; the pauses double from one to the other
FIRST_LINE = 10.0
LONGEST_SILENCE = 120.0
_LAUNCHERS = ("hydra_pmi_proxy", "mpiexec", "mpirun", "orte", "prte")


def watched() -> bool:
    """Tell whether standard error ends on a terminal. Under a launcher's pipe, look at the launcher's."""
    target = ""
    process = os.getppid()
    with suppress(OSError, ValueError):
        while Path(f"/proc/{process}/comm").read_text().startswith(_LAUNCHERS):
            target = os.readlink(f"/proc/{process}/fd/2")
            process = int(Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[1])
    return target.startswith(("/dev/pts/", "/dev/tty")) if target else sys.stderr.isatty()


class Progress:
    """Shows the time, the step and the time left: as a bar, or in a log as a line now and then."""

    def __init__(self, start: float, end: float, shown: bool) -> None:
        self.bar: Any = None
        self._start = start
        self._end = end
        self._began = time.monotonic()
        self._due = FIRST_LINE if shown else math.inf
        if shown and watched():
            from tqdm import tqdm

            layout = "t = {n:<9.5g} {percentage:3.0f}% |{bar}| {remaining} left{postfix}"
            self.bar = tqdm(
                total=end, initial=start, bar_format=layout, ncols=79, nrows=24, miniters=0, leave=False
            )

    def __call__(self, state: State) -> None:
        """The time goes back when the mesh is refined."""
        if self.bar is not None:
            self.bar.set_postfix_str(_pace(state), refresh=False)
            self.bar.update(min(state.t, self.bar.total) - self.bar.n)
        elif (spent := time.monotonic() - self._began) >= self._due:
            self._due = spent + min(spent, LONGEST_SILENCE)
            left = spent * (self._end - state.t) / max(state.t - self._start, 1e-6 * self._end)
            line = f"t = {state.t:.5g} of {self._end:g}, {_pace(state)}; "
            line += f"{_span(spent)} spent, about {_span(left)} left"
            with suppress(OSError):  # The reader may have gone.
                os.write(2, f"bsfem: {line}\n".encode())

    def close(self) -> None:
        """Take the bar away."""
        if self.bar is not None:
            self.bar.close()


def _pace(state: State) -> str:
    return f"step {state.steps}, dt = {float(state.controller.next_step or 0):.3g}"


def _span(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
