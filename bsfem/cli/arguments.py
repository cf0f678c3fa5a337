"""The commands and their options."""

import argparse
import re
from typing import Any

from bsfem import __version__

# The commands in which every rank takes part.
COLLECTIVE = ("run", "resume", "stability", "onset", "branches", "verify", "sweep", "doctor")


def parser() -> argparse.ArgumentParser:
    """Build the parser of the command line, with a subparser for each command."""
    layout: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    top = argparse.ArgumentParser(
        prog="bsfem",
        description="Simulate and analyse bulk-surface reaction-diffusion systems.",
        epilog="example:\n  mpirun -n 2 bsfem run brusselator-2 --out results/two-spots\n\n"
        "Exit status: 0 success, 2 bad input, 1 a failed computation or check.",
        **layout,
    )
    top.add_argument("--version", action="version", version=f"bsfem {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, job: str, example: str, takes: str = "", out: str = "") -> Any:
        sub = commands.add_parser(
            name,
            help=job,
            description=f"{job[0].upper()}{job[1:]}.",
            epilog=f"example:\n  bsfem {name} {example}",
            **layout,
        )
        sub._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1e-3 is a number, not an option
        if "case" in takes:
            sub.add_argument("case", metavar="CASE", help="a case file, or a name from `bsfem cases`")
        if "folder" in takes:
            sub.add_argument("folder", metavar="DIR", help="a run folder")
        if "set" in takes:
            sub.add_argument(
                "--set",
                action="append",
                default=[],
                metavar="KEY=VALUE",
                help="change a parameter (gamma=4.8) or any key (time.end=20); repeatable",
            )
        if out:
            sub.add_argument("--out", metavar="PATH", help=out)
        sub.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
        return sub.add_argument

    def point_options(add: Any, required: bool, defaults: tuple[str, str, str] = ("", "", "")) -> None:
        add(
            "--degree",
            type=int,
            metavar="L",
            help="the spherical-harmonic degree" + defaults[0],
        )
        add("--vary", required=required, metavar="NAME", help="the parameter" + defaults[1])
        add(
            "--between",
            type=float,
            nargs=2,
            required=required,
            metavar=("LO", "HI"),
            help="its range" + defaults[2],
        )

    add = command(
        "run",
        "simulate a case, also under mpirun",
        "brusselator-2 --set time.end=20 --out results/short",
        "case set",
        "the run folder (default: results/CASE)",
    )
    add(
        "--from",
        dest="start",
        metavar="RUN",
        help="start from this run folder's last state, or from a steady state's file",
    )
    add("--overwrite", action="store_true", help="replace an earlier run in the folder; other files stay")
    command("resume", "go on with a run from its checkpoint", "results/short --set time.end=40", "folder set")

    add = command(
        "stability",
        "find a steady state and its growth rates",
        "brusselator-1 --set gamma=4.8",
        "case set",
        "the folder for the rates and the modes (default: results/CASE-stability)",
    )
    add(
        "--max-degree",
        type=int,
        metavar="L",
        help="on a ball; default: 12, or past the last degree that grows",
    )
    add("--count", type=int, metavar="N", help="how many of the rightmost rates (default: 10)")
    add("--from", dest="start", metavar="RUN", help="take the steady state nearest this run's last state")

    add = command(
        "onset",
        "find bifurcation points, and on a ball their normal forms",
        "brusselator-3 --degree 3 --vary gamma --between 4 6",
        "case set",
    )
    point_options(add, True, (", on a ball", "", ""))
    add("--equations", choices=("text", "latex"), help="also print the amplitude equations")

    add = command(
        "branches",
        "follow steady states as a parameter varies, and draw the bifurcation diagram",
        "brusselator-2 --vary gamma --between 4.6 5 --degree 2",
        "case set",
        "the folder for the table, the states and the diagram (default: results/CASE-branches)",
    )
    add("--vary", required=True, metavar="NAME", help="the parameter")
    add("--between", type=float, nargs=2, required=True, metavar=("START", "END"), help="its range")
    add("--from", dest="start", metavar="RUN", help="begin at this run's last state, not at the ground state")
    add("--degree", type=int, metavar="L", help="on a ball, switch only at bifurcations of this degree")
    add("--at", type=float, nargs="+", action="extend", default=[], metavar="VALUE", help="add points here")
    add("--depth", type=int, default=1, metavar="N", help="how many times over to switch (default: 1)")
    add("--max-points", type=int, default=200, metavar="N", help="steps along each branch (default: 200)")

    add = command(
        "curves",
        "trace neutral curves in two parameters (ball only)",
        "brusselator-1 --vary gamma 4 6 --vary delta 0.15 0.8",
        "case set",
        "the folder for curves.csv and curves.png (default: results/CASE-curves)",
    )
    add(
        "--vary",
        action="append",
        nargs=3,
        required=True,
        metavar=("NAME", "LO", "HI"),
        help="a parameter and its range; give two",
    )
    add("--degrees", type=int, nargs="+", default=range(5), metavar="L", help="default: 0 1 2 3 4")

    add = command(
        "verify",
        "check a normal form's prediction against simulation (ball only)",
        "brusselator-1 --degree 1 --vary gamma --between 4 5",
        "case set",
        "the folder for the table, JSON and diagram (default: results/CASE-verify)",
    )
    point_options(
        add,
        False,
        (
            " (default: the one that grows fastest)",
            " (default: the first)",
            " (default: 0.5 to 1.5 times its value)",
        ),
    )
    add(
        "--distances",
        type=float,
        nargs="+",
        metavar="D",
        help="from onset, in the parameter (default: three small ones)",
    )
    add(
        "--coefficient",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="test another value of a, b, c or C11; repeatable",
    )
    add("--no-noise", action="store_true", help="leave out the run that starts from noise")

    add = command(
        "sweep",
        "run a grid of parameters and seeds; give it again to resume",
        "brusselator-2 --grid gamma=4.6,5 --grid delta=0.3:0.5:3 --seeds 0 1",
        "case set",
        "the sweep's folder (default: results/CASE-sweep)",
    )
    add(
        "--grid",
        action="append",
        default=[],
        metavar="KEY=VALUES",
        help="a list A,B,C or an even spread LO:HI:COUNT; repeatable",
    )
    add("--seeds", type=int, nargs="+", metavar="N", help="default: the case's seed")

    add = command(
        "plot",
        "draw pictures and an animation of a run",
        "results/short --time 10",
        "folder",
        "the folder for the pictures (default: DIR/plots)",
    )
    add("--time", type=float, metavar="T", help="draw the frame nearest this time (default: the last)")
    add("--no-animation", action="store_true", help="draw the still pictures only")

    add = command(
        "mesh",
        "build a mesh from a Gmsh script, a mesh file or a case, and report on it",
        "meshes/budding-yeast.geo --out results/yeast.vtu",
        "set",
        "save the mesh as .vtu (default for a script: results/NAME.vtu)",
    )
    add(
        "source",
        metavar="SOURCE",
        help="a .geo script, which is RUN and must be trusted; a mesh file; a label image; or a case",
    )
    add("--scale", type=float, default=1.0, help="multiply a file's or a script's coordinates by this")
    add("--size", type=float, metavar="H", help="remesh a surface or mesh an image to this size")
    add("--cap", action="store_true", help="close the openings of a surface, as the group 'cap'")
    add("--voxel", type=float, nargs="+", default=(), metavar="D", help="an image's spacings in x, y and z")
    add("--background", metavar="LABEL", help="the label of an image that is not meshed, or 'none'")
    add("--dataset", metavar="NAME", help="the array of an HDF5 or VTK image that holds the labels")

    command("cases", "list the built-in cases", "--json")
    add = command("new", "write a commented case file to edit", "my-model.toml --from cdc42")
    add("file", metavar="FILE", nargs="?", default="case.toml", help="default: case.toml")
    add("--from", dest="source", metavar="CASE", help="start from this case instead of the template")
    command("show", "print a case's equations as understood, its regions and its totals", "cdc42", "case set")
    command("doctor", "check DOLFINx, the compiler and MPI; also run it under mpirun", "--json")
    return top
