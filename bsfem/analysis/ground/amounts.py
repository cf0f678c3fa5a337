"""How much there is of each conserved total, which singles out a ground state."""

import numpy as np
import sympy

from bsfem.arrays import Array
from bsfem.errors import InputError, log
from bsfem.model.conservation import total_name
from bsfem.model.expressions.program import Program
from bsfem.model.expressions.symbols import GROUND, PREVIOUS
from bsfem.model.model import Model
from bsfem.model.species import Species


def stated_value(species: Species) -> sympy.Expr | None:
    """Return a species' level in the case: its `initial`, unless that uses `ground`, or else its `guess`."""
    return species.guess if species.initial.has(GROUND, PREVIOUS) else species.initial


def stated_totals(model: Model, laws: Array) -> Array:
    """Return the weights of the case's [totals], after checking that they are conserved and independent."""
    rows = np.array([[model.value(weight) for weight in total.weights] for total in model.totals])
    for count, total in enumerate(model.totals):
        if _rank([*laws, rows[count]]) > len(laws):
            names = "; ".join(total_name(model, law) for law in laws) or "none"
            raise InputError(f"{total.key}: the equations do not conserve it. Conserved totals: {names}.")
        if _rank(list(rows[: count + 1])) <= count:
            raise InputError(f"{total.key}: it follows from the totals before it. Remove it.")
    return rows.reshape(-1, len(model.species))


class Amounts:
    """The constraints that fix the conserved totals, one for each.

    A row of `weights` constrains the species' integrals, and a row of `pins` fixes one species' value.
    [totals] comes first. Any other total is that of the stated values when all its species have one. If only
    some do, the first of them keeps its stated value. A species that nothing makes or removes is absent.
    """

    def __init__(self, model: Model, laws: Array) -> None:
        self.laws = laws
        rows = list(stated_totals(model, laws))
        self._program = Program([total.amount for total in model.totals], model.parameter_symbols)
        stated = np.array([stated_value(species) is not None for species in model.species])
        partial = []
        for law in laws:
            if not (stated[law != 0].all() or np.count_nonzero(law) == 1):
                partial.append(law)
            elif _rank([*rows, law]) > len(rows):
                rows.append(law)
        self.weights = np.reshape(rows, (-1, len(stated)))
        pinned = []
        for law in partial:
            if _rank([*rows, law]) > len(rows):
                rows.append(law)
                pinned.append(
                    _pin(model, law, [int(i) for i in np.flatnonzero(law * stated) if i not in pinned])
                )
        _mention_choices(model, partial, stated, pinned)
        self.pins = np.eye(len(stated))[pinned]

    def targets(self, parameters: Array, levels: Array, measures: Array) -> tuple[Array, Array]:
        """Return the right-hand sides of `weights` and of `pins`. `levels` are mean stated values, or nan."""
        amounts = self.weights @ (np.nan_to_num(levels) * measures)
        given = self._program(*parameters)
        amounts[: len(given)] = given
        return amounts, self.pins @ np.nan_to_num(levels)


def _mention_choices(model: Model, partial: list[Array], stated: Array, pinned: list[int]) -> None:
    """Warn where the order of the species' tables has decided which stated value is kept."""
    for law in partial:
        members = np.flatnonzero(law * stated)
        kept = [model.names[i] for i in members if i in pinned]
        dropped = [model.names[i] for i in members if i not in pinned]
        if kept and dropped:
            name = total_name(model, law)
            log.warning(
                f"the ground state keeps the stated value of {', '.join(kept)}, which is declared first, "
                f'and not that of {", ".join(dropped)}. To fix the total, give "{name}" under [totals].'
            )


def _pin(model: Model, law: Array, options: list[int]) -> int:
    if not options:
        name = total_name(model, law)
        raise InputError(
            f"the total of {name} is conserved, so the ground state depends on how much there is. State it "
            f'under [totals], as "{name}" = 100; or give each of these species a `guess`, or an `initial` '
            "without `ground`."
        )
    return options[0]


def _rank(rows: list[Array]) -> int:
    matrix = np.array(rows)
    for axis in (0, 1):  # so that the species' units play no part
        matrix = matrix / np.maximum(np.abs(matrix).max(axis=axis, keepdims=True), 1e-300)
    return int(np.linalg.matrix_rank(matrix, 1e-9))
