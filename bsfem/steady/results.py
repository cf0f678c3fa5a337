"""What `rates` and `branches` return: their commands' JSON, with the states as attributes."""

from collections.abc import Mapping, Sequence
from typing import Any

from bsfem.arrays import Array
from bsfem.simulation.solution import Solution


class StabilityResult(dict[str, Any]):
    """The dictionary of `bsfem stability --json`.

    `eigenvalues` are complex, by falling real part, and a conjugate pair stands once. Each of `modes` has the
    real part of that eigenvalue's mode, and `imaginary_modes` its imaginary part, or None if it has none.
    """

    def __init__(
        self,
        data: Mapping[str, Any],
        state: Solution,
        eigenvalues: Array,
        modes: Sequence[Solution],
        imaginary_modes: Sequence[Solution | None],
    ) -> None:
        super().__init__(data)
        self.state = state
        self.eigenvalues = eigenvalues
        self.modes = list(modes)
        self.imaginary_modes = list(imaginary_modes)


class BranchPointResult(dict[str, Any]):
    """One of a branch's `points` or `special` points. Its attribute `state` is the steady state."""

    def __init__(self, data: Mapping[str, Any], state: Solution) -> None:
        super().__init__(data)
        self.state = state
