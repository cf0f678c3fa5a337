"""Finding in advance where the equations jump or turn in time, so that no step passes over that."""

from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.errors import log
from bsfem.model.coefficients import shapes
from bsfem.model.expressions.functions import SWITCHES
from bsfem.model.expressions.intervals import Enclosures, Interval
from bsfem.model.expressions.program import Program
from bsfem.model.expressions.symbols import POSITION, TIME
from bsfem.model.model import Model
from bsfem.timestepping.options import STEPPER


class TimeDependence:
    """The switches and the smooth factors in time of a model. It makes no collective call."""

    def __init__(self, model: Model, points: Array, end: float) -> None:
        """Data that depend on the position too are watched at the given points."""
        terms = [term.expression for species in model.species for term in species.equation]
        timed = [model.numeric(term) for term in terms if term.has(TIME)]
        self.end = end
        self._points = points.T[:, :, None]
        self._switches = [shape for shape in shapes(timed, [TIME]) if shape.func in SWITCHES]
        known = [shape for shape in shapes(timed, [TIME, *POSITION]) if shape.has(TIME)]
        self._shapes = [
            shape for shape in known if shape.func not in SWITCHES and not _has_loose_switch(shape)
        ]
        self._values = Program(self._shapes, [*POSITION, TIME])
        self._span = (0.0, -1.0)
        self._ranges = np.zeros(0)
        self._warned = False

    @property
    def jumps(self) -> bool:
        """Whether any term has a switch in time."""
        return bool(self._switches)

    def next_switch(self, t: float) -> Fraction | None:
        """Return the first time after t at which a switch flips, if it comes before the end."""
        if not (self._switches or self._shapes):
            return None
        start, stop = self._span
        if not start <= t < stop * (1 - STEPPER.switch_precision):
            found = self._first_flip(
                t + STEPPER.switch_precision * t, self.end * (1 + 2 * STEPPER.switch_precision)
            )
            # Rounded, so that a switch at a frame's time leaves no sliver of a step.
            self._span = t, self.end if found is None else float(f"{found:.13g}")
            self._ranges = np.array(
                [_range(bounds) for bounds in self._enclosures(*self._span, 4 * STEPPER.subintervals)]
            )
        return (
            Fraction(repr(self._span[1]))
            if self._span[1] < self.end * (1 - STEPPER.switch_precision)
            else None
        )

    def inside(self, start: float, stop: float) -> tuple[float, float]:
        """Return a step's ends, moved off any switch that they are on."""
        margin = min(STEPPER.switch_precision * stop, (stop - start) / 4) if self._switches else 0.0
        return start + margin, stop - margin

    def resolves(self, start: float, stop: float) -> bool:
        """Tell whether three samples of a step show all that the terms do in it. Call `next_switch` first."""
        if not self._shapes:
            return True
        times = np.linspace(*self.inside(start, stop), 3)
        centres = np.linspace(-1, 1, 33)[1::2]
        weights = np.array([centres * (centres - 1) / 2, 1 - centres**2, centres * (centres + 1) / 2])
        samples = self._values(*self._points, times)
        enclosures = self._enclosures(start, stop, len(centres))
        with np.errstate(all="ignore"):
            for values, (low, high), span in zip(samples, enclosures, self._ranges, strict=True):
                parabola = values @ weights
                unseen = np.maximum(high - parabola, parabola - low).max(axis=-1)
                allowed = (
                    STEPPER.curvature * np.ptp(values, axis=-1)
                    + STEPPER.faint_change * span
                    + 1e-12 * np.abs(values).max()
                )
                if np.any((unseen > allowed) & np.isfinite(parabola).all(axis=-1)):
                    return False
        return True

    def eventful_times(self) -> Iterator[float]:
        """Yield times at which the terms may be greatest: the start, the first switches, and the peaks."""
        t = 0.0
        for _ in range(8):
            switch = self.next_switch(t)
            stop = self.end if switch is None else float(switch)
            yield self.inside(t, stop)[0]
            yield from (self._peak(shape, t, stop) for shape in self._shapes[:20])
            if self._switches or self._shapes:
                yield (t + stop) / 2
            if switch is None:
                return
            t = stop

    def warn(self, cause: str) -> None:
        """Warn, once, that a pulse could be missed."""
        if not self._warned:
            self._warned = True
            log.warning(f"{cause}, so a short pulse could be missed.")

    def _peak(self, shape: sympy.Expr, start: float, stop: float) -> float:
        for _ in range(5):
            times = np.linspace(*self.inside(start, stop), STEPPER.subintervals + 1)
            heights = (
                np.abs(np.broadcast_arrays(*self._boxes(times)(shape)))
                .reshape(-1, STEPPER.subintervals)
                .max(axis=0)
            )
            start = times[heights.argmax()]
            stop = times[heights.argmax() + 1]
        return float(start + stop) / 2

    def _first_flip(self, start: float, stop: float) -> float | None:
        """Depth first through the intervals on which some switch is not sure to be constant."""
        stack = [(start, stop)] if self._switches else []
        values = Program(self._switches, [TIME])
        for _ in range(STEPPER.most_searches):
            if not stack:
                return None
            low, high = stack.pop()
            if high - low > max(1e-15 * high, 1e-30 * self.end):
                times = np.linspace(low, high, STEPPER.subintervals + 1)
                enclose = self._boxes(times)
                unsure = np.any([np.not_equal(*enclose(switch)) for switch in self._switches], axis=0)
                stack += [(times[k], times[k + 1]) for k in np.flatnonzero(unsure)[::-1]]
            elif low > 0 and values(low) != values(high):
                return high
        self.warn("a switch in time could not be placed: set time.max_step, or write it more simply")
        return stack[-1][1] if stack and stack[-1][1] > start * (1 + 1e-3) else None

    def _enclosures(self, start: float, stop: float, count: int) -> list[Interval]:
        enclose = self._boxes(np.linspace(*self.inside(start, stop), count + 1))
        return [enclose(shape) for shape in self._shapes]

    def _boxes(self, times: Array) -> Enclosures:
        points = {symbol: (values, values) for symbol, values in zip(POSITION, self._points, strict=True)}
        return Enclosures({TIME: (times[:-1], times[1:]), **points})


def _has_loose_switch(term: sympy.Expr) -> bool:
    """One whose argument holds the time other than through a switch in time, and something else too."""
    timed = {shape: sympy.S.One for shape in shapes([term], [TIME]) if shape.func in SWITCHES}
    switches = (node for node in term.atoms(sympy.Function) if node.func in SWITCHES and node not in timed)
    return any(argument.xreplace(timed).has(TIME) for node in switches for argument in node.args)


def _range(bounds: Sequence[Array]) -> float:
    values = np.concatenate([np.ravel(end) for end in bounds])
    return float(np.ptp(values[np.isfinite(values)])) if np.isfinite(values).any() else 0.0
