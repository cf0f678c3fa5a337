"""The statistics of the initial data themselves.

Continuous elements smear a jump in the data, and diffusion soon hides that. But at t = 0 it would show in the
spread, and in the mean over a region whose border is at the jump.
"""

from bsfem.core.protocols import Table
from bsfem.discretisation import Discretisation, InitialData


def correct_statistics(discretisation: Discretisation, table: Table, data: InitialData) -> None:
    """Mend the spreads, norms and extremes in a table by species."""
    if data.missed_moments is None or data.extremes is None:
        return
    changes = data.missed_moments[:, 1].sum(axis=1).tolist()
    columns = changes, discretisation.space.measures.tolist(), data.extremes.tolist()
    for row, change, measure, (least, greatest) in zip(table.values(), *columns, strict=True):
        if change:
            row["std"] = max(row["std"] ** 2 + change / measure, 0.0) ** 0.5
            row["l2"] = max(row["l2"] ** 2 + change, 0.0) ** 0.5
        row["min"] = min(row["min"], least)
        row["max"] = max(row["max"], greatest)


def correct_regions(discretisation: Discretisation, tables: dict[str, Table], data: InitialData) -> None:
    """Mend the amounts in tables by species and region. That in a species' whole home is right as it is."""
    if data.missed_moments is None:
        return
    layout = discretisation.layout
    measures = {name: float(size) for name, size in discretisation.space.region_measures().items()}
    for species, amounts in zip(discretisation.model.species, data.missed_moments[:, 0], strict=True):
        for region, row in tables[species.name].items():
            if layout.of(region) < layout.home(species):
                change = float(amounts[list(layout.of(region))].sum())
                row["integral"] += change
                row["mean"] += change / measures[region]
