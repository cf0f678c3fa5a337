"""Growth rates, branches and a Hopf normal form, as whole processes on one core.

`--cell` is as for `benchmarks.scale`.
"""

import argparse
import json
from pathlib import Path

import bsfem
from benchmarks import OUT, timed
from benchmarks.scale import cell_changes
from bsfem.files import make_folder

ELLIPSOID = "--set geometry.shape=ellipsoid"
COMMANDS = [
    "onset min-ball --degree 1 --vary R --between 0.7 1",
    "branches brusselator-2 --vary gamma --between 4.6 5 --degree 2",
    "branches polarity-1 --vary kappa --between 0.31 0.25 --degree 1",
    "branches polarity-3 --vary delta1 --between 0.36 0.32 --degree 3",
    f"branches brusselator-1 {ELLIPSOID} --vary gamma --between 4.4 5",
    f"branches brusselator-2 {ELLIPSOID} --vary gamma --between 4.5 5",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cell", type=Path)
    folder = make_folder(OUT)
    cell = bsfem.load("nucleus", cell_changes(parser.parse_args().cell, 1.9) | {"geometry.degree": 2})
    (folder / "cell.toml").write_text(cell.to_toml(), encoding="utf-8")
    for command in (*COMMANDS, "stability cell.toml"):
        seconds, output = timed(["bsfem", *command.split(), "--json"], folder)
        unknowns = json.loads(output).get("solver", {}).get("unknowns")
        print(f"{seconds:6.1f} s  {command}" + (f" ({unknowns:,} unknowns)" if unknowns else ""), flush=True)


if __name__ == "__main__":
    main()
