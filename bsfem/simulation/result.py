"""What a run returns."""

from collections.abc import Mapping
from typing import Any

from bsfem.simulation.solution import Solution
from bsfem.storage.display import Summary


class RunResult(Summary):
    """The dictionary of `bsfem run --json`. Its `state` is the last solution, to start from."""

    def __init__(self, summary: Mapping[str, Any], state: Solution) -> None:
        super().__init__(summary)
        self.state = state
