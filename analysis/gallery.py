"""A picture of each built-in case, and one of its numbers beside the known one. Run it under mpirun."""

from collections.abc import Callable
from typing import Any

import bsfem
from analysis import CASES, OUT
from bsfem.files import csv_text, make_folder, write_text
from bsfem.parallel import everyone
from bsfem.plots.album import Album
from bsfem.plots.canvas import panels, save
from bsfem.plots.cuts import draw_cuts, planes
from bsfem.plots.fields import view_of

type Quantity = Callable[[dict[str, Any]], float]  # of a run's summary

CHANGES = {"min-ball": {"solver.method": "spectral"}}
SHOWN_INSIDE = {"bulk-schnakenberg": "u", "cap": "U", "nucleus": "N", "phosphorylation": "U"}


def of(species: str, key: str) -> Quantity:
    return lambda summary: summary["species"][species][key]


def rms(l: int) -> Quantity:
    return lambda summary: summary["species"]["u"]["rms"][l]


def fastest_growth(_: object) -> float:
    return max(mode.growth for mode in bsfem.analysis.stability("bulk-schnakenberg").modes)


def hopf_radius(_: object) -> float:
    return bsfem.analysis.onset("min-ball", 1, "R", (0.7, 1))[0].value


KNOWN: dict[str, tuple[Quantity, float]] = {  # docs/gallery.md says where each comes from
    "brusselator-1": (rms(1), 0.56452),
    "brusselator-2": (rms(2), 0.69377),
    "brusselator-3": (rms(3), 0.67421),
    "brusselator-4": (rms(4), 0.72187),
    "polarity-1": (lambda summary: summary["period"], 7.171),
    "polarity-2": (rms(2), 0.36979),
    "polarity-3": (rms(3), 0.39458),
    "binding": (of("U", "mean"), 0.302776),
    "phosphorylation": (of("U", "mean"), 0.790612),
    "cap": (of("U", "mean"), 0.99200),
    "nucleus": (of("N", "mean"), 1.293634),
    "cdc42": (of("u", "max"), 3.6501),
    "wave-pinning": (of("a", "std"), 0.07262),
    "par": (of("A", "mean"), 0.79222),
    "min-rod": (of("d", "mean"), 60.92314),
    "min-ball": (hopf_radius, 0.8270581),
    "bulk-schnakenberg": (fastest_growth, 17.116870),
}


def draw(name: str) -> None:
    album = Album(bsfem.open_run(OUT / name), None)
    figure, (axes,) = panels(1, size=(3.1, 2.1))
    if species := SHOWN_INSIDE.get(name):
        inside = album.compartments()
        draw_cuts(
            [axes], [species], inside, planes([mesh for mesh, _ in inside.values()], None)[0], album.labels
        )
    else:
        assert album.star
        species, values = next(iter(album.membranes[album.star].items()))
        with view_of(album.meshes[album.star], values) as view:
            view.draw(axes, values, species)
    axes.set_axis_off()
    save(figure, make_folder(OUT / "cases") / f"{name}.png", 64)


def main() -> None:
    rows: list[list[Any]] = []
    for name, (quantity, known) in KNOWN.items():
        if name not in CASES:  # The paper's have been run.
            bsfem.run(bsfem.load(name, CHANGES.get(name)), OUT / name, overwrite=True)
        if everyone().rank == 0:
            draw(name)
            rows.append(
                [name, found := quantity(bsfem.open_run(OUT / name).summary), known, found / known - 1]
            )
            print(*rows[-1], flush=True)
            write_text(OUT / "gallery.csv", csv_text([["case", "bsfem", "known", "difference"], *rows]))
    if any(abs(float(row[-1])) > 0.01 for row in rows):
        raise SystemExit("A case is off by more than 1%.")


if __name__ == "__main__":
    main()
