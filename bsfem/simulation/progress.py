"""The progress bar."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from bsfem.stepping.state import State

_LAUNCHERS = ("hydra_pmi_proxy", "mpiexec", "mpirun", "orte", "prte")


def watched() -> bool:
    """Whether standard error ends on a terminal. A launcher puts a pipe in between, so look at its own."""
    target, process = "", os.getppid()
    with suppress(OSError, ValueError):
        while Path(f"/proc/{process}/comm").read_text().startswith(_LAUNCHERS):
            target = os.readlink(f"/proc/{process}/fd/2")
            process = int(Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[1])
    return target.startswith(("/dev/pts/", "/dev/tty")) if target else sys.stderr.isatty()


class Progress:
    """An observer that shows the time, the step and the time left, if anyone is there to see it."""

    def __init__(self, start: float, end: float, shown: bool) -> None:
        self.bar: Any = None
        if shown and watched():
            from tqdm import tqdm

            layout = "t = {n:<9.5g} {percentage:3.0f}% |{bar}| {remaining} left{postfix}"
            self.bar = tqdm(
                total=end, initial=start, bar_format=layout, ncols=79, nrows=24, miniters=0, leave=False
            )

    def __call__(self, state: State) -> None:
        if self.bar is not None:
            self.bar.set_postfix_str(f"step {state.steps}, dt = {float(state.step or 0):.3g}", refresh=False)
            self.bar.update(
                min(state.t, self.bar.total) - self.bar.n
            )  # It goes back when the mesh is refined.

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
